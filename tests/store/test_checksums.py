"""Checksums at rest, as a client of a real server sees them."""

import json
import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import GIB, KIB, MIB, SOURCE, TIB, Engine, error_of, extents, run, wait_for
from model import check_model
from shims import Shims
from stores import (BLOCK, disk_flags, fill, images, is_settled, overwrite, refusal, restart,
                    snapshot, unreadable)

UNCACHED = "cache-size=0"


@pytest.mark.parametrize("when", ["running", "stopped", "killed when idle"])
def test_changes_behind_the_servers_back_fail_only_their_blocks(rig, when):
    server = rig.durable_server("256K")
    export = rig.export(server, UNCACHED)
    data = fill(export, 512 * KIB) + bytes(512 * KIB)
    if when == "stopped":
        server.stop()
    elif when == "killed when idle":
        wait_for(lambda: is_settled(server.dir / "jbod.sums"), "the regions to settle")
        server.kill()
    overwrite(server.dir / "disk01.raw", 2 * BLOCK + 7)
    run("fallocate", "--punch-hole", "-o", 9 * BLOCK, "-l", 2 * BLOCK, server.dir / "disk00.raw")
    overwrite(server.dir / "disk03.raw", 0)  # Into a hole.
    if not server.running:
        server.start()
    assert extents(export.nbd)[0] == (512 * KIB, "data")
    assert unreadable(export, data) == [9, 10, 66, 192]
    assert "disk01.raw: the block at offset 8192 does not match its checksum" in export.log

    assert error_of(export.nbd.pwrite, b"part", 66 * BLOCK + 100) == "EIO"
    assert error_of(export.nbd.trim, 512, 66 * BLOCK) == "EIO"
    export.nbd.pwrite(data[9 * BLOCK:10 * BLOCK], 9 * BLOCK)
    export.nbd.trim(BLOCK, 192 * BLOCK)
    export.nbd.flush()
    server.kill()  # With their regions unsettled.
    server.start()
    assert unreadable(export, data) == [10, 66]


def test_block_across_two_disks_and_a_short_last_one_are_cured(rig):
    paths = images(rig, 5 * BLOCK + 1000, 3 * BLOCK + 77)
    export = rig.export(rig.server(*disk_flags(*paths), "--state", rig.folder / "state"), UNCACHED)
    data = fill(export, 8 * BLOCK + 1077)
    overwrite(paths[1], 10), overwrite(paths[1], 3 * BLOCK + 70)
    assert unreadable(export, data) == [5, 8]
    for at in 5 * BLOCK, 8 * BLOCK:
        export.nbd.pwrite(data[at:at + BLOCK], at)
    assert unreadable(export, data) == []


@pytest.mark.concurrent
def test_load_during_an_examination_and_a_scrub_raises_no_alarm(rig):
    server = rig.durable_server("300K", "--no-checksums")
    export = rig.export(server, UNCACHED)
    fill(export, MIB)
    restart(server, "--dir", server.dir)
    for _ in range(2):
        export.nbd.zero(MIB, 0)
        with ThreadPoolExecutor() as threads:
            load = threads.submit(check_model, [export.connect() for _ in range(4)])
            while not load.done():
                export.ctl("scrub")
        server.kill()
        server.start()
        assert unreadable(export, load.result()) == []


def test_blank_nbd_disk_is_not_data_after_a_kill(rig):
    engines = [Engine(rig, 256 * KIB) for _ in range(2)]
    server = rig.server(*disk_flags(*(e.uri for e in engines)), "--state", rig.folder / "state")
    export = rig.export(server, UNCACHED)
    data = fill(export, 512 * KIB)
    server.kill(), engines[1].kill()
    engines[1].image.write_bytes(bytes(256 * KIB))
    engines[1].start(), server.start()
    assert unreadable(export, data) == list(range(64, 128))
    assert f"{engines[1].uri} seems to be blank" in server.log


def test_crash_is_examined_and_later_rot_is_caught_without_a_scrub(rig):
    server = rig.durable_server("256K")
    export = rig.export(server, UNCACHED)
    stale = (server.dir / "jbod.sums").read_bytes()[16 * KIB:]
    data = fill(export, 64 * KIB)
    server.kill()
    overwrite(server.dir / "jbod.sums", 16 * KIB, stale)  # As a power cut may leave it.
    server.start()
    assert export.nbd.pread(BLOCK, 0) == data[:BLOCK]
    server.wait_for_log("were changing at a crash")
    overwrite(server.dir / "disk00.raw", 5 * BLOCK)
    assert unreadable(export, data) == [5]


