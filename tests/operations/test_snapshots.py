"""A snapshot keeps its moment or gives errors, and never costs the user a write."""

import contextlib
import json
import os
import random
import resource
import socket
import struct
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest

from arrays import durable_mirror
from harness import GIB, KIB, MIB, TIB, Engine, Export, error_of, extents, run, wait_for

BLOCK = 4 * KIB


def ask(export, name, delete=False):
    """Returns the error, or None. Some tests take so many that jbodctl would be slow."""
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(export.control))
        request = {"command": "snapshot", "name": name, "delete": delete}
        client.sendall(json.dumps(request).encode() + b"\n")
        return json.loads(client.makefile(errors="replace").readline()).get("error")


def uri(export, name):
    return f"nbd+unix:///@{name}?socket={export.socket}"


def take(export, name="night"):
    assert ask(export, name) is None
    return export.connect(uri(export, name))


def report(export, name="night"):
    return next(row for row in export.status()["snapshots"] if row["name"] == name)


def start(rig, *parameters, **options):
    export = rig.export(*parameters, f"snapshot-dir={rig.folder / 'snapshots'}", **options)
    export.connect()  # So that `export.nbd` is the live device.
    return export


def fill(handle, size, seed=0):
    data = random.Random(seed).randbytes(size)
    handle.pwrite(data, 0)
    return data


