#!/usr/bin/python3
"""Writes the workloads and their expected output, from a byte array and hashlib alone.

Usage: generate.py [FOLDER]
"""

import gzip
import hashlib
import random
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

BLOCK, DISK, SIZE, LONGEST = 256, 1 << 16, 1 << 20, 1024


def edges() -> Iterator[str]:
    for value, length in enumerate([LONGEST, BLOCK + 1, BLOCK, BLOCK - 1, 1, 0], start=250):
        for address in (0, SIZE - max(length, 1)):
            yield f"WRITE {address} {length} {value}"
            yield f"READ {address} {length} 0"


def crossings() -> Iterator[str]:
    spans = [(1, 1), (1, LONGEST - 1), (BLOCK, BLOCK), (BLOCK + 1, 0), (0, BLOCK + 1)]
    for disk in range(1, SIZE // DISK):
        before, after = spans[disk % len(spans)]
        for boundary in (disk * DISK, disk * DISK + 100 * BLOCK):
            yield f"READ {boundary - BLOCK} {2 * BLOCK} 0"
            yield f"WRITE {boundary - before} {before + after} {disk}"


def scattered() -> Iterator[str]:
    draw = random.Random(1).random  # The one method whose sequence Python promises to keep.
    for _ in range(400):
        length = 1 + int(draw() * LONGEST)
        reach = SIZE - length if draw() < 0.5 else 16 * BLOCK  # Half overlap, and hit the cache.
        address = int(draw() * reach)
        if draw() < 0.6:
            yield f"WRITE {address} {length} {int(draw() * 256)}"
        else:
            yield f"READ {address} {length} 0"


def permission() -> Iterator[str]:
    yield from ["READ 0 16 0", "WRITE_PERMIT", "WRITE 100 300 1", "WRITE_PERMIT_REVOKE",
                "READ 0 512 0", "WRITE_PERMIT", "UNMOUNT", "MOUNT", "WRITE 300 300 2",
                "WRITE_PERMIT_REVOKE"]


def remount() -> Iterator[str]:
    yield from ["WRITE 0 1024 1", "WRITE 70000 700 2", "UNMOUNT", "MOUNT", "WRITE 10 10 3",
                "READ 70000 700 0", "WRITE 70300 1 4"]


WORKLOADS: dict[str, Callable[[], Iterator[str]]] = {
    "edges": edges, "crossings": crossings, "random": scattered, "permission": permission,
    "remount": remount}


def signatures(data: bytearray) -> Iterator[str]:
    for address in range(0, SIZE, BLOCK):
        digest = hashlib.sha1(data[address:address + BLOCK]).digest()[:15]
        words = "".join(f"0x{byte:02x} " for byte in digest)
        yield f"SIG(disk,block) {address // DISK:2} {address % DISK // BLOCK:3} : {words}\n"


def output_of(lines: list[str]) -> Iterator[str]:
    data = bytearray(SIZE)
    for verb, *operands in map(str.split, lines):
        if verb == "MOUNT":
            data = bytearray(SIZE)
        elif verb == "WRITE":
            address, length, value = map(int, operands)
            data[address:address + length] = bytes([value]) * length
        elif verb == "SIGNALL":
            yield from signatures(data)


def main() -> None:
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, workload in WORKLOADS.items():
        lines = ["MOUNT", *workload(), "SIGNALL", "UNMOUNT"]
        (folder / f"{name}-input").write_text("\n".join(lines) + "\n")
        output = "".join(output_of(lines)).encode()
        (folder / f"{name}-expected-output.gz").write_bytes(gzip.compress(output, mtime=0))


if __name__ == "__main__":
    main()
