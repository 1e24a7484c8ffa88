"""`volume export` writes a whole image."""

import os
import re
import signal
import stat
import subprocess

import pytest

from arrays import BLOCK
from backups import (NbdServer, begin_piped, command_line, content, halfway, metered, noise, piped,
                     room_of, sparse_file, status_of, two_nights)
from family import Family, stored_layers
from harness import MIB, TIB, run, wait_for
from pools import make_pool, room_taken


@pytest.fixture
def family(rig):
    return two_nights(rig)


@pytest.fixture
def image(rig):
    """A free name in an empty folder."""
    (rig.folder / "images").mkdir()
    return rig.folder / "images/db.img"


def test_a_file_is_sparse_and_private(family, image):
    family.attach().nbd.pwrite(bytes(2 * MIB), 4 * MIB)
    family.note_change("db", 4 * MIB, bytes(2 * MIB))
    family.take("db@wed")
    family.pool.ctl("volume", "export", "db@wed", image, "--verify")
    assert image.read_bytes() == family["db@wed"]
    assert room_of(image) < 5.5 * MIB and stat.S_IMODE(image.stat().st_mode) == 0o600
    assert os.listdir(image.parent) == [image.name]


def test_standard_output_gets_the_image_and_nothing_else(family, image):
    for target in "-", "/dev/stdout":
        assert piped(family.pool, "export", "db@tue", target).stdout == family["db@tue"]
    for mode, before in ("wb", b""), ("ab", family["db@tue"]):
        with open(image, mode) as file:
            piped(family.pool, "export", "db@tue", "-", stdout=file)
        assert image.read_bytes() == before + family["db@tue"]
        assert before or room_of(image) < 7.5 * MIB


def test_a_named_pipe_is_written_and_not_replaced(family, image):
    os.mkfifo(image)
    command = family.pool.begin("volume", "export", "db@tue", image, "--force")
    assert image.read_bytes() == family["db@tue"]
    assert status_of(command) == 0 and image.is_fifo()


def test_a_pipe_that_closes_fails_the_export(family):
    command = begin_piped(family.pool, "export", "db@mon", "-", stdout=subprocess.PIPE)
    with command.process.stdout as pipe:
        pipe.read(MIB)
    assert status_of(command) == 1 and "Broken pipe" in command.log


def test_an_export_that_waits_for_its_reader_can_be_interrupted(family):
    command = begin_piped(family.pool, "export", "db@mon", "-", stdout=subprocess.PIPE)
    with command.process.stdout as pipe:
        pipe.read(BLOCK)
        command.process.terminate()
        assert status_of(command) == 1 and "interrupted" in command.log


@pytest.mark.parametrize("options", [[], ["--no-sr", "--filter=nozero"]], ids=["rich", "poor"])
def test_an_nbd_export_that_holds_data_is_overwritten_only_with_force(rig, family, image, options):
    tail = noise(MIB)
    sparse_file(image, 9 * MIB, {8 * MIB: tail})
    uri = NbdServer(rig, *options, "file", image).uri
    family.pool.ctl("volume", "export", "db@mon", uri)
    assert "--force" in family.pool.refusal("volume", "export", "db@tue", uri)
    assert image.read_bytes() == family["db@mon"] + tail
    family.pool.ctl("volume", "export", "db@tue", uri, "--force", "--verify")
    assert image.read_bytes() == family["db@tue"] + tail


def test_one_byte_anywhere_is_data(rig, family, image):
    sparse_file(image, 8 * MIB, {5 * MIB + 3 * BLOCK + 77: b"x"})
    before = image.read_bytes()
    refusal = family.pool.refusal("volume", "export", "db@mon", NbdServer(rig, "file", image).uri)
    assert f"offset {5 * MIB + 3 * BLOCK}" in refusal and image.read_bytes() == before


def test_an_nbd_export_is_flushed(rig, family, image):
    server = NbdServer(rig, "--filter=cache", "file", sparse_file(image, 8 * MIB))
    family.pool.ctl("volume", "export", "db@tue", server.uri)
    server.kill()
    assert image.read_bytes() == family["db@tue"]


def test_a_target_that_forgets_fails_verification(rig, family):
    refusal = family.pool.refusal("volume", "export", "db@mon", NbdServer(rig, "null", "8M").uri,
                                  "--verify")
    assert "verification has failed" in refusal


def test_a_file_is_replaced_only_with_force(family, image):
    image.write_bytes(b"precious")
    image.chmod(0o640)
    (link := image.with_name("link")).symlink_to(image.name)
    for target in image, link:
        assert "--force" in family.pool.refusal("volume", "export", "db@mon", target)
    assert image.read_bytes() == b"precious"
    family.pool.ctl("volume", "export", "db@mon", link, "--force")
    assert image.read_bytes() == family["db@mon"] and link.is_symlink()
    assert stat.S_IMODE(image.stat().st_mode) == 0o640 and len(os.listdir(image.parent)) == 2


def test_a_file_that_appears_meanwhile_is_kept(family, image):
    with metered(family.pool) as view:
        with halfway(view, 4 * MIB,
                     lambda: view.begin("volume", "export", "db@mon", image)) as command:
            assert not os.listdir(image.parent)
            image.write_bytes(b"precious")
        assert status_of(command) == 1 and "--force" in command.log
    assert image.read_bytes() == b"precious" and os.listdir(image.parent) == [image.name]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda each: each.name)
