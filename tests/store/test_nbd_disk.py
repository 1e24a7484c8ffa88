"""Disks behind an NBD URI: many requests at once, and restarts of their server."""

import os
import random
import struct
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from harness import KIB, MIB, Engine, Process, error_of, wait_for
from model import check_model
from sampling import LONG
from stores import BLOCK, fill, unreadable
from wire import BY_ALLOCATION, EXTENT, TRIM, ZERO, Peer

pytestmark = pytest.mark.concurrent


class Nbdkit(Process):
    def __init__(self, rig, *arguments):
        stem = rig.fresh_path("nbd")
        super().__init__(stem.with_suffix(".log"), None)
        self.socket, self.pid = stem.with_suffix(".sock"), stem.with_suffix(".pid")
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.command = ["nbdkit", "--exit-with-parent", "-U", self.socket, "-P", self.pid,
                        *arguments]
        rig.adopt(self).start()

    def start(self):
        self.socket.unlink(missing_ok=True), self.pid.unlink(missing_ok=True)
        assert self.launch(self.command, self.pid.exists), self.log

    def stop(self):
        self.kill()
        return 0


class QemuNbd(Nbdkit):
    def __init__(self, rig, image):
        self.image = image
        super().__init__(rig)

    def start(self):
        self.command = ["qemu-nbd", "--format=raw", "--persistent", "--socket", self.socket,
                        "--pid-file", self.pid, self.image]
        super().start()


def serve(rig, disk, *parameters):
    server = rig.server("--disk", disk.uri, "--state", rig.folder / "state")
    return server, rig.export(server, "cache-size=0", *parameters)


def test_requests_are_in_flight_together(rig):
    """The disk answers none of these reads until it has all eight."""
    waiting = rig.folder / "waiting"
    waiting.mkdir()
    disk = Nbdkit(rig, "eval", "thread_model=echo parallel", "get_size=echo 2M", "flush=:",
                  "pwrite=cat >/dev/null", f"""pread=
        if [ $4 -ge {MIB} ]; then
            touch {waiting}/$4
            for _ in $(seq 2000); do [ $(ls {waiting} | wc -l) = 8 ] && break; sleep 0.01; done
            [ $(ls {waiting} | wc -l) = 8 ] || exit 1
        fi
        head -c $3 /dev/zero""")
    export = serve(rig, disk, "timeout=60")[1]
    with ThreadPoolExecutor(8) as pool:
        reads = [pool.submit(export.connect().pread, BLOCK, MIB + n * BLOCK) for n in range(8)]
    assert [read.result() for read in reads] == [bytes(BLOCK)] * 8


def test_fua_is_passed_on_and_a_clean_disk_is_not_flushed(rig):
    log = rig.folder / "commands"
    disk = Nbdkit(rig, "--filter=log", "memory", "1M", f"logfile={log}")
    handle = rig.export(rig.server("--disk", disk.uri), "cache-size=0").nbd
    before = log.read_text().count(" Flush ")
    handle.pwrite(b"x", 0, nbd.CMD_FLAG_FUA)
    handle.flush()
    assert "count=0x1 fua=1" in log.read_text() and log.read_text().count(" Flush ") == before


def test_zeros_are_reserved_and_allocation_is_asked_for(rig):
    log, states = rig.folder / "commands", rig.folder / "states"
    states.write_text("0 64K zero\n64K 64K hole\n128K 896K hole,zero\n")
    disk = Nbdkit(rig, "--filter=log", "--filter=extentlist", "memory", "1M", f"logfile={log}",
                  f"extentlist={states}")
    with Peer(rig.server("--disk", disk.uri)).negotiate() as peer:
        def holes(flags):
            replies = [peer.call(EXTENT, n * 64 * KIB, BLOCK, flags=flags) for n in range(3)]
            return [struct.unpack(">Q?", reply.payload)[1] for reply in replies]

        assert holes(0) == [False, False, True]
        assert holes(BY_ALLOCATION) == [False, True, True]
        peer.claim(), peer.call(ZERO, 0, 0x1000), peer.call(TRIM, 0, 0x2000)
    assert "count=0x1000 trim=0" in log.read_text() and "count=0x2000 trim=1" in log.read_text()


def test_unflushed_writes_that_the_disk_lost_are_sent_again(rig):
    engine = Engine(rig, MIB)
    server, export = serve(rig, engine)
    data = bytearray(fill(export, MIB))
    for at, size in (100, 3), (2 * BLOCK, 9 * BLOCK), (900 * KIB + 1, BLOCK):
        data[at:at + size] = random.Random(at).randbytes(size)
        export.nbd.pwrite(data[at:at + size], at)
    engine.lose_power()
    assert unreadable(export, data) == []
    export.nbd.flush()
    assert engine.image.read_bytes() == data
    export.stop()
    assert server.stop() == 0


def test_orderly_restarts_under_load_fail_nothing(rig):
    """On SIGTERM nbdkit answers ESHUTDOWN, and ends only when its client has left."""
    image = rig.folder / "image"
    image.write_bytes(bytes(MIB))
    disk = Nbdkit(rig, "file", image)
    server, export = serve(rig, disk)
    handles = [export.connect() for _ in range(4)]
    for _ in range(2):
        handles[0].zero(MIB, 0)
        with ThreadPoolExecutor() as pool:
            disk.process.terminate()
            load = pool.submit(check_model, handles)
            wait_for(lambda: not disk.running, "nbdkit to end")
            disk.start()
            assert load.result() == image.read_bytes()
    assert server.log.count("is connected again") == 2


@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_restart_of_qemu_nbd_fails_nothing(rig, ending):
    image = rig.folder / "image"
    image.write_bytes(bytes(MIB))
    disk = QemuNbd(rig, image)
    server, export = serve(rig, disk)
    data = random.randbytes(MIB)
    export.nbd.pwrite(data[:MIB // 2], 0)
    getattr(disk.process, ending)()
    wait_for(lambda: not disk.running, "qemu-nbd to end")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(export.nbd.pwrite, data[MIB // 2:], MIB // 2)
        disk.start()
        waiting.result()
    export.nbd.flush()
    assert export.nbd.pread(MIB, 0) == image.read_bytes() == data
    assert "is connected again" in server.log


def test_disk_that_comes_back_blank_under_a_live_server_is_not_data(rig):
    engine = Engine(rig, 256 * KIB)
    export = serve(rig, engine)[1]
    data = fill(export, 256 * KIB)
    engine.kill()
    os.truncate(engine.image, 0), os.truncate(engine.image, len(data))
    engine.start()
    assert unreadable(export, data) == list(range(64))


def test_long_outage_fails_requests_but_no_later_ones(rig):
    engine = Engine(rig, MIB)
    server, export = serve(rig, engine, "reconnect=0.5")
    data = fill(export, BLOCK)
    engine.kill()
    assert error_of(export.nbd.pread, 1, 0) == "EIO"
    server.wait_for_log(f"disk {engine.uri} is disconnected")
    engine.start()
    wait_for(lambda: not error_of(export.nbd.flush) and not unreadable(export, data), "a read")


@pytest.mark.skipif(not LONG, reason="waits a minute; JBOD_LONG=1 runs it")
def test_silent_disk_fails_the_request_and_lets_the_server_stop(rig):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri)
    handle = rig.export(server, "cache-size=0", "timeout=100", "reconnect=1").nbd
    engine.hang()
    assert error_of(handle.pread, 1, 0) == "EIO"
    server.wait_for_log("has not answered for a minute")
    assert server.stop() == 0
