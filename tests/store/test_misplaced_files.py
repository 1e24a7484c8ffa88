"""Files that are deleted, moved, replaced or truncated under a running server."""

import os
import re
import shutil

import nbd
import pytest

from arrays import durable_mirror
from harness import KIB, MIB, SOURCE, error_of, run, wait_for
from stores import BLOCK, disk_flags, fill, images, snapshot, unreadable
from wire import CLAIM, FLUSH, FUA, PING, PREPEND, WRITE, WRITE_NOTE, Peer

pytestmark = pytest.mark.concurrent


def move(path):
    path.rename(path.with_name("elsewhere"))


def replace(path):
    os.replace(shutil.copy(path, path.with_name("copy")), path)


def truncate(path):
    os.truncate(path, 10)


def holder_of(server):
    peer = Peer(server).negotiate()
    peer.claim()
    return peer


def server_with_every_file(rig, kind):
    folder = rig.fresh_path("files")
    if kind == "dir":
        server = rig.server("--dir", folder, "--disks=2", "--disk-size=64K")
    else:
        folder.mkdir()
        (folder / "image").write_bytes(bytes(64 * KIB))
        server = rig.server("--disk", folder / "image", "--state", folder / "s")
    with holder_of(server) as peer:
        assert not peer.call(PREPEND, payload=bytes(BLOCK)).error
    return server, folder


@pytest.mark.parametrize("mishap", [os.unlink, move, replace, truncate])
def test_an_idle_server_notices_each_file(rig, mishap):
    """All the servers run at once, so that they share the second that it takes."""
    names = {"dir": "disk01.raw jbod.sums jbod.state jbod.header jbod.header.sums jbod.json",
             "disk": "image s s.layout"}
    cases = []
    for kind in names:
        for name in names[kind].split():
            if mishap is replace and name.endswith(("json", "layout")):
                continue  # A true copy of the description is as good.
            server, folder = server_with_every_file(rig, kind)
            cases.append((server, holder_of(server), folder / name))
            mishap(folder / name)
    for server, peer, path in cases:
        with peer:
            wait_for(lambda: f"{path} was " in server.log, f"{path} in the log", seconds=15)
            for reply in (peer.call(PING), peer.call(FLUSH), peer.call(CLAIM, payload=bytes(144)),
                          peer.call(WRITE, payload=b"x", flags=FUA)):
                assert reply.error == "ESTALE" and f"{path} was ".encode() in reply.payload


@pytest.mark.parametrize("flags", [0, FUA], ids=["flush", "FUA"])
@pytest.mark.parametrize("mishap", [os.unlink, replace, truncate])
def test_the_very_next_sync_fails(rig, mishap, flags):
    server = rig.durable_server()
    with holder_of(server) as peer:
        mishap(server.dir / "disk00.raw")
        reply = peer.call(WRITE, payload=b"x" * BLOCK, flags=flags)
        if not flags:
            reply = peer.call(FLUSH)
        assert reply.error and b"disk00.raw was " in reply.payload


def test_a_mirror_goes_on_and_starts_without_the_member_and_takes_it_back(rig):
    gone, _ = servers = durable_mirror(rig, size="4M")
    export = rig.export(*servers, "cache-size=0", "reconnect=0.3")
    fill(export, MIB)
    move(gone.dir / "disk00.raw")
    wait_for(lambda: "disk00.raw was renamed" in export.status()["members"][0]["detail"], "why")
    data = fill(export, MIB, seed=2)
    assert export.status()["state"] == "degraded"
    export.stop()
    assert export.start().nbd.pread(MIB, 0) == data
    (gone.dir / "elsewhere").rename(gone.dir / "disk00.raw")
    export.wait_for_state("clean")
    assert data in (gone.dir / "disk00.raw").read_bytes()


