"""jbod_server tells a student whose client speaks another edition."""

import re
import socket
import struct

import pytest

from editions import KNOWN, encode, lab
from harness import jbodctl


def packet(dialect, op, has_block):
    block = bytes(256 * has_block)
    if dialect.startswith("len8"):
        return struct.pack(">HIH", 8 + len(block), op, 0) + block
    return struct.pack(">IB", op, 2 * has_block) + block


def converse(server, dialect, ops):
    """Returns the hints in the log, once the server has dealt with all the ops."""
    ended = server.log.count("closing connection")
    writes = encode(dialect, "write")
    with socket.create_connection((server.host, server.port)) as client:
        client.sendall(b"".join(packet(dialect, op, op == writes) for op, _ in ops))
        client.shutdown(socket.SHUT_WR)
        server.wait_for_log("closing connection", ended + 1)
    return re.findall(r"but do in (.*);", server.log)


@pytest.mark.parametrize("chosen", KNOWN)
def test_each_other_dialect_of_the_framing_is_named_once(rig, chosen):
    server = rig.server("--dialect", chosen)
    jbodctl("probe", server.address)
    server.wait_for_log("closing connection", server.log.count("new client connection"))
    assert converse(server, chosen, lab(chosen)) == []
    others = [name for name in KNOWN if name != chosen and name[:4] == chosen[:4]]
    for spoken in others * 2:
        hints = converse(server, spoken, lab(spoken))
    assert hints == others


@pytest.mark.parametrize("chosen, spoken", [(KNOWN[0], "info5-0-6-10"), ("info5-0-6-10", KNOWN[0]),
                                            ("info5-12-0-4", KNOWN[1])])
def test_the_other_framing_is_named_while_the_client_waits(rig, chosen, spoken):
    server = rig.server("--dialect", chosen)
    with socket.create_connection((server.host, server.port)) as client:
        client.sendall(packet(spoken, encode(spoken, "mount"), False))
        server.wait_for_log("but do in")
    [hint] = re.findall(r"but do in (.*);", server.log)
    assert hint.split(" or ") == [name for name in KNOWN if name[:4] == spoken[:4]]
