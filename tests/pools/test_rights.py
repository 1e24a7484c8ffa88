"""--access: what each key may do, by command and on the wire, and reloading the rules."""

import hashlib

import pytest

import wire
from arrays import BLOCK, fill
from harness import GIB, MIB, wait_for
from pool_wire import PoolPeer
from pools import Pool, pool_server, read, reload, write_error
from stores import refusal

pytestmark = [pytest.mark.concurrent, pytest.mark.sanitized]
long = pytest.mark.long
RULES = "ops admin *\nweb write web-*\nbackup read *\nteam admin team-*\n"
RELOADED = "the access rules are reloaded"


def key_line(identity):
    return f"{identity}:{hashlib.sha256(identity.encode()).hexdigest()}\n"


class Site:
    """Servers with keys and rules. Each identity is an attribute: the pool as it sees it."""

    def __init__(self, rig, servers=1, rules=RULES):
        identities = "ops", "web", "backup", "team", "nobody"
        self.rig, self.access = rig, rig.folder / "access"
        self.keys = self.key_file("all", *identities)
        self.access.write_text(rules or "")
        flags = ["--psk", self.keys, *(["--access", self.access] if rules else [])]
        self.servers = [pool_server(rig, *flags) for _ in range(servers)]
        self.server = self.servers[0]
        for identity in identities:
            setattr(self, identity, Pool(rig, self.servers, self.key_file(identity, identity)))

    def key_file(self, name, *identities):
        path = self.rig.folder / f"{name}.psk"
        path.touch(0o600)
        path.write_text("".join(map(key_line, identities)))
        return path

    def set_rules(self, text, outcome=RELOADED):
        self.access.write_bytes(text.encode() if isinstance(text, str) else text)
        for server in self.servers:
            reload(server, outcome)


def test_without_the_file_every_key_is_an_admin_and_a_key_is_needed(rig):
    site = Site(rig, rules=None)
    site.web.create("db")
    assert "key" in Pool(rig, site.servers).refusal("volume", "list")
    assert "key" in Pool(rig, site.servers).refusal_to_open("db", "wait=forever")
    site.nobody.ctl("volume", "delete", "db")


def test_an_identity_sees_no_other_volumes(rig):
    site = Site(rig)
    for name in "db", "web-1", "team-1":
        site.ops.create(name)
    assert [list(pool.volumes()) for pool in (site.web, site.team, site.backup, site.nobody)] == [
        ["web-1"], ["team-1"], ["db", "team-1", "web-1"], []]
    assert "db" not in site.web.ctl("pool", "metrics").stdout
    hidden, absent = (site.web.refusal("volume", "delete", name) for name in ("db", "xy"))
    assert hidden.replace(" db ", " xy ") == absent
    assert "no volume db" in site.web.refusal_to_open("db")


@pytest.mark.parametrize("attached", [True, pytest.param(False, marks=long)])
def test_only_an_admin_changes_a_volume(rig, attached):
    site = Site(rig)
    site.ops.create("web-1")
    export = site.web.open("web-1")
    data = fill(export, MIB)
    if not attached:
        export.stop()
    for pool in site.web, site.backup:
        for command in (["volume", "create", "web-2", "--size=1M"], ["volume", "delete", "web-1"],
                        ["volume", "grow", "web-1", "--size=1G"], ["pool", "scrub", "--repair"],
                        ["volume", "set", "web-1", "--copies=1"],
                        ["volume", "release", "--force", "web-1"],
                        ["volume", "recover", "web-1", "--force", "--from", site.server.address],
                        ["volume", "rename", "web-1", "web-2"]):
            assert "the right 'admin'" in pool.refusal(*command), command
    site.ops.ctl("volume", "grow", "web-1", "--size=1G")
    assert {name: volume["size"] for name, volume in site.ops.volumes().items()} == {"web-1": GIB}
    site.ops.expect_whole("web-1", data, copies=1, witnesses=0)


def test_an_admin_of_some_names_stays_within_them(rig):
    site = Site(rig)
    site.ops.create("db"), site.team.create("team-1")
    for command in ["create", "mine", "--size=1M"], ["rename", "team-1", "db"]:
        assert "the right 'admin'" in site.team.refusal("volume", *command)
    site.team.ctl("volume", "rename", "team-1", "team-2")
    site.team.ctl("pool", "repair"), site.team.ctl("pool", "scrub")
    assert "may not see" in site.team.refusal("pool", "replace", *[site.server.address] * 2)
    site.team.ctl("volume", "delete", "team-2")
    assert list(site.ops.volumes()) == ["db"]


@pytest.mark.parametrize("servers, end", [
    (3, "stop"), pytest.param(3, "kill", marks=long), pytest.param(1, "stop", marks=long),
    pytest.param(2, "kill", marks=long)])
def test_a_read_key_opens_read_only(rig, servers, end):
    site = Site(rig, servers)
    export = site.ops.open_new("db")
    data = fill(export, MIB)
    getattr(export, end)()
    reader = site.backup.open("db", "wait=20")
    assert reader.nbd.is_read_only() and read(reader, MIB) == data
    assert "may only read" in reader.log
    reader.stop()
    site.ops.expect("db", data)


