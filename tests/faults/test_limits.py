"""The claim, and the stated limits that keep other peers from starving its holder."""

import contextlib
import random
import time

import nbd
import pytest

import wire
from harness import GIB, KIB, MIB, error_of, run, wait_for
from wire import BLOCK, Peer

DATA = random.Random(1).randbytes(4 * KIB)
MAX_CONNECTIONS, MAX_LANES = 128, 32
TLS_RECORD = b"\x16\x03\x01\x01\x00" + bytes(256)

pytestmark = pytest.mark.concurrent


def test_second_writer_is_told_who_holds_the_jbod(rig):
    server = rig.server()
    first = rig.export(server)
    first.nbd.pwrite(DATA, 0)
    assert f"held by nbdkit (pid {first.process.pid} " in rig.refusal(server)
    with Peer(server) as classic:
        assert classic.classic("mount").error
    with Peer(server) as stranger:
        assert stranger.negotiate().call(wire.WRITE, payload=b"x").error == "EPERM"
        assert stranger.call(wire.JOIN, 12345).error == "ESTALE"
    first.kill()
    assert rig.export(server).nbd.pread(len(DATA), 0) == DATA


def test_silent_holder_loses_its_claim_and_its_late_requests(rig):
    server = rig.server("--lease=1")
    with Peer(server) as holder, Peer(server) as lane:
        assert not lane.negotiate().call(wire.JOIN, holder.negotiate().claim()).error
        assert not lane.call(wire.WRITE, payload=DATA).error
        export = rig.unstarted_export(server, "cache-size=0")
        wait_for(export.try_start, "the claim to end")
        for peer in holder, lane:
            assert peer.call(wire.WRITE, payload=b"late").error == "ESTALE"
    assert "the claim of the test has expired" in server.log
    assert export.nbd.pread(len(DATA), 0) == DATA


def test_idle_holder_keeps_its_claim(rig):
    server = rig.server("--lease=2")
    holder = rig.export(server)
    # A claim expires only when a rival asks for it, so one must ask all along.
    end = time.monotonic() + 3
    while time.monotonic() < end:
        time.sleep(0.1)
        assert "held by" in rig.refusal(server)
    # A holder that lost its claim and took it again would be named in the refusal too.
    assert "expired" not in server.log and holder.status()["members"][0]["reconnections"] == 0


def test_hung_plugin_that_lost_its_claim_serves_no_stale_cache(rig):
    server = rig.server("--lease=1")
    first = rig.export(server)
    first.nbd.pwrite(DATA, 0)
    assert first.nbd.pread(len(DATA), 0) == DATA and first.status()["cache"]["hits"]
    first.hang()
    second = rig.unstarted_export(server)
    wait_for(second.try_start, "the claim to end")
    second.nbd.pwrite(bytes(len(DATA)), 0)
    cookie = first.nbd.aio_pread(nbd.Buffer(len(DATA)), 0)  # Before it can learn of the other.
    first.resume()
    with pytest.raises(nbd.Error):
        while not first.nbd.aio_command_completed(cookie):
            first.nbd.poll(-1)
    first.wait_for_log("another client has written")
    assert error_of(first.nbd.pread, len(DATA), 0) == "EIO"


def test_classic_client_is_refused_on_another_geometry(rig):
    server = rig.durable_server()
    with Peer(server) as peer:
        assert peer.classic("mount").error
    server.wait_for_log("a classic client needs the classic geometry")


def test_second_classic_client_waits_and_is_logged(rig):
    server = rig.server()
    with Peer(server) as second:
        with Peer(server) as first:
            assert not first.classic("mount").error
            second.send_classic("read")
            server.wait_for_log("is waiting: the JBOD is held by a classic client")
        assert second.receive_classic() == (False, bytes(BLOCK))


