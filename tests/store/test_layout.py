"""How a server knows its disks again, and how they grow."""

import itertools
import os
import shutil
import socket
import subprocess

import pytest

from harness import BUILD, KIB, Engine, Server
from shims import Shims
from stores import (BLOCK, disk_flags, fill, images, overwrite, refusal, restart, snapshot,
                    unreadable)

SIZE = 64 * KIB


def given(rig, *paths):
    return [*disk_flags(*paths), "--state", rig.folder / "state"]


def filled(rig, *arguments):
    server = rig.server(*arguments)
    export = rig.export(server, "cache-size=0")
    return server, export, fill(export, export.nbd.get_size())


def test_disks_in_another_order_or_under_new_names_are_put_right(rig):
    a, b, c = images(rig, SIZE, SIZE, SIZE)
    server, export, data = filled(rig, *given(rig, a, b, c))
    restart(server, *given(rig, c.rename(rig.folder / "moved"), a, b))
    assert unreadable(export, data) == []  # The running plugin resumes.
    assert "moved is given as number 1, but takes its place as number 3" in server.log


def test_file_modified_while_stopped_loses_only_its_own_sums(rig):
    a, b = images(rig, SIZE, SIZE)
    server, export, data = filled(rig, *given(rig, a, b))
    overwrite(b, 0)  # While it runs, that is damage.
    server.stop()
    assert "records 2 disks" in refusal(*given(rig, b))  # Which must not count as an edit.
    overwrite(a, BLOCK, b"edit")
    server.start(), export.stop()
    assert unreadable(export.start(), data[:BLOCK] + b"edit" + data[BLOCK + 4:]) == [16]
    assert server.log.count("was modified while the server was stopped") == 1
    assert f"disk {a} was modified" in server.log


def test_another_disk_is_accepted_only_if_it_is_a_copy(rig):
    a, blank = images(rig, SIZE, SIZE)
    server, export, data = filled(rig, *given(rig, a))
    export.stop(), server.stop()
    assert "is not the one that had its place" in refusal(*given(rig, blank))
    engine = Engine(rig, SIZE, volatile=False)
    engine.image.write_bytes(data)
    for copy in shutil.copy(a, rig.folder / "copy"), engine.uri:
        restart(server, *given(rig, copy))
        assert unreadable(export.start(), data) == []
        export.stop()
    restart(server, *given(rig, blank), "--forget-checksums")
    assert unreadable(export.start(), bytes(SIZE)) == []


def test_directory_grows_under_a_running_plugin(rig):
    folder = rig.folder / "disks"
    server, export, data = filled(rig, "--dir", folder, "--disks", 2, "--disk-size", 10000)
    server.stop()
    before = snapshot(folder)
    assert "add --grow" in refusal("--dir", folder, "--disks", 3)
    assert "never shrinks" in refusal("--dir", folder, "--disks", 1, "--grow")
    assert "whole disks" in refusal("--dir", folder, "--disk-size", 20000, "--grow")
    assert snapshot(folder) == before
    (folder / "disk02.raw").write_bytes(b"precious")
    assert "disk02.raw holds data" in refusal("--dir", folder, "--disks", 3, "--grow")
    (folder / "disk02.raw").unlink()
    restart(server, "--dir", folder, "--disks", 5, "--grow")
    assert unreadable(export, data) == []
    export.stop()
    overwrite(folder / "disk04.raw", 9000)
    assert unreadable(export.start(), data + bytes(30000)) == [11]


def test_given_disks_grow_under_a_running_plugin(rig):
    a, b = images(rig, 10000, 20000)
    overwrite(b, 0, b"theirs")
    server, export, data = filled(rig, *given(rig, a))
    server.stop()
    assert "give --grow" in refusal(*given(rig, a, b))
    restart(server, *given(rig, a, b), "--grow")
    assert unreadable(export, data) == []
    server.stop()
    os.truncate(b, 30000)
    server.start()
    assert unreadable(export, data) == [] and "was modified" not in server.log
    export.stop()
    restart(server, *given(rig, a, b))
    assert unreadable(export.start(), data + b"theirs".ljust(30000, b"\0")) == []


@pytest.mark.parametrize("before, flags, lost", [
    (None, ["--disks=2", "--disk-size=10000"], []),
    (["--no-checksums"], [], []),
    ([], ["--forget-checksums"], []),
    ([], ["--disks=4", "--grow"], [1]),
], ids=["create", "upgrade", "forget", "grow"])
def test_a_kill_at_any_step_of_opening_loses_nothing(rig, before, flags, lost):
    start, folder, data = rig.folder / "start", rig.folder / "disks", bytes(20000)
    start.mkdir()
    if before is not None:
        server, export, data = filled(rig, "--dir", start, "--disks=2", "--disk-size=10000",
                                      *before)
        export.stop(), server.stop()
    for block in lost:
        overwrite(start / "disk00.raw", block * BLOCK)
    shims = Shims(rig, "sudden_death")
    for steps in itertools.count(1):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(start, folder)
        victim = rig.adopt(Server(rig.fresh_path("victim"), [], shims.env))
        with shims.switch("steps", steps):
            survived = victim.launch([BUILD / "jbod_server", "--port=0", "--dir", folder, *flags],
                                     victim.ports_announced)
        victim.kill()
        server = rig.server("--dir", folder, *flags)
        export = rig.export(server, "cache-size=0")
        assert unreadable(export, data.ljust(export.nbd.get_size(), b"\0")) == lost
        export.kill(), server.kill()
        if survived:
            break
    assert steps >= 5


def test_sigterm_ends_a_server_whose_disk_does_not_answer(rig):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        uri = f"nbd://127.0.0.1:{listener.getsockname()[1]}"
        server = subprocess.Popen([BUILD / "jbod_server", "--port=0", "--disk", uri])
        with listener.accept()[0]:
            server.terminate()
            assert server.wait(60) == 0  # Giving up on the disk would be 1.
