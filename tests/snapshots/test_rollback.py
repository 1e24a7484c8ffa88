"""volume rollback."""

import pytest

from family import filled_family
from harness import KIB, MIB
from pools import Pool, make_pool
from proxy import Proxy

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def test_rollback_is_refused_while_attached_and_keeps_later_snapshots(rig):
    family = filled_family(rig)
    family.history("mon", "tue")
    holder = f"pid {family.attach().process.pid} "
    assert holder in family.pool.refusal("volume", "rollback", "db@mon")
    family.expect("db")
    family.rollback("db@mon")
    family.expect("db")
    family.scatter(), family.history("wed")
    snapshots = family.pool.snapshots("db")
    assert [each["parent"] for each in snapshots.values()] == [None, "mon", "mon"]
    family.rollback("db@tue")
    assert family.pool.volumes()["db"]["base"] == "tue"
    family.check_every_copy()


def test_rollback_restores_the_size_in_both_directions(rig):
    family = filled_family(rig, size=MIB)
    family.take("db@small")
    family.grow("db", 4 * MIB), family.fill(), family.take("db@large")
    for name, size in ("db@small", MIB), ("db@large", 4 * MIB), ("db@small", MIB):
        family.rollback(name)
        assert family.pool.volumes()["db"]["size"] == size
        family.expect("db")
    family.grow("db", 3 * MIB)
    family.check_every_copy()


def test_rollback_moves_no_data_and_frees_what_it_discards(rig):
    with Proxy(make_pool(rig, 1).servers[0]) as proxy:
        family = filled_family(rig, pool=Pool(rig, [proxy]), size=4 * MIB)
        family.take("db@one")
        for _ in range(2):
            family.fill(), family.detach()
            before = sum(map(len, proxy.traffic.values()))
            family.rollback("db@one")
            assert sum(map(len, proxy.traffic.values())) - before < 512 * KIB
            family.await_room()
            family.check()


@pytest.mark.parametrize("servers", [3, pytest.param(2, marks=long), pytest.param(1, marks=long)])
def test_rollback_after_a_crash_brings_back_no_write(rig, servers):
    family = filled_family(rig, servers)
    family.history("one")
    family.write("db", 0, MIB)
    family.exports.pop("db").kill()
    family.rollback("db@one")
    family.check_every_copy()


@long
def test_the_snapshot_that_branches_share_can_be_deleted(rig):
    family = filled_family(rig, 1)
    family.history("root", "left")
    family.rollback("db@root")
    family.fill("db", 0, MIB), family.history("right")
    for name in "db@root", "db@left", "db@right":
        family.delete(name)
        family.await_room()
        family.check()
