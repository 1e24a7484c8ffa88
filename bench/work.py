"""Kinds of work, and the rounds in which contenders take turns at them."""

import os
from collections.abc import Callable
from dataclasses import dataclass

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

    def options(self, seconds: float) -> list[str]:
        flush = 32 * MIB // self.block if self.flush_every is None else self.flush_every
        return [f"--rw={self.pattern}", f"--bs={self.block}", f"--size={self.span}",
                f"--iodepth={self.depth}", f"--fsync={flush}", "--randrepeat=0", "--time_based",
                f"--runtime={seconds * 1000:.0f}ms", *["--norandommap"] * self.repeats_blocks]

    def run(self, export: Service, seconds: float,
            prepare: Callable[[], None] = lambda: None) -> Sample:
        export.warm()
        prepare()
        counted = [service for service in export.everything() if "delay" not in service.command[0]]
        before = sum(service.cpu_seconds() for service in counted)
        result = fio(export, *self.options(seconds))[self.direction]
        spent = sum(service.cpu_seconds() for service in counted) - before
        return Sample(result["iops"] if self.unit == "IOPS" else result["bw_bytes"] / MIB,
                      1e6 * spent / max(result["total_ios"], 1))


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

    def compare(self, title: str, work: Work, ours: Service, peers: dict[str, Service],
                limit: Service | None = None) -> Comparison:
        def runner(export: Service) -> Callable[[], Sample]:
            return lambda: work.run(export, self.seconds)

        exports = {"ours": ours, **peers, **({"limit": limit} if limit else {})}
        samples = self.interleave({name: runner(export) for name, export in exports.items()})
        return Comparison(f"{title}{work}", work.unit, samples.pop("ours"),
                          samples.pop("limit", []), samples)
