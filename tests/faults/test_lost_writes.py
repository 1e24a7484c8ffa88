"""A server loses writes that were not flushed, while the plugin lives on."""

import contextlib
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from arrays import create, stored
from harness import KIB, MIB, Engine, error_of, wait_for
from proxy import DOWN, UP, Relay

pytestmark = pytest.mark.concurrent
KEEP_NOTHING = "retain-size=0"
UNFLUSHED = b"n" * 12 * MIB


class Gate(Relay):
    """While closed, holds the requests that start with `prefix`."""

    def __init__(self, server, prefix):
        self.prefix, self.held, self.opened = prefix, [], threading.Event()
        self.opened.set()
        super().__init__(server)

    def relay(self, connection, direction, data):
        if direction == UP and data.startswith(self.prefix) and not self.opened.is_set():
            self.held.append(connection)
            self.opened.wait(30)
        connection.send(direction, data)


@contextlib.contextmanager
def mirror_after_a_loss(rig, *parameters):
    """Both members were away, and one lost writes. The other is back, and slow to sync."""
    engine = Engine(rig)
    lossy, sound = rig.server("--disk", engine.uri), rig.durable_server("32M", disks=1)
    create("mirror", [lossy, sound])
    with Gate(sound, b"JBRQ\0\x14") as gate:
        export = rig.export(lossy, gate, KEEP_NOTHING, *parameters)
        export.nbd.pwrite(UNFLUSHED, 0)
        gate.opened.clear()
        gate.cut()
        wait_for(lambda: "reconnecting" in export.log)
        engine.lose_power(lossy)
        export.wait_for_log("may have lost writes")
        gate.held.clear()
        gate.mend()
        wait_for(lambda: gate.held, "the mirror's own flush")
        time.sleep(0.2)  # For the other member's answer.
        try:
            yield export, gate, sound
        finally:
            gate.opened.set()
            export.stop()


def test_copy_that_lost_writes_is_never_read(rig):
    with mirror_after_a_loss(rig, "cache-size=0") as (export, gate, _):
        assert [export.nbd.pread(1, 0) for _ in range(6)] == [b"n"] * 6
        gate.opened.set()
        export.nbd.flush()
        export.wait_for_state("clean")
        assert [export.nbd.pread(1, 0) for _ in range(6)] == [b"n"] * 6


def test_copy_that_lost_writes_never_fills_a_dirty_line(rig):
    spots = [MIB + 300 * KIB * i for i in range(4)]
    with mirror_after_a_loss(rig, "cache-size=1M", "cache-mode=writeback") as (export, _, sound):
        for spot in spots:
            export.nbd.pwrite(b"s", spot)
    assert [stored(sound, 2, spot) for spot in spots] == [b"sn"] * 4


def test_copy_that_lost_writes_cannot_carry_a_flush_alone(rig):
    with mirror_after_a_loss(rig, "cache-size=0") as (export, gate, _):
        with ThreadPoolExecutor() as pool:
            flush = pool.submit(error_of, export.nbd.flush)
            wait_for(lambda: len(gate.held) == 2, "the user's flush")
            gate.is_cut = True
            gate.held[1].sinks[DOWN].shutdown(socket.SHUT_RDWR)
            assert flush.result() == "EIO"


@pytest.mark.parametrize("level", ["raw", "linear"])
def test_reads_fail_until_a_flush_has_and_then_show_the_disk(rig, level):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri)
    if level != "raw":
        create(level, [server])
    export = rig.export(server, KEEP_NOTHING)
    export.nbd.pwrite(UNFLUSHED, 0)
    engine.lose_power(server)
    export.wait_for_log("is connected again")
    assert error_of(export.nbd.pread, 1, 0) == "EIO"
    status = export.status()
    assert status["state"] == "failed" and "may have lost writes" in status["members"][0]["detail"]
    assert [error_of(export.nbd.flush) for _ in range(2)] == ["EIO", None]
    assert export.nbd.pread(1, 0) == b"\0"
    assert export.status()["state"] == "clean"


def test_loss_in_one_part_outlasts_a_flush_that_waits_for_another(rig):
    engine = Engine(rig)
    lossy, away = create("linear", [rig.server("--disk", engine.uri), rig.durable_server("32M")])
    export = rig.export(lossy, away, "reconnect=3", KEEP_NOTHING)
    export.nbd.pwrite(UNFLUSHED, 0)
    away.kill()
    engine.lose_power(lossy)
    export.wait_for_log("is connected again")
    with ThreadPoolExecutor() as pool:
        flush = pool.submit(error_of, export.connect().flush)
        time.sleep(0.3)
        assert error_of(export.nbd.pread, 1, 0) == "EIO" or flush.done()
    assert flush.result() == "EIO"
    away.start()
    wait_for(lambda: not error_of(export.nbd.flush))
    assert export.nbd.pread(1, 0) == b"\0"


def test_lone_copy_that_loses_writes_during_a_rebuild_leaves_equal_copies(rig):
    engine = Engine(rig)
    lossy, new = rig.server("--disk", engine.uri), rig.durable_server("32M", disks=1)
    create("linear", [lossy])
    export = rig.export(lossy, "cache-size=0", KEEP_NOTHING)
    export.nbd.pwrite(UNFLUSHED, 0)
    with Gate(new, b"JBRQ\0\x13") as gate:  # Stops at the first hole, past the data.
        gate.opened.clear()
        export.ctl("replace", "--no-wait", lossy.address, gate.address)
        wait_for(lambda: gate.held)
        lossy.kill()
        engine.kill()
        with open(engine.image, "r+b") as image:  # Only a label's FUA took it along.
            image.seek(MIB)
            image.write(bytes(4096))
        engine.start()
        lossy.start()
        export.wait_for_log("is connected again")
        gate.opened.set()
        assert error_of(export.nbd.flush) == "EIO"
        first = export.nbd.pread(1, 0)
        export.wait_for_log("has replaced")
        assert export.nbd.pread(1, 0) == first == engine.image.read_bytes()[MIB:MIB + 1]
        export.stop()


def test_member_that_returns_read_only_still_fails_the_flush(rig):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri)
    create("linear", [server])
    export = rig.export(server, "cache-size=0", KEEP_NOTHING)
    export.nbd.pwrite(UNFLUSHED, 0)
    server.arguments.append("--read-only")
    engine.lose_power(server)
    export.wait_for_log("is connected again")
    assert error_of(export.nbd.flush) == "EIO"


def test_resending_that_is_cut_short_cannot_undo_a_fua_write(rig):
    server = rig.durable_server()
    with Gate(server, b"JBRQ\0\x11\0\x01") as gate:
        export = rig.export(gate, "cache-size=0")
        export.nbd.pwrite(b"old", 0)
        export.nbd.pwrite(b"new", 0, nbd.CMD_FLAG_FUA)
        gate.opened.clear()
        server.kill()
        server.start()
        wait_for(lambda: gate.held or "is connected again" in export.log)
        export.kill()
        assert (server.dir / "disk00.raw").read_bytes()[:3] == b"new"