@pytest.mark.parametrize("kind", ["mirror", "embedded"])
def test_with_no_copy_left_nothing_says_that_all_is_well(rig, kind):
    if kind == "mirror":
        servers = durable_mirror(rig, size="4M")
        folders, export = [s.dir for s in servers], rig.export(*servers, "reconnect=0.2")
    else:
        folders = [rig.folder / "disks"]
        export = rig.export(f"dir={folders[0]}", "size=1M", "reconnect=0.2")
    fill(export, MIB)
    for folder in folders:
        shutil.rmtree(folder)
    wait_for(lambda: all("was deleted" in member["detail"]
                         for member in export.status()["members"]), "the reason", seconds=15)
    assert export.status()["state"] != "clean"
    assert error_of(export.nbd.pwrite, b"x", 0, nbd.CMD_FLAG_FUA) == "EIO"
    assert error_of(export.nbd.flush) == "EIO"
    assert export.ctl("scrub", check=False).returncode


def test_a_renamed_directory_is_served_on_and_its_old_name_is_left_alone(rig):
    server = rig.durable_server()
    moved = server.dir.rename(rig.folder / "moved")
    other = rig.server("--dir", server.dir)
    before = snapshot(server.dir)
    server.wait_for_log("was renamed; its files are still served")
    with holder_of(server) as peer:
        assert not peer.call(WRITE, payload=b"safe", flags=FUA).error
        assert b"was renamed" in peer.call(PREPEND, payload=bytes(BLOCK)).payload
        assert b"was renamed" in peer.call(WRITE_NOTE, payload=bytes(128)).payload
    assert (moved / "disk00.raw").read_bytes()[:4] == b"safe" and snapshot(server.dir) == before
    (moved / "disk01.raw").unlink()
    server.wait_for_log("disk01.raw was deleted")
    assert "under the running server" not in other.log


def test_a_copy_in_the_place_of_the_directory_stops_writes_that_the_next_start_would_lack(rig):
    server = rig.durable_server()
    with holder_of(server) as peer:
        moved = server.dir.rename(rig.folder / "moved")
        shutil.copytree(moved, server.dir)
        server.wait_for_log("was replaced by a copy")
        assert peer.call(WRITE, payload=b"lost", flags=FUA).error == "ESTALE"
        shutil.rmtree(server.dir)
        server.wait_for_log("in place again")
        assert not peer.call(WRITE, payload=b"safe", flags=FUA).error


def test_a_copy_of_the_description_ends_a_refusal_but_a_regrown_disk_does_not(rig):
    server = rig.durable_server()
    description, disk = server.dir / "jbod.json", server.dir / "disk00.raw"
    text = description.read_text()
    description.unlink()
    server.wait_for_log("jbod.json was deleted")
    description.write_text(text.replace("\n", ""))
    server.wait_for_log("in place again")
    with holder_of(server) as peer:
        truncate(disk)
        server.wait_for_log("disk00.raw was truncated")
        os.truncate(disk, MIB)
        assert peer.call(WRITE_NOTE, payload=bytes(128)).error == "ESTALE"
    assert server.stop() == 1


@pytest.mark.parametrize("kind", ["dir", "disk", "embedded"])
def test_the_only_copy_is_rescued_as_the_manual_says(rig, kind):
    folder = rig.folder / "my disks"
    if kind == "embedded":
        server = export = rig.export(f"dir={folder}", "size=1M", "reconnect=0.2")
    else:
        folder.mkdir()
        flags = ["--dir", folder]
        if kind == "disk":
            image = images(rig, MIB)[0].rename(folder / "image")
            flags = [*disk_flags(image), "--state", folder / "state"]
        server = rig.server(*flags)
        export = rig.export(server, "cache-size=0", f"reconnect={30 if kind == 'dir' else 0.2}")
    data = b"unflushed" + fill(export, MIB)[9:]
    export.nbd.pwrite(data[:9], 0)
    shutil.rmtree(folder)
    pid = wait_for(lambda: re.search(r"/proc/(\d+)/fd", server.log), "the advice")[1]
    page = (SOURCE / "docs/troubleshooting.md").read_text()
    script = re.search(r"```sh\n(for fd in .*?)```", page, re.DOTALL)[1]
    assert run("sh", "-c", script, env=os.environ | {"PID": pid}).stderr == ""
    if kind == "disk":
        export.stop()
    server.stop(), server.start()
    if kind == "disk":
        export.start()
    assert unreadable(export, data) == []
    export.nbd.flush()
