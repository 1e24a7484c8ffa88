"""An NBD disk whose structured replies do not cover a read exactly."""

import socket
import struct
import threading

import pytest

from harness import MIB
from stores import BLOCK
from wire import READ, Peer

OPTION_GO, OPTION_STRUCTURED_REPLY = 7, 8
ACK, INFO, UNSUPPORTED = 1, 3, 0x80000001
NONE, DATA, HOLE, DONE = 0, 1, 2, 1
HALF = BLOCK // 2


def negotiate(stream):
    def reply(kind, payload=b""):
        stream.write(struct.pack(">QIII", 0x3e889045565a9, option, kind, len(payload)) + payload)

    stream.write(b"NBDMAGICIHAVEOPT\0\3"), stream.flush(), stream.read(4)
    option = None
    while option != OPTION_GO:
        _, option, size = struct.unpack(">QII", stream.read(16))
        stream.read(size)
        if option == OPTION_GO:
            reply(INFO, struct.pack(">HQH", 0, MIB, 3))  # Read-only.
        reply(ACK if option in (OPTION_GO, OPTION_STRUCTURED_REPLY) else UNSUPPORTED)
        stream.flush()


def serve(listener, chunks):
    """Answers a read at offset 0 with `chunks` of (type, offset, length), and others in full."""
    def send(flags, kind, payload):
        stream.write(struct.pack(">IHHQI", 0x668e33ef, flags, kind, tag, len(payload)) + payload)

    with listener, listener.accept()[0] as connection, connection.makefile("rwb") as stream:
        negotiate(stream)
        while len(header := stream.read(28)) == 28:
            _, _, command, tag, offset, length = struct.unpack(">IHHQQI", header)
            if command:
                break
            for kind, at, size in [(DATA, offset, length)] if offset else chunks:
                body = b"d" * size if kind == DATA else struct.pack(">I", size)
                send(0, kind, struct.pack(">Q", at) + body)
            send(DONE, NONE, b"")
            stream.flush()


@pytest.mark.parametrize("chunks, expected", [
    ([(DATA, HALF, HALF), (HOLE, 0, HALF)], bytes(HALF) + b"d" * HALF),
    ([], None),
    ([(DATA, 0, HALF)], None),
    ([(DATA, 0, 1), (HOLE, 2, BLOCK - 2)], None),
    ([(DATA, 0, HALF), (DATA, 0, HALF)], None),
], ids=["out of order", "nothing", "half", "gap", "one half twice"])
def test_a_read_succeeds_only_if_every_byte_came(rig, chunks, expected):
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(rig.folder / "disk.sock")), listener.listen()
    threading.Thread(target=serve, args=(listener, chunks), daemon=True).start()
    server = rig.server("--read-only", "--disk", f"nbd+unix:///?socket={rig.folder}/disk.sock")
    with Peer(server).negotiate() as peer:
        reply = peer.call(READ, 0, BLOCK)
        if expected:
            assert reply == (None, expected)
        else:
            assert reply.error == "EIO" and b"does not cover" in reply.payload
        assert peer.call(READ, BLOCK, BLOCK) == (None, b"d" * BLOCK)
