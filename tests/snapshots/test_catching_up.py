"""Servers that were away, wiped or replaced get their snapshots, and no more than they lack."""

import pytest

from arrays import BLOCK, take_snapshot
from family import filled_family
from harness import KIB, MIB, wait_for
from pools import Pool, make_pool, pool_server, reinstall, room_taken
from proxy import UP, Proxy

pytestmark = pytest.mark.concurrent
long = pytest.mark.long
RECORDS = 384 * KIB  # What labels, bitmaps, manifests and sums may add to the traffic.


@pytest.fixture
def family(rig):
    """Its first server has a copy, behind a proxy."""
    first, *others = make_pool(rig).servers
    with Proxy(first) as proxy:
        family = filled_family(rig, pool=Pool(rig, [proxy, *others]), size=8 * MIB,
                               on=[proxy, others[0]])
        yield family
        family.detach()


def leave(family):
    family.pool.servers[0].server.kill()


def bytes_to_catch_up(family):
    proxy = family.pool.servers[0]
    before = len(proxy.traffic[UP])
    proxy.server.start()
    if family.exports:
        for export in family.exports.values():
            export.wait_for_state("clean")
    else:
        family.pool.ctl("pool", "repair")
    sent = len(proxy.traffic[UP]) - before
    print(f"{sent // KIB} KiB were sent")
    family.await_room()
    family.check_every_copy()
    return sent


@pytest.mark.parametrize("attached", [True, pytest.param(False, marks=long)])
@pytest.mark.sanitized
def test_missed_takes_and_deletes_cost_only_the_changes(family, attached):
    family.take("db@old")
    leave(family)
    family.scatter(), family.history("mon", "tue", "wed")
    family.delete("db@old"), family.delete("db@tue")
    if not attached:
        family.detach()
    assert bytes_to_catch_up(family) < 4 * 40 * BLOCK + RECORDS


@long
def test_a_missed_first_snapshot_is_made_from_what_the_copy_has(family):
    leave(family)
    family.scatter(), family.history("mon")
    assert bytes_to_catch_up(family) < 2 * 40 * BLOCK + RECORDS


def test_a_missed_rollback_costs_no_data(family):
    family.take("db@old"), family.fill()
    leave(family)
    family.rollback("db@old")
    assert bytes_to_catch_up(family) < RECORDS


@long
def test_a_missed_delete_costs_no_data(family):
    family.take("db@old"), family.fill(), family.history("new"), family.detach()
    leave(family)
    family.delete("db@old")
    assert bytes_to_catch_up(family) < RECORDS


@long
def test_a_missed_rollback_to_a_missed_snapshot_and_its_deletion(family):
    family.history("old")
    leave(family)
    family.history("mon", "tue"), family.rollback("db@mon")
    family.scatter(), family.history("wed"), family.delete("db@mon")
    assert bytes_to_catch_up(family) < 5 * 40 * BLOCK + RECORDS


@long
def test_a_missed_rollback_to_another_size(family):
    family.take("db@small"), family.grow("db", 12 * MIB), family.fill("db", 7 * MIB)
    family.take("db@large")
    leave(family)
    family.rollback("db@small"), family.scatter()
    assert bytes_to_catch_up(family) < 40 * BLOCK + RECORDS
    leave(family)
    family.rollback("db@large"), family.scatter()
    assert bytes_to_catch_up(family) < 40 * BLOCK + RECORDS


@long
def test_a_name_that_was_used_again_meanwhile_has_its_new_bytes(family):
    family.history("nightly")
    leave(family)
    family.delete("db@nightly"), family.history("nightly")
    assert bytes_to_catch_up(family) < 2 * 40 * BLOCK + RECORDS


@long
def test_a_volume_that_was_deleted_meanwhile_leaves_only_what_its_clone_needs(family):
    family.take("db@v1"), family.clone("db@v1", "clone"), family.fill(), family.take("db@v2")
    leave(family)
    family.delete("db")
    assert bytes_to_catch_up(family) < RECORDS


def family_with_clones(rig):
    family = filled_family(rig, size=4 * MIB)
    family.history("v1", "v2")
    for name in "vm1", "vm2":
        family.clone("db@v1", name), family.scatter(name)
    family.history("own", volume="vm2")
    family.detach("vm2")
    return family


@pytest.mark.parametrize("parent, fate", [
    ("deleted", "alive"), *(pytest.param(*case, marks=long) for case in [
        ("kept", "dead"), ("kept", "alive"), ("deleted", "dead")])])
def test_clones_still_share_their_blocks_after_a_replace(rig, parent, fate):
    family = family_with_clones(rig)
    old, new = family.copies()[0], pool_server(rig)
    if parent == "deleted":
        family.delete("db")
    if fate == "dead":
        old.kill()
    family.pool.ctl("pool", "replace", old.address, new.address)
    if fate == "alive":
        wait_for(lambda: room_taken(old) < MIB, "the old server to be emptied")
        old.kill()
    family.pool.servers[family.pool.servers.index(old)] = new
    assert 4 * MIB < room_taken(new) < 7 * MIB
    family.await_room()
    family.check_every_copy()


@long
@pytest.mark.parametrize("loss", ["wiped", "restored"])
def test_a_server_that_has_forgotten_gets_the_family_back(rig, loss):
    family = family_with_clones(rig)
    family.detach()
    server = family.copies()[0]
    restore = take_snapshot(rig, server)
    family.history("v3"), family.delete("db@v2")
    family.attach("vm1"), family.attach("vm2")
    reinstall(server) if loss == "wiped" else restore()
    family.pool.ctl("pool", "repair")
    family.await_room()
    family.check_every_copy()


@long
@pytest.mark.parametrize("event", ["commands", "holder dies", "server dies"])
def test_a_catch_up_that_is_disturbed_still_ends_right(rig, event):
    family = filled_family(rig, 3, "resync-rate=4M", size=4 * MIB)
    away = family.copies()[0]
    away.kill()
    for name in "abc":
        family.fill(), family.take(f"db@{name}")
    before = room_taken(away.start())
    wait_for(lambda: room_taken(away) > before + MIB, "the catch-up to begin")
    if event == "commands":
        family.delete("db@a"), family.scatter(), family.history("d"), family.delete("db@c")
    elif event == "holder dies":
        family.exports.pop("db").kill()
    else:
        away.kill(), away.start()
    family.pool.ctl("pool", "repair")
    family.await_room()
    family.check_every_copy()
