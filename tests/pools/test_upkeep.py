"""pool replace, repair and scrub."""

import os
import re
import shlex
import signal
import threading

import pytest

from arrays import BLOCK, fill
from harness import BUILD, MIB, run, wait_for
from model import check_model
from pools import Pool, make_pool, pool_server, read, room_taken, write_error
from shims import Shims
from stores import overwrite

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def filled(pool, name, attached=False, size=MIB, **shape):
    export = pool.open_new(name, **shape)
    data = fill(export, size, name)
    if not attached:
        export.stop()
    return export, data


def without(pool, old, *new):
    return Pool(pool.rig, [server for server in pool.servers if server is not old] + list(new))


@pytest.mark.parametrize("fate", ["dead", pytest.param("alive", marks=long)])
def test_one_command_replaces_a_server(rig, fate):
    pool = make_pool(rig)
    old, b, c = pool.servers
    volumes = {"copy": filled(pool, "copy", on=[old, b]),
               "held-copy": filled(pool, "held-copy", True, on=[c, old]),
               "witness": filled(pool, "witness", on=[b, c]),
               "held-witness": filled(pool, "held-witness", True, on=[b, c])}
    if fate == "dead":
        old.kill()
    new = pool_server(rig)
    assert "for 4 volumes" in pool.ctl("pool", "replace", old.address, new.address).stdout
    assert fate == "dead" or not os.listdir(old.dir / "members")
    after = without(pool, old, new)
    for name, (export, data) in volumes.items():
        after.expect_whole(name, data, copies=2, witnesses=1)
    assert "nothing was moved" in pool.ctl("pool", "replace", old.address, new.address).stdout
    for export, _ in volumes.values():
        export.stop()
    old.kill(), b.kill()
    for name, (_, data) in volumes.items():
        after.expect(name, data)


@long
@pytest.mark.parametrize("attached", [True, False])
@pytest.mark.parametrize("fate", ["dead", "alive"])
@pytest.mark.parametrize("servers, target", [(3, "witness"), (3, "copy"), (4, "witness"),
                                             (4, "copy"), (4, "vacant")])
def test_the_new_server_may_be_in_the_pool_already(rig, servers, target, fate, attached):
    pool = make_pool(rig, servers)
    _, data = filled(pool, "db", attached)
    (old, other), (witness,) = pool.members("db", "copy"), pool.members("db", "witness")
    new = {"witness": witness, "copy": other}.get(target) or (
        set(pool.servers) - {old, other, witness}).pop()
    if fate == "dead":
        old.kill()
    pool.ctl("pool", "replace", old.address, new.address)
    without(pool, old).expect_whole("db", data, copies=2, witnesses=servers - 3)


@long
@pytest.mark.parametrize("attached", [True, False])
@pytest.mark.parametrize("servers, copies, fate", [
    (1, 1, "alive"), (2, 2, "alive"), (2, 2, "dead"), (3, 3, "alive"), (3, 3, "dead")])
def test_replace_at_every_number_of_copies(rig, servers, copies, fate, attached):
    pool = make_pool(rig, servers)
    _, data = filled(pool, "db", attached, copies=copies)
    old, new = pool.servers[0], pool_server(rig)
    if fate == "dead":
        old.kill()
    pool.ctl("pool", "replace", old.address, new.address)
    without(pool, old, new).expect_whole("db", data, copies, witnesses=0)


@long
def test_a_replaced_server_that_returns_is_emptied(rig):
    pool = make_pool(rig)
    export, _ = filled(pool, "db", True, 4 * MIB)
    old, new = pool.members("db", "copy")[0], pool_server(rig)
    old.kill()
    pool.ctl("pool", "replace", old.address, new.address)
    data = fill(export, 4 * MIB, 1)
    export.stop(), old.start()
    Pool(rig, [old]).expect("db", data)
    both = Pool(rig, [*pool.servers, new])
    both.ctl("pool", "repair")
    both.expect_whole("db", data, copies=2, witnesses=1)


@long
def test_replace_refuses_what_it_cannot_do_and_loses_nothing(rig):
    pool = make_pool(rig, 2)
    _, data = filled(pool, "db")
    old, small, dead = pool.servers[0], pool_server(rig, "--witness"), pool_server(rig)
    dead.kill()
    assert dead.address in pool.refusal("pool", "replace", old.address, dead.address)
    assert "too few servers" in pool.refusal("pool", "replace", old.address, small.address)
    assert "no volume has a member at" in pool.ctl(
        "pool", "replace", dead.address, old.address).stdout
    pool.expect_whole("db", data, copies=2, witnesses=0)


