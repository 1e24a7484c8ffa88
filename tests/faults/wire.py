"""The wire protocol, written apart from the product's code, and a client that sends anything."""

import os
import socket
import struct
from collections import namedtuple

INFO, CLAIM, JOIN, PING, MARK, PREPEND, STRIP, SPACE, READ_NOTE, WRITE_NOTE = range(1, 11)
FUA, BY_ALLOCATION = 1, 256
READ, WRITE, ZERO, TRIM, FLUSH, EXTENT, CHECKSUM = range(16, 23)
STATUSES = [None, "EIO", "ENOSPC", "ENOMEM", "EINVAL", "EROFS", "EBUSY", "ESTALE", "ENOTSUP",
            "EOVERFLOW", "EPERM", "EBADMSG"]
REQUEST, REPLY = struct.Struct(">4sHHQQQ"), struct.Struct(">4sIQI")
SESSION_AT, GEOMETRY_AT = 80, 88  # In the reply to INFO or CLAIM.
UNKNOWN_OP = 0xffffffff
BLOCK = 256

Reply = namedtuple("Reply", "error payload")


class Len8:
    dialect, header, command_shift = "len8-14-28-20", 8, 14
    codes = {"mount": 0, "seek disk": 2, "seek block": 3, "read": 4, "write": 5, "sign": 6}

    @staticmethod
    def pack(op, failed=False, block=b""):
        return struct.pack(">HIH", 8 + len(block), op, 0xffff * failed) + block

    @staticmethod
    def unpack(packet):
        """Returns the op, whether it failed, and the size of its block."""
        length, op, result = struct.unpack_from(">HIH", packet)
        return op, result != 0, length - 8


class Info5:
    dialect, header, command_shift = "info5-0-6-10", 5, 0
    codes = Len8.codes | {"write": 7, "sign": 8}

    @staticmethod
    def pack(op, failed=False, block=b""):
        return struct.pack(">IB", op, failed | 2 * bool(block)) + block

    @staticmethod
    def unpack(packet):
        op, info = struct.unpack_from(">IB", packet)
        return op, bool(info & 1), BLOCK if info & 2 else 0


def offer(tls=False, port=0):
    return Len8.pack(UNKNOWN_OP,
                     block=struct.pack(">8sHH??H240x", b"JBODEXT?", 1, 1, True, tls, port))


def request(command, offset=0, length=0, flags=0):
    return REQUEST.pack(b"JBRQ", command, flags, 7, offset, length)


class Peer(socket.socket):
    """A connection to a test server that has the default dialect."""

    def __init__(self, server, local_socket=None):
        super().__init__(socket.AF_UNIX if local_socket else socket.AF_INET)
        self.settimeout(30)
        self.connect(f"\0nbdkit-jbod/{local_socket.hex()}" if local_socket
                     else (server.host, server.port))

    def take(self, size):
        data = b""
        while len(data) < size:
            part = self.recv(size - len(data))
            if not part:
                raise ConnectionResetError("the server closed the connection")
            data += part
        return data

    def read_to_end(self):
        """Returns what arrives before the server closes the connection."""
        data = b""
        try:
            while part := self.recv(1 << 16):
                data += part
        except ConnectionResetError:
            pass
        return data

    def send_classic(self, name, block=b""):
        self.sendall(Len8.pack(Len8.codes[name] << Len8.command_shift, block=block))

    def receive_classic(self):
        _, failed, size = Len8.unpack(self.take(Len8.header))
        return Reply(failed, self.take(size))

    def classic(self, name, block=b""):
        self.send_classic(name, block)
        return self.receive_classic()

    def negotiate(self, tls=False):
        self.sendall(offer(tls))
        assert self.receive_classic().payload.startswith(b"JBODEXT!\0\1")
        return self

    def ask_for_local_socket(self, port, tls=False):
        """Negotiates, and returns the name, or None."""
        self.sendall(offer(tls, port))
        name = self.receive_classic().payload[210:226]
        return name if any(name) else None

    def call(self, command, offset=0, length=0, payload=b"", flags=0):
        self.sendall(request(command, offset, length or len(payload), flags) + payload)
        _, status, _, size = REPLY.unpack(self.take(REPLY.size))
        return Reply(STATUSES[status], self.take(size))

    def claim(self, name="the test"):
        """Returns the session."""
        reply = self.call(CLAIM, payload=os.urandom(16) + name.encode().ljust(128, b"\0"))
        assert not reply.error, reply
        return struct.unpack_from(">Q", reply.payload, SESSION_AT)[0]
