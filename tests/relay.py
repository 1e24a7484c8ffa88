"""A TCP relay in front of a server, which a test can cut while the server lives on."""

import select
import socket
import threading

from harness import loopback_address


class Relay:
    def __init__(self, server):
        self.server = server
        self.listener = socket.create_server((loopback_address(), 0))
        self.address = "%s:%d" % self.listener.getsockname()
        self.peers = {}
        self.is_cut = self.is_closed = False
        self.lock = threading.Lock()
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.is_closed = True
        self.thread.join()
        for end in [self.listener, *self.peers]:
            end.close()

    def cut(self):
        """Ends every connection, and each new one, until mend()."""
        with self.lock:
            self.is_cut = True
            for end in self.peers:
                try:
                    end.shutdown(socket.SHUT_RDWR)
                except OSError:
                    pass

    def mend(self):
        self.is_cut = False

    def accept(self):
        client = self.listener.accept()[0]
        try:
            if self.is_cut:
                raise ConnectionRefusedError
            upstream = socket.create_connection((self.server.host, self.server.port), 1)
        except OSError:
            client.close()
            return
        self.peers |= {client: upstream, upstream: client}
        for end in client, upstream:
            end.settimeout(1)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def forward(self, end):
        try:
            if data := end.recv(1 << 18):
                self.peers[end].sendall(data)
                return
        except OSError:
            pass
        other = self.peers.pop(end)
        del self.peers[other]
        end.close()
        other.close()

    def serve(self):
        while not self.is_closed:
            ready = select.select([self.listener, *self.peers], [], [], 0.05)[0]
            with self.lock:
                for end in ready:
                    if end is self.listener:
                        self.accept()
                    elif end in self.peers:
                        self.forward(end)
