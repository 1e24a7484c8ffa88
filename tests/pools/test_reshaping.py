"""Growing a volume and changing its copies, whoever holds it."""

import shlex

import pytest

from arrays import BLOCK, fill
from harness import BUILD, GIB, MIB, PLUGIN, TIB, run, wait_for
from pools import Pool, make_pool, pool_server, read, room_taken, write_error

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


@pytest.mark.parametrize("holder", [
    "alive", "stop", pytest.param("kill", marks=long), pytest.param("hang", marks=long)])
def test_grow_reaches_the_holder_or_does_without(rig, holder):
    pool = make_pool(rig)
    export = pool.open_new("db", "reconnect=1")
    data = fill(export, MIB)
    if holder != "alive":
        getattr(export, holder)()
    pool.ctl("volume", "grow", "db", "--size=1G")
    assert pool.volumes()["db"]["size"] == GIB
    handle = (export if holder == "alive" else pool.open("db")).connect()
    assert handle.pread(MIB, 0) == data and handle.pread(BLOCK, GIB - BLOCK) == bytes(BLOCK)
    handle.pwrite(b"end", GIB - 3)
    assert handle.pread(3, GIB - 3) == b"end"
    pool.ctl("volume", "grow", "db", "--size=1G")
    assert "cannot shrink" in pool.refusal("volume", "grow", "db", "--size=1M")
    pool.expect_whole("db", data, copies=2, witnesses=1)


@pytest.mark.parametrize("attached", [True, pytest.param(False, marks=long)])
def test_grow_past_the_size_of_one_file(rig, attached):
    pool = make_pool(rig, 2)
    export = pool.open_new("db")
    data = fill(export, MIB)
    if not attached:
        export.stop()
    pool.ctl("volume", "grow", "db", "--size=20T")
    handle = (export if attached else export.start()).connect()
    places = 8 * TIB - MIB - BLOCK, 16 * TIB - MIB - BLOCK, 20 * TIB - 2 * BLOCK
    for at in places:
        handle.pwrite(data[:2 * BLOCK], at)
    export.stop()
    for server in pool.servers:
        server.stop(), server.start()
    assert read(export.start(), MIB) == data
    assert all(export.nbd.pread(2 * BLOCK, at) == data[:2 * BLOCK] for at in places)
    assert pool.volumes()["db"]["used"] < 4 * MIB


@long
def test_grow_needs_every_copy_and_not_the_witness(rig):
    pool = make_pool(rig)
    pool.create("db")
    copy, witness = pool.members("db", "copy")[0], pool.members("db", "witness")[0]
    copy.kill()
    assert copy.address in pool.refusal("volume", "grow", "db", "--size=1G")
    copy.start(), pool.ctl("pool", "repair"), witness.kill()
    pool.ctl("volume", "grow", "db", "--size=1G")
    witness.start(), copy.kill()
    assert pool.open("db").nbd.get_size() == GIB


@pytest.mark.parametrize("servers, attached", [
    (3, True), pytest.param(3, False, marks=long), pytest.param(4, True, marks=long),
    pytest.param(4, False, marks=long)])
def test_copies_go_from_any_number_to_any_other(rig, servers, attached):
    pool = make_pool(rig, servers)
    export = pool.open_new("db", copies=1)
    for seed, copies in enumerate([2, 3, 2, 1, 3, 1]):
        data = fill(export if export.running else export.start(), 2 * MIB, seed)
        if not attached:
            export.stop()
        pool.ctl("volume", "set", "db", "--copies", copies)
        pool.expect_whole("db", data, copies, witnesses=int(copies == 2))
    wait_for(lambda: sum(map(room_taken, pool.servers)) < 4 * MIB, "the room to come back")


@long
def test_one_copy_of_two_needs_no_other_server_afterwards(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, MIB)
    export.stop()
    pool.ctl("volume", "set", "db", "--copies=1")
    for server in set(pool.servers) - set(pool.members("db", "copy")):
        server.kill()
    pool.expect("db", data)


@long
@pytest.mark.parametrize("before, after", [(3, 2), (3, 1), (2, 1)])
def test_fewer_copies_drop_the_one_that_is_down(rig, before, after):
    pool = make_pool(rig)
    export = pool.open_new("db", copies=before)
    down = pool.members("db", "copy")[0]
    down.kill()
    data = fill(export, MIB)
    pool.ctl("volume", "set", "db", "--copies", after, check=after == 1)
    assert down not in pool.members("db", "copy") and not write_error(export, MIB)
    down.start(), pool.ctl("pool", "repair")
    pool.expect_whole("db", data, after, witnesses=int(after == 2))


@pytest.mark.parametrize("attached", [True, pytest.param(False, marks=long)])
def test_repair_adds_the_witness_when_the_pool_gains_a_server(rig, attached):
    pool = make_pool(rig, 2)
    export = pool.open_new("db")
    data = fill(export, MIB)
    if not attached:
        export.stop()
    pool.servers.append(pool_server(rig, "--witness"))
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)
    export.kill(), pool.servers[0].kill()
    pool.expect("db", data, "wait=20")


@long
def test_commands_reach_a_holder_that_knows_the_servers_by_other_addresses(rig):
    pool = make_pool(rig)
    with pool.through_relays() as far:
        export = far.open_new("db")
        data = fill(export, MIB)
        pool.ctl("volume", "grow", "db", "--size=1G")
        for copies in 3, 2:
            pool.ctl("volume", "set", "db", "--copies", copies)
            pool.expect_whole("db", data, copies, witnesses=3 - copies)
        pool.ctl("pool", "scrub")
        assert export.connect().get_size() == GIB
        export.stop()
    Pool(rig, pool.servers).expect("db", data)


@pytest.mark.plain
def test_commands_reach_an_nbdkit_that_has_forked(rig):
    pool = make_pool(rig)
    pool.create("db")
    grow = shlex.join([str(BUILD / "jbodctl"), *pool.options, "volume", "grow", "db", "--size=1G"])
    size = run("nbdkit", "-U", "-", PLUGIN, *pool.parameters("db"),
               "--run", f'{grow} >&2 && nbdinfo --size "$uri"').stdout
    assert int(size) == GIB and pool.volumes()["db"]["holder"] is None
