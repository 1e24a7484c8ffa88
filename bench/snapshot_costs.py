"""What snapshots cost their volume's users, and its servers."""

import contextlib
import itertools
import os
import random
import signal
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from client import BLOCK, Client, change, random_blocks
from outages import requests
from pool import Pool
from pool_costs import seconds_of
from report import Comparison, Repeated, Row, Sample
from stage import (GIB, MIB, TIB, Service, Stage, fio, fio_result, output_of, room_of, start_fio,
                   wait_for)
from work import KIB, RANDOM_READ, RANDOM_WRITE, STREAM_READ, Bench, Work, filled

Rows = Iterator[Row]
PLAIN = "ours, no snapshot"
SPAN = 512 * MIB  # What `filled` fills.
SERIALS = itertools.count()


def take(pool: Pool, volume: str = "volume") -> str:
    name = f"{volume}@s{next(SERIALS)}"
    pool.run("volume", "snapshot", name)
    return name


class Qcow2:
    """The peer. Its snapshot is a new image, with the last as its backing file."""

    def __init__(self, stage: Stage, size: int, cluster: str) -> None:
        self.stage, self.size, self.cluster = stage, size, cluster
        self.folder = stage.folder / f"qcow2-{next(SERIALS)}"
        self.folder.mkdir()
        self.image = self.new_image()
        self.export = stage.qcow2(self.image)

    def new_image(self, *options: object) -> Path:
        image = self.folder / f"{next(SERIALS)}.qcow2"
        output_of("qemu-img", "create", "-f", "qcow2", *options, "-o",
                  f"extended_l2=on,cluster_size={self.cluster}", image, self.size)
        return image

    def take(self) -> None:
        for service in self.export.everything():
            service.stop()
        self.image = self.new_image("-F", "qcow2", "-b", self.image)
        self.export = self.stage.qcow2(self.image)


@contextlib.contextmanager
def under_load(export: Service, kind: str, *options: str) -> Iterator[list[float]]:
    """fio works from before the block until after it. The list then gets the seconds of its longest
    request of each kind."""
    before, longest = requests(export, kind), list[float]()
    with start_fio(export, *options) as load:
        try:
            wait_for(lambda: requests(export, kind) > before + 200, "fio")
            yield longest
            if load.poll() is not None:
                sys.exit("fio ended too soon")
        finally:
            load.send_signal(signal.SIGINT)
        job = fio_result(load.communicate()[0])
    if job["error"]:
        sys.exit(f"fio failed with error {job['error']}")
    longest += [job[each]["lat_ns"]["max"] / 1e9 for each in ("read", "write", "sync")]


