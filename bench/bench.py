"""Measures the plugin beside its peers. docs/performance.md explains the method."""

import argparse
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from report import Comparison, Limit, chart, tables
from stage import (BUILD, MIB, SOURCE, Service, Stage, enter_private_network, fio, fio_command,
                   fio_result, output_of, staged, wait_for)

WORKING_SET = "--size=256M"
Results = Iterator[Comparison | Limit]


@dataclass(frozen=True)
class Work:
    pattern: str
    depth: int

    @property
    def is_random(self) -> bool:
        return self.pattern.startswith("rand")

    @property
    def unit(self) -> str:
        return "IOPS" if self.is_random else "MiB/s"

    @property
    def direction(self) -> str:
        return self.pattern.removeprefix("rand")

    def __str__(self) -> str:
        kind = "4 KiB random" if self.is_random else "256 KiB sequential"
        return f"{kind} {self.direction}, depth {self.depth}"

    def rate(self, export: Service, seconds: float, size: str = WORKING_SET) -> float:
        result = fio(export, f"--rw={self.pattern}", f"--bs={'4k' if self.is_random else '256k'}",
                     f"--iodepth={self.depth}", size, "--time_based", "--ramp_time=200ms",
                     f"--runtime={seconds * 1000:.0f}ms")[self.direction]
        return float(result["iops"] if self.is_random else result["bw_bytes"] / MIB)


RANDOM = [Work("randread", 16), Work("randwrite", 16)]
SINGLE = [Work("randread", 1), Work("randwrite", 1)]
SEQUENTIAL = [Work("read", 16), Work("write", 16)]


@dataclass
class Bench:
    stage: Stage
    rounds: int
    seconds: float

    def interleave(self, *contenders: Callable[[], float]) -> list[list[float]]:
        """The order turns round each time, so that drift favours nobody."""
        samples: list[list[float]] = [[] for _ in contenders]
        for turn in range(self.rounds):
            for index in sorted(range(len(contenders)), reverse=bool(turn % 2)):
                os.sync()  # One contender must not pay for another's write-back.
                samples[index].append(contenders[index]())
        return samples

    def compare(self, title: str, work: Work, ours: Service, name: str, peer: Service,
                target: float | None) -> Comparison:
        mine, theirs = self.interleave(lambda: work.rate(ours, self.seconds),
                                       lambda: work.rate(peer, self.seconds))
        return Comparison(f"{title} {work}", name, work.unit, mine, theirs, target)

    def two_hops(self, *filters: str) -> Service:
        port = self.stage.free_port()
        image = self.stage.folder / f"image{port}"
        output_of("truncate", "-s", "1G", image)
        self.stage.listener(port, "nbdkit", "-f", "-i", "127.0.0.1", "-p", port, "file", image)
        options = ["cache=writeback", "cache-on-read=true", "cache-min-block-size=4K"]
        return filled(self.stage.nbdkit(*filters, "nbd", "hostname=127.0.0.1", f"port={port}",
                                        *(options if filters else [])))

    def uncached_plugin(self) -> Service:
        return filled(self.stage.plugin(self.stage.server().address, "cache-size=0"))


def filled(export: Service, size: str = WORKING_SET) -> Service:
    fio(export, "--rw=write", "--bs=256k", size, "--end_fsync=1")
    return export


def uncached(bench: Bench) -> Results:
    ours, peer = bench.uncached_plugin(), bench.two_hops()
    for work in RANDOM + SINGLE + SEQUENTIAL:
        yield bench.compare("uncached", work, ours, "two nbdkits", peer,
                            1.3 if work.is_random else 1.1)


def cached(bench: Bench) -> Results:
    stage = bench.stage
    ours = filled(stage.plugin(stage.server().address, "cache-size=512M", "cache-mode=writeback"))
    peers = [("nbdkit memory", filled(stage.nbdkit("memory", "1G")), 0.95),
             ("nbdkit cache filter", bench.two_hops("--filter=cache"), 1),
             ("nbdkit null", stage.nbdkit("null", "1G"), None)]
    for name, peer, target in peers:
        for work in RANDOM:
            yield bench.compare("cached", work, ours, name, peer, target)


def distant(bench: Bench) -> Results:
    stage = bench.stage
    server_port, port = stage.server().address.split(":")[1], stage.free_port()
    relay = stage.listener(port, BUILD / "bench/delay", port, server_port, 1000)
    ours = filled(stage.plugin(relay.address, "cache-size=0"))
    for deep, single in zip(RANDOM, SINGLE):
        mine, base = bench.interleave(lambda: deep.rate(ours, bench.seconds),
                                      lambda: single.rate(ours, bench.seconds))
        yield Comparison(f"2 ms away, {deep}", "ours at depth 1", deep.unit, mine, base, 10)