def test_crash_is_examined_before_any_client_comes(rig):
    server = rig.durable_server("256K")
    export = rig.export(server, UNCACHED)
    fill(export, 64 * KIB), fill(export, 64 * KIB, seed=2)
    server.kill()
    export.kill()
    overwrite(server.dir / "disk00.raw", BLOCK)  # As a torn write would.
    server.start()
    server.wait_for_log("the first at offset 4096, were changing at a crash")


def test_full_disk_under_the_sums_fails_a_write_and_harms_nothing(rig):
    shims = Shims(rig, "failing_disk")
    export = rig.export(rig.durable_server(env=shims.env), UNCACHED)
    data = fill(export, BLOCK) + bytes(MIB)
    with shims.switch("sums"), shims.failing("write", "ENOSPC"):
        assert error_of(export.nbd.pwrite, b"x", 300 * KIB) == "ENOSPC"
        assert unreadable(export, data) == []
    export.nbd.pwrite(b"x", 300 * KIB)


@pytest.mark.parametrize("damage, complaint", [
    (os.unlink, "No such file"),
    (lambda sums: os.truncate(sums, 16 * KIB), "truncated"),
    (lambda sums: overwrite(sums, 8190, b"both"), "damaged"),
])
def test_unusable_sums_are_refused_until_forgotten(rig, damage, complaint):
    server = rig.durable_server("64K")
    export = rig.export(server, UNCACHED)
    data = fill(export, 256 * KIB)
    server.stop()
    damage(server.dir / "jbod.sums")
    before = snapshot(server.dir)
    message = refusal("--dir", server.dir)
    assert "jbod.sums" in message and complaint in message and "--forget-checksums" in message
    assert snapshot(server.dir) == before
    overwrite(server.dir / "disk00.raw", 0, b"edit")
    restart(server, "--dir", server.dir, "--forget-checksums")
    assert unreadable(export, b"edit" + data[4:]) == []


def test_no_checksums_is_the_way_back_to_version_1(rig):
    server = rig.durable_server("64K")
    export = rig.export(server, UNCACHED)
    data = fill(export, 256 * KIB)
    description = server.dir / "jbod.json"
    assert json.loads(description.read_text())["version"] == 2
    restart(server, "--dir", server.dir, "--no-checksums")
    assert json.loads(description.read_text()).keys() == {
        "format", "version", "identity", "disks", "disk_size"}
    assert json.loads(description.read_text())["version"] == 1
    assert not (server.dir / "jbod.sums").exists()
    data = fill(export, BLOCK, seed=2) + data[BLOCK:]

    restart(server, "--dir", server.dir)
    export.nbd.pwrite(data[5 * BLOCK:5 * BLOCK + 1], 5 * BLOCK)
    overwrite(server.dir / "disk00.raw", 5 * BLOCK + 9)
    assert unreadable(export, data) == [5]


def test_read_only_server_verifies_and_changes_nothing(rig):
    server = rig.durable_server("64K")
    export = rig.export(server, UNCACHED)
    data = fill(export, 256 * KIB)
    export.stop(), server.stop()
    overwrite(server.dir / "disk00.raw", BLOCK)
    before = snapshot(server.dir)
    restart(server, "--dir", server.dir, "--read-only")
    assert unreadable(export.start(), data) == [1]
    export.stop(), server.stop()
    assert snapshot(server.dir) == before


def test_version_2_formats_still_open(rig):
    """tests/formats/v2 must never be regenerated. Block 2 has rotted in each, and 3 was spoiled."""
    sample = shutil.copytree(SOURCE / "tests/formats/v2", rig.folder / "v2")
    data = b"".join(bytes([number]) * BLOCK for number in range(1, 7))[:-96]
    server = rig.server("--dir", sample / "directory")
    assert unreadable(rig.export(server, UNCACHED), b"head" * BLOCK + data) == [6, 7]
    server = rig.server("--disk", sample / "image", "--state", sample / "state")
    assert unreadable(rig.export(server, UNCACHED), data) == [2, 3]


