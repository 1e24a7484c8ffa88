"""A running mirror whose members fail and return."""

import shutil

import nbd
import pytest

from arrays import create, damage, durable_mirror, member_states, sick_mirror, stored
from harness import DIALECTS, MIB, error_of, jbodctl, wait_for
from model import check_model, read_all

pytestmark = [pytest.mark.concurrent, pytest.mark.sanitized]


@pytest.mark.parametrize("fault", ["kill", "hang"])
def test_failure_is_recorded_before_the_next_write_is_acknowledged(rig, fault):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "timeout=1")
    export.nbd.pwrite(b"one", 0)
    getattr(b, fault)()
    export.nbd.pwrite(b"two", 0)
    export.kill()
    assert f"{b.address}, stale" in jbodctl("examine", a.address).stdout
    assert export.log.count("is faulty") == 1


def test_reads_are_balanced_between_equally_near_copies(rig):
    a, b = sick_mirror(rig, "-v")
    handle = rig.export(a, b, "cache-size=0").nbd
    # Without the delay, a busy processor could make one seem twice as far.
    with a.shims.switch("slow-read", 20), b.shims.switch("slow-read", 20):
        for _ in range(20):
            handle.pread(77, 0)
    assert [server.log.count("length = 77 ") for server in (a, b)] == [10, 10]


def test_returning_member_gets_only_what_it_missed(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    export.nbd.pwrite(b"o" * 16 * MIB, 0)
    export.stop()
    export.start()
    b.kill()
    export.nbd.pwrite(b"n" * MIB, 4 * MIB)
    b.start()
    export.wait_for_state("clean")
    assert export.status()["resync"]["copied_bytes"] == MIB
    assert stored(b, 31 * MIB) == stored(a, 31 * MIB)


@pytest.mark.plain
def test_idle_regions_leave_the_bitmap(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    export.nbd.pwrite(b"x", 0)
    with open(a.dir / "disk00.raw", "rb", buffering=0) as disk:
        def first_bitmap_byte():
            disk.seek(12288)
            return disk.read(1)
        assert first_bitmap_byte() == b"\1"
        wait_for(lambda: first_bitmap_byte() == b"\0", seconds=60)


@pytest.mark.parametrize("state, written, marked", [
    ("clean", 63, 63), ("clean", 200, 248), ("degraded", 200, 200)])
def test_only_many_scattered_writes_to_a_clean_mirror_set_every_bit(rig, state, written, marked):
    a, b = durable_mirror(rig)  # It has 248 regions of 128 KiB.
    export = rig.export(a, b)
    if state == "degraded":
        b.kill()
    writes = [export.nbd.aio_pwrite(nbd.Buffer(512), i * MIB // 8) for i in range(written)]
    while export.nbd.aio_in_flight():
        export.nbd.poll(-1)
    assert all(map(export.nbd.aio_command_completed, writes))
    assert int.from_bytes(stored(a, 32, 12288 - MIB), "little").bit_count() == marked


def test_blank_member_is_rebuilt_under_load_and_holes_stay(rig):
    a, b = durable_mirror(rig, size="1T")
    export = rig.export(a, b, "cache-size=0")
    export.nbd.pwrite(b"far", 1 << 39)
    b.kill()
    shutil.rmtree(b.dir)
    b.start()
    export.wait_for_log("full rebuild")
    expected = check_model([export.connect() for _ in range(3)])
    wait_for(lambda: export.status()["state"] == "clean", seconds=120)
    a.kill()
    assert read_all(export.nbd, MIB) == expected and export.nbd.pread(3, 1 << 39) == b"far"
    assert (b.dir / "disk00.raw").stat().st_blocks * 512 < 4 * MIB


def test_classic_members_survive_the_loss_of_each_in_turn(rig):
    servers = create("mirror", [rig.classic_server(DIALECTS[1]), rig.classic_server(DIALECTS[2])])
    export = rig.export(*servers, "cache-size=0")
    for seed, server in enumerate(servers):
        expected = check_model([export.nbd], seed, steps=30)
        server.kill()
        assert read_all(export.nbd, len(expected)) == expected
        export.wait_for_state("degraded")
        server.start()
        export.wait_for_state("clean")
    export.ctl("scrub")


def test_losing_every_member_is_an_outage_and_not_a_split(rig):
    servers = durable_mirror(rig)
    export = rig.export(*servers, "cache-size=0", "reconnect=0.2")
    export.nbd.pwrite(b"kept", 0)
    for server in servers:
        server.kill()
    assert error_of(export.nbd.pread, 4, 0) == "EIO"
    assert export.status()["state"] == "failed"
    for server in servers:
        server.start()
    export.wait_for_state("clean")
    assert export.nbd.pread(4, 0) == b"kept"


def test_last_copy_returning_blank_is_an_error(rig):
    a, b = create("mirror", [rig.server(), rig.server()])
    export = rig.export(a, b)
    a.kill()
    export.nbd.pwrite(b"x" * 4096, 0)
    b.kill()
    a.start()
    b.start()
    export.wait_for_log(f"{b.address} no longer holds the same data")
    assert error_of(export.nbd.pread, 4096, 0) == "EIO"


@pytest.mark.parametrize("loser", [0, 1])
def test_reads_agree_after_a_crash_even_if_a_member_then_dies(rig, loser):
    servers = durable_mirror(rig, flags=["--no-checksums"])
    export = rig.export(*servers, "cache-size=0")
    export.nbd.pwrite(b"o" * 31 * MIB, 0)
    export.kill()
    damage(servers[1], b"n", 30 * MIB)  # A write that reached only one copy.
    seen = {bytes(export.start().nbd.pread(1, 30 * MIB))}
    seen |= {bytes(export.nbd.pread(1, 30 * MIB)) for _ in range(6)}
    servers[loser].kill()
    seen.add(bytes(export.nbd.pread(1, 30 * MIB)))
    assert len(seen) == 1


@pytest.mark.parametrize("flags", [[], ["--no-checksums"]], ids=["sums", "no sums"])
def test_copies_are_made_equal_after_a_crash(rig, flags):
    a, b = durable_mirror(rig, flags=flags)
    export = rig.export(a, b)
    export.nbd.pwrite(b"old", 0)
    export.kill()
    damage(b, b"new")
    export.start().wait_for_state("clean")
    assert stored(a, 3) == stored(b, 3)


def test_spare_takes_over_and_the_same_command_line_still_works(rig):
    a, b = durable_mirror(rig)
    spare = rig.durable_server("40M", disks=1)
    export = rig.export(a, b, f"spare={spare.address}", "timeout=1")
    assert member_states(export)[spare.address] == "spare"
    export.nbd.pwrite(b"data", 0)
    b.kill()
    wait_for(lambda: member_states(export) == {a.address: "active", spare.address: "active"})
    assert stored(spare, 4) == b"data"
    export.stop()
    b.start()
    assert export.start().status()["state"] == "clean"
    assert f"{b.address} is no longer a member" in export.log
