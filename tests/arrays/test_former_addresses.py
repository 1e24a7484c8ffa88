"""A start whose server= parameters are from before a replace."""

import pytest

from arrays import create, durable_mirror, fill, member_states, stored
from harness import MIB, jbodctl

pytestmark = pytest.mark.concurrent


def replace(rig, export, old, *options):
    new = rig.durable_server("32M", disks=1)
    export.ctl("replace", *options, old.address, new.address)
    return new


@pytest.mark.parametrize("level, count, old_is_up", [
    ("linear", 1, True), ("stripe", 2, True), ("mirror", 2, True), ("mirror", 2, False),
    ("raid10", 4, False)])
def test_the_new_member_is_found(rig, level, count, old_is_up):
    servers = create(level, [rig.durable_server("32M", disks=1) for _ in range(count)])
    export = rig.export(*servers)
    new = replace(rig, export, servers[0])
    data = fill(export, 2 * MIB)
    export.stop()
    if not old_is_up:
        servers[0].stop()
    export.start()
    assert export.nbd.pread(2 * MIB, 0) == data and export.status()["state"] == "clean"
    assert member_states(export)[new.address] == "active" and new.address in export.log


def test_a_chain_of_replacements_is_followed(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    last = [replace(rig, export, replace(rig, export, a)), replace(rig, export, b)]
    data = fill(export, MIB)
    export.stop()
    assert export.start().nbd.pread(MIB, 0) == data
    assert [member_states(export)[server.address] for server in last] == ["active"] * 2


def test_an_unfinished_replace_goes_on(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "resync-rate=64K")
    data = fill(export, 4 * MIB)
    new = replace(rig, export, b, "--no-wait")
    export.stop()
    export = rig.export(a, b)
    export.ctl("wait")
    assert member_states(export) == {a.address: "active", new.address: "active"}
    assert stored(new, 4 * MIB) == data


def test_a_stale_member_that_is_left_out_on_purpose_is_not_touched(rig):
    a, b = durable_mirror(rig)
    rig.export(a, "degraded=true").stop()
    export = rig.export(a)
    fill(export, MIB)
    assert export.ctl("wait", check=False).returncode == 1
    assert member_states(export)[b.address] == "missing" and stored(b, MIB) == bytes(MIB)


def test_a_member_that_another_writer_holds_is_not_called_missing(rig):
    a, b = durable_mirror(rig)
    rig.export(b, "degraded=true")
    message = rig.refusal(a)
    assert "stop that client" in message and "degraded=true" not in message


@pytest.mark.parametrize("holds_array", [False, True])
def test_another_jbod_at_that_address_is_left_alone(rig, holds_array):
    a, b = durable_mirror(rig)
    b.stop()
    other = rig.durable_server("32M", disks=1)
    if holds_array:
        create("linear", [other])
    other.stop()
    other.host, other.port = b.host, b.port
    before = jbodctl("examine", other.start().address, check=False).stdout
    assert "no longer the member" in rig.refusal(a)
    assert jbodctl("examine", other.address, check=False).stdout == before