@pytest.mark.parametrize("lack", ["no server", *(
    pytest.param(lack, marks=long) for lack in ["no room", "a third copy"])])
def test_replace_that_has_no_server_to_use_changes_nothing(rig, lack):
    wanted, full = 3 if lack == "a third copy" else 2, None
    pool = make_pool(rig, wanted)
    _, data = filled(pool, "db", copies=wanted)
    if lack == "a third copy":
        survivor = pool.servers[0]
        pool.servers[1].kill(), pool.servers[2].kill()
        pool.ctl("volume", "recover", "db", "--from", survivor.address, "--force")
        pool = Pool(rig, [survivor, pool_server(rig)])
        assert "too few servers" in pool.refusal("pool", "repair")
    if lack == "no room":
        full = pool_server(rig, "--capacity", "4M")
        filler = Pool(rig, [full]).open_new("filler", size="8M")
        assert any(write_error(filler, at) for at in range(0, 8 * MIB, BLOCK))
    for old, other in pool.servers, reversed(pool.servers):
        old.kill()
        advice = pool.refusal("pool", "replace", old.address, (full or other).address)
        assert "too few servers" in advice and f"recover db --from {other.address}" in advice
        old.start()
    assert len(pool.members("db", "copy")) == 2
    pool.expect("db", data)
    old.kill()
    pool.ctl("volume", "recover", "db", "--from", other.address, "--force")
    without(pool, old).expect("db", data)


@long
def test_without_a_witness_a_crashed_volume_moves_only_by_force(rig):
    pool = make_pool(rig, 2)
    export, data = filled(pool, "db", True)
    old, new = pool.servers[0], pool_server(rig)
    export.kill(), old.kill()
    assert "--force" in pool.refusal("pool", "replace", old.address, new.address)
    pool.ctl("pool", "replace", "--force", old.address, new.address)
    without(pool, old, new).expect_whole("db", data, copies=2, witnesses=0)


@long
def test_replace_under_load_fails_no_request(rig):
    pool = make_pool(rig)
    export = pool.open_new("db", "cache-size=0", size="4M")
    old, new = pool.members("db", "copy")[0], pool_server(rig)
    command = threading.Thread(target=pool.ctl, args=["pool", "replace", old.address, new.address])
    command.start()
    while command.is_alive():
        check_model([export.nbd], steps=50, limit=4 * MIB)
    export.nbd.flush()
    without(pool, old, new).expect_whole("db", read(export, 4 * MIB), copies=2, witnesses=1)


def is_receiving(server):
    return room_taken(server) > 2 * MIB


@pytest.mark.parametrize("victim, attached", [
    (signal.SIGINT, True), *(pytest.param(*case, marks=long) for case in [
        (signal.SIGKILL, True), ("holder", True), ("new server", True), ("old server", True)])])
def test_an_interrupted_replace_can_be_run_again(rig, victim, attached):
    pool = make_pool(rig)
    export = pool.open_new("db", "resync-rate=4M", size="8M")
    data = fill(export, 8 * MIB)
    old, new = pool.members("db", "copy")[0], pool_server(rig)
    replace = "pool", "replace", old.address, new.address
    command = pool.begin(*replace)
    wait_for(lambda: is_receiving(new), "the copying to begin")
    if isinstance(victim, str):
        {"holder": export, "new server": new, "old server": old}[victim].kill()
    else:
        command.process.send_signal(victim)
    status = command.process.wait(120)
    if victim == signal.SIGINT:
        assert status == 1 and "run the command again" in command.log
    if not new.running:
        assert status == 1 and new.address in command.log
        new.start()
    pool.ctl(*replace)
    without(pool, old, new).expect_whole("db", data, copies=2, witnesses=1)


