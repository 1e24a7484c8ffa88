"""Rates of work, beside the peers that do the same job."""

import os
import re
import sys
from collections.abc import Iterator
from dataclasses import replace

from report import Comparison, Sample
from stage import BUILD, MIB, SOURCE, output_of
from work import KIB, RANDOM_READ, RANDOM_WRITE, STREAM_READ, STREAM_WRITE, Bench, Work, filled

Rows = Iterator[Comparison]
OFTEN_FLUSHED = replace(RANDOM_WRITE, flush_every=16)
NEAR_WORK = (RANDOM_READ, replace(RANDOM_READ, depth=1), RANDOM_WRITE, STREAM_READ, STREAM_WRITE,
             replace(RANDOM_WRITE, depth=1, flush_every=1), OFTEN_FLUSHED)
FAR_WORK = (replace(RANDOM_READ, depth=128), Work("read", 16 * MIB, 1), Work("write", 16 * MIB, 1))
CACHED_WORK = [replace(work, flush_every=0, span="256M") for work in (RANDOM_READ, RANDOM_WRITE)]
SCATTERED_WRITE = replace(RANDOM_WRITE, span="1023G")
LARGE_CACHE = ("cache-size=512M", "cache-mode=writeback")
MANY_THREADS = ("-t", "128")


def near(bench: Bench) -> Rows:
    stage = bench.stage
    ours = filled(stage.plugin([stage.server()]))
    file = filled(stage.nbdkit_file())
    peers = {"nbdkit nbd": stage.nbdkit_nbd(file), "qemu": stage.qemu(file)}
    for work in NEAR_WORK:
        yield bench.compare("", work, ours, peers, file)
    uncached = filled(stage.plugin([stage.server()], "cache-size=0"))
    yield bench.compare("", STREAM_READ, ours, {"ours, cache-size=0": uncached})


def mirror(bench: Bench) -> Rows:
    stage = bench.stage
    ours = filled(stage.mirror())
    peers = {"qemu quorum": filled(stage.qemu(stage.nbdkit_file(), stage.nbdkit_file()))}
    for work in RANDOM_WRITE, OFTEN_FLUSHED:
        yield bench.compare("mirror: ", work, ours, peers)
    peers = {"qemu quorum": stage.qemu(stage.nbdkit_file(size="1T"), stage.nbdkit_file(size="1T"))}
    yield bench.compare("1 TiB mirror, all over it: ", SCATTERED_WRITE,
                        stage.mirror(disk_size="64G"), peers)


def far(bench: Bench) -> Rows:
    stage = bench.stage
    ours = filled(stage.plugin([stage.far(stage.server())], options=MANY_THREADS))
    file = stage.far(filled(stage.nbdkit_file(*MANY_THREADS)))
    peers = {"nbdkit nbd": stage.nbdkit_nbd(file, *MANY_THREADS), "qemu": stage.qemu(file)}
    for work in FAR_WORK:
        yield bench.compare("2 ms away: ", work, ours, peers, file)
    disk = stage.far(filled(stage.nbdkit_file(*MANY_THREADS)))
    on_disk = filled(stage.plugin([stage.server_on(disk)], options=MANY_THREADS))
    yield bench.compare("`--disk nbd://` 2 ms away: ", RANDOM_READ, on_disk, {"that disk": disk})


def tls(bench: Bench) -> Rows:
    stage, keys = bench.stage, bench.stage.key_file()
    ours = filled(stage.plugin([stage.server("--psk", keys)], f"psk={keys}"))
    peers = {"ours, plain text": filled(stage.plugin([stage.server()]))}
    for work in STREAM_READ, RANDOM_READ:
        yield bench.compare("TLS: ", work, ours, peers)


def sums(bench: Bench) -> Rows:
    stage = bench.stage
    ours = filled(stage.plugin([stage.server()]))
    peers = {"ours, --no-checksums": filled(stage.plugin([stage.server("--no-checksums")]))}
    for work in RANDOM_READ, STREAM_READ, RANDOM_WRITE, STREAM_WRITE:
        yield bench.compare("", work, ours, peers)


def cached(bench: Bench) -> Rows:
    stage = bench.stage
    ours = filled(stage.plugin([stage.server()], *LARGE_CACHE), "256M")
    settings = ("cache=writeback", "cache-on-read=true", "cache-min-block-size=4K")
    peers = {"nbdkit memory": stage.nbdkit("memory", "1G"),
             "nbdkit cache filter": stage.nbdkit_nbd(stage.nbdkit_file(), "--filter=cache",
                                                     extra=settings)}
    limit = stage.nbdkit("null", "1G")
    for peer in peers.values():
        filled(peer, "256M")
    for work in CACHED_WORK:
        yield bench.compare("cached: ", work, ours, peers, limit)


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
        sample = work.run(export, bench.seconds)
        export.stop()
        return sample

    for work in (Work(pattern, 256 * KIB, 4, 0, "1M") for pattern in ("read", "write")):
        samples = bench.interleave({"ours": lambda: through_nbd(work),
                                    "wire-ceiling": lambda: ceiling(work)})
        yield Comparison(f"vendor server, uncached: {work}", work.unit, samples.pop("ours"), [],
                         samples)
