"""Commands that meet hung servers, paused holders, lost files, each other, and bad luck."""

import random
import shutil

import pytest

from arrays import BLOCK, fill
from harness import GIB, MIB, error_of, wait_for
from pools import Pool, make_pool, pool_server, read, reinstall, write_error
from shims import Shims
from stores import overwrite

pytestmark = [pytest.mark.concurrent, pytest.mark.long]


def test_a_hung_server_costs_commands_only_a_timeout(rig):
    pool = make_pool(rig, 4)
    hung = pool.servers[0]
    pool.create("old", on=[hung], copies=2)
    hung.hang()
    pool.ctl("volume", "create", "new", "--size=1M", "--timeout=1")
    pool.ctl("volume", "rename", "old", "db", "--timeout=1")
    export = pool.open("db", "timeout=1")
    data = fill(export, MIB)
    assert hung.address in pool.ctl("volume", "list", "--timeout=1").stderr
    hung.resume()
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)
    pool.expect_whole("new", bytes(MIB), copies=2, witnesses=1)


@pytest.mark.parametrize("fate", ["hang", "kill"])
@pytest.mark.parametrize("command", ["set", "rename", "scrub", "replace"])
def test_commands_wait_out_a_holder_that_has_died(rig, command, fate):
    pool = make_pool(rig, 4)
    export = pool.open_new("db", "reconnect=1")
    data = fill(export, MIB)
    old = pool.members("db", "copy")[0]
    vacant, = set(pool.servers) - {*pool.members("db", "copy"), *pool.members("db", "witness")}
    getattr(export, fate)()
    pool.ctl(*{"set": ["volume", "set", "db", "--copies=3"],
               "rename": ["volume", "rename", "db", "new"],
               "scrub": ["pool", "scrub"],
               "replace": ["pool", "replace", old.address, vacant.address]}[command])
    name = "new" if command == "rename" else "db"
    pool.expect(name, data)
    if fate == "hang":
        export.resume()
        assert write_error(export)
    pool.expect_whole(name, data, *((3, 0) if command == "set" else (2, 1)))


def test_a_paused_holder_of_a_deleted_volume_does_not_write_to_the_next_of_that_name(rig):
    pool = make_pool(rig)
    old = pool.open_new("db", "reconnect=1")
    fill(old, MIB), old.hang()
    pool.ctl("volume", "delete", "db"), pool.create("db")
    old.resume()
    assert write_error(old)
    pool.expect("db", bytes(MIB))


@pytest.mark.parametrize("attached", [True, False])
@pytest.mark.parametrize("servers", [2, 3])
def test_a_reinstalled_server_may_replace_itself(rig, servers, attached):
    pool = make_pool(rig, servers)
    export = pool.open_new("db")
    data = fill(export, MIB)
    if not attached:
        export.stop()
    server = reinstall(pool.members("db", "copy")[0])
    pool.ctl("pool", "replace", server.address, server.address)
    pool.expect_whole("db", data, copies=2, witnesses=servers - 2)


@pytest.mark.parametrize("attached", [True, False])
@pytest.mark.parametrize("servers, loss", [
    (3, "folder"), (2, "folder"), (3, "disk00.raw"), (3, "jbod.json"), (3, "labels"), (2, "labels"),
    (3, "witness's labels")])
def test_repair_mends_a_member_whose_files_are_lost(rig, servers, loss, attached):
    pool = make_pool(rig, servers)
    export = pool.open_new("db")
    data = fill(export, MIB)
    if not attached:
        export.stop()
    server = pool.members("db", "witness" if "witness" in loss else "copy")[0]
    folder = pool.member_dir("db", server)
    server.stop()
    if "labels" in loss:
        overwrite(folder / "disk00.raw", BLOCK, b"rot!" * 2048)
    else:
        shutil.rmtree(folder) if loss == "folder" else (folder / loss).unlink()
    server.start()
    assert pool.volumes()["db"]["state"] == "degraded"
    first = pool.ctl("pool", "repair", check=False)
    if first.returncode:  # It erases nothing unasked, and says how to ask.
        assert "--force" in first.stderr and loss != "folder", first.stderr
        pool.ctl("pool", "repair", "--force")
    pool.expect_whole("db", data, copies=2, witnesses=servers - 2)


def test_without_a_witness_a_crashed_volume_gives_up_a_lost_copy_only_by_force(rig):
    pool = make_pool(rig, 2)
    export = pool.open_new("db")
    data = fill(export, MIB)
    export.kill(), reinstall(pool.servers[0])
    assert "--force" in pool.refusal("pool", "repair")
    pool.ctl("pool", "repair", "--force")
    pool.expect_whole("db", data, copies=2, witnesses=0)


def test_even_force_erases_no_only_copy(rig):
    pool = make_pool(rig, 1)
    export = pool.open_new("db")
    data = fill(export, MIB)
    server, description = pool.servers[0], pool.member_dir("db", pool.servers[0]) / "jbod.json"
    export.stop(), server.stop()
    aside = description.rename(rig.folder / "aside")
    server.start()
    assert "jbod.json" in pool.refusal("pool", "repair", "--force")
    server.stop(), aside.rename(description), server.start()
    pool.expect("db", data)


