"""volume=NAME@SNAP: read-only exports of snapshots."""

import socket
import time

import pytest

from arrays import BLOCK, unreadable_blocks
from family import Family, filled_family
from harness import MIB, error_of, extents, wait_for
from pools import Pool, make_pool, read

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def test_many_readers_disturb_no_writer(rig):
    family = filled_family(rig)
    family.history("one")
    readers = [family.pool.open("db@one") for _ in range(4)]
    family.history("two")
    for reader in readers:
        assert reader.nbd.is_read_only() and read(reader, 2 * MIB) == family["db@one"]
        assert reader.nbd.pread(5000, 4001) == family["db@one"][4001:9001]
    readers[0].nbd.set_strict_mode(0)
    assert error_of(readers[0].nbd.pwrite, bytes(BLOCK), 0) == "EPERM"
    readers[1].kill(), readers[2].stop()
    family.scatter()
    status = family.attach().status()
    assert (status["state"], status["errors"]) == ("clean", 0)
    assert not any(member["reconnections"] for member in status["members"])
    family.check()


def test_a_reader_is_no_holder(rig):
    family = filled_family(rig, 1)
    family.history("one"), family.detach()
    reader = family.pool.open("db@one", "cache-size=0")
    assert family.pool.volumes()["db"]["holder"] is None
    family.rollback("db@one")
    family.fill()
    assert read(reader, 2 * MIB) == family["db@one"]


def test_extents_come_through_the_whole_chain(rig):
    family = Family(make_pool(rig, 1))
    family.create(size=8 * MIB)
    family.fill("db", MIB, 3 * MIB), family.take("db@one")
    family.trim("db", 2 * MIB, MIB), family.fill("db", 6 * MIB, MIB), family.take("db@two")
    assert extents(family.pool.open("db@one").nbd) == [
        (MIB, "hole"), (3 * MIB, "data"), (4 * MIB, "hole")]
    both = [(MIB, "hole"), (MIB, "data")] * 2 + [(2 * MIB, "hole"), (MIB, "data"), (MIB, "hole")]
    assert extents(family.pool.open("db@two").nbd) == extents(family.attach().nbd) == both


def test_one_copy_is_enough_and_a_witness_is_not(rig):
    family = filled_family(rig)
    family.history("one"), family.detach()
    (copy, _), (witness,) = family.copies(), family.pool.members("db", "witness")
    with family.with_only(copy):
        assert "majority" in family.pool.refusal_to_open("db")
        family.expect("db@one")
        Pool(rig, [copy]).expect("db@one", family["db@one"])
    with family.with_only(witness):
        assert "none of its copies" in family.pool.refusal_to_open("db@one")


def test_a_stale_copy_serves_only_the_snapshots_that_it_has(rig):
    family = filled_family(rig)
    family.history("old")
    stale = family.copies()[0]
    stale.kill()
    family.history("new"), family.detach()
    stale.start()
    for _ in range(2):
        family.expect("db@new")
    with family.with_only(stale):
        family.expect("db@old")
        assert "new" in family.pool.refusal_to_open("db@new")


def test_a_witness_keeps_a_stale_copy_from_serving_a_deleted_namesake(rig):
    family = filled_family(rig)
    family.history("old", "latest"), family.detach()
    stale, current = family.copies()
    stale.kill()
    family.pool.ctl("volume", "delete", "db@latest")
    family.pool.ctl("volume", "snapshot", "db@latest")
    current.kill(), stale.start()
    family.expect("db@old")
    assert "no copy that has the snapshot" in family.pool.refusal_to_open("db@latest")
    assert "db@latest" in family.pool.refusal("volume", "clone", "db@latest", "test")


@pytest.mark.parametrize("fault", ["kill", pytest.param("hang", marks=long)])
def test_a_reader_goes_on_as_each_copy_fails_and_returns(rig, fault):
    family = filled_family(rig)
    family.history("one"), family.detach()
    reader = family.pool.open("db@one", "cache-size=0", "timeout=1")
    for server in family.copies():
        getattr(server, fault)()
        assert read(reader, 2 * MIB) == family["db@one"]
        server.start() if fault == "kill" else server.resume()


@long
def test_a_reader_with_no_copy_left_gets_errors_and_then_recovers(rig):
    family = filled_family(rig, 1)
    family.history("one"), family.detach()
    reader, (server,) = family.pool.open("db@one", "cache-size=0", "reconnect=1"), family.copies()
    server.kill()
    assert error_of(reader.nbd.pread, BLOCK, 0) == "EIO"
    server.start()
    wait_for(lambda: not error_of(reader.nbd.pread, BLOCK, 0), "reads to resume")
    assert read(reader, 2 * MIB) == family["db@one"]


@pytest.mark.parametrize("attached", [True, False])
def test_readers_block_a_delete_and_are_named(rig, attached):
    family = filled_family(rig)
    family.history("one", "two")
    if not attached:
        family.detach()
    pool = family.pool
    first, second, other = (pool.open(name) for name in ("db@one", "db@one", "db@two"))
    message = pool.refusal("volume", "delete", "db@one")
    assert [f"pid {reader.process.pid} on {socket.gethostname()}" in message
            for reader in (first, second, other)] == [True, True, False], message
    first.stop()
    message = pool.refusal("volume", "delete", "db@one")
    assert f"pid {first.process.pid} " not in message and f"pid {second.process.pid} " in message
    assert read(second, 2 * MIB) == family["db@one"]
    second.kill()
    family.delete("db@one")
    assert "no snapshot" in pool.refusal_to_open("db@one")
    family.detach()
    assert f"pid {other.process.pid} " in pool.refusal("volume", "delete", "--snapshots", "db")
    assert read(other, 2 * MIB) == family["db@two"]
    family.check()


@long
def test_an_idle_reader_still_blocks_a_delete_after_its_servers_restart(rig):
    family = filled_family(rig, 1)
    family.history("one", "two"), family.detach()
    reader, (server,) = family.pool.open("db@one", "cache-size=0"), family.copies()
    server.kill(), server.start()
    time.sleep(3)  # Three leases, in which only the reader's heartbeats keep its pin.
    assert f"pid {reader.process.pid} " in family.pool.refusal("volume", "delete", "db@one")
    assert read(reader, 2 * MIB) == family["db@one"]


@long
def test_a_hung_reader_is_given_up_and_never_reads_a_namesake(rig):
    family = filled_family(rig, 1)
    family.history("one")
    reader = family.pool.open("db@one", "cache-size=0", "reconnect=1")
    reader.hang()
    wait_for(lambda: not family.pool.ctl("volume", "delete", "db@one", check=False).returncode,
             "the reader to be given up")
    old = family["db@one"]
    family.note("delete", "db@one")
    family.fill(), family.take("db@one")
    reader.resume()
    unreadable_blocks(reader.nbd, old[:2 * BLOCK])
    reader.stop()
    family.await_room()
