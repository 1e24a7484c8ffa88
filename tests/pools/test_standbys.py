"""wait=, and who takes a volume over."""

import time

import pytest

from arrays import BLOCK, fill
from harness import MIB, error_of, wait_for
from pools import make_pool, read, write_error

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def take_over(standbys):
    """Gives the one that has, and takes it off the list."""
    winner, = wait_for(lambda: [s for s in standbys if s.is_serving], "a standby to take over")
    standbys.remove(winner)
    return winner


@pytest.mark.parametrize("servers", [3, pytest.param(2, marks=long), pytest.param(1, marks=long)])
def test_standbys_disturb_no_holder_and_take_over_one_at_a_time(rig, servers):
    pool = make_pool(rig, servers, lease=2)
    holder = pool.open_new("db", "reconnect=1")
    standbys = [pool.stand_by("db", "reconnect=1") for _ in range(3)]
    assert all(f"pid {holder.process.pid}" in standby.log for standby in standbys)
    time.sleep(2.5)  # An idle holder keeps its claim past the lease.
    data = fill(holder, MIB)
    assert [row["reconnections"] + row["dropouts"] for row in holder.status()["members"]] == [
        0] * servers
    for seed, fate in enumerate(["hang", "kill", "stop"], 1):
        assert not any(standby.is_serving or not standby.running for standby in standbys)
        getattr(holder, fate)()
        old, holder = holder, take_over(standbys)
        assert read(holder, MIB) == data
        data = fill(holder, MIB, seed)
        if fate == "hang":
            old.resume()
            assert write_error(old) and error_of(old.nbd.pread, BLOCK, 0)
    holder.wait_for_state("clean"), pool.wait_for_state("db", "clean")
    pool.expect_whole("db", data, min(servers, 2), witnesses=servers // 3)


def test_the_wait_ends_with_the_reason_or_by_a_signal(rig):
    pool = make_pool(rig)
    holder = pool.open_new("db")
    began = time.monotonic()
    assert f"pid {holder.process.pid}" in pool.refusal_to_open("db", "wait=0.5").splitlines()[-1]
    assert time.monotonic() - began >= 0.5
    standby = pool.stand_by("db")
    standby.stop()
    assert not standby.is_serving and not write_error(holder)
    assert "wait=forever" in pool.refusal_to_open("db", "wait=long")
    assert "need volume=NAME" in rig.refusal("size=1M", "wait=1")


def test_a_standby_waits_for_the_servers_to_start(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, MIB)
    export.stop()
    first, second = pool.members("db", "witness")[0], pool.members("db", "copy")[0]
    for server in pool.servers:
        server.kill()
    standby = pool.stand_by("db")
    first.start()
    standby.wait_for_log("majority")
    second.start()
    assert read(take_over([standby]), MIB) == data


@long
def test_a_standby_waits_though_the_first_server_to_start_never_knew_the_volume(rig):
    pool = make_pool(rig)
    ignorant, *others = pool.servers
    ignorant.kill(), pool.create("db")
    for server in others:
        server.kill()
    ignorant.start()
    standby = pool.stand_by("db")
    for server in others:
        server.start()
    assert not write_error(take_over([standby]))


@long
def test_a_standby_takes_no_voter_that_a_live_holder_has_lost(rig):
    pool = make_pool(rig)
    with pool.through_relays() as far:
        holder = far.open_new("db")
        standby = pool.stand_by("db")
        for relay in far.servers:
            relay.cut()
            fill(holder, MIB), time.sleep(1.5), relay.mend()
            holder.wait_for_state("clean")
        assert not standby.is_serving and holder.status()["errors"] == 0
        standby.stop(), holder.stop()


@long
def test_a_holder_outlives_a_restart_of_every_server_beside_a_standby(rig):
    pool = make_pool(rig, lease=5)
    holder = pool.open_new("db")
    data = fill(holder, MIB)
    standby = pool.stand_by("db")
    for server in pool.servers:
        server.kill()
    for server in pool.servers:
        server.start()
    assert not write_error(holder, MIB) and read(holder, MIB) == data
    assert not standby.is_serving
    standby.stop()


@long
def test_a_standby_ends_when_its_volume_is_deleted(rig):
    pool = make_pool(rig)
    pool.create("db", on=pool.servers[:1])
    pool.servers[0].kill()
    standby = pool.stand_by("db")
    pool.ctl("volume", "delete", "--force", "db")
    pool.servers[0].start()
    assert standby.process.wait(60) == 1 and "no volume db" in standby.log
