"""volume delete of snapshots, and the room that comes back."""

import itertools

import pytest

from family import filled_family, stored_layers
from harness import MIB, wait_for
from model import check_model
from pools import read
from sampling import sample

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


@pytest.mark.parametrize("order", sample(map("".join, itertools.permutations("abcd")), 1, "orders"))
def test_deleting_in_any_order_changes_nothing_else_and_frees_room(rig, order):
    family = filled_family(rig, 1, "cache-size=0", size=4 * MIB)
    for number, name in enumerate("abcd"):
        family.history(name, count=200)
        family.trim("db", number * MIB, MIB // 4)
    for name in order:
        family.delete(f"db@{name}")
        family.scatter(count=100)
        family.check()
        family.await_room()
    family.check_every_copy()


@pytest.mark.parametrize("attached", [False, pytest.param(True, marks=long)])
def test_every_copy_frees_the_room_with_nobody_attached_or_after_a_restart(rig, attached):
    family = filled_family(rig)
    for name in "abc":
        family.take(f"db@{name}"), family.fill()
    if not attached:
        family.detach()
    family.delete("db@b"), family.await_room()
    family.delete("db@a"), family.delete("db@c")
    for server in family.pool.servers:
        server.kill(), server.start()
    family.await_room()
    family.check_every_copy()


def test_what_the_volume_overwrites_after_the_delete_is_freed_too(rig):
    family = filled_family(rig, 1, size=4 * MIB)
    family.take("db@one"), family.delete("db@one")
    family.fill("db", 0, 2 * MIB), family.trim("db", 2 * MIB, MIB)
    family.await_room()
    family.check_every_copy()


def test_taking_and_deleting_in_turn_piles_up_no_layers(rig):
    family = filled_family(rig, 1)
    for _ in range(6):
        family.history("nightly")
        family.delete("db@nightly")
    wait_for(lambda: len(stored_layers(family.pool.servers[0])) <= 1, "the layers to be merged")
    family.check_every_copy()


@pytest.mark.sanitized
def test_merges_disturb_neither_the_writer_nor_a_reader(rig):
    family = filled_family(rig, 3, "cache-size=0")
    family.history(*"abcde", count=200)
    export, reader = family.attach(), family.pool.open("db@d", "cache-size=0")
    handles = [export.connect() for _ in range(3)]
    for seed, name in enumerate("beac"):
        command = family.pool.begin("volume", "delete", f"db@{name}")
        family.note_change("db", 0, check_model(handles, seed, limit=2 * MIB))
        assert command.process.wait(60) == 0, command.log
        family.note("delete", f"db@{name}")
        assert read(reader, 2 * MIB) == family["db@d"]
    reader.stop()
    family.await_room()
    family.check_every_copy()


def test_a_volume_with_snapshots_is_deleted_only_with_the_flag(rig):
    family = filled_family(rig)
    family.history("one", "two")
    assert "attached" in family.pool.refusal("volume", "delete", "--snapshots", "db")
    family.detach()
    for flags in [], ["--force"]:
        assert "--snapshots" in family.pool.refusal("volume", "delete", *flags, "db")
    family.check()
    family.empty()
    family.create()
    family.check()


def test_a_volume_whose_snapshots_are_gone_needs_no_flag(rig):
    family = filled_family(rig, 1)
    family.history("one"), family.delete("db@one")
    family.empty()
