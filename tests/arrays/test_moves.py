"""A server that moves to another address is the same member."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from arrays import BLOCK, create, durable_mirror, fill, member_states, stored
from harness import MIB, Engine, jbodctl, loopback_address, wait_for
from proxy import Proxy

pytestmark = pytest.mark.concurrent


def move(server):
    """Starts a stopped server elsewhere, and returns the operands of `replace`."""
    old, server.host = server.address, loopback_address()
    return old, server.start().address


def assemble(rig, level, count):
    servers = [rig.durable_server("8M", disks=1) for _ in range(count)]
    return servers if level == "raw" else create(level, servers)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("level, count", [("raw", 1), ("linear", 1), ("stripe", 2), ("mirror", 2),
                                          ("raid10", 4)])
def test_every_member_moves_while_a_request_waits(rig, level, count, order):
    servers = assemble(rig, level, count)
    export = rig.export(*servers, "cache-size=0", "reconnect=60")
    data = fill(export, 2 * MIB)
    for server in servers:
        server.stop()
        wait_for(lambda: member_states(export)[server.address] != "active")
    with ThreadPoolExecutor() as threads:
        read = threads.submit(export.nbd.pread, 2 * MIB, 0)
        for old, new in [move(server) for server in servers][::order]:
            assert f"{old} has moved to {new}" in export.ctl("replace", old, new).stdout
        assert read.result() == data
    export.ctl("wait")
    assert member_states(export) == {server.address: "active" for server in servers}
    assert export.status()["resync"]["copied_bytes"] == 0
    export.stop()
    if level != "raw":
        assert servers[0].address in jbodctl("examine", servers[0].address).stdout.split("\n", 1)[1]
    assert rig.export(*servers).nbd.pread(2 * MIB, 0) == data


def test_a_moved_copy_gets_only_what_it_missed(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    data = fill(export, 4 * MIB)
    b.stop()
    export.nbd.pwrite(b"n" * BLOCK, 0)
    export.ctl("replace", *move(b))
    assert export.status()["state"] == "clean"
    assert export.status()["resync"]["copied_bytes"] == BLOCK
    assert stored(b, 4 * MIB) == b"n" * BLOCK + data[BLOCK:]


def test_a_moved_copy_that_cannot_join_yet_says_why(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "cache-size=0")
    a.stop()
    fill(export, MIB)
    wait_for(lambda: "cannot connect" in export.status()["members"][0]["detail"])
    b.stop()
    wait_for(lambda: member_states(export)[b.address] == "unreachable")
    old, new = move(a)
    said = export.ctl("replace", old, new).stderr
    assert f"{new} cannot join until" in said and old not in said
    b.start()
    export.ctl("wait")


@pytest.mark.parametrize("level", ["stripe", "mirror"])
def test_members_exchange_addresses_by_way_of_a_free_one(rig, level):
    a, b = assemble(rig, level, 2)
    export = rig.export(a, b, "cache-size=0")
    data = fill(export, 2 * MIB)
    a.stop(), b.stop()
    first, second = a.address, b.address
    a.host, a.port, b.host, b.port = b.host, b.port, a.host, a.port
    a.start(), b.start()
    assert "by way of a free address" in export.ctl("replace", first, second, check=False).stderr
    a.stop()
    host, free = a.host, move(a)[1]
    export.ctl("replace", first, free)
    export.ctl("replace", second, first)
    a.stop()
    a.host = host
    export.ctl("replace", free, a.start().address)
    export.ctl("wait")
    assert member_states(export) == {first: "active", second: "active"}
    assert export.nbd.pread(2 * MIB, 0) == data


def test_a_member_that_was_missing_at_the_start_is_followed(rig):
    a, b = durable_mirror(rig)
    b.stop()
    export = rig.export(a, b, "degraded=true")
    export.ctl("replace", *move(b))
    assert member_states(export) == {a.address: "active", b.address: "active"}


def test_unflushed_writes_survive_a_move_with_a_power_cut(rig):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri, "--state", rig.folder / "state")
    export = rig.export(server, "cache-size=0")
    export.nbd.pwrite(b"u" * BLOCK, 0)
    server.kill(), engine.kill(), engine.start()
    export.ctl("replace", *move(server))
    export.nbd.flush()
    assert export.nbd.pread(BLOCK, 0) == b"u" * BLOCK


@pytest.mark.parametrize("level", ["raw", "linear"])
def test_a_running_server_is_followed_to_another_of_its_addresses(rig, level):
    [server] = assemble(rig, level, 1)
    with Proxy(server) as relay:
        export = rig.export(relay, "cache-size=0")
        data = fill(export, MIB)
        export.ctl("replace", relay.address, server.address)
    assert export.nbd.pread(MIB, 0) == data and member_states(export) == {server.address: "active"}


@pytest.mark.parametrize("level", ["raw", "linear"])
def test_an_older_copy_of_the_disks_is_not_the_same_server(rig, level):
    [server] = assemble(rig, level, 1)
    export = rig.export(server, "cache-size=0")
    export.stop()
    shutil.copytree(server.dir, rig.folder / "older")
    older = rig.server("--dir", rig.folder / "older")
    data = fill(export.start(), MIB)
    for is_up in True, False:
        if not is_up:
            server.stop()
        result = export.ctl("replace", server.address, older.address, check=False)
        assert result.returncode == 1 and older.address in result.stderr
    server.start()
    assert export.nbd.pread(MIB, 0) == data and member_states(export) == {server.address: "active"}


def test_a_new_nbdkit_resumes_at_the_new_address(rig):
    [server] = assemble(rig, "linear", 1)
    export = rig.export(server, f"handover={rig.folder}/handover")
    data = fill(export, MIB)
    server.stop()
    export.ctl("replace", *move(server))
    export.kill()
    assert export.start().nbd.pread(MIB, 0) == data