def open_files(export, folder):
    """The space that each of the process's files in `folder` takes."""
    sizes = []
    for link in Path(f"/proc/{export.process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(link).startswith(f"{folder}/"):
                sizes.append(link.stat().st_blocks * 512)
    return sizes


def listed(export):
    listing = json.loads(run("nbdinfo", "--list", "--json", export.uri).stdout)
    return {row["export-name"]: row["is_read_only"] for row in listing["exports"]}


@contextlib.contextmanager
def injected(export, *options):
    """Makes system calls of the running nbdkit fail."""
    command = ["strace", "-f", "-o", "/dev/null", "-p", str(export.process.pid), *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as strace:
        try:
            assert "attached" in strace.stderr.readline()
            yield
        finally:
            strace.terminate()


@pytest.mark.parametrize("tool", [["nbdcopy"], ["qemu-img", "convert", "-f", "raw"]],
                         ids=lambda tool: tool[0])
def test_backup_has_the_unwritten_data_of_its_moment_and_is_sparse(rig, tool):
    export = start(rig, *durable_mirror(rig), "cache-mode=writeback")
    then = fill(export.nbd, 4 * MIB)
    assert "nbdkit ends" in export.ctl("snapshot", "night").stdout
    now = fill(export.nbd, 8 * MIB, seed=1)
    copy = rig.folder / "copy"
    run(*tool, uri(export, "night"), copy)
    assert copy.read_bytes() == then.ljust(export.nbd.get_size(), b"\0")
    assert copy.stat().st_blocks * 512 < 5 * MIB
    assert export.nbd.pread(8 * MIB, 0) == now
    assert report(export)["saved_bytes"] == 4 * MIB
    assert "@night" in export.ctl("status").stdout
    export.ctl("snapshot", "--delete", "night")
    assert "@night" not in export.ctl("status").stdout


@pytest.mark.parametrize("storage", ["odd size", "uncached", "write-back", "vendor"])
def test_several_snapshots_match_a_model(rig, storage):
    export = start(rig, *{
        "odd size": lambda: [rig.server("--disks", 3, "--disk-size", 1000192)],
        "uncached": lambda: ["size=4M", "cache-size=0"],
        "write-back": lambda: ["size=4M", "cache-size=256K", "cache-mode=writeback"],
        "vendor": lambda: [rig.classic_server()]}[storage]())
    live, size, dice = export.nbd, export.nbd.get_size(), random.Random(storage)
    model, moments = bytearray(size), {}
    for step in range(250):
        length = dice.randint(1, dice.choice([100, 3 * BLOCK, 100 * KIB, 100 * KIB, size]))
        offset = dice.choice([size - length] + 4 * [dice.randint(0, size - length)])
        action = dice.choice(["write"] * 4 + ["zero", "trim", "snapshot", "read", "read", "map"])
        if action == "write":
            model[offset:offset + length] = data = dice.randbytes(length)
            live.pwrite(data, offset)
        elif action in ("zero", "trim"):
            model[offset:offset + length] = bytes(length)
            live.zero(length, offset, nbd.CMD_FLAG_NO_HOLE if action == "zero" else 0)
        elif action == "snapshot" or not moments:
            if len(moments) == 3:
                assert ask(export, name := dice.choice(list(moments)), delete=True) is None
                del moments[name]
            moments[f"s{step}"] = take(export, f"s{step}"), bytes(model)
        elif action == "read":
            for handle, data in moments.values():
                assert handle.pread(length, offset) == data[offset:offset + length], step
        else:
            handle, data = dice.choice(list(moments.values()))
            for length, kind in extents(handle):
                assert kind == "data" or data[:length] == bytes(length), step
                data = data[length:]
    for handle, data in [*moments.values(), (live, model)]:
        assert handle.pread(size, 0) == data


@pytest.mark.concurrent
@pytest.mark.parametrize("cache", ["cache-size=0", "cache-mode=writeback"])
def test_snapshot_under_load_is_one_moment(rig, cache):
    """Writers stamp their slots in turn with a count, so a moment has each one's latest stamps."""
    export = start(rig, rig.server(), cache)
    writers, slots, slot_size = 3, 8, 6000  # Neighbours share blocks.
    done, acknowledged = threading.Event(), [0] * writers

    def write(writer, handle):
        while not done.is_set():
            stamp = acknowledged[writer] + 1
            handle.pwrite(struct.pack("I", stamp) * (slot_size // 4),
                          (stamp % slots * writers + writer) * slot_size)
            acknowledged[writer] = stamp

    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(write, writer, export.connect()) for writer in range(writers)]
        try:
            wait_for(lambda: min(acknowledged) >= slots)
            for _ in range(40):
                before = list(acknowledged)
                snapshot = take(export)
                after = list(acknowledged)
                data = snapshot.pread(writers * slots * slot_size, 0)
                pieces = [data[at:at + slot_size] for at in range(0, len(data), slot_size)]
                assert all(piece == piece[:4] * (slot_size // 4) for piece in pieces)
                for writer in range(writers):
                    stamps = sorted(struct.unpack_from("I", p)[0] for p in pieces[writer::writers])
                    assert stamps == list(range(stamps[0], stamps[0] + slots))
                    assert before[writer] <= stamps[-1] <= after[writer] + 1
                assert snapshot.pread(len(data), 0) == data
                assert ask(export, "night", delete=True) is None
        finally:
            done.set()
    assert [job.result() for job in jobs] == [None] * writers


def test_taking_one_does_not_wait_for_a_stalled_write(rig):
    server = rig.server()
    export = start(rig, server, "cache-size=0", "timeout=100")
    server.hang()
    data = nbd.Buffer.from_bytearray(bytearray(b"n" * 64 * KIB))
    cookie = export.nbd.aio_pwrite(data, 0)
    snapshot = take(export)
    server.resume()
    seen = snapshot.pread(64 * KIB, 0)
    while not export.nbd.aio_command_completed(cookie):
        export.nbd.poll(-1)
    assert seen in (b"n" * 64 * KIB, bytes(64 * KIB))
    assert snapshot.pread(64 * KIB, 0) == seen


@pytest.mark.long
def test_huge_export_is_trimmed_whole_without_copying_holes(rig):
    export = start(rig, rig.durable_server("2T", disks=16))
    places = [0, 5 * TIB + 123, 32 * TIB - 4]
    for place in places:
        export.nbd.pwrite(b"kept", place)
    snapshot = take(export)
    export.nbd.pwrite(b"late", 17 * TIB)
    for offset in range(0, 32 * TIB, 32 * TIB // 8200 // MIB * MIB):
        export.nbd.trim(min(4 * GIB - MIB, 32 * TIB - offset), offset)
    assert [snapshot.pread(4, place) for place in places] == [b"kept"] * 3
    assert [export.nbd.pread(4, place) for place in places] == [bytes(4)] * 3
    assert snapshot.pread(4, 17 * TIB) == bytes(4)
    assert sum(open_files(export, rig.folder / "snapshots")) < MIB


def test_extents_are_those_of_the_moment(rig):
    export = start(rig, "size=16M")
    export.nbd.pwrite(b"x" * 2 * MIB, 4 * MIB)
    snapshot = take(export)
    export.nbd.trim(MIB, 4 * MIB)
    export.nbd.pwrite(b"y" * MIB, MIB)
    assert extents(snapshot) == [(4 * MIB, "hole"), (2 * MIB, "data"), (10 * MIB, "hole")]


def test_snapshot_is_listed_and_read_only_until_it_is_deleted(rig):
    export = start(rig, "size=4M")
    fill(export.nbd, MIB)
    snapshot = take(export)
    assert list(listed(export).items()) == [("", False), ("@night", True)]
    snapshot.set_strict_mode(0)
    assert error_of(snapshot.pwrite, b"x", 0) == error_of(snapshot.zero, 1, 0) == "EPERM"
    snapshot.cache(MIB, 0)
    snapshot.flush()
    fill(export.nbd, MIB, seed=1)
    assert sum(open_files(export, rig.folder / "snapshots")) >= MIB
    assert ask(export, "@night", delete=True) is None
    assert sum(open_files(export, rig.folder / "snapshots")) == 0
    assert listed(export) == {"": False} and export.status()["snapshots"] == []
    assert "no snapshot '@night'" in ask(export, "night", delete=True)
    take(export)
    assert error_of(snapshot.pread, 1, 0) == error_of(extents, snapshot) == "EIO"
    snapshot.shutdown()
    wait_for(lambda: len(open_files(export, rig.folder / "snapshots")) == 2, "the files to close")


@pytest.mark.concurrent
def test_deleting_under_a_reader_gives_errors_and_never_other_data(rig):
    export = start(rig, "size=2M")

    def read_until_refused(handle, data):
        with pytest.raises(nbd.Error):
            while True:
                assert handle.pread(len(data), 0) == data

    with ThreadPoolExecutor() as pool:
        for seed in range(20):
            data = fill(export.nbd, 2 * MIB, seed)
            reader = pool.submit(read_until_refused, take(export), data)
            export.nbd.pwrite(b"x" * MIB, 0)
            assert ask(export, "night", delete=True) is None
            export.nbd.pwrite(b"y" * 2 * MIB, 0)
            reader.result()


def check_only_the_snapshot_fails(export, folder, cause):
    fill(export.nbd, 4 * MIB)
    snapshot = take(export)
    now = fill(export.nbd, 4 * MIB, seed=1)
    assert export.nbd.pread(4 * MIB, 0) == now
    assert error_of(snapshot.pread, 1, 0) == error_of(snapshot.pread, 1, 5 * MIB) == "EIO"
    assert report(export)["state"] == "failed" and cause in report(export)["detail"]
    assert "snapshot @night has failed" in export.log
    assert sum(open_files(export, folder)) == 0
    assert error_of(export.connect, uri(export, "night")) and listed(export) == {"": False}
    assert "has failed; delete it" in ask(export, "night")
    assert ask(export, "night", delete=True) is None
    snapshot = take(export)
    export.nbd.pwrite(b"x" * BLOCK, 0)
    assert snapshot.pread(4 * MIB, 0) == now


class ExportOnSmallFilesystem(Export):
    """`folder` is a filesystem that only this nbdkit sees."""

    def __init__(self, rig, size, *parameters):
        self.folder, self.size = rig.folder / "small", size
        self.folder.mkdir()
        super().__init__(rig.fresh_path("export"), [*parameters, f"snapshot-dir={self.folder}/s"])
        rig.adopt(self).start().connect()

    def launch(self, command, is_ready):
        script = f'mount -t tmpfs -o size={self.size} none "$0" && exec "$@"'
        return super().launch(["unshare", "-rm", "sh", "-c", script, self.folder, *command],
                              is_ready)


@pytest.mark.plain
def test_full_directory_fails_the_snapshot_and_not_the_write(rig):
    export = ExportOnSmallFilesystem(rig, MIB, "size=8M")
    check_only_the_snapshot_fails(export, export.folder / "s", "No space left")


@pytest.mark.plain
def test_snapshot_gives_way_to_a_device_on_the_same_filesystem(rig):
    export = ExportOnSmallFilesystem(rig, 10 * MIB, f"dir={rig.folder}/small/disks", "size=64M")
    fill(export.nbd, 4 * MIB)
    snapshot = take(export)
    fill(export.nbd, 4 * MIB, seed=1)
    assert report(export)["state"] == "ready"
    export.nbd.pwrite(b"x" * 4 * MIB, 4 * MIB)
    export.nbd.flush()
    assert export.nbd.pread(4 * MIB, 4 * MIB) == b"x" * 4 * MIB
    assert error_of(snapshot.pread, 1, 0) == "EIO"


def test_limit_on_file_size_fails_the_snapshot_and_not_nbdkit(rig):
    export = start(rig, rig.server("--disk-size", "1M"))
    resource.prlimit(export.process.pid, resource.RLIMIT_FSIZE, (MIB, MIB))
    check_only_the_snapshot_fails(export, rig.folder / "snapshots", "File too large")


@pytest.mark.plain
@pytest.mark.parametrize("call", ["pread64", "sync_file_range"])
def test_failing_directory_fails_the_snapshot(rig, call):
    export = start(rig, rig.server())
    snapshot = take(export)
    with injected(export, "-e", f"inject={call}:error=EIO"):
        assert error_of(snapshot.pread, 1, 0) == "EIO"
    assert error_of(snapshot.pread, 1, 0) == "EIO"
    assert "Input/output error" in report(export)["detail"]


@pytest.mark.plain
def test_filesystem_without_nameless_files_serves_too(rig):
    export = start(rig, rig.server())
    data = fill(export.nbd, MIB)
    with injected(export, "-P", rig.folder / "snapshots", "-e", "inject=openat:error=EOPNOTSUPP"):
        snapshot = take(export)
    fill(export.nbd, MIB, seed=1)
    assert snapshot.pread(MIB, 0) == data
    assert not list((rig.folder / "snapshots").iterdir())
    assert "snapshots/snapshot." in run("ls", "-l", f"/proc/{export.process.pid}/fd").stdout


class EngineWithBadRange(Engine):
    """Reads that touch the range fail while the file `switch` exists."""

    def __init__(self, rig, first, end):
        self.switch = rig.fresh_path("switch")
        self.guard = f"if test -e {self.switch} -a $4 -lt {end} -a $(($4 + $3)) -gt {first}"
        super().__init__(rig, volatile=False)

    def start(self):
        assert self.launch([
            "nbdkit", "--exit-with-parent", "-U", self.socket, "-P", self.pid, "eval",
            "get_size=echo 4M", "flush=true",
            f"pread={self.guard}; then echo EIO >&2; exit 1; fi; "
            f"exec dd if={self.image} skip=$4 count=$3 bs=1M iflag=count_bytes,skip_bytes",
            f"pwrite=exec dd of={self.image} seek=$4 bs=1M conv=notrunc oflag=seek_bytes",
        ], self.pid.exists), self.log


def test_unreadable_block_is_an_error_in_the_snapshot_and_the_write_succeeds(rig):
    engine = EngineWithBadRange(rig, 2 * BLOCK, 3 * BLOCK)
    export = start(rig, rig.server("--disk", engine.uri), "cache-size=0")
    then = fill(export.nbd, 8 * BLOCK)
    snapshot = take(export)
    engine.switch.touch()
    now = fill(export.nbd, 8 * BLOCK, seed=1)
    engine.switch.unlink()
    assert export.nbd.pread(8 * BLOCK, 0) == now
    assert error_of(snapshot.pread, 1, 2 * BLOCK + 7) == "EIO"
    assert snapshot.pread(2 * BLOCK, 0) == then[:2 * BLOCK]
    assert snapshot.pread(5 * BLOCK, 3 * BLOCK) == then[3 * BLOCK:]
    assert extents(snapshot)[0][0] >= 8 * BLOCK and extents(snapshot)[0][1] == "data"
    assert report(export)["lost_bytes"] == BLOCK


def test_snapshot_of_a_rotten_disk_is_given_up_and_the_write_cures_it(rig):
    server = rig.durable_server("4M", disks=1)
    export = start(rig, server, "cache-size=0")
    fill(export.nbd, 2 * MIB)
    export.nbd.flush()
    snapshot = take(export)
    with open(server.dir / "disk00.raw", "r+b") as disk:
        disk.write(b"rot!" * (2 * MIB // 4))
    assert error_of(snapshot.pread, 1, 0) == "EIO"
    now = fill(export.nbd, 2 * MIB, seed=1)
    assert export.nbd.pread(2 * MIB, 0) == now
    assert error_of(snapshot.pread, 1, 0) == "EIO"
    assert "could not be read" in report(export)["detail"]


def test_outage_leaves_the_snapshot_whole(rig):
    server = rig.durable_server()
    export = start(rig, server, "reconnect=0", "cache-size=0")
    then = fill(export.nbd, MIB)
    snapshot = take(export)
    server.kill()
    assert error_of(fill, export.nbd, MIB, 1) == error_of(export.nbd.flush) == "EIO"
    server.start()
    export.wait_for_state("clean")
    fill(export.nbd, MIB, seed=2)
    assert snapshot.pread(MIB, 0) == then


def test_loss_of_writes_fails_only_the_snapshot_that_had_them(rig):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri)
    export = start(rig, server, "cache-size=0", "retain-size=0")
    then = fill(export.nbd, MIB)
    safe = take(export, "safe")
    export.nbd.flush()
    fill(export.nbd, 24 * MIB, seed=1)
    exposed = take(export, "exposed")
    engine.lose_power(server)
    export.wait_for_log("is connected again")
    assert [error_of(export.nbd.flush) for _ in range(2)] == ["EIO", None]
    assert error_of(exposed.pread, 1, 0) == "EIO"
    assert safe.pread(2 * MIB, 0) == then + bytes(MIB)


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_snapshot_ends_with_nbdkit_and_leaves_no_files(rig, end):
    export = start(rig, rig.durable_server())
    fill(export.nbd, MIB)
    take(export)
    fill(export.nbd, MIB, seed=1)
    getattr(export, end)()
    assert ("snapshot @night ends with" in export.log) == (end == "stop")
    assert not list((rig.folder / "snapshots").iterdir())
    assert error_of(export.start().connect, uri(export, "night"))
    assert "until it is deleted or nbdkit ends" in export.log


def test_two_exports_share_a_directory_and_a_name(rig):
    exports = [start(rig, "size=1M") for _ in range(2)]
    contents = [fill(export.nbd, MIB, seed) for seed, export in enumerate(exports)]
    (rig.folder / "snapshots").rmdir()  # It looks unused.
    snapshots = [take(export) for export in exports]
    for export in exports:
        export.nbd.zero(MIB, 0)
    assert ask(exports[0], "night", delete=True) is None
    assert snapshots[1].pread(MIB, 0) == contents[1]


def test_names_and_limits(rig):
    export = start(rig, "size=1M")
    for name in "", "@", "../x", "/tmp/x", ".", "a b", "a\nb", "-f", 'a"b', "x" * 65, "x" * 999:
        assert "a snapshot's name has" in ask(export, name), name
    for name in "2026-12-22T03:00+01", "x" * 64:
        assert take(export, name).pread(1, 0) == b"\0"
        assert "exists" in ask(export, name)
    assert [ask(export, f"s{number}") for number in range(62)] == [None] * 62
    assert "the limit is 64" in ask(export, "more")
    assert len(listed(export)) == 65


def test_export_without_a_directory_has_no_snapshots(rig):
    without = rig.export("size=1M")
    assert "snapshot-dir=DIR" in ask(without, "night")
    assert listed(without) == {"": False}


def test_unusable_directory_is_refused_at_the_start(rig):
    (rig.folder / "file").touch()
    for path, cause in ("file", "Not a directory"), ("no/such", "No such file"):
        refusal = rig.refusal("size=1M", f"snapshot-dir={rig.folder / path}")
        assert "snapshot directory" in refusal and cause in refusal


def test_directory_may_lie_in_that_of_an_embedded_jbod(rig):
    export = rig.export(f"dir={rig.folder}/disks", f"snapshot-dir={rig.folder}/disks/snapshots")
    export.stop()
    assert take(export.start()).pread(1, 0) == b"\0"


@pytest.mark.parametrize("name", ["cache", "cow"])
def test_filter_that_would_mix_the_exports_is_refused(rig, name):
    refusal = rig.refusal("size=1M", f"snapshot-dir={rig.folder}", options=[f"--filter={name}"])
    assert f"does not go with --filter={name}" in refusal
