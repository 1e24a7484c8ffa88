"""What importing, exporting and copying cost."""

import contextlib
import os
import socket
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from client import BLOCK, change, random_blocks
from pool import Pool, addresses, pool_server
from pool_costs import seconds_of
from report import Comparison, Repeated, Row, Sample
from snapshot_costs import take
from stage import GIB, MIB, TIB, Service, Stage, output_of, read_data_of
from work import Bench

Rows = Iterator[Row]


def noise_image(stage: Stage, size: int = GIB) -> Path:
    """It holds 1 GiB of random bytes, in pieces of 1 MiB that are spread evenly."""
    image = stage.folder / f"noise{size}"
    with open(image, "wb") as file:
        file.truncate(size)
        for offset in range(0, size, size // 1024):
            os.pwrite(file.fileno(), os.urandom(MIB), offset)
    return image


def rate_of(size: int, action: Callable[[], object]) -> Sample:
    return Sample(size / MIB / seconds_of(action), 0)


def warm(pool: Pool) -> None:
    for server in pool.servers:
        server.warm()


def outwait_last_writer() -> None:
    """A new writer waits for up to a second after the last, whose cache may still be trusted. Real
    backups are further apart than that."""
    time.sleep(1.1)


def copy(pool: Pool, snapshot: str, site: Pool) -> None:
    pool.run("volume", "copy", snapshot, "--to", addresses(site.servers))


def images(bench: Bench) -> Rows:
    """nbdcopy flushes, since both of our commands do. Every target is new."""
    stage = bench.stage
    image, target = noise_image(stage), stage.folder / "target"
    source = stage.nbdkit("file", image)
    source.storage = image

    def our_import(servers: int) -> Sample:
        pool = Pool.of(stage, servers)
        source.warm()
        sample = rate_of(GIB, lambda: pool.run("volume", "import", image, "volume"))
        pool.discard()
        return sample

    def peers_import() -> Sample:
        export = stage.nbdkit_file()
        source.warm()
        sample = rate_of(GIB, lambda: output_of("nbdcopy", "--flush", image,
                                                f"nbd://{export.address}"))
        export.stop()
        if export.storage:
            export.storage.unlink()
        return sample

    samples = bench.interleave({"one copy": partial(our_import, 1), "nbdcopy": peers_import,
                                "two copies": partial(our_import, 3)})
    for name in "one copy", "two copies":
        yield Comparison(f"`volume import` of 1 GiB, {name}", "MiB/s", samples[name], [],
                         {"nbdcopy": samples["nbdcopy"]})

    pool = Pool.of(stage, 1)
    pool.run("volume", "import", image, "volume")
    snapshot = take(pool)

    def export_from(server: Service, *command: object) -> Sample:
        server.warm()
        sample = rate_of(GIB, lambda: output_of(*command, target))
        output_of("cmp", image, target)
        target.unlink()
        return sample

    samples = bench.interleave(
        {"ours": partial(export_from, pool.servers[0], *pool.command("volume", "export", snapshot)),
         "nbdcopy": partial(export_from, source, "nbdcopy", "--flush", f"nbd://{source.address}")})
    yield Comparison("`volume export` of 1 GiB", "MiB/s", samples.pop("ours"), [], samples)


class Tollgate:
    """A relay that counts the bytes on their way to a server. It is too slow for timing."""

    def __init__(self, server: Service) -> None:
        self.server, self.chunks = server, list[int]()
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.entrance = replace(server, address="%s:%d" % self.listener.getsockname())
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while near := self.listener.accept()[0]:
            far = socket.create_connection(("127.0.0.1", self.server.port))
            for way in (near, far, self.chunks), (far, near, list[int]()):
                threading.Thread(target=self.carry, args=way, daemon=True).start()

    @staticmethod
    def carry(source: socket.socket, sink: socket.socket, chunks: list[int]) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(MIB):
                chunks.append(len(data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


class Origin:
    """An attached volume that is full of data, and its newest snapshot."""

    def __init__(self, stage: Stage) -> None:
        self.pool = Pool.of(stage, 1)
        self.export = self.pool.volume()
        change(self.export, range(0, GIB, MIB), MIB)
        self.full = self.newest = take(self.pool)

    def advance(self, percent: int) -> int:
        """Returns the bytes that changed."""
        blocks = random_blocks(GIB, GIB // BLOCK * percent // 100)
        change(self.export, blocks)
        self.newest = take(self.pool)
        return len(blocks) * BLOCK

    def seconds_to_copy(self, snapshot: str, site: Pool) -> float:
        outwait_last_writer()
        os.sync()
        warm(self.pool)
        return seconds_of(partial(copy, self.pool, snapshot, site))


def increments(bench: Bench) -> Rows:
    stage, origin = bench.stage, Origin(bench.stage)
    gate = Tollgate(pool_server(stage))
    counted = Pool(stage, [gate.entrance])
    copy(origin.pool, origin.full, counted)
    fulls, parts, sent = [], [], []
    for _ in range(bench.rounds):
        site = Pool.of(stage, 1)
        fulls.append(origin.seconds_to_copy(origin.newest, site))
        changed = origin.advance(1)
        parts.append(origin.seconds_to_copy(origin.newest, site))
        site.discard()
        gate.chunks.clear()
        copy(origin.pool, origin.newest, counted)
        sent.append(sum(gate.chunks) / changed)
    yield Repeated("`volume copy` of 1 GiB", "s", fulls, digits=3)
    yield Repeated("`volume copy` after 1% has changed in scattered blocks", "s", parts, digits=3)
    yield Repeated("the same: speed", "times the full copy's",
                   [full / part for full, part in zip(fulls, parts)], "at least 20", 1)
    yield Repeated("the same: sent", "times the change", sent, "at most 1.1", 3)


def cost_of(stage: Stage, command: list[object]) -> tuple[float, float]:
    """Seconds, and peak MiB. A child of this process would start with this process's peak."""
    peak = stage.folder / "peak"
    os.sync()
    seconds = seconds_of(lambda: output_of("time", "--format=%M", f"--output={peak}", *command))
    return seconds, int(peak.read_text()) / 1024


def costs_of_commands(stage: Stage, image: Path) -> dict[str, tuple[float, float]]:
    pool, site, target = Pool.of(stage, 1), Pool.of(stage, 1), stage.folder / "target"
    costs, to = {}, addresses(site.servers)

    def measure(name: str, *words: object) -> None:
        if words[0] not in ("export", "changes", "list"):  # These only read.
            outwait_last_writer()
        warm(pool)
        costs[name] = cost_of(stage, pool.command("volume", *words))

    read_data_of(image)
    measure("`import`", "import", image, "volume")
    measure("`snapshot`", "snapshot", "volume@old")
    measure("`export`", "export", "volume@old", target)
    measure("`copy`", "copy", "volume@old", "--to", to)
    export = pool.export("volume")
    stride = image.stat().st_size // 1024
    blocks = random_blocks(GIB, GIB // BLOCK // 100)
    change(export, [at // MIB * stride + at % MIB for at in blocks])
    export.stop()
    pool.run("volume", "snapshot", "volume@new")
    measure("`changes`", "changes", "volume@new")
    measure("`changes --since`", "changes", "volume@new", "--since", "old")
    measure("`export --since`", "export", "volume@new", target, "--since", "old")
    measure("`copy` of the changes", "copy", "volume@new", "--to", to)
    measure("`list`", "list")
    measure("`clone`", "clone", "volume@old", "clone")
    measure("`rollback`", "rollback", "volume@old")
    measure("`delete` of a snapshot", "delete", "volume@new")
    target.unlink()
    pool.discard()
    site.discard()
    return costs


def vast(bench: Bench) -> Rows:
    """The large volume is 1 GiB short of 16 TiB, since ext4 has no file of quite that size."""
    small, large = (noise_image(bench.stage, size) for size in (GIB, 16 * TIB - GIB))
    rounds = [{image: costs_of_commands(bench.stage, image)
               for image in ((large, small) if turn % 2 else (small, large))}
              for turn in range(bench.repeats)]
    for name in rounds[0][small]:
        usual = statistics.median(costs[small][name][0] for costs in rounds)
        yield Repeated(f"16 TiB that hold 1 GiB: {name}", f"times the {usual:.3f} s of 1 GiB",
                       [costs[large][name][0] / costs[small][name][0] for costs in rounds],
                       "at most 2")
    yield Repeated("the same: peak memory of the largest command", "MiB",
                   [max(peak for _, peak in costs[large].values()) for costs in rounds],
                   "under 64", 1)


def distant(bench: Bench) -> Rows:
    """The limit is the same relay with no delay, which shows what the relay itself costs."""
    stage, origin = bench.stage, Origin(bench.stage)
    snapshots = {"1 GiB": (origin.full, GIB)}
    for percent in 1, 10:
        changed = origin.advance(percent)
        snapshots[f"{percent}% in scattered blocks"] = origin.newest, changed
    distances = {"ours": 20, "near": None, "limit": 0}
    samples: dict[tuple[str, str], list[Sample]] = {}
    for turn in range(bench.repeats):
        for name in reversed(distances) if turn % 2 else distances:
            server, round_trip = pool_server(stage), distances[name]
            site = Pool(stage, [server if round_trip is None else stage.far(server, round_trip)])
            for what, (snapshot, size) in snapshots.items():
                rate = size / MIB / origin.seconds_to_copy(snapshot, site)
                samples.setdefault((what, name), []).append(Sample(rate, 0))
            site.discard()
            stage.discard(server)
    for what in snapshots:
        yield Comparison(f"20 ms away: `volume copy` of {what}", "MiB/s", samples[what, "ours"],
                         samples[what, "limit"], {"ours, near": samples[what, "near"]})
