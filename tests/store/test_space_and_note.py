"""What a server says of its space, and the note that it keeps for its clients."""

import shutil
import struct

import pytest

from harness import KIB, MIB, Engine, wait_for
from shims import Shims
from stores import BLOCK, disk_flags, images, overwrite, restart
from wire import (BY_ALLOCATION, EXTENT, FLUSH, PREPEND, READ_NOTE, SPACE, STRIP, TRIM, WRITE,
                  WRITE_NOTE, ZERO, Peer)

pytestmark = pytest.mark.concurrent

NOTE, NO_NOTE = bytes(range(128)), bytes(128)


def holder_of(server):
    peer = Peer(server).negotiate()
    peer.claim()
    return peer


def space(peer):
    """Returns the bytes used and free, each None if unknown."""
    used, free, known = struct.unpack(">QQB", peer.call(SPACE).payload)
    return used if known & 1 else None, free if known & 2 else None


def taken(peer, size):
    """Lists the ranges that take space, as [start, end]."""
    ranges, at = [], 0
    while at < size:
        reply = peer.call(EXTENT, at, size - at, flags=BY_ALLOCATION)
        length, hole = struct.unpack(">Q?", reply.payload)
        if not hole:
            start = ranges.pop()[0] if ranges and ranges[-1][1] == at else at
            ranges.append([start, at + length])
        at += length
    return ranges


@pytest.mark.parametrize("kind", ["directory", "files", "RAM"])
def test_zeros_keep_their_space_and_a_trim_frees_it(rig, kind):
    if kind == "files":
        server = rig.server(*disk_flags(*images(rig, 4 * MIB, 12 * MIB)))
    else:
        where = ["--dir", rig.folder / "disks"] if kind == "directory" else []
        server = rig.server(*where, "--disks=4", "--disk-size=4M")
    with holder_of(server) as peer:
        used, free = space(peer)
        assert used < MIB
        if kind == "RAM":
            assert free is None
        else:
            assert free == pytest.approx(shutil.disk_usage(rig.folder).free, rel=0.2)
        assert not peer.call(ZERO, 2 * MIB, 8 * MIB).error
        wait_for(lambda: 8 * MIB <= space(peer)[0] < 9 * MIB, "the zeros to count")
        assert not peer.call(TRIM, 0, 16 * MIB).error
        wait_for(lambda: space(peer)[0] < MIB, "the trim to count")


def test_space_is_unknown_if_any_disk_is_an_nbd_export(rig):
    server = rig.server(*disk_flags(*images(rig, MIB), Engine(rig).uri))
    with holder_of(server) as peer:
        assert space(peer) == (None, None)


def test_a_hung_filesystem_delays_neither_heartbeats_nor_claims(rig):
    shims = Shims(rig, "sick_disk")
    server = rig.durable_server(env=shims.env)
    with shims.switch("slow-statvfs", 600_000):
        shims.wait_until_held()
        with holder_of(server) as peer:
            assert None not in space(peer)


@pytest.mark.parametrize("flags", [[], ["--no-checksums"]], ids=["sums", "no sums"])
def test_reserved_zeros_and_unsynced_data_take_space(rig, flags):
    with holder_of(rig.durable_server("4M", *flags)) as peer:
        peer.call(ZERO, 3 * MIB, 2 * MIB)
        peer.call(FLUSH)
        peer.call(WRITE, 9 * MIB, payload=b"x" * 64 * KIB)
        assert taken(peer, 16 * MIB) == [[3 * MIB, 5 * MIB], [9 * MIB, 9 * MIB + 64 * KIB]]
        peer.call(TRIM, 3 * MIB, MIB)
        assert taken(peer, 8 * MIB) == [[4 * MIB, 5 * MIB]]


@pytest.mark.parametrize("kind", ["directory", "state"])
def test_the_note_outlives_a_kill(rig, kind):
    if kind == "directory":
        server = rig.durable_server()
    else:
        server = rig.server(*disk_flags(*images(rig, MIB)), "--state", rig.folder / "state")
    with Peer(server).negotiate() as peer:
        assert peer.call(READ_NOTE).payload == NO_NOTE
        assert peer.call(WRITE_NOTE, payload=NOTE).error == "EPERM"
        peer.claim()
        assert peer.call(WRITE_NOTE, payload=NOTE[1:]).error == "EINVAL"
        assert not peer.call(WRITE_NOTE, payload=NOTE).error
    server.kill(), server.start()
    with Peer(server).negotiate() as peer:
        assert peer.call(READ_NOTE).payload == NOTE
    with holder_of(restart(server, *server.arguments, "--read-only")) as peer:
        assert peer.call(WRITE_NOTE, payload=NO_NOTE).error == "EROFS"
        assert peer.call(READ_NOTE).payload == NOTE


@pytest.mark.parametrize("durable", [True, False], ids=["directory", "RAM"])
def test_the_note_is_forgotten_with_the_identity(rig, durable):
    server = rig.durable_server() if durable else rig.server()
    for command, payload in (PREPEND, bytes(BLOCK)), (STRIP, b""):
        with holder_of(server) as peer:
            peer.call(WRITE_NOTE, payload=NOTE)
            assert peer.call(READ_NOTE).payload == NOTE
            assert not peer.call(command, payload=payload).error
        with holder_of(server) as peer:
            assert peer.call(READ_NOTE).payload == NO_NOTE


def test_a_damaged_note_is_zeros_and_an_unknown_version_is_left_alone(rig):
    server = rig.durable_server()
    file = server.dir / "jbod.note"
    with holder_of(server) as peer:
        peer.call(WRITE_NOTE, payload=NOTE)
        overwrite(file, 50)
        assert peer.call(READ_NOTE).payload == NO_NOTE
        overwrite(file, 8, struct.pack(">I", 2))
        before = file.read_bytes()
        for reply in peer.call(READ_NOTE), peer.call(WRITE_NOTE, payload=NOTE):
            assert reply.error == "ENOTSUP" and b"version 2 is unknown" in reply.payload
        assert file.read_bytes() == before
