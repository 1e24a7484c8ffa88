"""Damage to a snapshot's data, sums and maps: never read, found by a scrub, and mended."""

import os
import shutil

import pytest

from arrays import BLOCK, unreadable_blocks
from family import file_with, filled_family, stored_layers
from harness import MIB, error_of, wait_for
from pools import pool_server
from stores import overwrite

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def block(family, name, number):
    return family[name][number * BLOCK:(number + 1) * BLOCK]


def rot(family, server, name, number):
    path, offset = file_with(server, block(family, name, number))
    overwrite(path, offset + 100)


def unreadable(family, name):
    export = family.pool.open(name, "cache-size=0")
    blocks = unreadable_blocks(export.nbd, family[name])
    export.stop()
    return blocks


@pytest.mark.parametrize("attached", [False, pytest.param(True, marks=long)])
@pytest.mark.sanitized
def test_scrub_finds_and_mends_rot_that_only_a_snapshot_holds(rig, attached):
    family = filled_family(rig)
    family.take("db@night"), family.fill()
    if not attached:
        family.detach()
    for number, server in enumerate(family.copies()):
        rot(family, server, "db@night", 7 + number)
    assert "--repair" in family.pool.refusal("pool", "scrub")
    assert "8 KiB repaired" in family.pool.ctl("pool", "scrub", "--repair").stdout
    family.check_every_copy()


def test_a_reader_takes_each_block_from_a_copy_where_it_is_good(rig):
    family = filled_family(rig)
    family.take("db@night"), family.fill(), family.detach()
    first, second = family.copies()
    rot(family, first, "db@night", 7), rot(family, second, "db@night", 8)
    with family.with_only(first):
        assert unreadable(family, "db@night") == [7]
    family.expect("db@night")


def test_a_writer_that_meets_rot_beneath_it_heals_the_snapshot(rig):
    family = filled_family(rig, 3, "cache-size=0")
    family.take("db@night")
    first, second = family.copies()
    for number in range(0, 400, 20):
        rot(family, first, "db@night", number), rot(family, second, "db@night", number + 10)
    family.write("db", 5, 10), family.write("db", 10 * BLOCK + 5, 10)
    assert unreadable_blocks(family.attach().nbd, family["db"]) == []
    family.pool.ctl("pool", "scrub", "--repair")
    family.check_every_copy()


@long
def test_scrub_mends_the_deleted_parent_that_clones_share(rig):
    family = filled_family(rig)
    family.take("db@v1")
    for name in "vm1", "vm2":
        family.clone("db@v1", name), family.take(f"{name}@own")
    family.delete("db")
    rot(family, family.copies("vm1")[0], "vm1", 7)
    family.pool.ctl("pool", "scrub", "--repair")
    family.check_every_copy()


def test_a_new_copy_mends_the_layer_that_a_clone_has_left_on_its_server(rig):
    family = filled_family(rig, 1)
    family.take("db@v1"), family.clone("db@v1", "vm1")
    family.fill("vm1")  # It now hides every block of that layer.
    new = pool_server(rig)
    family.pool.servers.append(new)
    family.pool.ctl("volume", "set", "vm1", "--copies", 2)
    rot(family, new, "db@v1", 7)
    family.pool.ctl("volume", "set", "db", "--copies", 2)
    assert file_with(new, block(family, "db@v1", 7))
    family.pool.ctl("pool", "scrub")


def test_a_block_that_no_copy_has_fails_alone_and_scrub_names_its_snapshot(rig):
    family = filled_family(rig)
    family.take("db@night"), family.fill(), family.detach()
    for server in family.copies():
        rot(family, server, "db@night", 7)
    result = family.pool.ctl("pool", "scrub", "--repair", check=False)
    assert result.returncode == 1 and "night" in result.stdout + result.stderr
    assert unreadable(family, "db@night") == [7]
    family.expect("db")
    family.delete("db@night")
    family.pool.ctl("pool", "scrub")


