"""`volume export --since` brings an image up to date."""

import fcntl
import os
import signal

import pytest

from arrays import BLOCK
from backups import (CHANGED_BLOCKS, TRIMMED, NbdServer, halfway, metered, noise, overwrite,
                     room_of, sparse_file, status_of, two_nights)
from family import Family
from harness import GIB, KIB, MIB, wait_for
from pools import make_pool


@pytest.fixture
def family(rig):
    return two_nights(rig)


@pytest.fixture
def image(rig, family):
    family.pool.ctl("volume", "export", "db@mon", rig.folder / "image")
    return rig.folder / "image"


def update(new, target, old, *options):
    return ["volume", "export", f"db@{new}", target, "--since", old, *options]


def expect_refusal(family, image, new="tue", old="mon", *options):
    before = image.read_bytes()
    assert f"is not an image of db@{old}" in family.pool.refusal(*update(new, image, old, *options))
    assert image.read_bytes() == before


@pytest.mark.sanitized
def test_an_image_is_brought_up_to_date_with_only_the_changes(family, image):
    assert image.read_bytes() == family["db@mon"]
    with metered(family.pool) as view:
        view.ctl(*update("tue", image, "mon"))
        assert view.meter.total < CHANGED_BLOCKS * BLOCK + 64 * KIB
    assert image.read_bytes() == family["db@tue"]
    assert room_of(image) < 7.5 * MIB
    family.pool.ctl(*update("tue", image, "mon", "--verify"))
    assert image.read_bytes() == family["db@tue"]


def test_a_file_grows_and_shrinks_with_its_volume(family, image):
    family.grow("db", 40 * MIB)
    family.fill("db", 20 * MIB, MIB)
    family.take("db@wed")
    family.delete("db@tue")
    for new, old in ("wed", "mon"), ("mon", "wed"):
        for _ in "once", "again":
            family.pool.ctl(*update(new, image, old, "--verify"))
            assert image.read_bytes() == family[f"db@{new}"] and room_of(image) < 10 * MIB


def test_growth_clears_what_a_disk_held_there(rig, family, image):
    overwrite(image, 8 * MIB, noise(8 * MIB))
    tail, uri = image.read_bytes()[12 * MIB:], NbdServer(rig, "file", image).uri
    family.grow("db", 12 * MIB)
    family.fill("db", 10 * MIB, BLOCK)
    family.take("db@wed")
    family.pool.ctl(*update("wed", uri, "mon"))
    assert image.read_bytes() == family["db@wed"] + tail
    family.grow("db", 20 * MIB)
    family.take("db@thu")
    assert "too small" in family.pool.refusal(*update("thu", uri, "wed"))
    assert image.read_bytes() == family["db@wed"] + tail


def test_the_file_of_odd_size_that_a_volume_came_from_is_its_image(rig):
    pool, image = make_pool(rig, 1), sparse_file(rig.folder / "image", 9000, {0: noise(9000)})
    pool.ctl("volume", "import", image, "db")
    pool.ctl("volume", "snapshot", "db@mon")
    pool.open("db").nbd.pwrite(b"new", 0)
    pool.ctl("volume", "export", "db", image, "--since", "mon")
    assert image.read_bytes() == (b"new" + noise(9000)[3:]).ljust(3 * BLOCK, b"\0")


def test_something_else_is_refused_and_left_alone(family, image):
    for other in noise(8 * MIB), bytes(8 * MIB), family["db@mon"][:-BLOCK], b"", (
            family["db@mon"] + b"more"):
        image.write_bytes(other)
        expect_refusal(family, image)
    expect_refusal(family, image, "tue", "mon", "--force")
    image.unlink()
    assert "does not exist" in family.pool.refusal(*update("tue", image, "mon"))
    assert not image.exists()


def test_an_image_of_the_wrong_night_is_refused_however_little_differs(family, image):
    family.take("db@wed")
    for name, offset in ("thu", 777), ("fri", 1111), ("sat", 1555):
        family.fill("db", offset * BLOCK, BLOCK)
        family.take(f"db@{name}")
    for night in "wed", "sat":
        image.write_bytes(family[f"db@{night}"])
        expect_refusal(family, image, "fri", "thu")


def test_something_else_is_refused_when_every_block_has_changed(family, image):
    family.fill()
    family.take("db@wed")
    image.write_bytes(noise(8 * MIB))
    expect_refusal(family, image, "wed")


@pytest.mark.parametrize("holder", ["volume", "image"])
def test_one_block_in_an_empty_disk_tells_them_apart(rig, holder):
    family, offset = Family(make_pool(rig, 1)), 12345 * BLOCK
    family.pool.create("db", GIB)
    image = sparse_file(rig.folder / "image", GIB, {offset: b"x"} if holder == "image" else {})
    if holder == "volume":
        family.attach().nbd.pwrite(b"x", offset)
    for night in "mon", "tue":
        family.pool.ctl("volume", "snapshot", f"db@{night}")
    assert f"other data at offset {offset}" in family.pool.refusal(*update("tue", image, "mon"))


@pytest.mark.parametrize("where", ["data", "hole"])
def test_verify_finds_what_the_sample_misses(family, image, where):
    family.take("db@wed")
    family.fill("db", 7 * MIB, BLOCK)
    family.take("db@thu")
    family.delete("db@tue")
    family.delete("db@mon")
    wed = family["db@wed"]
    offset = 5 * MIB + 77 * BLOCK if where == "data" else next(
        at for at in TRIMMED[77 * BLOCK::BLOCK] if wed[at:at + BLOCK] == bytes(BLOCK))
    os.truncate(image, 0)
    for at in range(0, len(wed), BLOCK):
        overwrite(image, at, wed[at:at + BLOCK])
    overwrite(image, offset + 9, bytes([wed[offset + 9] ^ 1]))
    refusal = family.pool.refusal(*update("thu", image, "wed", "--verify"))
    assert "verification has failed" in refusal and f"offset {offset};" in refusal


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda each: each.name)
def test_an_interrupted_update_is_finished_by_a_repeat(family, image, number):
    family.grow("db", 10 * MIB)
    family.fill()
    family.take("db@wed")
    command = family.pool.begin(*update("wed", image, "mon", "--limit", "4M"))
    wait_for(lambda: image.read_bytes()[:8 * MIB] != family["db@mon"], "the update to begin")
    command.process.send_signal(number)
    assert status_of(command) != 0 and image.read_bytes() != family["db@wed"]
    assert number == signal.SIGKILL or "the same command finishes it" in command.log
    overwrite(image, 7 * MIB, family["db@wed"][7 * MIB:7 * MIB + 512])  # As a power cut tears it.
    family.pool.ctl(*update("wed", image, "mon"))
    assert image.read_bytes() == family["db@wed"]


def test_the_next_night_finishes_an_interrupted_update_too(family, image):
    family.take("db@wed")
    overwrite(image, 0, family["db@tue"][:4 * MIB])
    family.pool.ctl(*update("wed", image, "mon"))
    assert image.read_bytes() == family["db@wed"]


def test_two_updates_of_one_file_do_not_mix(family, image):
    with open(image) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert "locked" in family.pool.refusal(*update("tue", image, "mon"))
    assert image.read_bytes() == family["db@mon"]


def test_the_older_snapshot_cannot_be_deleted_meanwhile(family, image):
    with metered(family.pool) as view:
        with halfway(view, 200 * KIB, lambda: view.begin(*update("tue", image, "mon"))) as command:
            assert "jbodctl" in family.pool.refusal("volume", "delete", "db@mon")
        assert status_of(command) == 0, command.log
    assert image.read_bytes() == family["db@tue"]
