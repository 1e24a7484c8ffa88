"""States in which a command could lose data, or status could mislead."""

import shutil

import pytest
import wire
from arrays import BLOCK, fill
from harness import MIB, wait_for
from pool_wire import PoolPeer
from pools import Pool, make_pool, move, pool_server, read, write_error


def put(export, seed, size=MIB, offset=0):
    data = bytes([seed]) * size
    export.nbd.pwrite(data, offset)
    export.nbd.flush()
    return data


def go_on_alone(pool, absent, seed):
    absent.kill()
    export = pool.open("db", "degraded=true")
    data = put(export, seed)
    export.stop()
    return data


def test_replace_warns_that_a_copy_without_a_witness_may_have_gone_on_alone(rig):
    pool = make_pool(rig, 2)
    pool.create("db")
    pool.open("db").stop()
    (old, other), new = pool.servers, pool_server(rig)
    go_on_alone(pool, other, 1)
    old.kill(), other.start()
    assert f"only its copy on {old.address}" in pool.ctl(
        "pool", "replace", old.address, new.address).stderr


def test_diverged_copies_are_shown_and_recover_chooses_between_them(rig):
    pool = make_pool(rig, 2)
    pool.create("db")
    first, second = pool.servers
    data = go_on_alone(pool, second, 1)
    second.start()
    go_on_alone(pool, first, 2)
    first.start()
    assert pool.volumes()["db"]["state"] == "failed"
    assert "diverged" in pool.member_states("db").values()
    assert "volume recover" in pool.refusal("pool", "repair")
    pool.ctl("volume", "recover", "db", "--from", first.address, "--force")
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=0)


def test_a_restored_copy_is_shown_and_can_be_recovered(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = put(export, 1)
    export.stop()
    lost, restored = pool.members("db", "copy")
    restored.stop(), shutil.copytree(restored.dir, rig.folder / "backup"), restored.start()
    export = pool.open("db")
    put(export, 2), export.stop()
    lost.kill(), restored.stop()
    shutil.rmtree(restored.dir), (rig.folder / "backup").rename(restored.dir), restored.start()
    assert pool.volumes()["db"]["state"] == "failed"
    assert pool.member_states("db")[restored.address] == "restored"
    assert "volume recover" in pool.refusal_to_open("db")
    assert "restored from a backup" in pool.ctl(
        "volume", "recover", "db", "--from", restored.address, "--force").stdout
    pool.expect("db", data)


def test_replace_does_not_depose_a_holder_whose_only_server_has_moved(rig):
    pool = make_pool(rig, 1)
    export = pool.open_new("db")
    data = put(export, 1)
    (server,) = pool.servers
    old = move(server)
    assert "--control" in pool.refusal("pool", "replace", old, server.address)
    export.ctl("replace", old, server.address)
    assert read(export, MIB) == data and not write_error(export)


def test_a_standby_takes_the_only_good_copy_from_a_writer_in_a_minority(rig):
    pool = make_pool(rig)
    pool.create("db")
    with pool.through_relays() as far:
        relay_of = {relay.server: relay for relay in far.servers}
        stale, (witness,) = pool.members("db", "copy")[1], pool.members("db", "witness")
        holder = far.open("db", "reconnect=1", "timeout=1")
        relay_of[stale].cut()
        data = put(holder, 1)
        relay_of[witness].cut()
        wait_for(lambda: pool.volumes()["db"]["state"] == "failed", "the minority to show")
        pool.expect("db", data, "wait=30")
        assert write_error(holder)


@pytest.mark.parametrize("attached", [True, False])
def test_a_full_copy_is_trimmed_before_it_is_brought_up_to_date(rig, attached):
    small = pool_server(rig, "--capacity", "16M")
    pool = Pool(rig, [small, pool_server(rig), pool_server(rig, "--witness")])
    export = pool.open_new("db", size="64M")
    put(export, 1, 12 * MIB, 40 * MIB)
    if not attached:
        small.stop()
    data = put(export, 2, 10 * MIB)
    export.nbd.trim(12 * MIB, 40 * MIB), export.nbd.flush()
    if attached:
        pool.wait_for_state("db", "clean")
    else:
        export.stop(), small.start()
        pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)


def test_a_volume_grows_to_a_size_that_nobody_could_trim(rig):
    pool = make_pool(rig, 1)
    export = pool.open_new("db")
    data = put(export, 1)
    export.stop()
    pool.ctl("volume", "grow", "db", "--size", "1024T")
    export = pool.open("db")
    assert export.nbd.pread(4096, 2**50 - 4096) == bytes(4096) and read(export, MIB) == data


def test_a_member_is_not_erased_on_a_view_from_before_its_writer_started(rig):
    pool = make_pool(rig, 1)
    pool.create("db")
    volume = pool.volumes()["db"]["id"]
    with PoolPeer(pool.servers[0]) as peer:
        row, = peer.answer("list", volumes=[volume])["volumes"]
        export = pool.open("db")
        data = fill(export, MIB)
        assert peer.ask("drop", volume=volume, term=row["member"]["term"]).error == "EBUSY"
    assert export.status()["members"][0]["reconnections"] == 0
    export.stop(), pool.expect("db", data)


@pytest.mark.long
def test_a_writer_in_a_minority_finds_its_successor_on_voters_that_it_cannot_claim(rig):
    pool = make_pool(rig)
    with pool.through_relays() as far:
        old = far.open_new("db", "timeout=1", "reconnect=forever")
        fill(old, MIB)
        _, *lost = far.members("db", "copy") + far.members("db", "witness")
        for relay in lost:
            relay.cut()
        new = pool.open("db", "wait=20")
        data = fill(new, MIB, 1)
        for relay in lost:
            relay.mend()
        new.wait_for_state("clean")
        assert "deposed" in old.status()
        old.kill()
    pool.wait_for_state("db", "clean"), pool.expect_whole("db", data, copies=2, witnesses=1)


def test_repair_finishes_a_witness_that_got_its_manifest_and_no_label(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    pool.ctl("volume", "snapshot", "db@first")
    data = fill(export, MIB)
    export.stop()
    witness, = pool.members("db", "witness")
    header = pool.member_dir("db", witness) / "disk00.raw"
    assert any(header.read_bytes()[MIB // 2:]), "the witness has no manifest"
    with PoolPeer(witness) as peer:  # The marker stays; labels, bitmap and promises go.
        peer.open_volume(header.parent.name), peer.claim()
        assert not peer.call(wire.WRITE, BLOCK, payload=bytes(5 * BLOCK), flags=wire.FUA).error
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)
