"""Rates of work, beside the peers that do the same job."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

from layouts import (DOUBLE, JBOD, MIRROR, ONE_COPY, PLAIN_OF, SINGLE, TWO_COPIES, VOLUME_TARGET,
                     Conditions)
from report import Comparison, Sample
from stage import BUILD, MIB, SOURCE, Service, fio, output_of
from work import (KIB, RANDOM_READ, RANDOM_WRITE, STREAM_READ, STREAM_WRITE, Bench, Contest, Work,
                  filled)

Rows = Iterator[Comparison]
LONE_READ = replace(RANDOM_READ, depth=1)
OFTEN_FLUSHED = replace(RANDOM_WRITE, flush_every=16)
NEAR_TARGETS = {RANDOM_READ: 1.7, LONE_READ: 1.8, RANDOM_WRITE: 1.3, STREAM_READ: 1.3,
                STREAM_WRITE: 1.0, replace(RANDOM_WRITE, depth=1, flush_every=1): 1.1,
                OFTEN_FLUSHED: 1.0}
FAR_WORK = (replace(RANDOM_READ, depth=128), Work("read", 16 * MIB, 1), Work("write", 16 * MIB, 1))
MANY_THREADS = ("-t", "128")
RELAYS, QUORUM, ONE_HOP = ("nbdkit nbd", "qemu"), "qemu quorum", "one hop"
OVER_TCP = "JBOD over TCP"
JBOD_AND_VOLUMES = (JBOD, ONE_COPY, TWO_COPIES)


def full_exports(conditions: Conditions, layouts: Sequence[str], suffix: str = "",
                 size: str = "512M") -> dict[str, Service]:
    return {layout + suffix: filled(conditions.export(layout), size) for layout in layouts}


def volumes_beside_plain(contest: Contest, setting: str = "") -> Rows:
    for volume, plain in PLAIN_OF.items():
        if volume in contest.samples and plain in contest.samples:
            yield contest.row(volume, [plain], VOLUME_TARGET, setting=setting)


def near(bench: Bench) -> Rows:
    """Only writes cost a second copy anything, so only they have the quorum as their peer."""
    stage = bench.stage
    file = filled(stage.nbdkit_file())
    exports = {**full_exports(Conditions(stage), SINGLE + DOUBLE),
               OVER_TCP: filled(Conditions(stage, over_tcp=True).export(JBOD)),
               **dict(zip(RELAYS, (stage.nbdkit_nbd(file), stage.qemu(file)))), ONE_HOP: file}
    quorum = {QUORUM: filled(stage.qemu(stage.nbdkit_file(), stage.nbdkit_file()))}
    for work, target in NEAR_TARGETS.items():
        writes = work.direction == "write"
        contest = bench.contest(work, exports | quorum if writes else exports)
        for ours in JBOD, OVER_TCP, ONE_COPY:
            yield contest.row(ours, RELAYS, target, ONE_HOP)
        for ours in DOUBLE:
            yield contest.row(ours, [QUORUM] if writes else RELAYS, target, ONE_HOP)
        yield from volumes_beside_plain(contest)


def scattered(bench: Bench) -> Rows:
    stage = bench.stage
    first, second, third, alone = (stage.nbdkit_file(size="1T") for _ in range(4))
    exports = {layout: Conditions(stage, is_vast=True).export(layout)
               for layout in (MIRROR, TWO_COPIES, ONE_COPY)}
    exports |= {QUORUM: stage.qemu(first, second), RELAYS[0]: stage.nbdkit_nbd(third),
                ONE_HOP: alone}
    contest = bench.contest(replace(RANDOM_WRITE, span="1T", is_one_cycle=True), exports)
    setting = "all over 1 TiB, "
    for ours, peer in (MIRROR, QUORUM), (TWO_COPIES, QUORUM), (ONE_COPY, RELAYS[0]):
        yield contest.row(ours, [peer], 1.1, ONE_HOP, setting)
    yield from volumes_beside_plain(contest, setting)


def same_host(bench: Bench) -> Rows:
    for layout in JBOD_AND_VOLUMES:
        local, tcp = (filled(Conditions(bench.stage, over_tcp=over_tcp).export(layout))
                      for over_tcp in (False, True))
        yield bench.compare(layout, LONE_READ, local, {"ours over TCP": tcp}, 1.15)


def nearest(bench: Bench) -> Rows:
    """The second copy is 2 ms away, and so is the witness."""
    exports = (full_exports(Conditions(bench.stage), SINGLE) |
               full_exports(Conditions(bench.stage, first_far=1), DOUBLE))
    for work in LONE_READ, RANDOM_READ:
        contest = bench.contest(work, exports)
        for ours, alone in zip(DOUBLE, SINGLE):
            yield contest.row(ours, [alone], 0.9, setting="one of them 2 ms away, ")


def far(bench: Bench) -> Rows:
    stage = bench.stage
    file = stage.far(filled(stage.nbdkit_file(*MANY_THREADS)))
    exports = {**full_exports(Conditions(stage, options=MANY_THREADS, first_far=0), SINGLE),
               **dict(zip(RELAYS, (stage.nbdkit_nbd(file, *MANY_THREADS), stage.qemu(file)))),
               ONE_HOP: file}
    for work in FAR_WORK:
        contest = bench.contest(work, exports)
        yield contest.row(JBOD, RELAYS, limit=ONE_HOP, setting="2 ms away, ")
        yield from volumes_beside_plain(contest, "2 ms away, ")
    disk = stage.far(filled(stage.nbdkit_file(*MANY_THREADS)))
    on_disk = filled(stage.plugin([stage.server_on(disk)], options=MANY_THREADS))
    yield bench.compare("`--disk nbd://` 2 ms away", RANDOM_READ, on_disk, {"that disk": disk})


def tls(bench: Bench) -> Rows:
    stage, plain = bench.stage, ", plain text"
    exports = (full_exports(Conditions(stage, key=stage.key_file()), JBOD_AND_VOLUMES) |
               full_exports(Conditions(stage), JBOD_AND_VOLUMES, plain))
    for work, target in (STREAM_READ, 0.65), (RANDOM_READ, None):
        contest = bench.contest(work, exports)
        for layout in JBOD_AND_VOLUMES:
            yield contest.row(layout, [layout + plain], target, setting="TLS, ")
        yield from volumes_beside_plain(contest, "TLS, ")


def features(bench: Bench) -> Rows:
    """What checksums and the cache cost."""
    stage = bench.stage
    ours = filled(stage.plugin([stage.server()]))
    unsummed = {"ours, --no-checksums": filled(stage.plugin([stage.server("--no-checksums")]))}
    for work in RANDOM_READ, STREAM_READ, RANDOM_WRITE, STREAM_WRITE:
        yield bench.compare(JBOD, work, ours, unsummed)
    uncached = filled(stage.plugin([stage.server()], "cache-size=0"))
    yield bench.compare(JBOD, STREAM_READ, ours, {"ours, cache-size=0": uncached})


def cached(bench: Bench) -> Rows:
    stage = bench.stage
    settings = ("cache=writeback", "cache-on-read=true", "cache-min-block-size=4K")
    peers = {"nbdkit memory": stage.nbdkit("memory", "1G"),
             "nbdkit cache filter": stage.nbdkit_nbd(stage.nbdkit_file(), "--filter=cache",
                                                     extra=settings)}
    conditions = Conditions(stage, ("cache-size=512M", "cache-mode=writeback"))
    exports = {**full_exports(conditions, JBOD_AND_VOLUMES, size="256M"),
               **{name: filled(peer, "256M") for name, peer in peers.items()},
               "null": stage.nbdkit("null", "1G")}
    for layout in JBOD_AND_VOLUMES:  # A volume that sat idle meanwhile has given up its cache.
        fio(exports[layout], "--rw=randread", "--bs=64k", "--iodepth=16", "--size=256M")
    for work in RANDOM_READ, RANDOM_WRITE:
        contest = bench.contest(replace(work, flush_every=0, span="256M"), exports)
        for layout in JBOD_AND_VOLUMES:
            yield contest.row(layout, list(peers), 1.0, "null", "cached, ")
        yield from volumes_beside_plain(contest, "cached, ")


def vendor(bench: Bench) -> Rows:
    binary, source = os.environ.get("JBOD_VENDOR_SERVER"), SOURCE.parent / "shared/tools"
    if not binary or not source.exists():
        print("skipped: vendor needs JBOD_VENDOR_SERVER and ../shared", file=sys.stderr)
        return
    stage = bench.stage
    output_of("cc", "-O2", "-o", stage.folder / "ceiling", source / "wire-ceiling.c")
    server = stage.listener(3333, binary)
    dialect = output_of(BUILD / "jbodctl", "probe", server.address).split()[3]

    def ceiling(work: Work) -> Sample:
        report = output_of(stage.folder / "ceiling", 3333, *dialect.split("-")[:3])
        return Sample(float(re.findall(rf"pipelined {work.direction} +([\d.]+)", report)[0]), 0)

    def through_nbd(work: Work) -> Sample:
        export = stage.plugin([server], "cache-size=0")  # The server takes one client.
        sample = work.run(export, bench.seconds / 3)
        export.stop()
        return sample

    for work in (Work(pattern, 256 * KIB, 4, 0, "1M") for pattern in ("read", "write")):
        samples = replace(bench, rounds=3 * bench.rounds).interleave(
            {"vendor server": lambda: through_nbd(work), "wire-ceiling": lambda: ceiling(work)})
        yield Contest(work, samples).row("vendor server", ["wire-ceiling"], 0.9, "", "uncached, ")