def test_requests_past_a_limit_are_refused(rig):
    server = rig.server("--disk-size=1G")
    with Peer(server) as peer:
        peer.negotiate().claim()
        for command, offset, length, error in [
                (wire.READ, 0, MIB + 1, "EOVERFLOW"), (wire.CHECKSUM, 0, MIB + 1, "EOVERFLOW"),
                (wire.ZERO, 0, GIB + 1, "EOVERFLOW"), (wire.READ, 16 * GIB, 1, "EINVAL"),
                (wire.TRIM, 2**64 - 1, 2, "EINVAL"), (wire.READ, 0, 0, "EINVAL"),
                (99, 0, 0, "ENOTSUP"), (wire.READ, 16 * GIB - MIB, MIB, None)]:
            assert peer.call(command, offset, length).error == error
        # The refusal does not wait for a payload, and ends the connection.
        assert peer.call(wire.WRITE, 0, 1 << 60) == (
            "EOVERFLOW", b"a payload is limited to 1048576 bytes")
        assert peer.read_to_end() == b""


def test_requests_in_flight_are_limited_by_the_lanes(rig):
    server = rig.server()
    with contextlib.ExitStack() as stack:
        holder, *lanes = [stack.enter_context(Peer(server)).negotiate()
                          for _ in range(MAX_LANES + 2)]
        session = holder.claim()
        assert [lane.call(wire.JOIN, session).error for lane in lanes] == [None] * MAX_LANES + [
            "EBUSY"]


@pytest.mark.parametrize("trickle", [b"", wire.offer(), TLS_RECORD], ids=["silent", "offer", "TLS"])
def test_handshake_has_a_time_limit_even_for_a_peer_that_trickles(rig, trickle):
    server = rig.server("--psk", rig.key(), "--handshake=1")
    began = time.monotonic()
    with Peer(server) as peer:
        if trickle == TLS_RECORD:
            peer.negotiate(tls=True)
        # It never finishes, and is never silent for long. The default limit would outlast it.
        for at in range(120):
            with contextlib.suppress(OSError):
                peer.sendall(trickle[at:at + 1])
            time.sleep(0.05)
            if "within the time" in server.log:
                break
        else:
            pytest.fail("the server still listens after six times its limit")
        assert time.monotonic() - began >= 0.99
        peer.read_to_end()


def test_a_crowd_of_strangers_neither_starves_the_holder_nor_keeps_one_out(rig):
    keys = rig.key()
    server = rig.server("--psk", keys, "--handshake=300")
    with contextlib.ExitStack() as stack:
        def crowd():
            return [stack.enter_context(Peer(server)) for _ in range(MAX_CONNECTIONS + 10)]

        first_crowd = crowd()
        export = rig.export(server, f"psk={keys}", "cache-size=0", "timeout=60")
        crowd()
        assert all(peer.read_to_end() == b"" for peer in first_crowd)
        export.nbd.pwrite(DATA, 0)
        assert export.nbd.pread(len(DATA), 0) == DATA
        assert export.status()["members"][0]["reconnections"] == 0
    server.wait_for_log(f"the limit is {MAX_CONNECTIONS} connections")


def test_readers_past_the_connection_limit_are_refused(rig):
    server = rig.server("--read-only")
    with contextlib.ExitStack() as stack:
        for _ in range(MAX_CONNECTIONS):
            stack.enter_context(Peer(server)).negotiate().claim()
        assert stack.enter_context(Peer(server)).read_to_end() == b""
    server.wait_for_log(f"refused: the limit is {MAX_CONNECTIONS} connections")


def test_busy_readers_leave_connections_for_others(rig):
    server = rig.server("--read-only", "--disk-size", "1M")
    export = rig.export(server, "cache-size=0")
    run("fio", "--name=job", "--ioengine=nbd", f"--uri={export.uri}", "--rw=randread",
        "--iodepth=16", "--numjobs=2", "--size=8M")
    assert 0 < server.log.count("new client connection") <= MAX_CONNECTIONS // 16
