"""A volume with three voters works with any two of them, and never with one."""

import threading
import time

import pytest

from arrays import BLOCK, fill, take_snapshot
from harness import MIB, error_of, wait_for
from pools import Pool, make_pool, pool_server, read, reinstall, write_error
from proxy import Silencer
from wire import READ, SPACE, WRITE, request

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def voters(pool, name="db"):
    """The copies, and then any witness."""
    return pool.members(name, "copy") + pool.members(name, "witness")


@pytest.mark.parametrize("copies, victim", [
    (2, 0), pytest.param(2, 1, marks=long), (2, 2), pytest.param(3, 0, marks=long),
    pytest.param(3, 2, marks=long)])
def test_the_writer_and_any_server_die_together(rig, copies, victim):
    pool = make_pool(rig)
    export = pool.open_new("db", copies=copies)
    server = voters(pool)[victim]
    data = fill(export, 4 * MIB)
    export.nbd.pwrite(b"unflushed" * BLOCK, 8 * MIB)
    export.kill(), server.kill()
    successor = pool.open("db", "wait=20")
    assert read(successor, 4 * MIB) == data
    fill(successor, MIB, 1)
    server.start()
    successor.wait_for_state("clean")
    pool.wait_for_state("db", "clean")
    pool.expect_whole("db", read(successor, 9 * MIB), copies, witnesses=3 - copies)


