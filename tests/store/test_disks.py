"""The server's disks: directories, given files, NBD URIs and large sizes."""

import json
import os
import shutil

import pytest

from harness import BUILD, GIB, KIB, MIB, SOURCE, TIB, Engine, extents, run
from model import check_model, read_all
from shims import Shims
from stores import refusal, snapshot


@pytest.mark.parametrize("durable", [True, False], ids=["directory", "ram"])
def test_sixteen_tebibytes(rig, durable):
    server = rig.durable_server("1T", disks=16) if durable else rig.server("--disk-size", "1T")
    places = {at: str(at).encode().ljust(9000, b".") for at in
              (0, 4 * GIB - 4500, TIB - 1, 7 * TIB - 8999, 16 * TIB - 9000)}
    export = rig.export(server, "cache-mode=writeback")
    assert export.nbd.get_size() == 16 * TIB
    for at, data in places.items():
        export.nbd.pwrite(data, at)
    export.stop()
    if durable:
        server.stop()
        server.arguments = ["--dir", server.dir]
        server.start()
        with open(server.dir / "disk01.raw", "rb") as disk:
            assert disk.read(8999) == places[TIB - 1][1:]
        assert sum(path.stat().st_blocks for path in server.dir.iterdir()) * 512 < MIB
    handle = export.start().nbd
    assert {at: handle.pread(9000, at) for at in places} == places
    assert handle.pread(9000, 8 * GIB - 4500) == bytes(9000)


def edit_description(folder, **changes):
    path = folder / "jbod.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def raise_state_version(folder):
    state = bytearray((folder / "jbod.state").read_bytes())
    state[11] = 3
    (folder / "jbod.state").write_bytes(state)


@pytest.mark.parametrize("damage, arguments, complaint", [
    (lambda folder: None, ["--disks", 5], "contradicts"),
    (lambda folder: None, ["--disk-size", "2M"], "contradicts"),
    (lambda folder: (folder / "disk02.raw").unlink(), [], "disk02.raw: No such file"),
    (lambda folder: (folder / "disk03.raw").write_bytes(b"x"), [], "disk03.raw was truncated"),
    (lambda folder: (folder / "jbod.json").unlink(), [], "jbod.json is missing"),
    (lambda folder: (folder / "jbod.json").write_text("{"), [], "not a JSON object"),
    (lambda folder: edit_description(folder, version=3), [], "version 3 is unknown"),
    (lambda folder: edit_description(folder, disks=-1), [], "from 1 to 256 disks"),
    (raise_state_version, [], "version 3 is unknown"),
])
def test_bad_directory_is_refused_untouched(rig, damage, arguments, complaint):
    server = rig.durable_server("64K")
    server.stop()
    damage(server.dir)
    before = snapshot(server.dir)
    assert complaint in refusal("--dir", server.dir, *arguments)
    assert snapshot(server.dir) == before


def test_second_server_on_the_same_disks_is_refused(rig):
    server = rig.durable_server()
    assert "in use by another server" in refusal("--dir", server.dir)
    assert "in use by another server" in refusal("--disk", server.dir / "disk00.raw")
    image = rig.folder / "image"
    image.write_bytes(bytes(KIB))
    assert "give each its own" in refusal("--disk", image, "--state", server.dir / "jbod.state")


def test_lock_that_fails_for_another_reason_or_briefly(rig):
    shims = Shims(rig, "failing_disk")
    server = rig.durable_server(env=shims.env)
    server.stop()
    with shims.failing("lock", "ENOLCK"):
        message = refusal("--dir", server.dir, env=os.environ | shims.env)
    assert "No locks available" in message and "in use" not in message
    with shims.failing("lock", "EBADF"):  # As NFS answers a reader.
        rig.server("--dir", server.dir, "--read-only", env=shims.env).stop()
    with shims.switch("busy", 3):  # As while udev probes a device.
        server.start()


def test_closed_standard_streams_never_become_a_disk_or_socket(rig):
    image, server = rig.folder / "image", rig.server()
    image.write_bytes(bytes(KIB))
    run("sh", "-c", 'exec timeout 1 "$0" --port 0 --disk "$1" <&- >&- 2>&-', BUILD / "jbod_server",
        image, check=False)
    assert image.read_bytes() == bytes(KIB)
    result = run("sh", "-c", 'exec "$0" --server "$1" -w "$2" >&-', BUILD / "tester",
                 server.address, SOURCE / "traces/edges-input", check=False)
    assert result.returncode == 1 and "cannot write the output" in result.stderr


@pytest.mark.parametrize("arguments, complaint", [
    (["--disks", 257], "from 1 to 256"),
    (["--disk-size", "big"], "must be a size"),
    (["--disk-size", "4000P"], "8 EiB"),
    (["--disk", "/dev/null"], "neither a file nor a block device"),
    (["--disk", "x", "--dir", "y"], "does not go with"),
    (["--dir", "/dev/null/x"], "cannot create directory /dev/null/x: Not a directory"),
    (["--no-extension", "--disk-size", "1M"], "only the classic geometry"),
])
def test_bad_option_is_named(arguments, complaint):
    assert complaint in refusal(*arguments)


def test_new_or_large_volatile_disks_are_announced(rig):
    assert "16 GiB are in RAM" in rig.server("--disk-size", "1G").log
    assert rig.server().log.startswith("JBOD server listening")
    server = rig.durable_server()
    server.stop()
    assert server.start().log.count(f"created a new, empty JBOD of 4 MiB in {server.dir}") == 1
    assert "created a new, empty JBOD of 1 MiB" in rig.export(f"dir={rig.folder}/typo").log


def test_mount_never_erases_durable_disks(rig):
    server = rig.durable_server("64K", disks=16)
    trace = rig.folder / "trace"
    for commands in "WRITE 65530 12 65", "READ 0 1 0":
        trace.write_text(f"MOUNT\n{commands}\nUNMOUNT\n")
        run(BUILD / "tester", "-w", trace, "--server", server.address)
    assert rig.export(server).nbd.pread(14, 65529) == b"\0" + b"A" * 12 + b"\0"


def test_given_disks_of_unequal_sizes(rig):
    paths = [rig.folder / name for name in "abc"]
    for path, size in zip(paths, (1000, 300 * KIB, 77777)):
        path.write_bytes(path.name.encode() * size)
    server = rig.server(*[word for path in paths for word in ("--disk", path)])
    export = rig.export(server, "cache-mode=writeback")
    assert export.nbd.pread(4, 998) == b"aabb"
    assert check_model([export.connect() for _ in range(3)]) == \
        b"".join(path.read_bytes() for path in paths)


def test_disk_on_an_nbd_server(rig):
    engine = Engine(rig, 2 * MIB, volatile=False)
    server = rig.server("--disk", engine.uri)
    export = rig.export(server, "cache-size=0")
    expected = check_model([export.connect() for _ in range(3)])
    assert engine.image.read_bytes()[:MIB] == expected and extents(export.nbd)[-1][1] == "hole"
    engine.lose_power()
    assert read_all(export.nbd, MIB) == expected


def test_version_1_formats_still_open(rig):
    """tests/formats/v1 was written by the first release. It must never be regenerated."""
    servers = []
    for name in "ab":
        shutil.copytree(SOURCE / "tests/formats/v1" / name, rig.folder / name)
        servers.append(rig.server("--dir", rig.folder / name))
    export = rig.export(*servers)
    export.wait_for_state("clean")
    export.ctl("scrub")
    assert read_all(export.nbd, 16 * KIB) == b"old!" * 3 * KIB + b"new!" * KIB