def test_one_scrub_protects_a_version_1_store_of_16_tebibytes(rig):
    server = rig.durable_server("1T", "--no-checksums", disks=16)
    export = rig.export(server, UNCACHED)
    for at in 0, 3 * TIB - BLOCK, 9 * TIB + 5 * MIB:
        export.nbd.pwrite(b"data" * 2 * KIB, at)
    export.nbd.flush()
    restart(server, "--dir", server.dir)
    export.ctl("scrub")
    server.kill()
    assert (server.dir / "jbod.sums").stat().st_blocks * 512 < MIB
    # In data, in holes beside it, and in holes far from any.
    places = [(0, 7), (3, 9), (9, 5 * MIB), (0, 3 * BLOCK), (9, 4 * MIB), (5, 77), (15, TIB - 3)]
    for disk, at in places:
        overwrite(server.dir / f"disk{disk:02}.raw", at)
    server.start()
    assert export.nbd.pread(4, BLOCK) == b"data"
    assert [error_of(export.nbd.pread, 1, disk * TIB + at) for disk, at in places] == ["EIO"] * 7


def test_trims_give_back_the_space_of_sums_too(rig):
    server = rig.durable_server("1T", disks=16)
    export = rig.export(server, UNCACHED)
    fill(export, 30 * MIB)
    for at in range(0, 16 * TIB, TIB // 4):
        export.nbd.trim(GIB, at)
    assert export.nbd.pread(30 * MIB, 0) == bytes(30 * MIB)
    export.stop(), server.stop()
    assert (server.dir / "jbod.sums").stat().st_blocks * 512 < 32 * KIB


def crash_after_scattered_writes(rig, disk_size, stored, written):
    """Stores a block at each offset of `stored`, lets that settle, and kills the server just after
    writes to `written`."""
    server = rig.durable_server(disk_size, disks=16)
    export = rig.export(server, UNCACHED)
    for at in stored:
        export.nbd.pwrite(b"data" * KIB, at)
    export.nbd.flush()
    export.stop(), server.stop()
    server.start(), export.start()
    for at in written:
        export.nbd.pwrite(b"news" * KIB, at)
    export.nbd.flush()
    server.kill()
    return server, export


def rot_and_read(server, export, disk_size, places):
    for at in places:
        overwrite(server.dir / f"disk{at // disk_size:02}.raw", at % disk_size)
    server.start()
    return [error_of(export.nbd.pread, BLOCK, at) for at in places]


@pytest.mark.parametrize("disk_size", [4 * MIB, TIB])
def test_first_writes_all_over_the_jbod_excuse_no_older_data_at_a_crash(rig, disk_size):
    written = random.Random(1).sample(range(0, 16 * disk_size, disk_size // 16), 256)
    stored = [at + BLOCK for at in written[:20]]
    server, export = crash_after_scattered_writes(rig, disk_size, stored, written)
    assert rot_and_read(server, export, disk_size, stored) == ["EIO"] * 20
    assert all(export.nbd.pread(BLOCK, at) == b"news" * KIB for at in written)


@pytest.mark.parametrize("disk_size", [4 * MIB, TIB])
def test_overwrites_excuse_nothing_far_away_at_a_crash(rig, disk_size):
    written = random.Random(1).sample(range(0, 10 * disk_size, disk_size // 16), 160)
    far = [disk * disk_size + BLOCK for disk in range(11, 16)]
    holes = [at + BLOCK for at in far]
    server, export = crash_after_scattered_writes(rig, disk_size, written + far, written)
    assert rot_and_read(server, export, disk_size, far + holes) == ["EIO"] * 10


@pytest.mark.parametrize("disk_size, most_excused", [(4 * MIB, 192), (TIB, 64)])
def test_overwrites_all_over_the_jbod_excuse_only_a_part_at_a_crash(rig, disk_size, most_excused):
    written = random.Random(1).sample(range(0, 16 * disk_size, disk_size // 16), 256)
    beside = [at + BLOCK for at in written]
    server, export = crash_after_scattered_writes(rig, disk_size, written + beside, written)
    *errors, torn = rot_and_read(server, export, disk_size, beside + written[-1:])
    assert errors.count("EIO") >= 256 - most_excused
    assert not torn  # The last write cannot be told from one that a power cut tore.
