"""With handover=, a new nbdkit serves the last one's client only if no write can be missing."""

import json
import socket
import sys

import pytest

from arrays import durable_mirror, member_states, stored
from harness import Engine

pytestmark = pytest.mark.concurrent


def handing_over(rig, *parameters):
    export = rig.export(*parameters, f"handover={rig.folder}/handover")
    export.nbd.pwrite(b"x" * 4096, 0)
    return export


def order(export, command):
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(str(export.control))
        control.sendall(json.dumps({"command": command}).encode() + b"\n")
        assert json.loads(control.makefile().readline()) == {"result": {}}


def final_refusal(export):
    assert not export.try_start() and not export.try_start()
    return export.log.splitlines()[-1].split("cannot resume: ")[1]


@pytest.mark.parametrize("kind", ["durable", "vendor", "mirror", "embedded"])
def test_it_resumes_after_kills(rig, kind):
    members = {"durable": lambda: [rig.durable_server()], "vendor": lambda: [rig.classic_server()],
               "mirror": lambda: durable_mirror(rig),
               "embedded": lambda: [f"dir={rig.folder}/disks"]}[kind]()
    export = handing_over(rig, *members)
    for letter in b"abc":
        export.nbd.pwrite(bytes([letter]), 0)
        export.kill()
        assert export.start().nbd.pread(2, 0) == bytes([letter]) + b"x"


def test_write_back_data_allows_a_stop_and_not_a_kill(rig):
    export = handing_over(rig, rig.durable_server(), "cache-mode=writeback")
    export.stop()
    assert export.start().nbd.pread(1, 0) == b"x"
    export.nbd.pwrite(b"y" * 4096, 0)
    export.kill()
    assert "write-back" in final_refusal(export)


def test_suspended_write_back_allows_a_kill(rig):
    export = handing_over(rig, rig.durable_server(), "cache-mode=writeback")
    order(export, "suspend-writeback")
    export.nbd.flush()
    export.nbd.pwrite(b"y" * 5000, 0)
    export.kill()
    assert export.start().nbd.pread(5000, 0) == b"y" * 5000
    order(export, "suspend-writeback")
    order(export, "resume-writeback")
    export.nbd.pwrite(b"z" * 4096, 0)
    export.kill()
    assert "write-back" in final_refusal(export)


@pytest.mark.parametrize("flushed", [False, True])
def test_power_cut_meanwhile_matters_only_with_unflushed_writes(rig, flushed):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri)
    export = handing_over(rig, server)
    if flushed:
        export.nbd.flush()
    export.kill()
    engine.lose_power(server)
    if flushed:
        assert export.start().nbd.pread(1, 0) == b"x"
    else:
        assert "may have lost writes" in final_refusal(export)


def test_predecessors_writes_survive_a_later_power_cut(rig):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri)
    export = handing_over(rig, server, "cache-size=0")
    export.kill()
    export.start()
    engine.lose_power(server)
    export.nbd.flush()
    assert export.nbd.pread(1, 0) == b"x"


@pytest.mark.parametrize("stays", [False, True])
@pytest.mark.parametrize("kind", ["raw", "mirror"])
def test_writer_in_between_is_final_and_is_not_deposed(rig, kind, stays):
    servers = [rig.durable_server()] if kind == "raw" else durable_mirror(rig)
    export = handing_over(rig, *servers)
    export.kill()
    other = rig.export(*servers)
    if not stays:
        other.stop()
    assert not export.try_start() and "cannot resume: " in export.log
    assert "another" in export.log.splitlines()[-1]
    if stays:
        other.nbd.pwrite(b"y", 0)


def test_it_resumes_without_its_alert_program_and_snapshot_directory(rig):
    program, snapshots = rig.folder / "alert", rig.folder / "snapshots"
    program.touch(0o755)
    export = handing_over(rig, rig.durable_server(), f"on-event={program}",
                          f"snapshot-dir={snapshots}")
    export.kill()
    program.unlink()
    snapshots.rmdir()
    snapshots.touch()
    assert export.start().nbd.pread(1, 0) == b"x"


def test_scratch_jbod_cannot_resume(rig):
    export = handing_over(rig, "size=1M")
    export.stop()
    assert "restarted blank" in final_refusal(export)


def test_it_knows_the_members_that_came_in_service(rig):
    a, b = durable_mirror(rig)
    new = rig.durable_server("32M", disks=1)
    export = handing_over(rig, a, b)
    export.ctl("replace", a.address, new.address)
    export.kill()
    export.start().wait_for_state("clean")
    assert member_states(export)[new.address] == "active"


@pytest.mark.parametrize("dies", [0, 1])
def test_it_resumes_without_a_member_that_died_together_with_nbdkit(rig, dies):
    servers = durable_mirror(rig)
    export = handing_over(rig, *servers)
    export.hang(), servers[dies].kill(), export.kill()
    assert export.start().nbd.pread(4096, 0) == b"x" * 4096
    export.nbd.pwrite(b"y" * 4096, 0)
    servers[dies].start()
    export.ctl("wait")
    assert stored(servers[dies], 4096) == b"y" * 4096


@pytest.mark.parametrize("missed_by", ["a drop", "a resume"])
def test_it_does_not_resume_on_a_member_that_missed_writes(rig, missed_by):
    stale, current = durable_mirror(rig)
    export = handing_over(rig, stale, current)
    export.nbd.flush()
    if missed_by == "a resume":
        export.kill(), stale.stop(), export.start()
    else:
        stale.stop()
    export.nbd.pwrite(b"y" * 4096, 0)
    export.kill(), current.stop(), stale.start()
    assert not export.try_start() and current.address in export.log.splitlines()[-1]
    assert current.start() and export.start().nbd.pread(4096, 0) == b"y" * 4096


def test_a_later_version_is_refused_untouched(rig):
    export = handing_over(rig, rig.durable_server())
    export.kill()
    path = rig.folder / "handover"
    with open(path, "r+b") as file:
        file.seek(8)
        file.write((3).to_bytes(4, sys.byteorder))
    before = path.read_bytes()
    assert "version 3 is unknown" in final_refusal(export) and path.read_bytes() == before


def test_other_files_are_refused_untouched(rig):
    path = rig.folder / "notes"
    path.write_text("precious words")
    assert "not a handover file" in rig.refusal("size=1M", f"handover={path}")
    assert path.read_text() == "precious words"
