"""volume clone."""

import pytest

from arrays import BLOCK
from family import filled_family
from harness import KIB, MIB
from pools import room_taken

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def test_clones_share_their_parent_and_outlive_it(rig):
    family = filled_family(rig, size=8 * MIB)
    family.history("v1")
    before = {server: room_taken(server) for server in family.pool.servers}
    for name in "vm1", "vm2", "vm3":
        family.clone("db@v1", name)
        family.scatter(name)
    assert all(room_taken(server) - room < MIB for server, room in before.items())
    for name in "vm1", "vm2", "vm3":
        volume = family.pool.volumes()[name]
        assert (volume["parent"], volume["state"], volume["copies"]) == ("db@v1", "clean", 2)
        assert len(family.pool.members(name, "witness")) == 1
    family.delete("db")
    assert family.pool.volumes()["vm1"]["parent"] is None
    family.await_room()
    family.check_every_copy()
    family.empty()


def test_clones_of_clones_are_grown_snapshotted_and_orphaned(rig):
    family, parent = filled_family(rig, 1), "db"
    for generation, name in enumerate(["child", "grandchild", "heir"]):
        family.history("base", volume=parent)
        family.clone(f"{parent}@base", name)
        family.grow(name, (3 + generation) * MIB)
        family.scatter(name), family.trim(name, generation * 64 * KIB, 16 * BLOCK)
        parent = name
    assert family.pool.volumes()["heir"]["parent"] == "grandchild@base"
    family.check()
    for name in "child@base", "db", "grandchild", "child":
        family.delete(name)
        family.await_room()
        family.check()
    family.empty()


def test_a_clone_has_the_snapshots_size_and_nothing_from_beyond_it(rig):
    family = filled_family(rig, 1, size=MIB + BLOCK)
    family.take("db@small")
    family.grow("db", 4 * MIB), family.fill()
    family.clone("db@small", "clone")
    family.expect("clone")
    family.grow("clone", 4 * MIB)
    family.check()


@long
def test_a_clone_is_untouched_by_its_parents_rollback_and_by_namesakes(rig):
    family = filled_family(rig, 1)
    family.history("one", "two")
    family.clone("db@two", "clone"), family.scatter("clone")
    family.rollback("db@one"), family.delete("db@two")
    family.scatter(), family.history("two")
    assert family.pool.volumes()["clone"]["parent"] is None
    family.await_room()
    family.check()


@long
def test_a_clone_made_while_a_copy_is_away_gets_it_later(rig):
    family = filled_family(rig)
    family.history("v1")
    away = family.copies()[0]
    away.kill()
    family.clone("db@v1", "clone"), family.scatter("clone"), family.history("one", volume="clone")
    away.start()
    family.pool.ctl("pool", "repair")
    volume = family.pool.volumes()["clone"]
    assert (volume["state"], volume["copies"], len(volume["members"])) == ("clean", 2, 3)
    family.check_every_copy()


@long
def test_a_clone_gets_and_loses_copies_on_its_own(rig):
    family = filled_family(rig)
    family.history("v1")
    family.clone("db@v1", "clone"), family.scatter("clone"), family.history("one", volume="clone")
    for copies in 3, 1:
        family.pool.ctl("volume", "set", "clone", "--copies", copies)
        assert len(family.copies("clone")) == copies
        family.await_room()
        family.check_every_copy()


@long
def test_clones_go_up_to_the_pools_limit(rig):
    family = filled_family(rig, 1)
    family.history("v1")
    for number in range(999):
        family.pool.ctl("volume", "clone", "db@v1", f"vm{number}")
    assert "1000" in family.pool.refusal("volume", "clone", "db@v1", "more").replace(",", "")
    family.detach(), family.pool.ctl("volume", "delete", "--snapshots", "db")
    server, = family.pool.servers
    server.kill(), server.start()
    for number in 0, 500, 998:
        family.pool.expect(f"vm{number}", family["db@v1"])
