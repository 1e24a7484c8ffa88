"""How much room members use and have, full members, and reserved space."""

import shutil
import time

import nbd
import pytest

from arrays import BLOCK, create, durable_mirror, fill, member_states, stored
from harness import KIB, MIB, Engine, error_of, wait_for
from shims import Shims
from test_alerts import Program

pytestmark = pytest.mark.concurrent


def member(export, server):
    return next(row for row in export.status()["members"] if row["address"] == server.address)


def allocated(server):
    return (server.dir / "disk00.raw").stat().st_blocks * 512


def fillable_server(rig):
    shims = Shims(rig, "failing_disk")
    server = rig.durable_server("32M", disks=1, env=shims.env)
    server.full = lambda: shims.failing("write", "ENOSPC")
    return server


def test_status_and_metrics_give_the_room_where_it_is_known(rig):
    ours, vendor = create("mirror", [rig.durable_server("32M", disks=1), rig.classic_server()])
    export = rig.export(ours, vendor)
    fill(export, 512 * KIB)
    wait_for(lambda: 512 * KIB <= member(export, ours)["used_bytes"] < 2 * MIB)
    assert member(export, ours)["free_bytes"] == pytest.approx(
        shutil.disk_usage(ours.dir).free, rel=0.2)
    assert not {"used_bytes", "free_bytes"} & set(member(export, vendor))
    metrics = export.ctl("metrics").stdout
    for name in "used", "free":
        assert f'jbod_member_{name}_bytes{{member="{ours.address}"}}' in metrics
        assert f'jbod_member_{name}_bytes{{member="{vendor.address}"}}' not in metrics
    assert " used, " in export.ctl("status").stdout


def test_a_filesystem_that_is_filling_raises_one_alert(rig):
    program, shims = Program(rig), Shims(rig, "small_filesystem")
    server = rig.durable_server("1G", disks=1, env=shims.env)
    export = rig.export(server, program.parameter)
    assert not member(export, server)["low_space"]
    with shims.switch("free-mib", 20):
        program.wait_for(f"low-space {server.address}")
        assert member(export, server)["low_space"]
        metrics = export.ctl("metrics").stdout
        assert f'jbod_member_low_space{{member="{server.address}"}} 1' in metrics
    wait_for(lambda: not member(export, server)["low_space"])
    assert program.events == [f"low-space {server.address}"]


def test_no_alert_if_the_rest_of_the_jbod_fits(rig):
    shims = Shims(rig, "small_filesystem")
    with shims.switch("free-mib", 20):
        server = rig.durable_server("16M", disks=1, env=shims.env)
        row = member(rig.export(server), server)
    assert (row["free_bytes"], row["low_space"]) == (20 * MIB, False)


def test_a_full_member_is_called_full_once_and_returns_with_room(rig):
    program = Program(rig)
    a, b = create("mirror", [rig.durable_server("32M", disks=1), fillable_server(rig)])
    export = rig.export(a, b, program.parameter)
    with b.full():
        data = fill(export, MIB)
        for _ in range(20):  # Long enough for several tries.
            row = member(export, b)
            assert (row["state"], row["full"]) == ("full", True) and "is full" in row["detail"]
            time.sleep(0.05)
        result = export.ctl("wait", "--timeout=1000", check=False)
        assert result.returncode == 1 and f"{b.address} is full" in result.stderr
        program.wait_for(f"degraded {b.address}")
        assert sorted(program.events) == [f"degraded {b.address}", f"out-of-space {b.address}"]
    export.ctl("wait")
    assert not member(export, b)["full"] and stored(b, MIB) == data


@pytest.mark.long
def test_a_full_member_whose_zeros_take_no_room_does_not_keep_dropping_out(rig):
    program, shims = Program(rig), Shims(rig, "small_filesystem")
    a, b = create("mirror", [rig.durable_server("32M", disks=1, env=env)
                             for env in (None, shims.env)])
    export = rig.export(a, b, program.parameter)
    with shims.switch("room-mib", 2), shims.switch("compressing"):
        data = fill(export, 4 * MIB)
        time.sleep(9)  # Long enough for one try, which fails only when the resync writes data.
        assert member(export, b)["state"] == "full"
        assert program.events.count(f"rebuild-started {b.address}") <= 1
    export.ctl("wait")
    assert stored(b, 4 * MIB) == data


def test_a_member_that_fills_while_it_is_rebuilt_fails_the_replace(rig):
    program, shims = Program(rig), Shims(rig, "small_filesystem")
    old = create("linear", [rig.durable_server("32M", disks=1)])[0]
    new = rig.durable_server("32M", disks=1, env=shims.env)
    export = rig.export(old, program.parameter)
    data = fill(export, 8 * MIB)
    with shims.switch("room-mib", 3):
        result = export.ctl("replace", old.address, new.address, check=False)
        assert result.returncode == 1 and f"{new.address} is full" in result.stderr
        time.sleep(1)
        assert program.events.count(f"rebuild-started {new.address}") == 1
    export.ctl("wait")
    assert member_states(export) == {new.address: "active"} and stored(new, 8 * MIB) == data


def test_the_only_copy_is_called_full_and_stays_in_service(rig):
    server = fillable_server(rig)
    export = rig.export(server)
    with server.full():
        assert error_of(export.nbd.pwrite, b"x" * BLOCK, 0) == "ENOSPC"
        row = member(export, server)
        assert (row["state"], row["full"]) == ("active", True) and "is full" in row["detail"]
    export.nbd.pwrite(b"x" * BLOCK, 0)
    assert not member(export, server)["full"]


@pytest.mark.parametrize("how", ["replace", "resync"])
def test_reserved_space_stays_reserved_and_holes_stay_holes(rig, how):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    if how == "resync":
        export.ctl("fail", b.address)
    export.nbd.zero(8 * MIB, MIB, nbd.CMD_FLAG_NO_HOLE)
    export.nbd.pwrite(b"data amid reserved zeros", 3 * MIB + 5 * BLOCK)
    export.nbd.pread(MIB, 5 * MIB)  # Reserved zeros in the page cache pass for data.
    export.nbd.trim(512 * KIB, 3 * MIB + 256 * KIB)
    export.nbd.pwrite(b"data amid a hole", 20 * MIB + 5 * BLOCK)
    export.nbd.flush()
    if how == "resync":
        export.ctl("add", b.address)
    else:
        old, b = b, rig.durable_server("32M", disks=1)
        export.ctl("replace", old.address, b.address)
    export.ctl("wait")
    assert 7.5 * MIB <= allocated(b) < 7.75 * MIB
    assert stored(b, 24 * MIB) == stored(a, 24 * MIB)


def test_zeros_of_a_disk_that_knows_no_holes_are_not_reserved(rig):
    engine = Engine(rig, volatile=False)
    engine.kill()
    engine.filters = ["--no-sr"]  # Without structured replies there are no extents.
    engine.start()
    old = rig.server("--disk", engine.uri, "--state", rig.folder / "state")
    new = rig.durable_server("32M", disks=1)
    export = rig.export(*create("linear", [old]))
    fill(export, MIB)
    export.ctl("replace", old.address, new.address)
    assert allocated(new) < 2 * MIB