def tls(bench: Bench) -> Results:
    stage, keys = bench.stage, bench.stage.key_file()
    ours = filled(stage.plugin(stage.server("--psk", keys).address, f"psk={keys}", "cache-size=0"))
    plain = bench.uncached_plugin()
    for work in RANDOM + SEQUENTIAL:
        yield bench.compare("TLS,", work, ours, "ours in plain text", plain, None)


def mirror(bench: Bench) -> Results:
    ours, single = filled(bench.stage.mirror("cache-size=0")[0]), bench.uncached_plugin()
    for work in RANDOM[1], SINGLE[1], SEQUENTIAL[1]:
        yield bench.compare("mirror,", work, ours, "ours on one JBOD", single, 0.55)


def failover(bench: Bench) -> Results:
    for what, fault, limit in ("is killed", signal.SIGKILL, 250), ("hangs", signal.SIGSTOP, 6000):
        export, servers = bench.stage.mirror("cache-size=0")
        command = fio_command(filled(export), "--rw=randrw", "--iodepth=16", WORKING_SET,
                              "--time_based", f"--runtime={2 + limit // 1000}")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as load:
            time.sleep(1.2)
            servers[0].process.send_signal(fault)
            result = fio_result(load.communicate()[0])
        if load.returncode or export.status()["state"] != "degraded":
            sys.exit(f"the mirror did not carry on when a member {what}")
        longest = max(result[direction]["lat_ns"]["max"] for direction in ("read", "write"))
        yield Limit(f"longest request when a mirror's member {what}", "ms", longest / 1e6, limit)


def resync(bench: Bench) -> Results:
    export, servers = bench.stage.mirror("cache-size=0")
    size = filled(export, "--size=100%").status()["size"]
    export.process.terminate()  # A clean stop empties the bitmap.
    export.process.wait()
    export = bench.stage.plugin(*[server.address for server in servers])
    servers[1].process.kill()
    fio(export, "--rw=write", "--bs=4k", "--offset=303M", f"--size={size // 100}")
    bench.stage.restart(servers[1])
    wait_for(lambda: export.status()["state"] == "clean", "the resync")
    yield Limit("resync after 1% of a full 1 GiB mirror was written", "%",
                100 * export.status()["resync"]["copied_bytes"] / size, 3)


def memory(bench: Bench) -> Results:
    for name, disk_size in ("1 GiB", "64M"), ("16 TiB", "1T"):
        for mebibytes in 16, 256:
            export = bench.stage.plugin(bench.stage.server(disk_size=disk_size).address,
                                        f"cache-size={mebibytes}M", "cache-mode=writeback")
            for pattern, block in ("write", "256k"), ("read", "256k"), ("randrw", "4k"):
                fio(export, f"--rw={pattern}", f"--bs={block}", "--iodepth=16", "--norandommap",
                    "--size=100%", f"--io_size={'64M' if block == '4k' else '512M'}")
            yield Limit(f"peak memory of nbdkit, {name} export, {mebibytes} MiB cache", "MiB",
                        export.kibibytes("VmHWM") / 1024, 1.1 * mebibytes + 32)


def vendor(bench: Bench) -> Results:
    binary, source = os.environ.get("JBOD_VENDOR_SERVER"), SOURCE.parent / "shared/tools"
    if not binary or not source.exists():
        print("skipped: vendor needs JBOD_VENDOR_SERVER and ../shared", file=sys.stderr)
        return
    stage = bench.stage
    output_of("cc", "-O2", "-o", stage.folder / "ceiling", source / "wire-ceiling.c")
    server = stage.listener(3333, binary)
    dialect = output_of(BUILD / "jbodctl", "probe", server.address).split()[3]

    def ceiling(work: Work) -> float:
        report = output_of(stage.folder / "ceiling", 3333, *dialect.split("-")[:3])
        return float(re.findall(rf"pipelined {work.direction} +([\d.]+)", report)[0])

    def through_nbd(work: Work) -> float:
        export = stage.plugin(server.address, "cache-size=0")  # The server takes one client.
        rate = work.rate(export, bench.seconds, "--size=1M")
        export.process.terminate()
        export.process.wait()
        return rate

    for work in Work("read", 4), Work("write", 4):
        mine, best = bench.interleave(lambda: through_nbd(work), lambda: ceiling(work))
        yield Comparison(f"vendor server, {work}", "wire-ceiling", work.unit, mine, best, 0.85)


def main() -> None:
    parts = {part.__name__: part for part in
             (uncached, cached, distant, tls, mirror, failover, resync, memory, vendor)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5, help="length of one fio run")
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    arguments = parser.parse_args()
    enter_private_network()
    results: list[Comparison | Limit] = []
    for name in arguments.only:
        print(f"measuring: {name}", file=sys.stderr)
        with staged() as stage:
            results += parts[name](Bench(stage, arguments.rounds, arguments.seconds))
    print(tables(results))
    if arguments.chart:
        arguments.chart.write_text(chart(results))


if __name__ == "__main__":
    main()
