"""The system calls show that flush and FUA reach stable storage before the NBD reply."""

import re
from collections import namedtuple
from pathlib import Path

import nbd
import pytest

from harness import KIB, MIB, Export, Server, run, wait_for
from wire import FLUSH, FUA, WRITE, Peer

pytestmark = pytest.mark.plain  # LeakSanitizer does not work under ptrace.

Call = namedtuple("Call", "start end name file text")
LINE = re.compile(r"^\d+ +([\d.]+) (\w+)\(\d+<(.*?)>(.*) <([\d.]+)>$", re.MULTILINE)
NBD_REPLY_MAGIC = r'"gDf\230'


class Traced:
    traced = "pwrite64,pwritev2,fallocate,fdatasync,fsync,sendto"

    def launch(self, command, is_ready):
        # -D leaves the program as our child, and -z keeps each call on one line.
        tracer = ["strace", "-DfyzT", "--absolute-timestamps=unix,us", "--seccomp-bpf", "-o",
                  self.log_path.with_suffix(".trace"),
                  f"--trace={self.traced}"]
        return super().launch(tracer + command, is_ready)

    def calls(self):
        lines = LINE.findall(self.log_path.with_suffix(".trace").read_text())
        return [Call(float(start), float(start) + float(spent), name, file, text)
                for start, name, file, text, spent in lines]


class TracedServer(Traced, Server):
    pass


class TracedExport(Traced, Export):
    def replies(self):
        return sorted(call.start for call in self.calls() if NBD_REPLY_MAGIC in call.text)


def only_allocates(call):
    return ", FALLOC_FL_KEEP_SIZE, " in call.text


def is_durable(change, calls):
    return "RWF_DSYNC" in change.text or any(
        call.name in ("fdatasync", "fsync") and call.file == change.file
        and call.start >= change.start for call in calls)


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_flush_and_fua_are_synced_before_the_reply(rig, mode):
    server = rig.adopt(TracedServer(rig.folder / "server.log", [
        "--dir", rig.folder / "disks", "--disks=2", "--disk-size=1M"])).start()
    export = rig.adopt(TracedExport(rig.folder / "export", [
        f"server={server.address}", f"cache-mode={mode}"])).start()
    one, other = export.connect(), export.connect()
    size, at, fua = 8 * KIB, MIB - 4 * KIB, nbd.CMD_FLAG_FUA  # On both disks.
    promises = {
        "write, flush": [(one.pwrite, b"a" * size, at), (one.flush,)],
        "FUA zero": [(one.zero, size, at, fua | nbd.CMD_FLAG_NO_HOLE)],
        "FUA write": [(one.pwrite, b"b" * size, at, fua)],
        "FUA zero that may trim": [(one.zero, size, at, fua)],
        "FUA write of partial lines": [(one.pwrite, b"cc", MIB - 1, fua)],
        "zero, flush": [(one.zero, size, at), (one.flush,)],
        "write, flush elsewhere": [(one.pwrite, b"d" * size, at), (other.flush,)],
        "FUA trim": [(one.trim, size, at, fua)],
    }
    requests = sum(promises.values(), [])
    for call, *arguments in requests:
        call(*arguments)
    wait_for(lambda: len(export.replies()) == len(requests), "the trace of every reply")
    replies, begun = export.replies(), 0
    for name, steps in promises.items():
        replied, replies = replies[len(steps) - 1], replies[len(steps):]
        calls = [call for call in server.calls() if begun < call.start and call.end <= replied]
        changes = [call for call in calls if call.file.endswith(".raw") and "sync" not in call.name
                   and not only_allocates(call)]
        assert len({change.file for change in changes}) == 2, name
        assert [change for change in changes if not is_durable(change, calls)] == [], name
        begun = replied


def test_holes_are_allocated_first_only_on_ext4_without_a_journal(rig):
    device = run("findmnt", "-no", "SOURCE", "-T", rig.folder).stdout.split()[0]
    task = Path("/sys/fs/ext4", Path(device).resolve().name, "journal_task")
    lacks_journal = task.exists() and "none" in task.read_text()
    server = rig.adopt(TracedServer(rig.folder / "server.log", [
        "--dir", rig.folder / "disks", "--disks=1", "--disk-size=1G"])).start()
    export = rig.adopt(Export(rig.folder / "export", [f"server={server.address}"])).start()
    client = export.connect()
    for at in 100 * MIB, 100 * MIB, 200 * MIB:
        client.pwrite(b"a" * 4 * KIB, at)

    def on_disk():
        return [call for call in server.calls() if call.file.endswith(".raw")]

    wait_for(lambda: sum(call.name == "pwrite64" for call in on_disk()) == 3, "the trace")
    assert sum(map(only_allocates, on_disk())) == (2 if lacks_journal else 0)


def test_a_sync_does_not_ask_for_the_time_of_its_file(rig):
    """After such a question the next write changes the inode, and syncs take half as long again."""
    server = TracedServer(rig.folder / "server.log", ["--dir", rig.folder / "disks", "--disks=1"])
    server.traced = "%fstat,statx,pwritev2"
    with Peer(rig.adopt(server).start()).negotiate() as peer:
        peer.claim()
        for _ in range(3):
            assert not peer.call(WRITE, payload=b"x", flags=FUA).error
            assert not peer.call(FLUSH).error

    def calls_of_the_session():
        lines = server.log_path.with_suffix(".trace").read_text().splitlines()
        calls = [line.split(maxsplit=2) for line in lines if ".raw>" in line]
        writers = {thread for thread, _, call in calls if call.startswith("pwritev2")}
        return [call for thread, _, call in calls if thread in writers]

    wait_for(lambda: len(calls_of_the_session()) >= 9, "the trace")
    assert all(call.startswith("pwritev2") or "STATX_NLINK|STATX_SIZE," in call
               for call in calls_of_the_session())
