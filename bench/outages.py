"""How long a volume's users wait when its holder or one of its servers fails."""

import contextlib
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from client import BLOCK, Client
from pool import Pool
from report import Repeated
from stage import MIB, Service, finish_fio, start_fio, wait_for
from work import Bench, filled

Rows = Iterator[Repeated]
LEASE = 10  # The server's default, in seconds.


@dataclass
class Scene:
    """A holder that has just written, and its standby."""

    pool: Pool
    holder: Service
    standby: Service
    fault: signal.Signals
    with_server: bool

    def play(self, delay: float) -> float:
        time.sleep(delay)
        with contextlib.closing(Client(self.holder)) as client:
            client.write(0)
            began = time.monotonic()
            for victim in [self.holder] + self.pool.servers[:self.with_server]:
                victim.process.send_signal(self.fault)
        with contextlib.closing(Client(self.standby)) as client:
            client.write(0)
            return time.monotonic() - began


def takeover(bench: Bench) -> Rows:
    """The scenes mostly wait, so they overlap. Each has a pool of its own."""
    kinds = {"a holder's SIGKILL": (signal.SIGKILL, False),
             "the SIGKILL of a holder and a copy's server": (signal.SIGKILL, True),
             "a holder's SIGSTOP": (signal.SIGSTOP, False),
             "the SIGSTOP of a holder and a copy's server": (signal.SIGSTOP, True)}
    scenes = []
    for _ in range(bench.rounds):
        for fault, with_server in kinds.values():
            pool = Pool.of(bench.stage, 3)
            scenes.append(Scene(pool, pool.volume(), pool.stand_by("volume"), fault, with_server))
    with ThreadPoolExecutor(len(scenes)) as threads:
        times = list(threads.map(Scene.play, scenes, [1 + 0.23 * i for i in range(len(scenes))]))
    for index, (what, (fault, _)) in enumerate(kinds.items()):
        yield Repeated(f"from {what} to the standby's first write", "s", times[index::len(kinds)],
                       "under 2" if fault == signal.SIGKILL else f"under {LEASE + 2}")


@contextlib.contextmanager
def stopped(server: Service) -> Iterator[None]:
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def await_clean(export: Service) -> None:
    wait_for(lambda: export.status()["state"] == "clean", "the volume to be clean")


def requests(export: Service, kind: str) -> int:
    return int(export.status()["requests"][kind]["count"])


def longest_requests(export: Service, server: Service | None, seconds: float) -> list[float]:
    """A read and a write. They keep apart, since a read of a block that is being written waits.
    The server stays stopped until both loads have ended, however long they stall."""
    export.warm()
    before = {kind: requests(export, kind) for kind in ("read", "write")}
    loads = {kind: start_fio(export, f"--rw=rand{kind}", "--iodepth=16", f"--offset={offset}",
                             f"--size={size}", "--fsync=256", "--norandommap", "--randrepeat=0",
                             "--rate_iops=2000", "--time_based",
                             f"--runtime={(seconds + 0.3) * 1000:.0f}ms")
             for kind, offset, size in (("read", "0", "448M"), ("write", "448M", "64M"))}
    wait_for(lambda: all(requests(export, kind) > before[kind] + 200 for kind in before), "fio")
    with stopped(server) if server else contextlib.nullcontext():
        jobs = {kind: finish_fio(load) for kind, load in loads.items()}
    await_clean(export)
    return [max(job[kind]["lat_ns"]["max"], job["sync"]["lat_ns"]["max"]) / 1e9
            for kind, job in jobs.items()]


def hang(bench: Bench) -> Rows:
    """The witness hangs for longer than `timeout`, so that giving it up is measured too."""
    pool = Pool.of(bench.stage, 3)
    export = filled(pool.volume())
    found: dict[str, list[list[float]]] = {}
    for turn in range(bench.repeats):
        for what, server, seconds in (("a copy's server hangs", pool.servers[turn % 2], 2),
                                      ("the witness hangs", pool.servers[2], 6),
                                      ("nothing hangs", None, 1)):
            found.setdefault(what, []).append(longest_requests(export, server, seconds))
    targets = ("under 0.25", "under 1.5"), ("no stall", "no stall"), ("", "")
    for (what, pairs), aims in zip(found.items(), targets):
        for kind, times, target in zip(("read", "write or flush"), zip(*pairs), aims):
            yield Repeated(f"longest {kind} while {what}", "s", list(times), target, 3)


def pause(bench: Bench) -> Rows:
    """The writer puts 4 KiB in each MiB in turn, 100 times a second."""
    pool = Pool.of(bench.stage, 3)
    filled(export := pool.volume()).stop()  # A clean stop empties the bitmap.
    export = pool.export("volume")
    client = Client(export)
    place = 0

    def write_for(seconds: float) -> int:
        nonlocal place
        first, end = place, time.monotonic() + seconds
        while time.monotonic() < end:
            client.write(place % 512 * MIB + place // 512 * BLOCK)
            place += 1
            time.sleep(0.01)
        return (place - first) * BLOCK

    def stop_for(server: Service, seconds: float) -> int:
        """Returns the bytes that were written meanwhile."""
        write_for(0.3)
        with ThreadPoolExecutor(1) as thread, stopped(server):
            written = thread.submit(write_for, seconds)
            time.sleep(seconds)
        return written.result()

    for turn in range(bench.rounds):
        stop_for(pool.servers[turn % 2], 0.5)
    time.sleep(0.3)
    yield Repeated(f"members dropped in {bench.rounds} stops of a copy's server for 0.5 s", "",
                   [sum(member["dropouts"] for member in export.status()["members"])], "0", 0)
    written, copied, times = [], [], []
    for turn in range(bench.repeats):
        await_clean(export)
        before = export.status()["resync"]["copied_bytes"]
        written.append(stop_for(pool.servers[turn % 2], 3) / MIB)
        began = time.monotonic()
        await_clean(export)
        times.append(time.monotonic() - began)
        copied.append((export.status()["resync"]["copied_bytes"] - before) / MIB)
    client.close()
    yield Repeated("a stop of a copy's server for 3 s: written meanwhile", "MiB", written)
    yield Repeated("the same: copied by the resync", "MiB", copied, "small")
    yield Repeated("the same: from its return until the volume is clean", "s", times)
