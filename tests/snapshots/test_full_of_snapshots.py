"""Pools that snapshots have filled, by --capacity or by their filesystem."""

import pytest

from arrays import BLOCK
from family import filled_family
from harness import KIB, MIB, wait_for
from pools import Pool, pool_server, room_taken, small_server, write_error

pytestmark = pytest.mark.concurrent
long = pytest.mark.long
LIMITS = [("capacity", 1), ("filesystem", 1), pytest.param("capacity", 3, marks=long),
          pytest.param("filesystem", 3, marks=long)]


def small_family(rig, limit, servers):
    pool = Pool(rig, [small_server(rig, limit) for _ in range(servers)])
    return filled_family(rig, servers, "cache-size=0", pool=pool, size=6 * MIB,
                         on=pool.servers[:2])


def overwrite_until_full(family):
    """Returns the offset of the block that was refused, which may hold the old bytes or the new."""
    offset = 0
    for step in 256 * KIB, BLOCK:
        while not (error := write_error(family.attach(), offset,
                                        data := family.rng.randbytes(step))):
            family.note_change("db", offset, data)
            offset += step
            assert offset < len(family["db"]), "it never filled up"
        assert error == "ENOSPC"
        found = family.attach().nbd.pread(step, offset)
        for at in range(0, step, BLOCK):
            if found[at:at + BLOCK] == data[at:at + BLOCK]:
                family.note_change("db", offset + at, data[at:at + BLOCK])
    return offset


@pytest.mark.parametrize("limit, servers", LIMITS)
def test_a_full_pool_drops_no_snapshot_and_can_delete_one(rig, limit, servers):
    family = small_family(rig, limit, servers)
    family.take("db@a"), family.fill("db", 0, 5 * MIB), family.take("db@b")
    offset = overwrite_until_full(family)
    assert all(room_taken(server) <= 16 * MIB for server in family.pool.servers)
    family.check()
    family.exports.pop("db").kill()
    for server in family.pool.servers:
        server.kill(), server.start()
    family.check()
    family.delete("db@a")
    export = family.attach()
    wait_for(lambda: not write_error(export, offset, b"w" * MIB), "writes to resume")
    family.note_change("db", offset, b"w" * MIB)
    family.pool.ctl("pool", "repair")
    family.await_room()
    family.check_every_copy()


@pytest.mark.parametrize("limit", ["capacity", pytest.param("filesystem", marks=long)])
def test_in_a_full_pool_a_take_or_a_clone_works_or_says_why_and_a_rollback_works(rig, limit):
    family = small_family(rig, limit, 1)
    family.take("db@a"), family.fill("db", 0, 5 * MIB), family.take("db@b")
    overwrite_until_full(family)
    for words in ("clone", "db@a", "clone"), ("snapshot", "db@c"):
        result = family.pool.ctl("volume", *words, check=False)
        if result.returncode:
            assert "full" in result.stderr
        else:
            family.note(*words)
    family.check()
    family.rollback("db@a")
    family.check()
    family.empty()


@long
@pytest.mark.parametrize("limit", ["capacity", "filesystem"])
def test_a_merge_in_a_full_pool_loses_nothing(rig, limit):
    """The deleted snapshot's blocks are all still needed, so there is no room to work in."""
    family = small_family(rig, limit, 1)
    family.take("db@a"), family.grow("db", 11 * MIB), family.fill("db", 6 * MIB)
    family.take("db@b")
    overwrite_until_full(family)
    family.delete("db@a")
    family.check()
    family.delete("db@b")
    family.await_room()
    family.check_every_copy()


@long
def test_a_server_with_no_room_for_the_snapshots_replaces_none(rig):
    family = filled_family(rig, 1, size=6 * MIB)
    family.take("db@a"), family.fill(), family.detach()
    small = pool_server(rig, "--capacity", "10M")
    assert "full" in family.pool.refusal("pool", "replace", family.copies()[0].address,
                                         small.address)
    small.kill()
    family.check()


def test_a_witness_with_no_room_for_the_list_of_snapshots_stays_in_service(rig):
    witness = small_server(rig, "filesystem")
    pool = Pool(rig, [pool_server(rig), pool_server(rig), witness])
    export = pool.open_new("db", on=pool.servers[:2], copies=2)
    filler, offset = pool.open_new("filler", on=[witness], copies=1), 0
    for step in 256 * KIB, BLOCK:
        while not write_error(filler, offset, b"f" * step):
            offset += step
    pool.ctl("volume", "snapshot", "db@a")
    wait_for(lambda: any(member["full"] for member in export.status()["members"]))
    assert [member["state"] for member in export.status()["members"]] == ["active"] * 3
