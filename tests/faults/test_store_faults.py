"""Failing disks and allocations reach the NBD client as the right error, and then pass."""

import random

import nbd
import pytest

from arrays import create
from harness import KIB, MIB, error_of
from shims import Shims

SIZE = 64 * KIB
OLD, NEW = (random.Random(seed).randbytes(SIZE) for seed in (1, 2))
BOTH_MODES = pytest.mark.parametrize("mode", ["cache-mode=writethrough", "cache-mode=writeback"])


def start(rig, *parameters, embedded=False):
    """Returns the shims, the export, and the first disk's file, which begins with OLD."""
    shims = Shims(rig, "failing_disk")
    if embedded:
        folder = rig.folder / "disks"
        export = rig.export(f"dir={folder}", "size=4M", *parameters, env=shims.env)
    else:
        server = rig.durable_server(env=shims.env)
        export, folder = rig.export(server, *parameters), server.dir
    export.nbd.pwrite(OLD, 0, nbd.CMD_FLAG_FUA)
    return shims, export, folder / "disk00.raw"


@pytest.mark.parametrize("embedded", [False, True], ids=["server", "embedded"])
@pytest.mark.parametrize("cause, error", [("ENOSPC", "ENOSPC"), ("EDQUOT", "ENOSPC"),
                                          ("EIO", "EIO"), ("ENXIO", "EIO")])
def test_failed_change_gives_its_error_until_the_cause_is_gone(rig, embedded, cause, error):
    shims, export, disk = start(rig, embedded=embedded)
    with shims.failing("write", cause):
        assert error_of(export.nbd.pwrite, NEW, 0) == error
        assert error_of(export.nbd.pwrite, NEW, 0, nbd.CMD_FLAG_FUA) == error
        assert error_of(export.nbd.zero, SIZE, 0, nbd.CMD_FLAG_NO_HOLE) == error
        assert error_of(export.nbd.trim, SIZE, 0) == error
        assert export.nbd.pread(SIZE, 0) == OLD
    assert disk.name in export.log
    export.nbd.pwrite(NEW, 0)
    export.nbd.flush()
    assert export.nbd.pread(SIZE, 0) == disk.read_bytes()[:SIZE] == NEW


@pytest.mark.parametrize("protocol", [[], ["--no-extension"]], ids=["extension", "classic"])
def test_failed_read_gives_eio_and_is_not_cached(rig, protocol):
    shims = Shims(rig, "failing_disk")
    server = rig.durable_server("64K", *protocol, disks=16, env=shims.env)
    writer = rig.export(server)
    writer.nbd.pwrite(OLD, 3 * SIZE)
    writer.stop()
    export = rig.export(server)
    with shims.failing("read", "EIO"):
        assert error_of(export.nbd.pread, SIZE, 3 * SIZE) == "EIO"
    assert export.nbd.pread(SIZE, 3 * SIZE) == OLD


@pytest.mark.parametrize("error", ["ENOSPC", "EIO"])
def test_unwritten_write_back_data_is_kept_and_fails_every_flush(rig, error):
    shims, export, disk = start(rig, "cache-mode=writeback", "cache-size=256K")
    with shims.failing("write", error):
        export.nbd.pwrite(NEW, 0)
        assert error_of(export.nbd.flush) == error
        export.nbd.pread(2 * MIB, MIB)  # Enough to evict whatever may be evicted.
        assert error_of(export.connect().flush) == error
        assert export.nbd.pread(SIZE, 0) == NEW
        assert export.status()["cache"]["dirty_bytes"] == SIZE
    export.nbd.flush()
    assert disk.read_bytes()[:SIZE] == NEW


def test_write_back_that_cannot_drain_passes_the_error_to_writers(rig):
    shims, export, _ = start(rig, "cache-mode=writeback", "cache-size=256K")
    with shims.failing("write", "ENOSPC"):
        assert error_of(export.nbd.pwrite, NEW * 8, 0) == "ENOSPC"


def test_log_says_how_much_is_unwritten_at_shutdown(rig):
    shims, export, _ = start(rig, "cache-mode=writeback")
    with shims.failing("write", "ENOSPC"):
        export.nbd.pwrite(NEW[:12 * KIB], 0)
        export.stop()
    assert "12288 bytes of write-back data are unwritten" in export.log


@BOTH_MODES
def test_failed_sync_is_never_later_reported_as_success(rig, mode):
    shims, export, _ = start(rig, mode)
    export.nbd.pwrite(NEW, 0)
    with shims.failing("sync", "EIO"):
        assert error_of(export.nbd.flush) == "EIO"
    assert error_of(export.nbd.flush) == "EIO"
    export.nbd.pwrite(NEW, 2 * MIB)
    assert error_of(export.connect().flush) == "EIO"
    export.kill()
    server = rig.processes[0]
    assert error_of(rig.export(server, mode).nbd.flush) == "EIO"
    rig.processes[-1].kill()
    assert server.stop() == 1


@BOTH_MODES
def test_fua_fails_if_its_sync_does(rig, mode):
    shims, export, _ = start(rig, mode)
    with shims.failing("sync", "EIO"):
        assert error_of(export.nbd.pwrite, NEW, 0, nbd.CMD_FLAG_FUA) == "EIO"
        assert error_of(export.nbd.zero, SIZE, 0, nbd.CMD_FLAG_FUA) == "EIO"


def test_scrub_fails_on_a_dead_disk_whose_member_later_returns(rig):
    shims = Shims(rig, "failing_disk")
    members = [rig.durable_server(env=shims.env), rig.durable_server()]
    create("mirror", members)
    export = rig.export(*members)
    export.nbd.pwrite(b"d" * 4096, 0)
    export.stop()  # Empties the bitmap.
    export.start()
    with shims.failing("read", "EIO"):
        assert export.ctl("scrub", check=False).returncode == 1
    export.wait_for_log("is in sync")
    export.ctl("scrub")
