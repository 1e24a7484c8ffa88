"""Kinds of work, and the rounds in which contenders take turns at them."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from report import Comparison, Sample
from stage import MIB, Service, Stage, fio

KIB = 1024


@dataclass(frozen=True)
class Work:
    pattern: str
    block: int
    depth: int
    flush_every: int | None = None  # Requests; by default 32 MiB of them, and 0 is never.
    span: str = "512M"
    repeats_blocks: bool = True  # If not, no block comes twice before all have come.
    is_one_cycle: bool = False  # A turn lasts until the first flush returns, however long that is.

    @property
    def unit(self) -> str:
        return "IOPS" if self.block == 4 * KIB else "MiB/s"

    @property
    def direction(self) -> str:
        return self.pattern.removeprefix("rand")

    def __str__(self) -> str:
        size = f"{self.block // MIB} MiB" if self.block >= MIB else f"{self.block // KIB} KiB"
        order = "random" if self.pattern.startswith("rand") else "sequential"
        flush = f", flush after {self.flush_every}" if self.flush_every else ""
        return f"{size} {order} {self.direction}, depth {self.depth}{flush}"

    @property
    def flush_period(self) -> int:
        return 32 * MIB // self.block if self.flush_every is None else self.flush_every

    @property
    def needs_long_turns(self) -> bool:
        """A turn must hold a few flushes, or it would leave its cost to the time after it."""
        return self.direction == "write" and self.flush_every is None

    def options(self, seconds: float) -> list[str]:
        # fio flushes only when it has another request to send.
        end = ([f"--number_ios={self.flush_period + 1}"] if self.is_one_cycle
               else ["--time_based", f"--runtime={seconds * 1000:.0f}ms"])
        return [f"--rw={self.pattern}", f"--bs={self.block}", f"--size={self.span}",
                f"--iodepth={self.depth}", f"--fsync={self.flush_period}", "--randrepeat=0", *end,
                *["--norandommap"] * self.repeats_blocks]

    def run(self, export: Service, seconds: float,
            prepare: Callable[[], None] = lambda: None) -> Sample:
        export.warm()
        prepare()
        counted = [service for service in export.everything() if "delay" not in service.command[0]]
        before = sum(service.cpu_seconds() for service in counted)
        job = fio(export, *self.options(seconds))
        spent = sum(service.cpu_seconds() for service in counted) - before
        result = job[self.direction]
        # Flushes count when they are over 1% of the requests, and are then the tail.
        tails = [result["clat_ns"], *[job["sync"]["lat_ns"]] * (0 < self.flush_period < 100)]
        return Sample(result["iops"] if self.unit == "IOPS" else result["bw_bytes"] / MIB,
                      1e6 * spent / max(result["total_ios"], 1),
                      max(tail.get("percentile", {}).get("99.000000", 0) for tail in tails) / 1000)


RANDOM_READ, RANDOM_WRITE = Work("randread", 4 * KIB, 16), Work("randwrite", 4 * KIB, 16)
STREAM_READ, STREAM_WRITE = Work("read", 256 * KIB, 16), Work("write", 256 * KIB, 16)


def filled(export: Service, size: str = "512M") -> Service:
    fio(export, "--rw=write", "--bs=256k", "--iodepth=8", f"--size={size}", "--end_fsync=1")
    return export


@dataclass
class Bench:
    stage: Stage
    rounds: int
    seconds: float

    @property
    def repeats(self) -> int:
        """For what takes seconds each time, and varies little."""
        return (self.rounds + 1) // 2

    def interleave(self, contenders: dict[str, Callable[[], Sample]]) -> dict[str, list[Sample]]:
        """The order turns round each time, so that drift favours nobody."""
        samples: dict[str, list[Sample]] = {name: [] for name in contenders}
        for turn in range(self.rounds):
            for name in reversed(contenders) if turn % 2 else contenders:
                os.sync()  # One contender must not pay for another's write-back.
                samples[name].append(contenders[name]())
        return samples

    def contest(self, work: Work, exports: dict[str, Service]) -> "Contest":
        """The machine's speed drifts within seconds, so many short turns tell more than a few long
        ones."""
        if work.is_one_cycle or work.block >= MIB:
            pace = self
        elif work.needs_long_turns:
            pace = replace(self, rounds=2 * self.rounds - 1, seconds=self.seconds * 2 / 3)
        else:
            pace = replace(self, rounds=4 * self.rounds + 1, seconds=self.seconds / 5)
        return Contest(work, pace.interleave({name: partial(work.run, export, pace.seconds)
                                              for name, export in exports.items()}))

    def compare(self, title: str, work: Work, ours: Service, peers: dict[str, Service],
                target: float | None = None) -> Comparison:
        return self.contest(work, {title: ours, **peers}).row(title, list(peers), target)


@dataclass
class Contest:
    """Each contender's sample from each round. Any two of them can be compared."""

    work: Work
    samples: dict[str, list[Sample]]

    def row(self, ours: str, peers: Sequence[str], target: float | None = None, limit: str = "",
            setting: str = "") -> Comparison:
        return Comparison(f"{ours}: {setting}{self.work}", self.work.unit, self.samples[ours],
                          self.samples[limit] if limit else [],
                          {name: self.samples[name] for name in peers}, target)
