"""The least of an NBD client, for timing one request without the time that a program takes to
start."""

import socket
import struct
import time

from stage import Service

BLOCK = 4096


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

    def write(self, offset: int) -> None:
        request_magic, write = 0x25609513, 1
        header = struct.pack(">IHHQQI", request_magic, 0, write, 0, offset, BLOCK)
        self.socket.sendall(header + b"x" * BLOCK)
        if error := struct.unpack(">IIQ", self.replies.read(16))[1]:
            raise OSError(error, "the write failed")

    def close(self) -> None:
        self.replies.close()
        self.socket.close()