def test_an_interrupted_export_leaves_the_old_file_and_no_other(family, image, number):
    image.write_bytes(b"precious")
    with metered(family.pool) as view:
        with halfway(view, 2 * MIB, lambda: view.begin("volume", "export", "db@mon", image,
                                                       "--force", "--limit", "4M")) as command:
            command.process.send_signal(number)
        assert status_of(command) != 0
    assert image.read_bytes() == b"precious" and os.listdir(image.parent) == [image.name]


@pytest.mark.plain
@pytest.mark.parametrize("lacks", [[], ["openat:error=EOPNOTSUPP:when=1"]],
                         ids=["nameless", "hidden"])
def test_a_file_is_synced_before_it_gets_its_name(rig, family, image, lacks):
    log = rig.folder / "calls"
    if lacks:  # Only the calls that name the folder or the file are seen, and O_TMPFILE is first.
        run("strace", "-o", log, "-P", image.parent, "-P", image, "-e", f"inject={lacks[0]}",
            *command_line(family.pool, "export", "db@mon", image))
        assert re.search(r"O_TMPFILE.*INJECTED", log.read_text())
        assert re.search(r"rename.*jbod-export.*NOREPLACE", log.read_text())
    else:
        run("strace", "-fo", log, "-e", "trace=fsync,pwrite64,linkat", "-e", "signal=none",
            *command_line(family.pool, "export", "db@mon", image))
        calls = " ".join(re.findall(r"^\d+ +(\w+)\(", log.read_text(), re.MULTILINE))
        assert re.fullmatch(r"(pwrite64 )+fsync linkat fsync fsync", calls), calls
    assert image.read_bytes() == family["db@mon"] and os.listdir(image.parent) == [image.name]


def test_a_full_filesystem_leaves_no_file(family, image):
    script = 'mount -t tmpfs -o size=2M none "$0"; "$@"; echo "status $?"; ls -A "$0"'
    result = run("unshare", "-rm", "sh", "-c", script, image.parent,
                 *command_line(family.pool, "export", "db@mon", image))
    assert result.stdout == "status 1\n" and "No space left" in result.stderr


def test_a_bad_target_or_name_is_refused_by_its_cause(rig, family, image):
    for name, target, options, cause in [
            ("db@mon", image.parent, ["--force"], "is a directory"),
            ("db@mon", image / "below", [], "No such file"),
            ("db@mon", f"{image}/", [], "not the name of a file"),
            ("db@mon", "-", ["--verify"], "needs a file"),
            ("db@tue", "-", ["--since", "mon"], "needs a file"),
            ("db@mon", "/dev/full", [], "No space left"),
            ("db@mon", NbdServer(rig, "memory", "4M").uri, ["--force"], "too small"),
            ("db@mon", NbdServer(rig, "-r", "memory", "8M").uri, [], "read-only"),
            ("db@never", image, [], "never"), ("absent", image, [], "absent")]:
        assert cause in family.pool.refusal("volume", "export", name, target, *options)
    assert not os.listdir(image.parent)


def test_without_a_snapshot_the_image_is_of_one_moment(rig, image):
    family = Family(make_pool(rig, 3), "cache-size=16M", "cache-mode=writeback")
    family.create("db", 24 * MIB)
    family.write("db", 0, 24 * MIB)
    then = family["db"]
    with metered(family.pool) as view:
        with halfway(view, MIB, lambda: view.begin("volume", "export", "db", image)) as command:
            family.fill("db", 22 * MIB)
            assert not family.pool.snapshots("db")
        assert status_of(command) == 0, command.log
    assert image.read_bytes() == then
    family.check()


@pytest.mark.parametrize("ending", ["done", "killed", "killed and detached"])
def test_the_temporary_snapshot_does_not_stay(rig, image, ending):
    family = Family(make_pool(rig, 1))
    family.create("db", 8 * MIB)
    family.fill()
    with metered(family.pool) as view:
        with halfway(view, MIB, lambda: view.begin("volume", "export", "db", image)) as command:
            family.fill()
            if ending == "killed and detached":
                family.detach()
            if ending != "done":
                command.kill()
        assert (status_of(command) == 0) == (ending == "done")
    wait_for(lambda: room_taken(family.pool.servers[0]) < 10 * MIB, "its room to come back")
    family.check()
    family.detach()
    family.pool.ctl("volume", "delete", "db")
    wait_for(lambda: not stored_layers(family.pool.servers[0]), "its layer to go")


def test_a_snapshot_cannot_be_deleted_under_an_export(family, image):
    with metered(family.pool) as view:
        with halfway(view, MIB, lambda: view.begin("volume", "export", "db@mon", image)) as command:
            assert "jbodctl" in family.pool.refusal("volume", "delete", "db@mon")
        assert status_of(command) == 0, command.log
    assert image.read_bytes() == family["db@mon"]


@pytest.mark.parametrize("through_nbd", [False, True], ids=["file", "nbd"])
def test_a_huge_volume_costs_only_its_data(rig, image, through_nbd):
    pool, size = make_pool(rig, 1), 15 * TIB  # ext4 has no file of 16 TiB.
    pool.open_new("db", size=size).nbd.pwrite(data := noise(BLOCK), size - BLOCK)
    target = NbdServer(rig, "file", sparse_file(image, size)).uri if through_nbd else image
    pool.ctl("volume", "export", "db", target, "--verify")
    with open(image, "rb") as file:
        file.seek(size - 2 * BLOCK)
        assert file.read() == bytes(BLOCK) + data and room_of(image) < MIB


def test_a_clone_is_exported_with_what_it_shares(family):
    family.clone("db@tue", "vm")
    family.scatter("vm")
    assert content(family.pool, "vm") == family["vm"]
