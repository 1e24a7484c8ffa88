"""A pool server's flags, whom it refuses, and how clients find and recognise it."""

import json
import os
import shutil
import subprocess
import time

import pytest

import wire
from arrays import fill
from harness import BUILD, MIB, SOURCE, jbodctl, run
from pool_wire import PoolPeer
from pools import Pool, addresses, make_pool, move, pool_server, read, reinstall, room_taken
from proxy import Proxy
from stores import refusal

long = pytest.mark.long


def test_flags_that_do_not_go_together_are_refused(rig):
    pool = "--pool", rig.folder / "pool"
    for arguments, words in [(("--witness",), "need --pool"),
                             (("--capacity", "1G"), "need --pool"),
                             ((*pool, "--dir", rig.folder / "disks"), "does not go with"),
                             ((*pool, "--capacity", "1M"), "at least 4 MiB"),
                             ((*pool, "--access", "/dev/null"), "needs --psk")]:
        assert words in refusal(*arguments)
    assert not list(rig.folder.iterdir())


def test_plain_text_beyond_loopback_is_refused(rig):
    result = run("unshare", "-rn", BUILD / "jbod_server", "--pool", rig.folder / "pool",
                 "--listen", "0.0.0.0", check=False, timeout=20)
    assert result.returncode == 1 and "--psk" in result.stderr
    assert not (rig.folder / "pool").exists()


def test_a_directory_serves_one_purpose_and_one_server(rig):
    jbod, server = rig.durable_server(), pool_server(rig)
    assert "stop that one first" in refusal("--pool", server.dir)
    jbod.stop(), server.stop()
    assert "serve it with --dir" in refusal("--pool", jbod.dir)
    assert "--pool" in refusal("--dir", server.dir)


def test_clients_of_one_jbod_are_refused_and_get_no_bytes(rig):
    pool = make_pool(rig, 1)
    server, = pool.servers
    data = fill(pool.open_new("db", size="1M"), MIB)
    assert "this is a pool server" in rig.refusal(server)
    for command in "probe", "examine":
        assert "this is a pool server" in jbodctl(command, server.address, check=False).stderr
    tester = run(BUILD / "tester", "-w", SOURCE / "traces/edges-input", "--server", server.address,
                 check=False)
    assert tester.returncode and "this is a pool server" in tester.stderr
    with wire.Peer(server) as classic:
        classic.send_classic("mount"), classic.send_classic("read")
        replies = classic.read_to_end()
    assert wire.Len8.unpack(replies)[1] and data[:16] not in replies
    with PoolPeer(server) as peer:
        for command in wire.INFO, wire.READ:
            assert peer.call(command, MIB, 16).error == "EINVAL"


def test_a_jbod_in_the_list_is_told_apart(rig):
    for server in rig.durable_server(), rig.classic_server():
        assert "not a pool" in Pool(rig, [server]).refusal("volume", "list")


def test_a_witness_server_votes_and_takes_no_data(rig):
    small = pool_server(rig, "--witness")
    pool = Pool(rig, [small, *make_pool(rig, 3).servers])
    export = pool.open_new("db")
    data = fill(export, 4 * MIB)
    assert pool.members("db", "witness") == [small] and room_taken(small) < MIB
    assert "--witness" in pool.refusal("volume", "create", "x", "--size=1M", "--on", small.address)
    with PoolPeer(small) as peer:
        assert peer.ask("make", volume=pool.volumes()["db"]["id"], size=2 * MIB).error == "EPERM"
    export.stop(), pool.members("db", "copy")[0].kill()
    pool.expect("db", data)


@long
def test_one_data_server_and_a_witness_server_give_one_copy(rig):
    pool = Pool(rig, [pool_server(rig), pool_server(rig, "--witness")])
    pool.create("db")
    pool.expect_whole("db", b"", copies=1, witnesses=0)
    assert "is only a witness" in pool.refusal("volume", "set", "db", "--copies=2")


