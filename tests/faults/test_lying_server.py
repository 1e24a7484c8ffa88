"""A server that breaks the protocol is named, gives EIO, and damages neither cache nor disk."""

import random
import struct

import pytest

import wire
from harness import KIB, MIB, error_of
from liar import Liar
from wire import BLOCK, REPLY, Info5, Len8

# The range is inside a disk, so reaching it takes both seeks.
START, SIZE = 72 * KIB, 4 * KIB
OLD = random.Random(1).randbytes(128 * KIB)
NEW = random.Random(2).randbytes(SIZE)
POISON = b"\xee"


def patch(message, at, layout, *values):
    patched = bytearray(message)
    struct.pack_into(layout, patched, at, *values)
    return bytes(patched)


def poison(message):
    return message[:REPLY.size].ljust(len(message), POISON)


def classic_lies(framing):
    """Yields a name, the NBD request, and the arguments of Liar.lie."""
    def repack(flip=0, failed=False, block=b""):
        return lambda reply: framing.pack(framing.unpack(reply)[0] ^ flip, failed, block)

    yield "wrong op for a read", "read", ("read", repack(1 << 31, block=POISON * BLOCK), 3)
    yield "wrong op for a write", "write", ("write", repack(1 << 31), 3)
    yield "read without a block", "read", ("read", repack(), 3)
    yield "write with a block", "write", ("write", repack(block=POISON * BLOCK), 3)
    yield "failed read", "read", ("read", repack(failed=True, block=POISON * BLOCK), 3)
    yield "failed write", "write", ("write", None, 3)
    yield "failed disk seek for a write", "write", ("seek disk",)
    yield "failed block seek for a write", "write", ("seek block",)
    yield "failed block seek for a read", "read", ("seek block",)
    yield "unasked reply inside", "read", ("read", lambda reply: poison(reply) + reply, 3)
    yield "unasked reply last", "read", ("read", lambda reply: poison(reply) + reply, 15)
    yield "bad signature", "flush", ("sign", poison)
    if framing is Len8:
        yield "impossible length", "read", ("read", lambda reply: patch(reply, 0, ">H", 100), 3)


def extension_lies():
    def field(at, layout, *values):
        return lambda reply: patch(poison(reply), at, layout, *values)

    yield "wrong magic", "read", (wire.READ, field(0, "4s", b"JBRQ"))
    yield "wrong tag for a read", "read", (wire.READ, field(8, ">Q", 1))
    yield "wrong tag for a write", "write", (wire.WRITE, field(8, ">Q", 1))
    yield "wrong tag for a flush", "flush", (wire.FLUSH, field(8, ">Q", 1))
    yield "short read", "read", (wire.READ, lambda reply: field(16, ">I", SIZE - 1)(reply)[:-1])
    yield "long read", "read", (wire.READ, lambda reply: field(16, ">I", SIZE + 1)(reply) + POISON)
    yield "huge read", "read", (wire.READ, field(16, ">I", 0xffffffff))
    yield "huge message", "read", (wire.READ, field(4, ">I", 1))
    yield "unknown status", "write", (wire.WRITE, field(4, ">I", 999))
    yield "write with data", "write", (wire.WRITE, lambda reply: field(16, ">I", 1)(reply) + POISON)
    yield "unasked reply", "read", (wire.READ, lambda reply: poison(reply) + reply)
    yield "empty extent", "extents", (wire.EXTENT, field(REPLY.size, ">QB", 0, 1))
    yield "extent past the range", "extents", (wire.EXTENT, field(REPLY.size, ">QB", SIZE + 1, 1))
    yield "extent of no known kind", "extents", (wire.EXTENT, field(REPLY.size, ">QB", SIZE, 2))


REQUESTS = {
    "read": lambda handle: handle.pread(SIZE, START),
    "write": lambda handle: handle.pwrite(NEW, START),
    "flush": lambda handle: handle.flush(),
    "extents": lambda handle: handle.block_status(SIZE, START, lambda *_: 0),
}
LIES = [pytest.param(framing, *lie, id=f"{framing.dialect if framing else 'extension'}: {name}")
        for framing in (Len8, Info5, None)
        for name, *lie in (classic_lies(framing) if framing else extension_lies())]


@pytest.mark.parametrize("framing, action, lie", LIES)
def test_lie_gives_eio_names_the_server_and_damages_nothing(rig, framing, action, lie):
    disk = rig.folder / "disk"
    disk.write_bytes(OLD)
    server = rig.classic_server(framing.dialect) if framing else rig.server("--disk", disk)
    if framing:
        filler = rig.export(server, "cache-size=0")
        filler.nbd.pwrite(OLD, 0)
        filler.kill()
    with Liar(server, framing or Len8) as liar:
        export = rig.export(liar)
        assert export.nbd.pread(BLOCK, 0) == OLD[:BLOCK]  # The position is now on another disk.
        liar.lie(*lie)
        assert error_of(REQUESTS[action], export.nbd) == "EIO"
        assert any("error" in line and liar.address in line for line in export.log.splitlines())
        seen = export.nbd.pread(len(OLD), 0)
        export.kill()
    stored = rig.export(server, "cache-size=0").nbd.pread(len(OLD), 0)
    assert seen == stored
    undefined = SIZE if action == "write" else 0
    assert stored[:START] == OLD[:START] and stored[START + undefined:] == OLD[START + undefined:]


@pytest.mark.parametrize("command, size, disk_size, disks", [
    (wire.INFO, MIB, 0, 0),
    (wire.INFO, 0, 0, 16),
    (wire.INFO, MIB, 0, 257),
    (wire.INFO, 1 << 63, 0, 16),
    (wire.INFO, MIB, MIB, 16),
    (wire.INFO, MIB, (1 << 60) + 64 * KIB, 16),  # The product is right modulo 2**64.
    (wire.CLAIM, 2 * MIB, 128 * KIB, 16),  # Possible, but not what INFO said.
])
def test_impossible_geometry_is_refused_and_the_server_named(rig, command, size, disk_size, disks):
    at = REPLY.size + wire.GEOMETRY_AT
    with Liar(rig.server(), Len8) as liar:
        liar.lie(command, lambda reply: patch(reply, at, ">QQI", size, disk_size, disks))
        message = rig.refusal(liar)
    assert liar.address in message
    assert ("impossible geometry" if command == wire.INFO else "another size") in message