def test_every_server_may_be_replaced_in_turn(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    pool.create("idle", copies=1)
    for seed in range(3):
        data = fill(export, MIB, seed)
        old, new = pool.servers[0], pool_server(rig)
        pool.ctl("pool", "replace", old.address, new.address)
        old.kill()
        pool.servers = [*pool.servers[1:], new]
    assert pool.status()["exit"] == 0
    pool.expect_whole("db", data, copies=2, witnesses=1)
    pool.expect_whole("idle", bytes(MIB), copies=1, witnesses=0)


def test_commands_that_run_at_once_take_turns(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, 8 * MIB)
    export.stop()
    old, new = pool.members("db", "copy")[0], pool_server(rig)
    pool.servers.append(new)
    commands = [pool.begin(*words) for words in (
        ["pool", "replace", old.address, new.address], ["pool", "repair"], ["pool", "scrub"],
        ["volume", "grow", "db", "--size=1G"], ["pool", "replace", old.address, new.address])]
    for command in commands:
        assert command.process.wait(120) == 0, command.log
    assert pool.volumes()["db"]["size"] == GIB and old not in pool.members("db", "copy")
    pool.expect_whole("db", data, copies=2, witnesses=1)


def test_a_read_only_holder_is_named_as_the_obstacle(rig):
    pool = make_pool(rig)
    pool.create("db")
    export = pool.open("db", options=["-r"])
    for words in ["grow", "db", "--size=1G"], ["set", "db", "--copies=3"]:
        assert "started with -r" in pool.refusal("volume", *words)
    export.stop()
    pool.ctl("pool", "repair")
    pool.expect_whole("db", bytes(MIB), copies=2, witnesses=1)


@pytest.mark.parametrize("seed", range(6))
def test_no_flushed_write_is_lost_whatever_dies_during_whichever_command(rig, seed):
    dice = random.Random(seed)
    pool = make_pool(rig, 4)
    export = pool.open_new("db", size="8M")
    data = bytearray(fill(export, 8 * MIB))
    for turn in range(6):
        victim, other = dice.sample(pool.servers, 2)
        command = pool.begin(*dice.choice([
            ["volume", "set", "db", "--copies=2"], ["volume", "set", "db", "--copies=3"],
            ["volume", "grow", "db", f"--size={turn + 1}G"], ["pool", "scrub", "--repair"],
            ["pool", "replace", victim.address, other.address],
            ["pool", "replace", other.address, victim.address]]))
        for _ in range(dice.randrange(200)):
            at = dice.randrange(len(data) // BLOCK) * BLOCK
            data[at:at + BLOCK] = dice.randbytes(BLOCK)
            assert not write_error(export, at, data[at:at + BLOCK])
        for process in dice.sample([victim, export, command], dice.randint(1, 3)):
            process.kill()
        if not victim.running:
            victim.start()
        command.process.wait(120)
        if not export.running:
            export = Pool(rig, dice.sample(pool.servers, 4)).open("db", "wait=60")
        assert read(export, len(data)) == data
        pool.ctl("pool", "repair")
        copies = pool.volumes()["db"]["copies"]
        pool.expect_whole("db", data, copies, witnesses=3 - copies)


@pytest.mark.parametrize("words", [["delete", "db"], ["rename", "db", "other"]])
def test_one_free_copy_of_two_does_not_prove_that_nobody_holds_the_volume(rig, words):
    pool = make_pool(rig, 2)
    with pool.through_relays() as far, pool.through_relays() as other:
        holder = far.open_new("db")
        far.servers[0].cut()
        data = fill(holder, MIB)
        other.servers[1].cut()
        other.refusal("volume", *words)
        assert read(holder, MIB) == data
        holder.stop()
    assert list(pool.volumes()) == ["db"]


def test_a_copy_that_the_majority_needs_is_not_kept_waiting(rig):
    shims = Shims(rig, "failing_disk")
    frail = pool_server(rig, env=shims.env)
    pool = Pool(rig, [frail, *make_pool(rig, 2).servers])
    export = pool.open_new("db", "reconnect=15", on=[frail], copies=2)
    witness, = pool.members("db", "witness")
    for is_last in False, True:  # The second dropout of a full member earns a wait of 30 seconds.
        with shims.failing("write", "ENOSPC"):
            export.nbd.pwrite(b"x" * BLOCK, 0)
            export.wait_for_log("is faulty", 1 + is_last)
            wait_for(lambda: max(m["dropouts"] for m in export.status()["members"]) > is_last)
            if is_last:
                witness.kill()
                export.wait_for_state("failed")
        if not is_last:
            export.wait_for_state("clean")
    assert write_error(export) is None


def test_replace_does_not_go_on_from_a_copy_that_the_catalog_knows_as_stale(rig):
    pool = make_pool(rig, 3)
    pool.open_new("db", copies=2).stop()
    (current, stale), (third,) = pool.members("db", "copy"), pool.members("db", "witness")
    pool.ctl("pool", "replace", third.address, current.address)  # That takes the witness away.
    export = pool.open("db")
    stale.kill()
    data = fill(export, MIB)
    export.stop()
    pool.ctl("volume", "rename", "db", "web")  # That gives the third server the latest roster.
    current.kill(), stale.start()
    refusal = pool.refusal("pool", "replace", current.address, third.address)
    assert f"only its copy on {current.address} is in sync" in refusal
    current.start()
    pool.ctl("pool", "repair")
    pool.expect("web", data)


def test_repair_ends_with_a_reason_if_the_only_good_copy_cannot_sync(rig):
    shims = Shims(rig, "failing_disk")
    frail = pool_server(rig, env=shims.env)
    pool = Pool(rig, [frail, *make_pool(rig, 2).servers])
    export = pool.open_new("db", on=[frail], copies=2)
    other, = [server for server in pool.members("db", "copy") if server is not frail]
    other.kill(), fill(export, MIB), pool.ctl("volume", "snapshot", "db@one")
    export.nbd.pwrite(b"x" * BLOCK, 0)
    with shims.failing("sync", "EIO"):
        assert error_of(export.nbd.flush) == "EIO"
    other.start()
    result = pool.ctl("pool", "repair", check=False)
    assert result.returncode and "sync" in result.stdout + result.stderr, result