def names_in(*options, **variables):
    result = run(BUILD / "jbodctl", *options, "volume", "list", "--json",
                 env=os.environ | {name: str(value) for name, value in variables.items()})
    return [volume["name"] for volume in json.loads(result.stdout)]


def test_the_option_comes_before_the_variable_and_that_before_the_file(rig):
    pools = {name: make_pool(rig, 1) for name in ("option", "variable", "file")}
    for name, pool in pools.items():
        pool.create(name)
    option, variable, file = (addresses(pool.servers) for pool in pools.values())
    (conf := rig.folder / "pool.conf").write_text(f"pool = {file}\n")
    both = {"JBOD_POOL": variable, "JBOD_POOL_CONF": str(conf)}
    assert names_in("--pool", option, **both) == ["option"]
    assert names_in(**both) == ["variable"]
    assert names_in(JBOD_POOL="", JBOD_POOL_CONF=conf) == ["file"]
    rig.export("volume=option", f"pool={option}", env=both)
    rig.export("volume=variable", env=both)
    rig.export("volume=file", env={"JBOD_POOL_CONF": str(conf)})
    for advice in jbodctl("volume", "list", check=False).stderr, rig.refusal("volume=db"):
        assert all(word in advice for word in ("--pool", "pool=", "$JBOD_POOL", "pool.conf"))


def test_pool_conf_as_editors_save_it_and_its_key_file(rig):
    key = rig.key()
    pool = Pool(rig, make_pool(rig, 2, "--psk", key).servers, key)
    pool.create("db")
    a, b = (server.address for server in pool.servers)
    conf = rig.folder / "pool.conf"
    for text, encoding in [
            (f"\ufeff# Ours\r\n\r\npool = {a}, {b}  # two\r\npsk = {key.name}\r\n", "utf-8"),
            (f'pool="{b},{a}"\npsk=\'{key}\'', "utf-8"),
            (f"\t{a}\n{b},\n  \npsk\t=\t{key}\n", "utf-8"),
            (f"pool = {a}\r\npool = {b}\r\npsk = {key}\r\n", "utf-16")]:
        conf.write_bytes(text.encode(encoding))
        assert names_in(JBOD_POOL_CONF=conf) == ["db"], text
    export = rig.export("volume=db", env={"JBOD_POOL_CONF": str(conf)})
    assert export.status()["state"] == "clean"


def test_an_error_in_pool_conf_names_the_file_and_line(rig):
    conf = rig.folder / "pool.conf"
    for line, words in [("poll = 127.0.0.1:1", "'poll' is unknown"), ("pool =", "is empty"),
                        ("pool = 127.0.0.1:99999", "port"), ("psk =", "one key file")]:
        conf.write_text(f"# Ours\n\n{line}\n")
        result = run(BUILD / "jbodctl", "volume", "list", check=False,
                     env=os.environ | {"JBOD_POOL_CONF": str(conf)})
        assert result.returncode == 2 and f"{conf}: line 3" in result.stderr
        assert words in result.stderr


@long
def test_sixteen_servers_are_the_most(rig):
    pool = make_pool(rig, 17)
    assert "Ceph" in pool.refusal("volume", "list", status=2)
    pool.servers.pop()
    data = fill(pool.open_new("db"), MIB)
    pool.expect_whole("db", data, copies=2, witnesses=1)
    assert len(pool.status()["servers"]) == 16


def test_order_does_not_matter_and_one_server_leads_to_the_others(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, MIB)
    export.stop()
    for servers in pool.servers[::-1], pool.members("db", "witness"):
        export = Pool(rig, servers).open("db")
        assert read(export, MIB) == data and export.status()["state"] == "clean"
        export.stop()


