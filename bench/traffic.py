"""Counts the messages that an export sends to its servers. At depth 1 each is one TCP segment,
which the kernel counts."""

import re
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from layouts import MIRROR, TWO_COPIES, Conditions
from report import Repeated
from stage import Service, fio, output_of
from work import RANDOM_READ, RANDOM_WRITE, Bench, Work, filled

READ, WRITE = (replace(work, depth=1, flush_every=0) for work in (RANDOM_READ, RANDOM_WRITE))


def segments(export: Service) -> Counter[str]:
    """By the connection's local address."""
    ports = " or ".join(f"dport = {server.port}" for server in export.behind)
    listing = output_of("ss", "-HOtin", ports)
    found = re.findall(r"(\S+:\d+) +\S+:\d+ .*data_segs_out:(\d+)", listing)
    return Counter({local: int(count) for local, count in found})


class Meter:
    def __init__(self, export: Service) -> None:
        """Heartbeats have connections of their own: those that a new export goes on using."""
        before = segments(export)
        time.sleep(1.2)
        self.hearts = set(segments(export) - before)
        self.export = filled(export, "64M")
        self.beats_a_second: list[float] = []

    def messages_for_each(self, work: Work, requests: int) -> float:
        before, began = segments(self.export), time.monotonic()
        fio(self.export, f"--rw={work.pattern}", "--bs=4k", "--size=64M", "--randrepeat=0",
            f"--number_ios={requests}", f"--fsync={work.flush_every}")
        sent = segments(self.export) - before
        beats = sum(sent[local] for local in self.hearts)
        self.beats_a_second.append(beats / (time.monotonic() - began))
        return (sent.total() - beats) / requests


def messages(bench: Bench) -> Iterator[Repeated]:
    """With no cache, so that every read is sent."""
    conditions = Conditions(bench.stage, ("cache-size=0",), over_tcp=True)
    meters = {"two copies and a witness": Meter(conditions.export(TWO_COPIES)),
              "plain mirror": Meter(conditions.export(MIRROR))}
    for work, requests in (READ, 4000), (WRITE, 3000), (replace(WRITE, flush_every=1), 600):
        turns = [[meter.messages_for_each(work, requests) for meter in meters.values()]
                 for _ in range(bench.repeats)]
        for name, counts, target in zip(meters, zip(*turns), ("as the mirror", "")):
            yield Repeated(f"messages for each {work}: {name}", "", list(counts), target)
    for name, meter in meters.items():
        yield Repeated(f"heartbeats meanwhile: {name}", "a second", meter.beats_a_second, digits=0)