def taking(bench: Bench) -> Rows:
    """Each volume's data, and its load, are spread over all of it."""
    pools = {"1 GiB": Pool.of(bench.stage, 3), "1 TiB": Pool.of(bench.stage, 3)}
    exports = {name: pool.volume(size=f"1{name[2]}") for name, pool in pools.items()}
    for export, size in zip(exports.values(), (GIB, TIB)):
        change(export, range(0, size, size // 512), MIB)
    longest: dict[tuple[str, bool], list[float]] = {}
    commands: dict[str, list[float]] = {name: [] for name in pools}
    turns = list(itertools.product(pools, (True, False)))
    for _ in range(bench.rounds):
        for name, is_taken in turns:
            os.sync()
            with under_load(exports[name], "write", "--rw=randrw", "--iodepth=16", "--size=100%",
                            "--fsync=64", "--norandommap", "--randrepeat=0", "--time_based",
                            "--runtime=120") as seconds:
                time.sleep(bench.seconds / 3)
                if is_taken:
                    commands[name].append(seconds_of(partial(take, pools[name])))
                time.sleep(bench.seconds / 3)
            longest.setdefault((name, is_taken), []).append(max(seconds) * 1000)
        turns.reverse()
    for name in pools:
        yield Repeated(f"{name}: longest request while a snapshot is taken", "ms",
                       longest[name, True], "100", 0)
        yield Repeated(f"{name}: longest request with none taken", "ms", longest[name, False],
                       digits=0)
        yield Repeated(f"{name}: `volume snapshot` under that load", "s", commands[name], digits=3)


def first_writes(bench: Bench) -> Rows:
    """Each turn starts with a new snapshot. The peer has one copy, and so has the volume."""
    pool = Pool.of(bench.stage, 1)
    ours, plain = filled(pool.volume()), filled(Pool.of(bench.stage, 1).volume())
    peers = {f"qcow2, {cluster} KiB clusters": Qcow2(bench.stage, GIB, f"{cluster}k")
             for cluster in (64, 128)}
    for peer in peers.values():
        filled(peer.export)

    def our_turn(work: Work) -> Sample:
        take(pool)
        return work.run(ours, bench.seconds)

    def peers_turn(peer: Qcow2, work: Work) -> Sample:
        peer.take()
        return work.run(peer.export, bench.seconds)

    for flush_every in None, 16:
        work = replace(RANDOM_WRITE, flush_every=flush_every, repeats_blocks=False)
        samples = bench.interleave(
            {PLAIN: partial(work.run, plain, bench.seconds), "ours": partial(our_turn, work),
             **{name: partial(peers_turn, peer, work) for name, peer in peers.items()}})
        for names in peers, [PLAIN]:
            yield Comparison(f"after a snapshot: first {work}", work.unit, samples["ours"], [],
                             {name: samples[name] for name in names})


def deep_reads(bench: Bench) -> Rows:
    """The blocks are dealt at random to the snapshots and the head, so that each supplies an equal
    share of the reads."""
    plain = filled(Pool.of(bench.stage, 1).volume())
    for count in 32, 256:
        pool = Pool.of(bench.stage, 1)
        export, blocks = filled(pool.volume()), random_blocks(SPAN, SPAN // BLOCK)
        for share in range(count):
            take(pool)
            change(export, blocks[share::count + 1])
        for work in RANDOM_READ, STREAM_READ:
            yield bench.compare(f"through {count} snapshots", work, export, {PLAIN: plain})
        export.stop()
        pool.discard()


def room(bench: Bench) -> Rows:
    """The same 8 MiB of changes, ever further apart. All that the server's folder gains counts."""
    stage, count = bench.stage, 2048
    for name, size in ("64 MiB", 64 * MIB), ("1 GiB", GIB), ("16 GiB", 16 * GIB), ("1 TiB", TIB):
        pool, peer = Pool.of(stage, 1), Qcow2(stage, size, "64k")
        export, blocks = pool.volume(size=str(size)), random_blocks(size, count)
        for each in export, peer.export:
            change(each, range(0, size, size // 64), MIB)
        before = room_of(pool.folder), room_of(peer.folder)
        take(pool)
        peer.take()
        for each in export, peer.export:
            change(each, blocks)
        export.stop()
        ours, theirs = ((room_of(folder) - old) / (count * BLOCK)
                        for folder, old in zip((pool.folder, peer.folder), before))
        yield Repeated(f"room for {count:,} changes of 4 KiB, scattered over {name}",
                       "times their size", [ours], "at most 1.5")
        yield Repeated("the same: qcow2", "times their size", [theirs])


def merging(bench: Bench) -> Rows:
    """Each turn has a new volume, whose second snapshot hides five eighths of its first. So
    deleting the first both frees blocks and moves them."""
    piece = 256 * KIB

    def turn(work: Work, is_merging: bool) -> Sample:
        pool = Pool.of(bench.stage, 1)
        export = filled(pool.volume())
        first = take(pool)
        change(export, random.sample(range(0, SPAN, piece), SPAN // piece * 5 // 8), piece)
        take(pool)
        os.sync()
        export.warm()
        with under_load(export, work.direction, *work.options(120)):
            if is_merging:
                pool.run("volume", "delete", first)
            began, before = time.monotonic(), requests(export, work.direction)
            wait_for(lambda: time.monotonic() > began + 2 * bench.seconds or
                     len(os.listdir(pool.folder / "layers")) < 2, "the turn to end")
            rate = (requests(export, work.direction) - before) / (time.monotonic() - began)
        export.stop()
        pool.discard()
        return Sample(rate, 0)

    for work in RANDOM_READ, RANDOM_WRITE:
        samples = replace(bench, rounds=bench.repeats).interleave(
            {"ours": partial(turn, work, True), "ours, undisturbed": partial(turn, work, False)})
        yield Comparison(f"during a merge: {work}", work.unit, samples.pop("ours"), [], samples)


def deep_memory(bench: Bench) -> Rows:
    """Every snapshot has blocks all over the volume. The server then starts again, and all of them
    are read."""
    count, size = 256, 16 * TIB
    pool = Pool.of(bench.stage, 1)
    server, export = pool.servers[0], pool.volume(size=str(size))
    blocks = random_blocks(size, count * 64)
    for share in range(count):
        change(export, blocks[share::count])
        take(pool)
    what = f"peak memory of a server with {count} snapshots of 16 TiB: "
    yield Repeated(what + "taking them", "MiB", [server.kibibytes("VmHWM") / 1024], "under 128", 1)
    export.stop()
    server.stop()
    bench.stage.restart(server)
    export = pool.export("volume")
    with contextlib.closing(Client(export)) as client:
        if not all(any(client.read(offset)) for offset in blocks):
            sys.exit("a block that was written reads as zeros")
    fio(export, *replace(RANDOM_READ, span="100%").options(2 * bench.seconds))
    listing = seconds_of(lambda: pool.run("volume", "list"))
    yield Repeated(what + "a restart, reads and a listing", "MiB",
                   [server.kibibytes("VmHWM") / 1024], "under 128", 1)
    yield Repeated("the same: that `volume list`", "s", [listing], digits=3)
