"""What many volumes cost: fairness, idle memory and wake-ups, and the time of commands."""

import json
import os
import socket
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from client import Client
from pool import Pool
from report import Repeated
from stage import Service, Stage, fio, fio_together
from work import Bench, filled

Rows = Iterator[Repeated]


def seconds_of(action: Callable[[], object]) -> float:
    began = time.monotonic()
    action()
    return time.monotonic() - began


def sixteen(bench: Bench) -> Rows:
    pool = Pool.of(bench.stage, 3)
    for number in range(16):
        pool.run("volume", "create", f"v{number}", "--size", "1G")
    exports = [filled(pool.export(f"v{number}"), "128M") for number in range(16)]

    def rates_of(busy: list[Service]) -> list[float]:
        os.sync()
        exports[0].warm()  # They all have the same servers.
        jobs = fio_together(busy, "--rw=randrw", "--iodepth=16", "--size=128M", "--fsync=256",
                            "--norandommap", "--randrepeat=0", "--time_based",
                            f"--runtime={bench.seconds * 1000:.0f}ms")
        return [job["read"]["iops"] + job["write"]["iops"] for job in jobs]

    shares, totals, ratios = [], [], []
    for turn in range(2 * bench.rounds - 1):
        rates = rates_of(exports)
        shares.append(min(rates) / statistics.mean(rates))
        totals.append(sum(rates))
        ratios.append(sum(rates) / rates_of([exports[turn % 16]])[0])
    if any(member["dropouts"] for export in exports for member in export.status()["members"]):
        sys.exit("a busy volume dropped a member")
    yield Repeated("sixteen busy volumes: the slowest, as a share of the mean", "", shares,
                   "at least 0.5")
    yield Repeated("the same: all together", "IOPS", totals, digits=0)
    yield Repeated("the same: as a multiple of one busy volume", "", ratios, "at least 0.9")


def idle(bench: Bench) -> Rows:
    """Each export has a client connected, as an attached one has the kernel."""
    settling, window = 15, 2
    pool = Pool.of(bench.stage, 3)
    used = pool.volume(name="used")
    exports = {f"{settling} s after that work": used, "never used": pool.volume(name="fresh")}
    clients = [Client(export) for export in exports.values()]
    fio(filled(used), "--rw=read", "--bs=256k", "--iodepth=16", "--size=512M")
    yield Repeated("a volume as 512 MiB of writes and reads end: resident memory", "MiB",
                   [used.kibibytes("VmRSS") / 1024], digits=1)
    time.sleep(settling)
    wakes: dict[str, list[float]] = {name: [] for name in exports}
    for _ in range(bench.repeats):
        before = {name: export.switches() for name, export in exports.items()}
        time.sleep(window)
        for name, export in exports.items():
            wakes[name].append((export.switches() - before[name]) / window)
    for name, export in exports.items():
        yield Repeated(f"idle volume, {name}: resident memory", "MiB",
                       [export.kibibytes("VmRSS") / 1024], "under 16", 1)
        yield Repeated("the same: wake-ups", "a second", wakes[name], "under 10", 1)
    for client in clients:
        client.close()


def start_again(stage: Stage, server: Service) -> None:
    """Returns when the server has answered a command."""
    server.process = stage.spawn(list(server.command), server.address).process
    while server.process.poll() is None:
        with socket.socket() as probe:
            if not probe.connect_ex(("127.0.0.1", server.port)):
                break
        time.sleep(0.002)
    Pool(stage, [server]).run("volume", "list")


def many(bench: Bench) -> Rows:
    """Each server has a member of every volume. The one that restarts has copies."""
    pool = Pool.of(bench.stage, 3)
    server, made = pool.servers[0], 0
    for count in 100, 1000:
        with ThreadPoolExecutor(16) as threads:
            list(threads.map(pool.create, (f"v{number}" for number in range(made, count))))
        made = count
        starts, lists, sizes = [], [], []
        for _ in range(bench.rounds):
            server.stop()
            starts.append(seconds_of(partial(start_again, bench.stage, server)))
            lists.append(seconds_of(lambda: pool.run("volume", "list")))
            sizes.append(server.kibibytes("VmHWM") / 1024)
        states = [volume["state"] for volume in json.loads(pool.run("volume", "list", "--json"))]
        if states != ["clean"] * count:
            sys.exit(f"the pool does not list {count} clean volumes")
        what, is_full = f"{count:,} volumes: ", count == 1000
        yield Repeated(what + "from a server's start to its first listing", "s", starts,
                       "2" * is_full, 3)
        yield Repeated(what + "peak memory of that server", "MiB", sizes, "under 100" * is_full, 1)
        yield Repeated(what + "peak memory of a server that created them", "MiB",
                       [pool.servers[1].kibibytes("VmHWM") / 1024], "under 100" * is_full, 1)
        yield Repeated(what + "`volume list`", "s", lists, "1" * is_full, 3)


def create(bench: Bench) -> Rows:
    pool = Pool.of(bench.stage, 3)
    times: dict[str, list[float]] = {"1G": [], "1P": []}
    for turn in range(bench.rounds):
        for size in times:
            times[size].append(seconds_of(partial(pool.create, f"v{turn}-{size}", size)))
    for size in times:
        yield Repeated(f"`volume create` of 1 {size[1]}iB", "s", times[size], "under 1", 3)
