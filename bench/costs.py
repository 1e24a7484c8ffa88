"""What failures and repairs cost, and memory."""

import signal
import sys
import time
from collections.abc import Iterator

from report import Comparison, Figure, Sample
from stage import MIB, finish_fio, fio, start_fio, wait_for
from work import RANDOM_READ, RANDOM_WRITE, Bench, Work, filled

Rows = Iterator[Comparison | Figure]


def failover(bench: Bench) -> Rows:
    for what, fault, seconds in ("is killed", signal.SIGKILL, 2), ("hangs", signal.SIGSTOP, 8):
        export = filled(bench.stage.mirror())
        load = start_fio(export, "--rw=randrw", "--iodepth=16", "--size=512M", "--time_based",
                         f"--runtime={seconds}")
        time.sleep(1.2)
        export.behind[0].process.send_signal(fault)
        result = finish_fio(load)
        if export.status()["state"] != "degraded":
            sys.exit(f"the mirror did not carry on when a member {what}")
        longest = max(result[direction]["lat_ns"]["max"] for direction in ("read", "write"))
        yield Figure(f"longest request when a mirror's member {what}", "ms", longest / 1e6)


def resync(bench: Bench) -> Rows:
    export = filled(bench.stage.mirror(), "100%")
    servers = export.behind
    export.stop()  # A clean stop empties the bitmap.
    export = bench.stage.plugin(servers)
    servers[1].process.kill()
    fio(export, "--rw=write:1020k", "--bs=4k", "--size=1023M", "--number_ios=1000")
    bench.stage.restart(servers[1])
    began = time.monotonic()
    wait_for(lambda: export.status()["state"] == "clean", "the resync")
    what = "resync after 4 KiB of each MiB of a full 1 GiB mirror, 3.9 MiB, was written"
    yield Figure(f"{what}: copied", "MiB", export.status()["resync"]["copied_bytes"] / MIB)
    yield Figure("the same: time", "s", time.monotonic() - began)


def rebuild(bench: Bench) -> Rows:
    stage = bench.stage
    export = filled(stage.mirror(), "100%")

    def replace_last() -> None:
        old, export.behind[1] = export.behind[1], stage.server()
        export.order("fail", old.address)
        export.order("remove", old.address)
        stage.discard(old)
        export.order("add", export.behind[1].address)

    def while_rebuilding(work: Work) -> Sample:
        sample = work.run(export, bench.seconds, replace_last)
        if export.status()["state"] != "resyncing":
            sys.exit("the rebuild ended before the work did")
        export.order("wait")
        return sample

    for work in RANDOM_READ, RANDOM_WRITE:
        samples = bench.interleave({"ours": lambda: while_rebuilding(work),
                                    "ours, clean": lambda: work.run(export, bench.seconds)})
        yield Comparison(f"during a rebuild: {work}", work.unit, samples.pop("ours"), [], samples)
    export.warm()
    replace_last()
    began = time.monotonic()
    export.order("wait")
    yield Figure("rebuild of a full 1 GiB mirror with no users", "MiB/s",
                 1023 / (time.monotonic() - began))


def memory(bench: Bench) -> Rows:
    for name, disk_size in ("1 GiB", "64M"), ("16 TiB", "1T"):
        for parameters in "", "cache-size=256M cache-mode=writeback":
            server = bench.stage.server(disk_size=disk_size)
            export = bench.stage.plugin([server], *parameters.split())
            for pattern, block in ("write", "256k"), ("read", "256k"), ("randrw", "4k"):
                fio(export, f"--rw={pattern}", f"--bs={block}", "--iodepth=16", "--norandommap",
                    "--size=100%", f"--io_size={'256M' if block == '4k' else '512M'}")
            setting = f"`{parameters}`" if parameters else "default parameters"
            yield Figure(f"peak memory of nbdkit, {name} export, {setting}", "MiB",
                         export.kibibytes("VmHWM") / 1024)
        yield Figure(f"peak memory of the server, {name}", "MiB", server.kibibytes("VmHWM") / 1024)