@pytest.mark.parametrize("victim, changed", [("db@a", 400), ("db@b", 100)])
def test_a_merge_gives_rot_no_good_checksum(rig, victim, changed):
    """The smaller of two layers is moved into the larger, so each takes a turn at being that."""
    family = filled_family(rig, 1)
    server, = family.pool.servers
    family.take("db@a"), family.fill("db", 0, changed * BLOCK), family.take("db@b")
    family.detach()
    number = 450 if victim == "db@a" else 50
    rot(family, server, victim, number)
    family.delete("db@a")
    if victim == "db@b":
        family.delete("db@b")
    wait_for(lambda: len(stored_layers(server)) == 1, "the merge")
    for _ in range(2):
        assert all(unreadable(family, name) == [number] for name in family.layers)
        server.kill(), server.start()
    export = family.attach()
    if not error_of(export.nbd.pwrite, b"part", number * BLOCK):
        family.note_change("db", number * BLOCK, b"part")
        error_of(export.nbd.flush)
    family.detach()
    assert unreadable(family, "db") == [number]
    family.write("db", number * BLOCK, BLOCK)
    family.expect("db")


@long
def test_rot_that_a_merge_has_moved_is_mended_from_the_other_copy(rig):
    family = filled_family(rig)
    family.take("db@a"), family.fill("db", 0, 400 * BLOCK), family.history("b", count=1)
    sick = family.copies()[0]
    rot(family, sick, "db@a", 450)
    family.delete("db@a")
    wait_for(lambda: len(stored_layers(sick)) == 1, "the merge")
    family.pool.ctl("pool", "scrub", "--repair")
    family.check_every_copy()


@long
def test_a_new_copy_gets_no_good_checksum_for_a_lost_block(rig):
    family = filled_family(rig, copies=1)
    family.take("db@night"), family.fill(), family.detach()
    rot(family, family.copies()[0], "db@night", 7)
    family.pool.ctl("volume", "set", "db", "--copies", 2, check=False)
    copies = family.copies()
    assert len(copies) == 2
    for server in copies:
        with family.with_only(server):
            assert unreadable(family, "db@night") == [7]


def invert(path):
    """Damages every page that holds anything."""
    data = path.read_bytes()
    assert any(data)
    for at in range(0, len(data), BLOCK):
        if any(page := data[at:at + BLOCK]):
            overwrite(path, at, bytes(byte ^ 0x55 for byte in page))


def blank(path):
    size = path.stat().st_size
    path.write_bytes(b"")
    os.truncate(path, size)


def remove(path):
    path.unlink() if path.is_file() else shutil.rmtree(path)


DEFAULT_HARMS = [("jbod.sums", invert), ("jbod.map", blank)]
FILES = "jbod.sums", "jbod.map", "jbod.index", "jbod.layer", "disk00.raw"
HARMS = [(name, harm) for name in FILES for harm in (invert, blank, remove)] + [(".", remove)]


@pytest.mark.parametrize("name, harm", [
    pytest.param(*case, marks=[] if case in DEFAULT_HARMS else long) for case in HARMS])
def test_a_layer_with_a_damaged_file_gives_no_wrong_data_and_is_mended(rig, name, harm):
    family = filled_family(rig, size=MIB)
    family.take("db@a"), family.fill("db", 0, 16 * BLOCK), family.trim("db", 32 * BLOCK, 4 * BLOCK)
    family.history("b", count=4), family.detach()
    sick = family.copies()[0]
    sick.stop()
    harm(file_with(sick, block(family, "db@b", 0))[0].parent / name)
    sick.start()
    with family.with_only(sick):
        reader = rig.unstarted_export(*family.pool.parameters("db@b", "reconnect=0"))
        if reader.try_start():
            unreadable_blocks(reader.nbd, family["db@b"][:40 * BLOCK])
            reader.stop()
    family.check()
    family.pool.ctl("pool", "repair")
    family.pool.ctl("pool", "scrub", "--repair")
    family.check_every_copy()


@pytest.mark.parametrize("harm", [invert, pytest.param(remove, marks=long)])
def test_a_damaged_manifest_loses_no_snapshot(rig, harm):
    family = filled_family(rig, size=MIB)
    family.history("a", "b"), family.detach()
    sick = family.copies()[0]
    sick.stop()
    harm(sick.dir / "manifests" / family.pool.volumes()["db"]["id"])
    sick.start()
    family.check()
    family.pool.ctl("pool", "repair")
    family.check_every_copy()
