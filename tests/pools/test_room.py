"""Pools that fill up, by --capacity or by their filesystem."""

import random

import pytest

from arrays import BLOCK, fill
from harness import MIB, wait_for
from pools import Pool, make_pool, pool_server, read, room_taken, small_server, write_error

pytestmark = pytest.mark.concurrent
long = pytest.mark.long
NOISE = random.Random(7).randbytes(MIB)


def write_until_full(export):
    """Returns what was acknowledged and flushed. Small writes take the last of the room."""
    written = 0
    for step in MIB, BLOCK:
        while not (error := write_error(export, written, NOISE[written % MIB:][:step])):
            written += step
            assert written < 24 * MIB, "it never filled up"
        assert error == "ENOSPC"
    return (NOISE * 24)[:written]


@pytest.mark.parametrize("limit, servers", [
    ("capacity", 1), ("filesystem", 1), pytest.param("capacity", 3, marks=long),
    pytest.param("filesystem", 3, marks=long), pytest.param("capacity", 2, marks=long),
    pytest.param("filesystem", 2, marks=long)])
def test_a_full_pool_loses_nothing_and_can_be_emptied(rig, limit, servers):
    pool = Pool(rig, [small_server(rig, limit) for _ in range(servers)])
    kept, greedy = (pool.open_new(name, "cache-size=0", size="1G", on=pool.servers[:2])
                    for name in ("kept", "greedy"))
    data = fill(kept, 2 * MIB)
    taken = write_until_full(greedy)
    assert len(taken) > 10 * MIB and all(room_taken(s) <= 16 * MIB for s in pool.servers)
    assert read(kept, len(data)) == data and read(greedy, len(taken)) == taken
    assert pool.status()["exit"] == 1 and pool.status()["servers"][0]["state"] == "full"
    assert "is full" in pool.refusal("volume", "create", "more", "--size=1M", "--copies", servers)

    kept.kill(), greedy.kill()
    for server in pool.servers:
        server.kill(), server.start()
    pool.expect("greedy", taken)
    assert read(kept.start(), len(data)) == data
    assert write_error(kept, 2 * MIB, NOISE) == "ENOSPC"
    pool.ctl("volume", "delete", "greedy")
    wait_for(lambda: not write_error(kept, 2 * MIB, NOISE * 4), "writes to resume")
    pool.ctl("pool", "repair")
    pool.expect_whole("kept", data + NOISE * 4, min(servers, 2), witnesses=servers // 3)


@pytest.mark.parametrize("limit", ["capacity", pytest.param("filesystem", marks=long)])
def test_a_full_volume_can_be_overwritten_and_trimmed(rig, limit):
    pool = Pool(rig, [small_server(rig, limit)])
    export = pool.open_new("db", "cache-size=0", size="1G")
    taken = write_until_full(export)
    assert not write_error(export, 0, NOISE[::-1])
    export.nbd.trim(4 * MIB, MIB)
    wait_for(lambda: not write_error(export, 100 * MIB, NOISE), "writes to resume")
    assert read(export, len(taken)) == NOISE[::-1] + bytes(4 * MIB) + taken[5 * MIB:]


@pytest.mark.parametrize("limit, witnesses", [
    ("capacity", 1), pytest.param("capacity", 0, marks=long),
    pytest.param("filesystem", 1, marks=long), pytest.param("filesystem", 0, marks=long)])
def test_one_full_server_of_two_costs_a_copy(rig, limit, witnesses):
    small, large = small_server(rig, limit), pool_server(rig)
    pool = Pool(rig, [small, large, *make_pool(rig, witnesses, "--witness").servers])
    other = pool.open_new("other", on=[small])
    fill(other, 10 * MIB), other.stop()
    export = pool.open_new("db")
    data = fill(export, 10 * MIB)
    assert pool.volumes()["db"]["state"] == "degraded"
    assert pool.member_states("db")[small.address] == "full"
    export.stop()
    pool.expect("db", data)
    assert "full" in pool.refusal("pool", "repair")
    pool.ctl("volume", "delete", "other")
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=witnesses)


@long
def test_a_larger_capacity_lets_writes_resume(rig):
    pool = make_pool(rig, 1, "--capacity", "16M")
    server, = pool.servers
    export = pool.open_new("db")
    taken = write_until_full(export)
    server.stop()
    server.arguments[-1] = "64M"
    server.start()
    wait_for(lambda: not write_error(export, 24 * MIB, NOISE * 4), "writes to resume")
    assert read(export, len(taken)) == taken


@long
def test_replace_onto_a_server_that_is_too_small_keeps_the_old_copy(rig):
    pool = make_pool(rig, 1)
    export = pool.open_new("db")
    data = fill(export, 16 * MIB)
    export.stop()
    small = pool_server(rig, "--capacity", "8M")
    assert "full" in pool.refusal("pool", "replace", pool.servers[0].address, small.address)
    pool.expect("db", data)
    large = pool_server(rig)
    pool.ctl("pool", "replace", pool.servers[0].address, large.address)
    Pool(rig, [*pool.servers, small, large]).expect_whole("db", data, copies=1, witnesses=0)


@long
def test_a_write_back_cache_reports_a_full_pool_at_the_flush_and_trim_still_works(rig):
    pool = make_pool(rig, 1, "--capacity", "16M")
    export = pool.open_new("db", "cache-mode=writeback")
    taken = write_until_full(export)
    export.nbd.trim(8 * MIB, 0)
    wait_for(lambda: not write_error(export, 24 * MIB, NOISE), "writes to resume")
    export.stop()
    pool.expect("db", bytes(8 * MIB) + taken[8 * MIB:])
