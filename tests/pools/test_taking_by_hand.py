"""volume release and volume recover."""

import pytest

from arrays import BLOCK, fill
from harness import MIB, error_of, wait_for
from pools import Pool, make_pool, pool_server, read, write_error

pytestmark = pytest.mark.concurrent
long = pytest.mark.long
UNFLUSHED = b"u" * BLOCK


def test_release_refuses_an_export_in_use_and_flushes_an_idle_one(rig):
    pool = make_pool(rig)
    holder = pool.open_new("db", "cache-mode=writeback")
    standby = pool.stand_by("db")
    holder.nbd.pwrite(UNFLUSHED, 0)
    advice = pool.refusal("volume", "release", "db")
    assert "in use" in advice and "--force" in advice and f"pid {holder.process.pid}" in advice
    assert not error_of(holder.nbd.pwrite, UNFLUSHED, BLOCK)
    holder.connections.pop().shutdown()
    assert "has let go" in pool.ctl("volume", "release", "db").stdout
    assert holder.process.wait(60) == 0
    wait_for(lambda: standby.is_serving, "the standby to take over")
    assert read(standby, 2 * BLOCK) == 2 * UNFLUSHED
    standby.stop()
    assert "not attached" in pool.ctl("volume", "release", "db").stdout


@pytest.mark.parametrize("servers", [3, pytest.param(1, marks=long)])
def test_force_takes_an_export_in_use_with_all_that_it_acknowledged(rig, servers):
    pool = make_pool(rig, servers)
    holder = pool.open_new("db", "cache-mode=writeback")
    holder.nbd.pwrite(UNFLUSHED, 0)
    pool.ctl("volume", "release", "--force", "db")
    assert write_error(holder) and error_of(holder.nbd.pread, BLOCK, 0)
    pool.expect("db", UNFLUSHED)


@pytest.mark.parametrize("servers", [3, pytest.param(2, marks=long), pytest.param(1, marks=long)])
def test_only_force_deposes_a_holder_that_does_not_answer(rig, servers):
    pool = make_pool(rig, servers, lease=3600)
    holder = pool.open_new("db", "reconnect=1")
    data = fill(holder, MIB)
    holder.hang()
    if servers < 3:
        assert "--force" in pool.refusal("volume", "release", "--timeout=1", "db")
    assert "is deposed" in pool.ctl("volume", "release", "--force", "--timeout=1", "db").stdout
    holder.resume()
    assert write_error(holder)
    pool.expect("db", data, "wait=20")


@long
def test_a_release_that_was_given_up_does_not_strike_later(rig):
    pool = make_pool(rig, lease=3600)
    holder = pool.open_new("db")
    holder.hang()
    assert "does not answer" in pool.refusal("volume", "release", "--timeout=1", "db")
    holder.resume()
    pool.ctl("volume", "grow", "db", "--size=1G")  # It has seen to its calls since.
    assert holder.running and not write_error(holder)


def lose_all_but_a_stale_copy(pool):
    """Gives that server, its data, and the other servers, which have gone on without it."""
    export = pool.open_new("db")
    data = fill(export, MIB)
    survivor = pool.members("db", "copy")[0]
    lost = [server for server in pool.servers if server is not survivor]
    survivor.kill()
    fill(export, MIB, 1), export.kill()
    for server in lost:
        server.kill()
    return survivor.start(), data, lost


def test_recover_says_what_may_be_lost_and_the_others_cannot_serve_afterwards(rig):
    pool = make_pool(rig)
    survivor, data, lost = lose_all_but_a_stale_copy(pool)
    recover = "volume", "recover", "db", "--from", survivor.address
    warning = pool.ctl(*recover, check=False)
    assert warning.returncode == 1 and "are lost" in warning.stdout and "--force" in warning.stderr
    assert "no majority" in pool.refusal_to_open("db")
    pool.ctl(*recover, "--force")
    export = pool.open("db")
    assert read(export, MIB) == data
    data = fill(export, MIB, 2)
    for server in lost:
        server.start()
    assert f"pid {export.process.pid}" in Pool(rig, lost).refusal_to_open("db")
    export.stop()
    Pool(rig, lost).expect("db", data)
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)


@long
def test_the_others_cannot_serve_once_they_have_heard_of_the_recovery(rig):
    pool = make_pool(rig)
    survivor, _, lost = lose_all_but_a_stale_copy(pool)
    pool.ctl("volume", "recover", "db", "--from", survivor.address, "--force")
    for server in lost:
        server.start()
    pool.open("db").stop(), survivor.kill()
    assert survivor.address in pool.refusal_to_open("db")


@long
def test_a_recovered_volume_is_made_whole_on_new_servers(rig):
    pool = make_pool(rig)
    holder = pool.open_new("db", "reconnect=1")
    data = fill(holder, MIB)
    survivor = pool.members("db", "copy")[1]
    for server in set(pool.servers) - {survivor}:
        server.kill()
    recovery = pool.ctl("volume", "recover", "db", "--from", survivor.address, "--force")
    assert f"pid {holder.process.pid}" in recovery.stdout and write_error(holder)
    holder.kill()
    fresh = Pool(rig, [survivor, pool_server(rig), pool_server(rig)])
    fresh.ctl("pool", "repair")
    fresh.expect_whole("db", data, copies=2, witnesses=1)
    survivor.kill()
    fresh.expect("db", data)


def test_recover_refuses_a_volume_that_can_start_and_a_server_without_its_data(rig):
    pool = make_pool(rig, 4)
    pool.create("db")
    (a, b), (witness,) = pool.members("db", "copy"), pool.members("db", "witness")
    stranger, = set(pool.servers) - {a, b, witness}
    recover = "volume", "recover", "db", "--force", "--from"
    b.kill()
    assert "can start as it is" in pool.refusal(*recover, a.address)
    a.kill()
    assert "has no data" in pool.refusal(*recover, witness.address)
    assert "has no copy" in pool.refusal(*recover, stranger.address)
    assert a.address in pool.refusal(*recover, a.address)
    assert "--from" in pool.refusal("volume", "recover", "db", status=2)
