"""The least of an NBD client, for timing one request without the time that a program takes to
start."""

import contextlib
import os
import random
import socket
import struct
import time
from collections.abc import Iterable

from stage import Service

BLOCK = 4096
REQUEST_MAGIC = 0x25609513
READ, WRITE, FLUSH = 0, 1, 3


class Client:
    def __init__(self, export: Service) -> None:
        """Waits until the export listens."""
        deadline = time.monotonic() + 120
        while True:
            try:
                self.socket = socket.create_connection(("127.0.0.1", export.port), timeout=120)
                break
            except ConnectionRefusedError:
                if export.process.poll() is not None or time.monotonic() > deadline:
                    raise
                time.sleep(0.005)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.replies = self.socket.makefile("rb")
        self.replies.read(18)
        fixed_and_no_zeroes, export_name = 3, 1
        self.socket.sendall(struct.pack(">I8sII", fixed_and_no_zeroes, b"IHAVEOPT", export_name, 0))
        self.replies.read(10)

    def request(self, kind: int, offset: int, length: int, data: bytes = b"") -> None:
        header = struct.pack(">IHHQQI", REQUEST_MAGIC, 0, kind, 0, offset, length)
        self.socket.sendall(header + data)
        if error := struct.unpack(">IIQ", self.replies.read(16))[1]:
            raise OSError(error, "the request failed")

    def read(self, offset: int) -> bytes:
        self.request(READ, offset, BLOCK)
        return self.replies.read(BLOCK)

    def write(self, offset: int, data: bytes = b"x" * BLOCK) -> None:
        self.request(WRITE, offset, len(data), data)

    def flush(self) -> None:
        self.request(FLUSH, 0, 0)

    def close(self) -> None:
        self.replies.close()
        self.socket.close()


def random_blocks(size: int, count: int) -> list[int]:
    """Their offsets, all different."""
    return random.sample(range(0, size, BLOCK), count)


def change(export: Service, offsets: Iterable[int], length: int = BLOCK) -> None:
    """Writes random bytes at each offset, and flushes."""
    with contextlib.closing(Client(export)) as client:
        for offset in offsets:
            client.write(offset, os.urandom(length))
        client.flush()
