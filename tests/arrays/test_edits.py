"""A --disk file that is changed while its server is stopped."""

import os

import pytest

from arrays import BLOCK, create, fill, member_states
from harness import MIB, error_of, wait_for
from stores import is_settled, overwrite

pytestmark = pytest.mark.concurrent
UNCACHED = "cache-size=0"


def file_server(rig):
    image = rig.fresh_path("image")
    image.touch()
    os.truncate(image, 2 * MIB)
    server = rig.server("--disk", image, "--state", image.with_suffix(".state"))
    server.image = image
    return server


def edit(server):
    overwrite(server.image, MIB // 2, b"edit")


def blank(server):
    os.truncate(server.image, 0)
    os.truncate(server.image, 2 * MIB)


def while_stopped(server, change):
    server.stop()
    change(server)
    server.start()


def holds(server, data):
    return data in server.image.read_bytes()


def mirror_of_files(rig, made="created"):
    """A converted mirror keeps its labels apart from the files."""
    a, b = file_server(rig), file_server(rig)
    if made == "created":
        create("mirror", [a, b])
    else:
        raw = rig.export(a)
        raw.ctl("add", b.address)
        raw.ctl("wait")
        raw.stop()
    export = rig.export(a, b, UNCACHED)
    return a, b, export, fill(export, MIB)


@pytest.mark.parametrize("change", [edit, blank])
@pytest.mark.parametrize("flags", [[], ["--read-only"]], ids=["writable", "read-only"])
def test_raw_export_resumes_only_after_a_restart(rig, change, flags):
    server = file_server(rig)
    export = rig.export(server, UNCACHED, "reconnect=1")
    fill(export, MIB)
    server.arguments += flags
    while_stopped(server, change)
    export.wait_for_log("no longer holds the same data")
    server.kill(), server.start()
    assert error_of(export.nbd.pread, BLOCK, MIB // 2) == "EIO"
    export.stop()
    assert export.start().nbd.pread(2 * MIB, 0) == server.image.read_bytes()


@pytest.mark.parametrize("end", ["stop", "kill", "kill when idle"])
def test_restart_or_crash_is_no_edit(rig, end):
    server = file_server(rig)
    export = rig.export(server, UNCACHED)
    for seed in range(2):
        data = fill(export, MIB, seed)
        if end == "kill when idle":
            wait_for(lambda: is_settled(server.image.with_suffix(".state.sums")))
        server.stop() if end == "stop" else server.kill()
        server.start()
        assert export.nbd.pread(MIB, 0) == data
    assert "was modified" not in server.log


@pytest.mark.parametrize("made, change", [("created", edit), ("converted", blank)])
@pytest.mark.parametrize("plugin", ["running", "stopped", "stopped and degraded"])
def test_mirror_brings_a_changed_member_up_to_date(rig, made, change, plugin):
    a, b, export, data = mirror_of_files(rig, made)
    if plugin == "stopped and degraded":
        export.stop()
        export.start().ctl("fail", a.address)
    if plugin != "running":
        export.stop()
    while_stopped(a, change)
    if plugin == "running":
        export.wait_for_log("a full rebuild")
    else:
        a.kill(), a.start()  # The server must remember it.
        export.start()
    if plugin == "stopped and degraded":
        export.ctl("add", a.address)
    assert [export.nbd.pread(MIB, 0) for _ in range(4)] == [data] * 4
    export.wait_for_state("clean")
    assert holds(a, data) and holds(b, data)
    export.stop()
    assert member_states(export.start())[a.address] == "active"
    assert export.log.count("a full rebuild") == 1


def test_reader_leaves_a_changed_member_out(rig):
    a, b, export, data = mirror_of_files(rig)
    export.stop()
    while_stopped(a, edit)
    reader = rig.export(a, b, UNCACHED, options=["-r"])
    assert [reader.nbd.pread(MIB, 0) for _ in range(4)] == [data] * 4


@pytest.mark.parametrize("other", ["changed too", "stale"])
def test_operator_chooses_if_no_member_in_sync_is_unchanged(rig, other):
    a, b, export, data = mirror_of_files(rig)
    export.stop()
    if other == "stale":
        export.start().ctl("fail", b.address)
        export.stop()
    else:
        while_stopped(b, lambda server: os.utime(server.image))
    while_stopped(a, edit)
    assert "was modified while its server was stopped" in rig.refusal(a, b)
    export = rig.export(a, b, f"source={a.address}")
    if other == "stale":
        export.ctl("add", b.address)
    export.wait_for_state("clean")
    edited = export.nbd.pread(MIB, 0)
    assert edited != data and holds(a, edited) and holds(b, edited)
    export.stop()
    assert rig.export(a, b).status()["state"] == "clean"


def test_changed_files_make_a_new_array(rig):
    servers = file_server(rig), file_server(rig)
    for server in servers:
        while_stopped(server, blank)
    assert rig.export(*create("mirror", servers)).status()["state"] == "clean"


def test_only_copy_in_an_array_is_taken_as_it_is(rig):
    server, = create("linear", [file_server(rig)])
    while_stopped(server, edit)
    assert b"edit" in rig.export(server).nbd.pread(MIB, 0)
