"""Many requests at once, which share messages and round trips."""

import random
import re
import time

import nbd
import pytest

from arrays import create
from harness import KIB, MIB, error_of, wait_for
from proxy import UP, Circuit, Proxy
from shims import Shims

pytestmark = pytest.mark.concurrent
THREADS = ["-t", "128"]


def start_reads(handle, ranges):
    buffers = [nbd.Buffer(size) for size, _ in ranges]
    return [(handle.aio_pread(buffer, at), buffer) for buffer, (_, at) in zip(buffers, ranges)]


def count_reads(traffic, size):
    return len(re.findall(b"(?s)JBRQ\0\x10.{18}" + size.to_bytes(8, "big"), bytes(traffic)))


def outcomes(handle, reads):
    while handle.aio_in_flight():
        handle.poll(-1)
    return [error_of(handle.aio_command_completed, cookie) or buffer.to_bytearray()
            for cookie, buffer in reads]


def test_parts_of_a_large_read_share_one_round_trip(rig):
    data, held = random.Random(1).randbytes(8 * MIB), []

    class Gate(Proxy):
        """Holds only the parts back. A hung server could keep the one lane busy with a MARK."""

        def relay(self, circuit, direction, message):
            if direction == UP and count_reads(message, MIB):
                held.append((circuit, message))
            else:
                circuit.send(direction, message)

    with Gate(rig.durable_server("2M")) as proxy:
        export = rig.export(proxy, "cache-size=0", "timeout=60")
        export.nbd.pwrite(data, 0)
        export.nbd.flush()
        reads = start_reads(export.nbd, [(len(data), 0)])
        wait_for(lambda: sum(count_reads(message, MIB) for _, message in held) == 8, "eight parts")
        for circuit, message in held:
            circuit.send(UP, message)
        assert outcomes(export.nbd, reads) == [data]
        export.stop()


def test_damage_fails_only_its_own_request_of_a_batch(rig):
    data = random.Random(2).randbytes(MIB)
    server = rig.durable_server()
    export = rig.export(server, "cache-size=0", options=THREADS)
    export.nbd.pwrite(data, 0)
    export.nbd.flush()
    offsets = range(0, MIB, 4 * KIB)
    with open(server.dir / "disk00.raw", "r+b") as disk:
        for at in offsets[::16]:
            disk.seek(at)
            disk.write(b"rot!")
    reads = start_reads(export.nbd, [(4 * KIB, at) for at in offsets])
    assert outcomes(export.nbd, reads) == [
        "EIO" if at in offsets[::16] else data[at:at + 4 * KIB] for at in offsets]


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
def test_deep_mixed_requests_survive_kills_of_the_server(rig, secure):
    dice, key = random.Random(3), rig.key()
    server = rig.durable_server("4M", *["--psk", key] * secure)
    handle = rig.export(server, "cache-size=0", *[f"psk={key}"] * secure, options=THREADS).nbd
    model = bytearray(handle.get_size())
    for turn in range(6):
        starts = dice.sample(range(0, len(model), 128 * KIB), 128)
        ranges = [(dice.choice([1, 512, 4 * KIB, 16 * KIB, 100 * KIB]), at) for at in starts]
        writes, reads = [], []
        for (size, at), to_read in zip(ranges[:64], ranges[64:]):
            model[at:at + size] = dice.randbytes(size)
            writes.append(handle.aio_pwrite(nbd.Buffer.from_bytearray(model[at:at + size]), at))
            reads += start_reads(handle, [to_read])
        if turn % 3 == 1:
            server.kill()
            server.start()
        assert outcomes(handle, reads) == [model[at:at + size] for size, at in ranges[64:]]
        assert all(map(handle.aio_command_completed, writes))
    assert handle.pread(len(model), 0) == model


def test_batch_on_disks_that_turn_slow_is_not_taken_for_a_hang(rig):
    shims = Shims(rig, "sick_disk")
    servers = create("mirror", [rig.durable_server("32M", disks=1, env=shims.env) for _ in "ab"])
    export = rig.export(*servers, "cache-size=0", "timeout=2")
    for block in range(1000):  # Only after fast replies do requests share a message.
        export.nbd.pread(4 * KIB, block * 4 * KIB)
    with shims.switch("slow-read", 250):
        reads = start_reads(export.nbd, [(4 * KIB, i * MIB) for i in range(16)])
        assert outcomes(export.nbd, reads) == [bytes(4 * KIB)] * 16
    assert "timeout" not in export.log


def test_flushes_that_wait_for_a_sync_leave_lanes_for_reads(rig):
    shims = Shims(rig, "sick_disk")
    with Proxy(rig.durable_server(env=shims.env)) as proxy:
        export = rig.export(proxy, "cache-size=0", options=THREADS)
        export.nbd.pwrite(b"data", 0)
        proxy.traffic[UP].clear()
        with shims.switch("slow-sync", 600000):
            flushes = [export.nbd.aio_flush() for _ in range(64)]
            wait_for(lambda: proxy.traffic[UP].count(b"JBRQ\0\x14") >= 24, "the flushes")
            assert export.connect().pread(4, 0) == b"data"
        outcomes(export.nbd, [])
        assert all(map(export.nbd.aio_command_completed, flushes))
        export.stop()


class Doorman(Proxy):
    """Holds each message back, so that requests overlap, and can turn new connections away."""

    newcomers = "welcome"

    def open_circuit(self, client, server):
        if self.newcomers == "refused":
            raise ConnectionRefusedError
        circuit = Circuit(client, server)
        circuit.is_heard = self.newcomers != "ignored"
        return circuit

    def relay(self, circuit, direction, data):
        time.sleep(0.005)
        if circuit.is_heard:
            circuit.send(direction, data)


@pytest.mark.parametrize("fate", ["refused", "ignored"])
def test_lanes_come_back_after_a_refusal(rig, fate):
    with Doorman(rig.durable_server()) as proxy:
        export = rig.export(proxy, "cache-size=0", "timeout=3600")  # No write may wait that out.

        def lanes_after_a_burst():
            writes = [export.nbd.aio_pwrite(nbd.Buffer(32 * KIB), i * 32 * KIB) for i in range(16)]
            outcomes(export.nbd, [])
            assert all(map(export.nbd.aio_command_completed, writes))
            return export.status()["members"][0]["lanes"]

        proxy.newcomers = fate
        assert lanes_after_a_burst() == 1
        export.wait_for_log("cannot open another lane")
        assert "check the address" not in export.log
        proxy.newcomers = "welcome"
        wait_for(lambda: lanes_after_a_burst() >= 8, "more lanes")
        export.wait_for_log("takes new lanes again")
        assert export.status()["members"][0]["reconnections"] == 0
        export.stop()


def test_reads_go_to_the_nearest_copy(rig):
    class Distance(Proxy):
        def relay(self, circuit, direction, data):
            time.sleep(0.001)
            super().relay(circuit, direction, data)

    near, far = create("mirror", [rig.durable_server() for _ in "ab"])
    with Distance(far) as proxy:
        export = rig.export(proxy, near, "cache-size=0")
        for _ in range(1000):
            export.nbd.pread(KIB, 0)
        assert 0 < count_reads(proxy.traffic[UP], KIB) < 200  # An equal share would be 500.
        export.stop()
