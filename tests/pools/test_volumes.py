"""Creating, listing, renaming and deleting volumes."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from arrays import BLOCK, fill
from harness import GIB, KIB, MIB, TIB, run, wait_for
from pools import Pool, addresses, make_pool, pool_server, read, room_taken
from proxy import Proxy

pytestmark = [pytest.mark.concurrent, pytest.mark.sanitized]
long = pytest.mark.long


def test_volumes_are_thin_separate_spread_and_durable(rig):
    pool = make_pool(rig)
    exports = {name: pool.open_new(name, size="1T") for name in ("db", "web", "mail")}
    assert sum(map(room_taken, pool.servers)) < 4 * MIB
    contents = {name: fill(export, 2 * MIB, name) for name, export in exports.items()}
    for export in exports.values():
        export.stop()
    for server in pool.servers:
        server.kill(), server.start()
    assert [server["promised"] for server in pool.status()["servers"]] == [2 * TIB] * 3
    for name, data in contents.items():
        pool.expect_whole(name, data, copies=2, witnesses=1)
        pool.expect(name, data)


@pytest.mark.parametrize("servers, copies, witnesses", [(1, 1, 0), (2, 2, 0), (4, 2, 1)])
def test_the_default_follows_the_pool(rig, servers, copies, witnesses):
    pool = make_pool(rig, servers)
    assert ("third server" in pool.create("db")) == (servers < 3)
    pool.expect_whole("db", bytes(BLOCK), copies, witnesses)
    if servers < 3:
        advice = pool.refusal("volume", "create", "x", "--size=1M", "--copies", servers + 1)
        assert "too few servers" in advice and f"--copies {servers}" in advice
        assert list(pool.volumes()) == ["db"]


def test_copies_go_where_most_room_is_not_promised(rig):
    small, medium, large = (pool_server(rig, "--capacity", size) for size in ("1G", "2G", "4G"))
    pool = Pool(rig, [small, medium, large])
    for name, size, server in ("a", "3584M", large), ("b", "1536M", medium), ("c", "1M", small):
        pool.create(name, size, copies=1)
        assert pool.members(name, "copy") == [server]


def test_on_chooses_the_servers(rig):
    pool = make_pool(rig, 4)
    a, b, c, d = pool.servers
    pool.create("two", on=[d, b]), pool.create("one", on=[c]), pool.create("some", "1M", 3, [a])
    assert pool.members("two", "copy") == [d, b] and pool.members("two", "witness")[0] in (a, c)
    assert pool.members("one", "copy") == [c] and not pool.members("one", "witness")
    assert a in pool.members("some", "copy") and len(pool.members("some", "copy")) == 3
    create = "volume", "create", "x", "--size=1M", "--on"
    assert "more than --copies 1" in pool.refusal(*create, addresses([a, b]), "--copies=1")
    assert "not one of the pool's" in Pool(rig, [a, b]).refusal(*create, c.address)
    d.kill()
    assert d.address in pool.refusal(*create, d.address)


def test_list_has_every_field_and_works_while_servers_are_down(rig):
    pool = make_pool(rig)
    assert pool.ctl("volume", "list", "--json").stdout.split() in (["[]"], ["[", "]"])
    export = pool.open_new("db", size="1G")
    fill(export, 2 * MIB)
    volume = pool.volumes()["db"]
    assert [volume[key] for key in ("size", "copies", "state", "snapshots")] == [
        GIB, 2, "clean", []]
    assert 2 * MIB <= volume["used"] < 3 * MIB
    assert str(export.process.pid) in volume["holder"]
    assert socket.gethostname()[:32] in volume["holder"]
    assert sorted((member["role"], member["state"]) for member in volume["members"]) == [
        ("copy", "active"), ("copy", "active"), ("witness", "active")]
    heading, row = pool.ctl("volume", "list").stdout.splitlines()
    assert heading.split()[:3] == ["NAME", "SIZE", "USED"] and row.startswith("db ")
    assert volume["holder"] in row and all(server.address in row for server in pool.servers)
    export.stop()
    assert pool.volumes()["db"]["holder"] is None
    for server, state in zip(pool.members("db", "copy"), ["degraded", "failed"]):
        server.kill()
        assert pool.volumes()["db"]["state"] == state
        assert pool.member_states("db")[server.address] == "unreachable"
        assert f"a server is down: {server.address}" in pool.ctl("volume", "list").stderr


@long
def test_a_volume_is_listed_though_none_of_its_servers_answers(rig):
    pool = make_pool(rig)
    pool.create("db", on=pool.servers[:1])
    pool.servers[0].kill()
    assert pool.volumes()["db"]["state"] == "failed"
    assert pool.servers[0].address in pool.refusal_to_open("db")
    assert "exists already" in pool.refusal("volume", "create", "db", "--size=1M")
    assert "--force" in pool.refusal("volume", "delete", "db")
    pool.ctl("volume", "delete", "--force", "db")
    pool.servers[0].start()
    assert not pool.volumes()


def test_names_are_never_paths(rig):
    pool = make_pool(rig, 1)
    good = ["a", "A", "x" * 64, "...", ".hidden", "-dash", "_", "pool.json", "0", "ab" * 16]
    for name in good:
        pool.ctl("volume", "create", "--size=4K", "--", name)
    for name in "", "x" * 65, ".", "..", "../x", "/tmp/x", "a b", "a\nb", "dé", "a@b", "*":
        assert "a volume's name" in pool.refusal("volume", "create", "--size=4K", name, status=2)
    assert list(pool.volumes()) == sorted(good)
    assert "a volume's name" in pool.refusal_to_open("../x")
    for name in "-dash", "ab" * 16:
        pool.expect(name, bytes(BLOCK))


def test_sizes_and_addresses_as_they_are_typed_elsewhere(rig):
    pool = Pool(rig, [pool_server(rig, host="127.0.0.1")])
    sizes = {"1g": GIB, "2GiB": 2 * GIB, "1.5M": 1536 * KIB, "8192": 8192, "1": BLOCK,
             "1024T": 1024 * TIB}
    for number, size in enumerate(sizes):
        pool.create(f"v{number}", size)
    assert [volume["size"] for volume in pool.volumes().values()] == list(sizes.values())
    for size in "0", "-1", "1025T", "many":
        assert pool.ctl("volume", "create", "x", f"--size={size}", check=False).returncode
    pool.ctl("volume", "create", "x", "--size=1M", f"--on=localhost:{pool.servers[0].port}")


def test_an_unknown_name_and_a_name_in_use_get_advice(rig):
    pool = make_pool(rig, 1)
    pool.create("db"), pool.create("web")
    for command in ["grow", "dv", "--size=1G"], ["set", "dv", "--copies=1"], ["delete", "dv"], [
            "rename", "dv", "x"]:
        assert "no volume dv; 'jbodctl volume list'" in pool.refusal("volume", *command)
    assert "no volume dv; 'jbodctl volume list'" in pool.refusal_to_open("dv", "wait=forever")
    for command in ["create", "db", "--size=1G"], ["rename", "web", "db"]:
        assert "choose another name" in pool.refusal("volume", *command)


def test_an_attached_volume_keeps_its_name_and_its_holder_is_named(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    data = fill(export, MIB)
    holder = pool.volumes()["db"]["holder"]
    assert holder in pool.refusal("volume", "delete", "db")
    assert holder in pool.refusal("volume", "delete", "--force", "db")
    assert holder in pool.refusal("volume", "rename", "db", "new")
    assert holder in pool.refusal_to_open("db")
    assert read(export, MIB) == data and export.status()["state"] == "clean"
    export.stop()
    pool.ctl("volume", "rename", "db", "new")
    assert list(pool.volumes()) == ["new"]
    pool.expect("new", data)


@pytest.mark.parametrize("fate", [pytest.param("kill", marks=long), "hang"])
def test_delete_waits_out_a_holder_that_has_died(rig, fate):
    pool = make_pool(rig)
    export = pool.open_new("db", "reconnect=1")
    fill(export, 4 * MIB)
    getattr(export, fate)()
    pool.ctl("volume", "delete", "db")
    assert not pool.volumes()
    wait_for(lambda: sum(map(room_taken, pool.servers)) < MIB, "the room to come back")


def test_trim_gives_room_back(rig):
    pool = make_pool(rig, 2)
    export = pool.open_new("db")
    data = fill(export, 8 * MIB)
    export.nbd.trim(7 * MIB, MIB), export.nbd.flush()
    assert pool.volumes()["db"]["used"] < 2 * MIB
    assert all(room_taken(server) < 2 * MIB for server in pool.servers)
    assert read(export, 8 * MIB) == data[:MIB] + bytes(7 * MIB)


def test_of_racing_creates_one_wins(rig):
    pool = make_pool(rig)

    def create(size):
        view = Pool(rig, pool.servers[size % 3:] + pool.servers[:size % 3])
        return view.ctl("volume", "create", "db", f"--size={size}M", check=False)
    with ThreadPoolExecutor(6) as threads:
        results = dict(enumerate(threads.map(create, range(1, 7)), 1))
    winner, = [size for size, result in results.items() if not result.returncode]
    assert sum("exists already" in result.stderr for result in results.values()) == 5
    assert pool.volumes()["db"]["size"] == winner * MIB
    assert [len(os.listdir(server.dir / "members")) for server in pool.servers] == [1] * 3


@long
def test_of_racing_renames_to_one_name_one_wins(rig):
    pool = make_pool(rig)
    for name in "abcd":
        pool.create(name)
    with ThreadPoolExecutor(4) as threads:
        ends = threads.map(lambda old: pool.ctl("volume", "rename", old, "z", check=False), "abcd")
        losers = [name for name, end in zip("abcd", ends) if end.returncode]
    assert len(losers) == 3 and list(pool.volumes()) == [*losers, "z"]


def test_a_minority_gives_out_no_name(rig):
    pool = make_pool(rig)
    pool.servers[0].kill(), pool.servers[1].kill()
    advice = pool.refusal("volume", "create", "db", "--size=1M", "--copies=1")
    assert "too few servers" in advice and "bring the others back" in advice
    assert not pool.volumes()


def test_a_deleted_volume_stays_deleted_and_its_name_shows_no_old_data(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    fill(export, 4 * MIB), export.stop()
    away = pool.members("db", "copy")[0]
    away.kill()
    assert away.address in pool.ctl("volume", "delete", "db").stdout
    away.start()
    assert not pool.volumes() and not Pool(rig, [away]).volumes()
    assert "no volume db" in pool.refusal_to_open("db")
    pool.create("db", on=[away], copies=2)
    pool.expect("db", bytes(4 * MIB))
    pool.ctl("pool", "repair")
    wait_for(lambda: room_taken(away) < MIB, "the room to come back")
    pool.expect_whole("db", bytes(4 * MIB), copies=2, witnesses=1)


@long
def test_a_deleted_volume_is_not_served_by_the_one_server_that_missed_it(rig):
    pool = make_pool(rig)
    export = pool.open_new("db")
    fill(export, MIB), export.stop()
    away = pool.members("db", "copy")[0]
    away.kill(), pool.ctl("volume", "delete", "db"), pool.create("db")
    for server in pool.servers:
        server.kill()
    away.start()
    assert "no majority" in pool.refusal_to_open("db")


@long
def test_a_server_that_missed_a_rename_does_not_mix_up_the_names(rig):
    pool = make_pool(rig)
    contents = {}
    for name in "ab":
        export = pool.open_new(name)
        contents[name] = fill(export, MIB, name)
        export.stop()
    pool.servers[0].kill()
    for old, new in "at", "ba", "tb":
        pool.ctl("volume", "rename", old, new)
    pool.servers[0].start(), pool.servers[1].kill()
    pool.expect("a", contents["b"]), pool.expect("b", contents["a"])


@long
def test_a_volume_made_while_a_server_was_down_gets_its_witness_later(rig):
    pool = make_pool(rig)
    pool.servers[0].kill()
    export = pool.open_new("db")
    data = fill(export, MIB)
    pool.servers[0].start()
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)


@long
def test_sixteen_busy_volumes_stay_clean(rig):
    pool = make_pool(rig, lease=10)
    exports = [pool.open_new(f"vm{number}") for number in range(16)]

    def work(export):
        run("fio", "--name=load", "--ioengine=nbd", f"--uri={export.uri}", "--rw=randwrite",
            "--size=8M", "--iodepth=32", "--fsync=32", "--verify=crc32c", cwd=rig.folder,
            timeout=600)
    with ThreadPoolExecutor(len(exports)) as threads:
        list(threads.map(work, exports))
    assert [export.status()["errors"] for export in exports] == [0] * 16
    assert not any("refused" in server.log for server in pool.servers)
    wait_for(lambda: pool.status()["state"] == "clean")


@pytest.mark.parametrize("servers", [pytest.param(1, marks=long), 3])
def test_a_new_nbdkit_resumes_by_the_handover(rig, servers):
    pool = make_pool(rig, servers)
    export = pool.open_new("db", f"handover={rig.folder}/handover")
    for end, letter in (export.kill, b"a"), (export.stop, b"b"):
        export.nbd.pwrite(letter * BLOCK, 0)
        end()
        assert export.start().nbd.pread(BLOCK, 0) == letter * BLOCK
    pool.ctl("volume", "grow", "db", "--size=1G")
    assert export.connect().get_size() == GIB


@long
@pytest.mark.parametrize("meanwhile, reason", [("written", "cannot resume"),
                                               ("deleted", "no such volume")])
def test_the_handover_is_refused_if_the_volume_has_changed(rig, meanwhile, reason):
    pool = make_pool(rig)
    export = pool.open_new("db", f"handover={rig.folder}/handover")
    fill(export, MIB), export.kill()
    if meanwhile == "deleted":
        pool.ctl("volume", "delete", "db"), pool.create("db")
    other = pool.open("db", "wait=20")
    data = fill(other, MIB, 1)
    other.stop()
    assert not export.try_start() and reason in export.log
    pool.expect("db", data)


def test_server_that_missed_a_rename_does_not_delete_by_the_old_name(rig):
    pool = make_pool(rig, 3)
    a, b, c = pool.servers
    Pool(rig, [a, c]).create("old", copies=2)
    pool.open("old").stop()
    c.stop()
    pool.ctl("volume", "rename", "old", "new")
    c.start()
    a.stop()
    b.stop()
    assert "may have been renamed" in pool.refusal("volume", "delete", "old")
    a.start()
    b.start()
    pool.ctl("pool", "repair")
    assert list(pool.volumes()) == ["new"]


def test_erased_member_does_not_pass_for_a_volume_that_has_moved(rig):
    old, new = pool_server(rig), pool_server(rig)

    def kill_new_at_the_erasure(circuit, direction, data):
        if b'"drop"' in data:
            new.kill()
        circuit.send(direction, data)

    proxy = Proxy(old)
    proxy.relay = kill_new_at_the_erasure
    with proxy:
        Pool(rig, [proxy]).create("db")
        pool = Pool(rig, [proxy, new])
        export = pool.open("db")
        pool.ctl("pool", "replace", proxy.address, new.address, check=False)
        assert not new.running
        assert "too few of its servers" in pool.refusal("volume", "delete", "db", "--snapshots")
        new.start()
        export.stop()
