"""Rebuilds disk files as a power cut at any point of journal.c's record could leave them."""

from dataclasses import dataclass
from pathlib import Path

from workload import SECTOR


@dataclass
class Change:
    path: str
    offset: int
    data: bytes
    durable: bool = False


class Journal:
    """Starts with blank disks. A point in time is the journal's size at that time."""

    def __init__(self, rig):
        self.path = rig.folder / "journal"
        self.path.touch()

    def now(self):
        return self.path.stat().st_size

    def load(self):
        """Call once the servers have stopped. Later runs no longer affect the images."""
        self.records, text, at = [], self.path.read_bytes(), 0
        while at < len(text):
            body = text.index(b"\n", at) + 1
            kind, offset, length, path = text[at:body - 1].decode().split(" ", 3)
            at = body + (int(length) if kind == "write" else 0)
            data = bytes(int(length)) if kind == "zero" else text[body:at]
            self.records.append((at, kind, Change(path, int(offset), data)))

    def points(self):
        return [time for time, *_ in self.records]

    def changes(self, cut):
        changes = []
        for time, kind, subject in self.records:
            if time > cut:
                break
            if kind in ("write", "zero"):
                changes.append(Change(subject.path, subject.offset, subject.data))
                continue
            same_file = [change for change in changes if change.path == subject.path]
            for change in same_file if kind == "sync" else same_file[-1:]:
                change.durable = True
        return changes

    def restore(self, servers, cut, survives):
        """`survives()` decides the fate of each sector of each change that was not synced."""
        images = {str(path.resolve()): bytearray(path.stat().st_size)
                  for server in servers
                  for path in [*server.dir.glob("*.raw"), *server.dir.glob("*.sums")]}
        for change in self.changes(cut):
            image = images[change.path]
            at, end = change.offset, min(change.offset + len(change.data), len(image))
            while at < end:
                stop = end if change.durable else min(end, at - at % SECTOR + SECTOR)
                if change.durable or survives():
                    image[at:stop] = change.data[at - change.offset:stop - change.offset]
                at = stop
        for path, image in images.items():
            with Path(path).open("r+b") as disk:
                disk.write(image)
