"""Seeded writes, zeros and flushes, and what each sector may hold after a crash at any time."""

import itertools
import math
import random
from dataclasses import dataclass

import nbd

SECTOR = 512


@dataclass
class Version:
    data: bytes
    issued: float
    promised: float = math.inf  # When a flush or FUA said that it is durable.


class Workload:
    """Works on a blank range that nothing else changes. `clock` never runs backwards."""

    def __init__(self, start, size, seed, clock=None):
        self.start, self.size, self.rng = start, size, random.Random(seed)
        self.clock = clock or itertools.count(1).__next__
        self.sectors = [[Version(bytes(SECTOR), 0, 0)] for _ in range(size // SECTOR)]
        self.unflushed = []
        self.steps = 0

    def step(self, handle):
        self.steps += 1
        if self.steps % 5 == 0:
            handle.flush()
            self.promise(self.unflushed)
            self.unflushed = []
        else:
            self.change(handle, zero=self.rng.random() < 0.2, fua=self.rng.random() < 0.2)

    def run(self, handle, steps):
        for _ in range(steps):
            self.step(handle)

    def change(self, handle, zero, fua):
        count = self.rng.randint(1, 48)
        first = self.rng.randint(0, len(self.sectors) - count)
        now, offset = self.clock(), self.start + first * SECTOR
        versions = [Version(bytes(SECTOR) if zero else self.rng.randbytes(SECTOR), now)
                    for _ in range(count)]
        for sector, version in zip(self.sectors[first:], versions):
            sector.append(version)
        flags = nbd.CMD_FLAG_FUA if fua else 0
        if zero:
            handle.zero(count * SECTOR, offset, flags | self.rng.choice([0, nbd.CMD_FLAG_NO_HOLE]))
        else:
            handle.pwrite(b"".join(version.data for version in versions), offset, flags)
        if fua:
            self.promise(versions)
        else:
            self.unflushed += versions

    def promise(self, versions):
        now = self.clock()
        for version in versions:
            version.promised = now

    def read(self, handle):
        return handle.pread(self.size, self.start)

    def broken_promises(self, found, crash=1e18):
        """Lists the sectors that hold neither their last durable version nor a later one."""
        broken = []
        for number, versions in enumerate(self.sectors):
            oldest = max(i for i, version in enumerate(versions) if version.promised <= crash)
            allowed = [version.data for version in versions[oldest:] if version.issued <= crash]
            if found[number * SECTOR:(number + 1) * SECTOR] not in allowed:
                broken.append(number)
        return broken