def test_the_server_refuses_a_read_keys_raw_changes(rig):
    site = Site(rig)
    export = site.ops.open_new("db")
    data = fill(export, MIB)
    export.stop()
    with PoolPeer(site.server, site.backup.key) as peer:
        assert not peer.open_volume(site.ops.volumes()["db"]["id"]).error
        peer.claim()
        assert peer.call(wire.READ, MIB, 16).payload == data[:16]
        spoil, sums, adopt = 24, 23, 8
        for reply in (peer.call(wire.WRITE, MIB, payload=b"x"), peer.call(wire.ZERO, MIB, BLOCK),
                      peer.call(wire.WRITE, BLOCK, payload=b"x"), peer.call(wire.TRIM, MIB, BLOCK),
                      peer.call(spoil, MIB, BLOCK), peer.call(sums, MIB, BLOCK, flags=adopt),
                      peer.call(wire.MARK, 1), peer.call(wire.WRITE_NOTE, payload=bytes(128))):
            assert reply.error == "EROFS"
    site.ops.expect("db", data, "wait=20")


def test_the_server_refuses_raw_and_relayed_commands_beyond_a_keys_right(rig):
    site = Site(rig)
    export = site.ops.open_new("web-1")
    site.ops.create("db")
    volume, hidden = (site.ops.volumes()[name]["id"] for name in ("web-1", "db"))
    for pool in site.web, site.backup:
        with PoolPeer(site.server, pool.key) as peer:
            for op in "lock", "seize", "expel", "record", "make", "drop", "delete":
                assert peer.ask(op, volume=volume, name="web-1", revision=9,
                                size=64 * MIB).error == "EPERM", op
            for word in "grow", "scrub", "fail", "remove", "replace", "release", "unheard-of":
                assert peer.ask("call", volume=volume, request={"command": word}).error == "EPERM"
            assert peer.ask("fetch", volume=volume, session=1).error == "ESTALE"
            assert not peer.ask("call", volume=volume, request={"command": "status"}).error
            message, = wait_for(lambda: peer.answer("await")["messages"])
            assert message["result"]["size"] == 32 * MIB
            assert peer.ask("call", volume=volume, request={"command": "snapshot", "name": "s"}
                            ).error == (None if pool is site.web else "EPERM")
    with PoolPeer(site.server, site.team.key) as peer:
        assert peer.answer("list", volumes=[hidden]) == {"volumes": [], "deleted": []}
        for op in "record", "delete":  # Under a name of its own.
            assert peer.ask(op, volume=hidden, name="team-1", revision=9).error == "ESTALE"
        assert peer.open_volume(hidden) == peer.open_volume("12" * 16)
    assert list(site.ops.volumes()) == ["db", "web-1"] and not write_error(export)


def test_sighup_ends_the_sessions_of_a_key_or_a_right_that_has_gone(rig):
    site = Site(rig)
    for name in "db", "web-1", "team-1":
        site.ops.create(name)
    ops, web, team = (pool.open(name, "reconnect=1") for pool, name in [
        (site.ops, "db"), (site.web, "web-1"), (site.team, "team-1")])
    assert not any(map(write_error, (ops, web, team)))
    site.key_file("all", "ops", "team")
    site.set_rules(RULES.replace("team admin", "team read"))
    assert write_error(web) and write_error(team) and not write_error(ops)
    assert ops.status()["members"][0]["reconnections"] == 0
    assert "key" in site.web.refusal("volume", "list")


@long
def test_a_right_that_returns_lets_the_writer_go_on(rig):
    site = Site(rig, 3)
    site.ops.create("web-1")
    export = site.web.open("web-1", "reconnect=1")
    data = fill(export, MIB)
    site.set_rules("ops admin *\n")
    assert write_error(export, MIB)
    site.set_rules(RULES)
    wait_for(lambda: not write_error(export, MIB), "writes to resume")
    assert read(export, MIB) == data


def test_a_file_with_an_error_leaves_the_old_rules_and_the_log_names_the_line(rig):
    site = Site(rig)
    site.ops.create("web-1")
    export = site.web.open("web-1")
    for line in "web writes web-*", "web write", "web write a/b", key_line("ops"):
        site.set_rules(f"# Ours\nops admin *\n{line}\n", "the old access rules stay in force")
        assert f"{site.access}: line 3" in site.server.log.split("stay in force")[-1]
    assert f"{site.access}: line 3" in refusal("--pool", rig.folder / "new", "--psk", site.keys,
                                               "--access", site.access)
    site.set_rules("", "the old access rules stay in force")
    site.keys.write_text(key_line("ops") + "web:xyz\n")
    site.set_rules(RULES, "the old keys stay in force")
    assert key_line("ops")[4:20] not in site.server.log
    assert not write_error(export) and list(site.web.volumes()) == ["web-1"]


def test_the_access_file_as_editors_save_it(rig):
    site = Site(rig)
    for name in "abc":
        site.ops.create(name)
    for name, text in [("a", "\ufeff# Ours\r\n\r\nweb read a # Only this\r\n".encode()),
                       ("b", b"\tweb \t write\tb  "), ("c", "web admin c\r\n".encode("utf-16"))]:
        site.set_rules(text)
        assert list(site.web.volumes()) == [name]


@long
def test_a_key_is_rotated_with_no_failed_request(rig):
    site = Site(rig, 3, "ops admin *\nweb write db\nweb2 write db\n")
    site.ops.create("db")
    export = site.web.open("db", "cache-size=0")
    for seed, (servers, client) in enumerate([(["web", "web2"], "web"), (["web", "web2"], "web2"),
                                              (["web2"], "web2")]):
        site.key_file("all", "ops", *servers), site.key_file("web", client)
        for server in site.servers:
            reload(server, "the keys are reloaded")
            data = fill(export, MIB, seed)
    export.wait_for_state("clean")
    site.ops.ctl("volume", "grow", "db", "--size=1G")
    site.ops.expect_whole("db", data, copies=2, witnesses=1)
    assert export.status()["errors"] == 0