@long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("command", ["repair", "replace"])
def test_a_command_that_holds_the_volume_itself_can_be_interrupted(rig, command, number):
    shims = Shims(rig, "failing_disk")
    slow = pool_server(rig, env=shims.env)
    pool = make_pool(rig, 2 if command == "repair" else 3)
    if command == "repair":
        pool.servers.append(slow)
        pool.create("db", on=[slow], copies=2), slow.kill()
        words, after = ["pool", "repair"], pool
    else:
        pool.create("db")
        old = pool.members("db", "copy")[0]
        words, after = ["pool", "replace", old.address, slow.address], without(pool, old, slow)
    export = pool.open("db")
    data = fill(export, 32 * MIB)
    export.stop()
    if not slow.running:
        slow.start()
    running = pool.begin(*words)
    wait_for(lambda: is_receiving(slow), "the copying to begin")
    with shims.switch("hold"):
        running.process.send_signal(number)
    running.process.wait(120)
    pool.expect("db", data, "wait=20")
    pool.ctl(*words)
    after.expect_whole("db", data, copies=2, witnesses=1)


def test_repair_brings_every_volume_up_to_date(rig):
    pool = make_pool(rig)
    away, other, _ = pool.servers
    exports = {name: pool.open_new(name, on=[away, other]) for name in ("held", "idle", "crashed")}
    away.kill()
    contents = {name: fill(export, MIB, name) for name, export in exports.items()}
    exports["idle"].stop(), exports["crashed"].kill()
    advice = pool.refusal("pool", "repair")
    assert away.address in advice and "pool replace" in advice and "3 volumes" in advice
    away.start()
    assert pool.member_states("idle")[away.address] == "stale"
    pool.ctl("pool", "repair")
    for name, data in contents.items():
        pool.expect_whole(name, data, copies=2, witnesses=1)
    assert "0 needed work" in pool.ctl("pool", "repair").stdout


@long
def test_a_volume_can_be_attached_while_a_command_works_on_it(rig):
    pool = make_pool(rig)
    _, data = filled(pool, "db", size=32 * MIB)
    old, new = pool.members("db", "copy")[0], pool_server(rig)
    command = pool.begin("pool", "replace", old.address, new.address)
    wait_for(lambda: is_receiving(new), "the copying to begin")
    export = pool.open("db", "wait=60")
    assert command.process.wait(120) == 0, command.log
    assert read(export, len(data)) == data and not write_error(export)


def rot(pool, name, server, block):
    overwrite(pool.member_dir(name, server) / "disk00.raw", MIB + block * BLOCK)


def test_scrub_finds_rot_in_every_volume_and_repairs_it(rig):
    pool = make_pool(rig)
    volumes = {name: filled(pool, name, attached=name == "held") for name in ("held", "idle")}
    for name in volumes:
        for block, server in enumerate(pool.members(name, "copy")):
            rot(pool, name, server, 3 + block)
    advice = pool.refusal("pool", "scrub")
    assert all(f"{name}: its copies differ" in advice for name in volumes), advice
    assert pool.ctl("pool", "scrub", "--repair").stdout.count("8 KiB repaired") == 2
    for name, (_, data) in volumes.items():
        pool.expect_whole(name, data, copies=2, witnesses=1)
    pool.ctl("pool", "scrub")


@long
def test_scrub_goes_on_past_a_volume_that_it_cannot_repair(rig):
    pool = make_pool(rig, 2)
    filled(pool, "a", copies=1)
    _, data = filled(pool, "b")
    for name in "ab":
        rot(pool, name, pool.members(name, "copy")[0], 1)
    assert "a: no copy can supply 4 KiB" in pool.refusal("pool", "scrub", "--repair")
    pool.expect_whole("b", data, copies=2, witnesses=0)


@long
def test_scrub_does_not_pass_a_volume_with_a_copy_away(rig):
    pool = make_pool(rig)
    filled(pool, "db")
    pool.members("db", "copy")[0].kill()
    assert "not every copy was checked" in pool.refusal("pool", "scrub")


@long
def test_a_terminal_is_shown_the_progress(rig):
    pool = make_pool(rig, 1)
    fill(pool.open_new("db", "resync-rate=4M", size="8M"), 8 * MIB)
    words = [BUILD / "jbodctl", *pool.options, "pool", "replace", pool.servers[0].address,
             pool_server(rig).address]
    shown = run("script", "-qec", shlex.join(map(str, words)), "/dev/null", input="").stdout
    assert len(set(re.findall(r"resyncing db.*?(\d+)%", shown))) > 1, shown
