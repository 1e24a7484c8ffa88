"""Members that are restored, failed on purpose, or the last one left."""

import re
import time

import pytest

from arrays import create, durable_mirror, fill, member_states, stored, take_snapshot
from harness import MIB, error_of, jbodctl, wait_for
from shims import Shims

pytestmark = pytest.mark.concurrent


def events(server):
    return int(re.search(r"events: +(\d+)", jbodctl("examine", server.address).stdout)[1])


def write_until_labelled(export, server, seed):
    before = events(server)
    data = fill(export, MIB, seed)
    wait_for(lambda: events(server) > before)
    return data


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.parametrize("then", ["crash", "stop", "restarts", "running"])
def test_member_restored_from_a_snapshot_is_brought_up_to_date(rig, then, victim):
    servers = durable_mirror(rig)
    export = rig.export(*servers, "cache-size=0")
    write_until_labelled(export, servers[victim], 0)
    restore = take_snapshot(rig, servers[victim])
    for _ in range(3 if then == "restarts" else 0):
        export.stop()
        export.start()
    data = write_until_labelled(export, servers[victim], 1)
    {"crash": export.kill, "running": export.hang}.get(then, export.stop)()
    restore()
    export.resume() if then == "running" else export.start()
    assert {export.nbd.pread(MIB, 0) == data for _ in range(4)} == {True}
    wait_for(lambda: stored(servers[victim], MIB) == data)
    export.wait_for_state("clean")


@pytest.mark.parametrize("starts", [1, 30])  # A label remembers 24 earlier writers.
def test_restored_member_that_overtakes_the_other_has_diverged(rig, starts):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    write_until_labelled(export, a, 0)
    restore = take_snapshot(rig, a)
    data = write_until_labelled(export, a, 1)
    export.stop()
    restore()
    while starts > 0 or events(a) <= events(b):
        rig.export(a, "degraded=true", "cache-size=0").stop()
        starts -= 1
    assert "have diverged" in rig.refusal(a, b)
    assert rig.export(a, b, f"source={b.address}").nbd.pread(MIB, 0) == data


@pytest.mark.parametrize("level", ["raw", "linear"])
def test_only_copy_restored_under_a_running_plugin_is_refused(rig, level):
    server = rig.durable_server("32M", disks=1)
    if level != "raw":
        create(level, [server])
    export = rig.export(server)
    fill(export, MIB)
    restore = take_snapshot(rig, server)
    fill(export, MIB, 1)
    time.sleep(2.5)
    restore()
    export.wait_for_log("restored from a backup or a snapshot")
    assert error_of(export.nbd.pread, 1, 0) == "EIO"


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_fail_lasts_until_add(rig, ending):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    export.ctl("fail", b.address)
    for _ in range(2):
        getattr(export, ending)()
        export.start()
    data = fill(export, MIB)
    time.sleep(0.5)
    assert member_states(export) == {a.address: "active", b.address: "faulty"}
    assert "failed by the operator" in export.ctl("status", check=False).stdout
    assert stored(b, MIB) == bytes(MIB)
    export.ctl("add", b.address)
    export.ctl("wait")
    export.stop()
    assert stored(b, MIB) == data and export.start().status()["state"] == "clean"