@long
def test_each_server_in_turn_dies_with_the_writer(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    for seed, server in enumerate(pool.servers * 2):
        data = fill(export, MIB, seed)
        export.kill(), server.kill()
        export = pool.open("db", "wait=20")
        assert read(export, MIB) == data
        server.start(), export.wait_for_state("clean")


@pytest.mark.parametrize("copies, survivor", [
    (2, 0), pytest.param(2, 2, marks=long), pytest.param(3, 1, marks=long)])
def test_one_voter_does_not_start_even_with_the_flag(rig, copies, survivor):
    pool = make_pool(rig)
    pool.create("db", copies=copies)
    absent = voters(pool)
    absent.pop(survivor)
    for server in absent:
        server.kill()
    for flags in [], ["degraded=true"]:
        advice = pool.refusal_to_open("db", *flags)
        assert "no majority" in advice and all(server.address in advice for server in absent)


@pytest.mark.parametrize("mode", ["writethrough", pytest.param("writeback", marks=long)])
def test_a_minority_neither_writes_nor_reads_nor_diverges(rig, mode):
    pool = make_pool(rig)
    with pool.through_relays() as far:
        old = far.open_new("db", "timeout=1", "reconnect=1", "cache-size=16M", f"cache-mode={mode}")
        data = fill(old, MIB)
        assert read(old, MIB) == data
        _, *cut_off = voters(far)
        for relay in cut_off:
            relay.cut()
        assert write_error(old, 8 * MIB)
        new = pool.open("db", "wait=20")
        assert read(new, MIB) == data
        data = fill(new, MIB, 1)
        assert error_of(old.nbd.pread, BLOCK, 0)
        for relay in cut_off:
            relay.mend()
        assert write_error(old) and error_of(old.nbd.pread, BLOCK, 0)
        old.kill()
    new.wait_for_state("clean"), pool.wait_for_state("db", "clean")
    pool.expect_whole("db", data + read(new, 9 * MIB)[MIB:], copies=2, witnesses=1)


@long
def test_a_cached_read_needs_a_majority_though_nobody_has_taken_over(rig):
    pool = make_pool(rig)
    export = pool.open_new("db", "reconnect=1", "cache-size=16M")
    data = fill(export, MIB)
    assert read(export, MIB) == data
    for server in voters(pool)[1:]:
        server.kill()
    time.sleep(1.1)  # The period of trust.
    assert error_of(export.nbd.pread, BLOCK, 0)
    assert export.status()["state"] == "failed"


@pytest.mark.parametrize("returning", [pytest.param(0, marks=long), 1], ids=["copy", "witness"])
def test_a_write_waits_in_a_minority_and_goes_on_when_the_majority_returns(rig, returning):
    pool = make_pool(rig)
    export = pool.open_new("db", "reconnect=forever")
    data = fill(export, MIB)
    _, *absent = voters(pool)
    for server in absent:
        server.kill()
    errors = []
    writer = threading.Thread(target=lambda: errors.append(write_error(export, MIB)))
    writer.start(), writer.join(1.5)
    was_waiting = writer.is_alive()
    absent.pop(returning).start(), writer.join()
    assert was_waiting and errors == [None]
    absent[0].start(), export.wait_for_state("clean"), pool.wait_for_state("db", "clean")
    pool.expect_whole("db", data + b"w" * BLOCK, copies=2, witnesses=1)


def test_a_stale_copy_and_the_witness_wait_for_the_server_that_has_the_data(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    fill(export, MIB)
    stale, current = pool.members("db", "copy")
    stale.kill()
    data = fill(export, MIB, 1)
    export.kill(), current.kill(), stale.start()
    for flags in ["wait=1.5"], ["degraded=true"]:
        assert current.address in pool.refusal_to_open("db", *flags).splitlines()[-1]
    assert pool.volumes()["db"]["state"] == "failed"
    standby = pool.stand_by("db")
    current.start()
    wait_for(lambda: standby.is_serving, "the standby to take over")
    assert read(standby, MIB) == data


@pytest.mark.parametrize("fate", ["hang", pytest.param("kill", marks=long)])
def test_no_request_waits_for_the_witness(rig, fate):
    """One that waited would sit out a timeout that is longer than the test's own."""
    pool = make_pool(rig)
    export = pool.open_new("db", "timeout=3600", "reconnect=forever", "cache-size=0")
    witness = voters(pool)[2]
    getattr(witness, fate)()
    until = time.monotonic() + 2.5  # Over the lease, and a refresh of the labels.
    while time.monotonic() < until:
        data = fill(export, MIB, until - time.monotonic())
        assert read(export, MIB) == data
    witness.resume() if fate == "hang" else witness.start()
    export.wait_for_state("clean")


@long
def test_a_copy_that_hangs_is_left_behind_and_returns_by_a_small_resync(rig):
    pool = make_pool(rig)
    export = pool.open_new("db", "timeout=1", "cache-size=0", size="1G")
    data = fill(export, 32 * MIB)
    export.stop(), export.start()
    slow = voters(pool)[0]
    slow.hang()
    assert not write_error(export, 32 * MIB) and read(export, MIB) == data[:MIB]
    slow.resume(), export.wait_for_state("clean")
    assert export.status()["resync"]["copied_bytes"] < 8 * MIB
    pool.wait_for_state("db", "clean")
    pool.expect_whole("db", data + b"w" * BLOCK, copies=2, witnesses=1)


@pytest.mark.parametrize("amnesia", ["blank", pytest.param("restored", marks=long)])
def test_a_witness_that_has_forgotten_does_not_vouch_for_a_stale_copy(rig, amnesia):
    pool = make_pool(rig)
    export = pool.open_new("db")
    fill(export, MIB), export.stop()
    stale, current, witness = voters(pool)
    restore = take_snapshot(rig, witness)
    fill(export.start(), MIB), export.stop()  # The stale copy sees the witness move on.
    export.start(), stale.kill()
    data = fill(export, MIB, 1)
    export.kill(), current.kill(), stale.start()
    reinstall(witness) if amnesia == "blank" else restore()
    assert "no majority" in pool.refusal_to_open("db")
    assert "no majority" in pool.refusal("pool", "repair")
    current.start()
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)


@pytest.mark.parametrize("attached", [True, False])
def test_a_witness_that_is_restored_to_when_it_was_a_copy_becomes_a_witness_again(rig, attached):
    pool = make_pool(rig)
    export = pool.open_new("db", copies=3)
    data = fill(export, MIB)
    export.stop()
    restorers = {server: take_snapshot(rig, server) for server in pool.servers}
    for copies in 1, 2:
        pool.ctl("volume", "set", "db", "--copies", copies)
    witness, = pool.members("db", "witness")
    restorers[witness]()
    export = export.start() if attached else None
    pool.ctl("pool", "repair")
    if export:
        export.stop()
    pool.expect_whole("db", data, copies=2, witnesses=1)


@long
def test_a_restored_copy_is_brought_up_to_date_and_never_read(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    fill(export, MIB), export.stop()
    restored, current, _ = voters(pool)
    restore = take_snapshot(rig, restored)
    data = fill(export.start(), MIB, 1)
    export.stop(), restore(), current.kill()
    assert current.address in pool.refusal_to_open("db")
    current.start()
    pool.expect("db", data)
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)


def test_two_voters_follow_the_rules_of_a_mirror(rig):
    pool = make_pool(rig, 2)
    export = pool.open_new("db")
    a, b = pool.servers
    data = fill(export, MIB)
    export.kill(), a.kill()
    assert "degraded=true" in pool.refusal_to_open("db")
    a.start(), export.start().wait_for_state("clean"), b.kill()
    assert read(export, MIB) == data
    data = fill(export, MIB, 1)
    export.kill()
    pool.expect("db", data)


@long
def test_the_majority_moves_with_a_replaced_voter(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    fill(export, MIB)
    first = voters(pool)
    for old in first[0], first[2]:
        old.kill()
        pool.servers.append(pool_server(rig))
        pool.ctl("pool", "replace", old.address, pool.servers[-1].address)
    data = fill(export, MIB, 1)
    export.kill(), first[1].kill(), first[0].start(), first[2].start()
    pool.expect("db", data, "wait=20")


def test_no_read_waits_for_a_copy_that_hangs(rig):
    """Its timeout is so long that it is not dropped within the test's own."""
    pool = make_pool(rig, lease=10)
    export = pool.open_new("db", "timeout=3600", "cache-size=0")
    data = fill(export, MIB)
    for seed, hung in enumerate(pool.members("db", "copy"), 1):
        hung.hang()
        assert read(export, MIB) == data
        hung.resume()
        data = fill(export, MIB, seed)
    assert not any(row["dropouts"] for row in export.status()["members"])
    pool.expect_whole("db", data, copies=2, witnesses=1)


@long
def test_a_copy_that_is_slow_for_a_moment_stays_in_service(rig):
    pool = make_pool(rig, lease=10)
    export = pool.open_new("db", "cache-size=0")
    slow = voters(pool)[0]

    def dropouts():
        export.wait_for_state("clean")
        return sum(row["dropouts"] for row in export.status()["members"])

    def pause_briefly():
        """Returns False if a busy host has made more of it than a moment."""
        before, began = dropouts(), time.monotonic()
        slow.hang()
        waker = threading.Timer(0.2, slow.resume)
        waker.start()
        assert not write_error(export)
        was_brief = time.monotonic() - began < 0.5
        waker.join()
        assert not was_brief or dropouts() == before
        return was_brief
    for _ in range(5):
        wait_for(pause_briefly, "a write that the pause holds up for only a moment")


def opening_of(command):
    return request(command)[:6]


@pytest.mark.parametrize("command", [pytest.param(READ, marks=long), WRITE])
def test_a_start_notices_a_voter_that_falls_silent_in_mid_request(rig, command):
    """Without a heartbeat it would take the silence for a slow disk, and wait twelve timeouts."""
    pool = make_pool(rig, lease=5)
    pool.create("db")
    victim, *others = voters(pool)
    with Silencer(victim) as silencer:
        silencer.trigger = opening_of(command)
        export = Pool(rig, [silencer, *others]).open("db", "timeout=1")
        assert silencer.unheard[1].startswith(opening_of(SPACE))
        assert not write_error(export)
        export.kill()


@long
def test_copies_that_have_lost_unflushed_writes_keep_their_votes(rig):
    """Only a flush reports the loss, and only a majority may flush."""
    pool = make_pool(rig)
    export = pool.open_new("db", "retain-size=0", "cache-size=0", "reconnect=forever")
    data = fill(export, MIB)
    export.nbd.pwrite(b"unflushed" * BLOCK, 8 * MIB)
    for server in pool.servers:
        server.hang()
    for server in pool.servers:
        server.kill()
    for server in pool.servers:
        server.start()
    assert error_of(export.nbd.flush)
    wait_for(lambda: not write_error(export, MIB), "a write after the loss was reported")
    assert read(export, MIB) == data
