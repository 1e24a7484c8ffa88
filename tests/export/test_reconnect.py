"""One JBOD that goes away and comes back, the same or not."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import BUILD, DIALECTS, MIB, error_of, run, wait_for
from proxy import Relay

pytestmark = pytest.mark.concurrent


def start(rig, kind):
    if kind == "durable":
        return rig.durable_server("64K", disks=16)
    return rig.server() if kind == "ram" else rig.classic_server(DIALECTS[2])


@pytest.mark.parametrize("kind", ["classic", "ram", "durable"])
@pytest.mark.parametrize("fault", ["cut", "hang"])
def test_requests_ride_out_an_outage(rig, kind, fault):
    server = start(rig, kind)
    with Relay(server) as relay, ThreadPoolExecutor() as pool:
        export = rig.export(relay, "cache-size=0", "timeout=1")
        export.nbd.pwrite(b"before", 0)
        relay.cut() if fault == "cut" else server.hang()
        write = pool.submit(export.nbd.pwrite, b"during", 70000)
        export.wait_for_log("reconnecting")
        assert not write.done()
        relay.mend() if fault == "cut" else server.resume()
        write.result()
        assert export.nbd.pread(6, 0) + export.nbd.pread(6, 70000) == b"beforeduring"
        export.stop()


def test_long_outage_gives_eio_keeps_dirty_data_and_ends(rig):
    server = rig.durable_server()
    export = rig.export(server, "cache-mode=writeback", "reconnect=0.2")
    server.kill()
    export.wait_for_state("failed")
    assert export.ctl("status", check=False).returncode == 2
    export.nbd.pwrite(b"d" * 4096, 0)
    assert error_of(export.nbd.flush) == error_of(export.nbd.pread, 1, 8192) == "EIO"
    assert error_of(export.nbd.pread, 4096, 0) == "EIO"  # A successor may have replaced it.
    assert export.status()["cache"]["dirty_bytes"] == 4096
    server.start()
    export.wait_for_state("clean")
    assert export.nbd.pread(4096, 0) == b"d" * 4096
    export.nbd.flush()
    assert (server.dir / "disk00.raw").read_bytes()[:4096] == b"d" * 4096


def assert_refuses_everything(export):
    export.wait_for_log("no longer holds the same data")
    handle = export.nbd
    assert {error_of(handle.pread, 4, 0), error_of(handle.pread, 4, 500000),
            error_of(handle.pwrite, b"x", 0), error_of(handle.flush)} == {"EIO"}


@pytest.mark.parametrize("kind", ["classic", "ram"])
def test_blank_restart_is_an_error_even_for_cached_blocks(rig, kind):
    server = start(rig, kind)
    export = rig.export(server)
    export.nbd.pwrite(b"x" * 4096, 0)
    server.kill()
    server.start()
    assert_refuses_everything(export)


@pytest.mark.parametrize("kind", ["classic", "ram", "durable"])
def test_write_by_another_client_is_an_error(rig, kind):
    server = start(rig, kind)
    with Relay(server) as relay:
        export = rig.export(relay)
        export.nbd.pread(4096, 0)
        relay.cut()
        server.wait_for_log("closing connection", server.log.count("new client"))
        intruder = rig.export(server)
        intruder.nbd.pwrite(b"theirs", 900000)
        intruder.stop()
        if kind == "durable":
            server.kill()
            server.start()
        relay.mend()
        assert_refuses_everything(export)


def test_reader_in_between_is_harmless(rig):
    server = rig.durable_server("64K", disks=16)
    trace = rig.folder / "trace"
    trace.write_text("MOUNT\nREAD 0 4 0\nUNMOUNT\n")
    with Relay(server) as relay:
        export = rig.export(relay, "cache-size=0")
        export.nbd.pwrite(b"mine", 0)
        relay.cut()
        wait_for(lambda: run(BUILD / "tester", "-w", trace, "--server", server.address,
                             check=False).returncode == 0)
        relay.mend()
        assert export.nbd.pread(4, 0) == b"mine"
        export.stop()


def test_service_resumes_when_the_right_disks_return(rig):
    server = rig.durable_server()
    export = rig.export(server, "cache-size=0")
    export.nbd.pwrite(b"mine", 0)
    server.stop()
    shutil.move(server.dir, rig.folder / "aside")
    server.start()
    assert_refuses_everything(export)
    server.stop()
    server.arguments = ["--dir", rig.folder / "aside"]
    server.start()
    export.wait_for_state("clean")
    assert export.nbd.pread(4, 0) == b"mine"


def test_restored_backup_is_an_error_although_this_client_wrote_it(rig):
    server = rig.durable_server()
    export = rig.export(server)
    export.nbd.pwrite(b"old", 0)
    server.stop()
    shutil.copytree(server.dir, rig.folder / "backup")
    server.start()
    export.nbd.pwrite(b"new", 0)
    server.stop()
    shutil.copytree(rig.folder / "backup", server.dir, dirs_exist_ok=True)
    server.start()
    assert_refuses_everything(export)


def lose_unflushed_writes(server):
    server.kill()
    with open(server.dir / "disk00.raw", "r+b") as disk:
        disk.write(bytes(MIB))
    server.start()


def test_unflushed_writes_are_sent_again_in_order(rig):
    server = rig.durable_server()
    handle = rig.export(server, "cache-size=0").nbd
    handle.pwrite(b"aaaaaa", 0)
    handle.zero(2, 1)
    handle.pwrite(b"bb", 2)
    lose_unflushed_writes(server)
    handle.flush()
    assert handle.pread(6, 0) == b"a\0bbaa"


def test_flush_fails_once_if_they_were_not_kept(rig):
    server = rig.durable_server("4M")
    export = rig.export(server, "cache-size=0", "retain-size=0")
    export.nbd.pwrite(b"x" * 12 * MIB, 0)
    lose_unflushed_writes(server)
    assert [error_of(export.nbd.flush) for _ in range(2)] == ["EIO", None]
    assert "may have lost writes" in export.log


def test_orderly_restart_loses_nothing_and_fails_nothing(rig):
    server = rig.durable_server("4M")
    handle = rig.export(server, "cache-size=0").nbd
    handle.pwrite(b"x" * 12 * MIB, 0)
    assert server.stop() == 0
    server.start()
    handle.flush()
    assert handle.pread(12 * MIB, 0) == b"x" * 12 * MIB