def test_fail_holds_for_a_member_that_is_away(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    b.kill()
    export.wait_for_state("degraded")
    export.ctl("fail", b.address)
    export.stop()
    export.start()
    b.start()
    time.sleep(1)
    assert export.status()["state"] == "degraded"


def replaced_member(rig):
    old, = create("linear", [rig.durable_server("32M", disks=1)])
    new = rig.durable_server("32M", disks=1)
    export = rig.export(old)
    data = fill(export, MIB)
    export.ctl("replace", old.address, new.address)
    newer = fill(export, MIB, 1)
    export.stop()
    return old, new, data, newer


def test_salvage_starts_from_a_replaced_member_and_spares_the_others(rig):
    old, new, data, newer = replaced_member(rig)
    assert "salvage=" in rig.refusal(old, "degraded=true")
    assert "needs no salvage" in rig.refusal(new, f"salvage={old.address}")
    image = (old.dir / "disk00.raw").read_bytes()
    reader = rig.export(f"salvage={old.address}", options=["-r"])
    assert reader.nbd.pread(MIB, 0) == data and "every write since then is missing" in reader.log
    reader.stop()
    assert (old.dir / "disk00.raw").read_bytes() == image
    writer = rig.export(old, f"salvage={old.address}")
    writer.nbd.pwrite(b"mine", 0)
    writer.stop()
    assert "have diverged" in rig.refusal(old, new) and stored(new, MIB) == newer
    assert rig.export(old).nbd.pread(MIB, 0) == b"mine" + data[4:]


def test_salvage_starts_from_a_copy_that_was_resyncing(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "resync-rate=1M")
    export.ctl("fail", b.address)
    fill(export, 16 * MIB)
    export.ctl("add", b.address)
    export.kill()
    a.kill()
    assert "only stale members" in rig.refusal(a, b, "degraded=true")
    salvaged = rig.export(a, b, f"salvage={b.address}")
    assert "old and new data mixed" in salvaged.log
    assert salvaged.nbd.pread(16 * MIB, 0) == stored(b, 16 * MIB)


def test_wipe_removes_only_a_label_and_only_by_force(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    data = fill(export, MIB)
    assert "held by" in jbodctl("wipe", "--force", a.address, check=False).stderr
    export.stop()
    assert "--force" in jbodctl("wipe", a.address, check=False).stderr
    jbodctl("examine", a.address)
    jbodctl("wipe", "--force", a.address)
    assert "has no label" in jbodctl("examine", a.address, check=False).stderr
    assert "has no label" in jbodctl("wipe", "--force", a.address, check=False).stderr
    assert rig.export(a).nbd.pread(MIB, MIB) == data


def test_unreadable_header_is_not_called_blank(rig):
    a, b = durable_mirror(rig)
    with open(b.dir / "disk00.raw", "r+b") as disk:
        disk.write(b"rot!" * 4096)
    refusal = rig.refusal(a, b)
    assert f"{b.address} was last known in sync but has an unreadable header" in refusal
    assert "label cannot be read" in refusal


def test_member_whose_header_cannot_be_read_is_not_taken_for_a_raw_jbod(rig):
    shims = Shims(rig, "failing_disk")
    member, = create("linear", [rig.durable_server("32M", disks=1, env=shims.env)])
    with shims.failing("read", "EIO"):
        assert "cannot tell a raw JBOD" in rig.refusal(member)
    with open(member.dir / "disk00.raw", "r+b") as disk:
        disk.write(b"rot!" * 3072)
    assert "label cannot be read" in rig.refusal(member)


def test_block_whose_sum_could_not_be_written_is_not_lost(rig):
    shims = Shims(rig, "failing_disk")
    server = rig.durable_server(env=shims.env)
    export = rig.export(server, "cache-size=0")
    data = fill(export, 4096)
    with shims.switch("sums"), shims.failing("write", "EIO"):
        assert error_of(export.nbd.pwrite, b"x" * 512, 0) == "EIO"
    server.stop()
    server.start()
    assert export.nbd.pread(3584, 512) == data[512:]


def test_stop_records_a_member_that_was_lost_a_moment_before(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    b.kill()
    export.wait_for_log("; reconnecting")  # After a close, or a reset if a request was unread.
    export.stop()
    export.start()
    assert export.status()["state"] == "degraded"


def test_spare_that_took_over_returns_after_a_start_without_it(rig):
    a, b = durable_mirror(rig)
    spare = rig.durable_server("32M", disks=1)
    export = rig.export(a, b, f"spare={spare.address}")
    export.ctl("add", spare.address)
    export.ctl("wait")
    spare.kill()
    export.wait_for_state("degraded")
    export.stop()
    export.start()
    spare.start()
    export.wait_for_state("clean")