def test_a_server_under_two_addresses_counts_once(rig):
    server = pool_server(rig)
    with Proxy(server) as alias:
        pool = Pool(rig, [server, alias, server])
        pool.create("db")
        assert pool.volumes()["db"]["copies"] == 1
        assert (len(pool.status()["servers"]), pool.status()["exit"]) == (1, 0)
        assert "too few servers" in pool.refusal("volume", "set", "db", "--copies=2")
        assert "twice" in pool.refusal("volume", "create", "x", "--size=1M",
                                       "--on", addresses([server, alias]))


@long
def test_a_copied_directory_is_not_taken_for_a_second_server(rig):
    pool = make_pool(rig, 1)
    pool.create("db")
    twin = pool_server(rig)
    twin.stop(), shutil.rmtree(twin.dir), shutil.copytree(pool.servers[0].dir, twin.dir)
    pool.servers.append(twin.start())
    assert "have the same id" in pool.refusal_to_open("db")


def test_every_server_may_change_its_address(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, MIB)
    export.stop()
    for server in pool.servers:
        move(server)
    pool.expect_whole("db", data, copies=2, witnesses=1)
    pool.expect("db", data)
    Pool(rig, pool.servers[:1]).expect("db", data)  # The labels have the new addresses.


@long
def test_two_servers_may_swap_their_addresses(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, MIB)
    export.stop()
    a, b = pool.members("db", "copy")[0], pool.members("db", "witness")[0]
    a.stop(), b.stop()
    a.host, a.port, b.host, b.port = b.host, b.port, a.host, a.port
    a.start(), b.start()
    pool.expect("db", data)
    pool.expect_whole("db", data, copies=2, witnesses=1)


@long
@pytest.mark.parametrize("command", ["repair", "replace"])
def test_a_server_that_moves_while_attached_is_found_again(rig, command):
    pool = make_pool(rig)
    export = pool.open_new("db")
    server = pool.members("db", "copy")[0]
    old = move(server)
    data = fill(export, MIB)
    pool.ctl("pool", command, *([old, server.address] if command == "replace" else []))
    pool.expect_whole("db", data, copies=2, witnesses=1)


@pytest.mark.parametrize("role, attached", [
    ("copy", True), pytest.param("copy", False, marks=long),
    pytest.param("witness", True, marks=long), pytest.param("witness", False, marks=long)])
def test_a_reinstalled_server_is_filled_again(rig, role, attached):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, 2 * MIB)
    if not attached:
        export.stop()
    server = reinstall(pool.members("db", role)[0])
    assert pool.member_states("db")[server.address] == "missing"
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)


@long
@pytest.mark.plain
def test_a_server_keeps_a_thousand_volumes_and_says_so(rig):
    pool = make_pool(rig, 1)
    for number in range(1000):
        pool.create(f"v{number}", "1G")
    assert "1000 volumes" in pool.refusal("volume", "create", "more", "--size=1G")
    pool.servers[0].stop(), pool.servers[0].start()
    assert set(pool.volumes()) == {f"v{number}" for number in range(1000)}
    pool.ctl("volume", "delete", "v0")
    fill(pool.open_new("more"), MIB)


def test_the_lock_of_a_command_whose_host_has_died_lapses(rig):
    pool = make_pool(rig, 1)
    with PoolPeer(pool.servers[0]) as silent:
        silent.answer("lock", name="db", who="a dead host")
        pool.create("db")
        assert "another took its lock" in silent.ask("lock", name="web").payload.decode()


def test_a_command_that_waits_keeps_its_lock(rig):
    pool = make_pool(rig, 1)
    importer = subprocess.Popen([BUILD / "jbodctl", *pool.options, "volume", "import", "-", "db"],
                                stdin=subprocess.PIPE)
    with importer, PoolPeer(pool.servers[0]) as rival:
        importer.stdin.write(b"x" * 9 * MIB)
        importer.stdin.flush()
        time.sleep(1.5)  # Longer than the lease.
        assert "being changed by jbodctl" in rival.ask("lock", name="db").payload.decode()
    assert importer.returncode == 0
