"""TCP proxies that stand before one test server and watch or damage its traffic."""

import contextlib
import select
import socket
import struct
import threading
import time

from harness import loopback_address

UP, DOWN = "to the server", "to the client"


class Circuit:
    """One proxied connection."""

    def __init__(self, client, server):
        self.sinks = {UP: server, DOWN: client}
        self.sources = {client: UP, server: DOWN}
        for end in self.sources:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, direction, data):
        self.sinks[direction].sendall(data)

    def end(self, direction):
        self.sinks[direction].shutdown(socket.SHUT_WR)

    def reset(self):
        for end in self.sinks.values():
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.sources.clear()


class Proxy:
    """Forwards faithfully and keeps a copy in `traffic`. Use it in a `with` statement."""

    def __init__(self, server):
        self.server = server
        self.listener = socket.create_server((loopback_address(), 0))
        self.address = "%s:%d" % self.listener.getsockname()
        self.traffic = {UP: bytearray(), DOWN: bytearray()}
        self.closing = False
        self.carriers = []
        self.acceptor = threading.Thread(target=self.accept)

    def __enter__(self):
        self.acceptor.start()
        return self

    def __exit__(self, *_):
        self.closing = True
        self.listener.shutdown(socket.SHUT_RDWR)
        self.acceptor.join()
        self.listener.close()
        for carrier in self.carriers:
            carrier.join()

    def accept(self):
        with contextlib.suppress(OSError):
            while not self.closing:
                carrier = threading.Thread(target=self.carry, args=[self.listener.accept()[0]])
                carrier.start()
                self.carriers = [old for old in self.carriers if old.is_alive()] + [carrier]

    def carry(self, client):
        with client, socket.socket() as server, contextlib.suppress(OSError):
            server.connect((self.server.host, self.server.port))
            circuit = self.open_circuit(client, server)
            while circuit.sources and not self.closing:
                for source in select.select(list(circuit.sources), [], [], 0.02)[0][:1]:
                    if data := source.recv(1 << 16):
                        self.relay(circuit, circuit.sources[source], data)
                    else:
                        circuit.end(circuit.sources.pop(source))

    def open_circuit(self, client, server):
        return Circuit(client, server)

    def relay(self, circuit, direction, data):
        self.traffic[direction] += data
        circuit.send(direction, data)


class Relay(Proxy):
    """Lets a test cut the network while the server lives on."""

    def __init__(self, server):
        super().__init__(server)
        self.lock, self.ends, self.is_cut = threading.Lock(), [], False

    def cut(self):
        """Ends every connection, and each new one, until mend()."""
        with self.lock:
            self.is_cut = True
            while self.ends:
                with contextlib.suppress(OSError):
                    self.ends.pop().shutdown(socket.SHUT_RDWR)

    def mend(self):
        self.is_cut = False

    def open_circuit(self, client, server):
        with self.lock:
            if self.is_cut:
                raise ConnectionRefusedError
            self.ends += [client, server]
        return Circuit(client, server)

    def relay(self, circuit, direction, data):
        circuit.send(direction, data)


class Breaker(Proxy):
    """Applies one fault at one byte position, counted over all connections since `plan`."""

    def plan(self, fault=None, direction=None, position=0):
        self.fault, self.direction, self.position = fault, direction, position
        self.counts = {UP: 0, DOWN: 0}
        self.struck = False

    def open_circuit(self, client, server):
        circuit = Circuit(client, server)
        circuit.counts, circuit.blocked = self.counts, None
        return circuit

    def relay(self, circuit, direction, data):
        # Stragglers from an earlier conversation must not count towards this one.
        if circuit.counts is not self.counts or direction == circuit.blocked:
            return
        before = self.position - self.counts[direction]
        self.counts[direction] += len(data)
        if direction != self.direction or not 0 <= before < len(data):
            return circuit.send(direction, data)
        self.struck = True
        circuit.send(direction, data[:before])
        self.fault(circuit, direction, data[before:])


def split_and_delay(circuit, direction, rest):
    time.sleep(0.002)
    circuit.send(direction, rest)


def stall(circuit, direction, _):
    circuit.blocked = direction


def truncate(circuit, direction, _):
    circuit.blocked = direction
    circuit.end(direction)


def cut(circuit, *_):
    circuit.reset()


class Dribbler(Proxy):
    """Sends each byte in a segment of its own."""

    def relay(self, circuit, direction, data):
        for at in range(len(data)):
            circuit.send(direction, data[at:at + 1])
            time.sleep(0)


class Silencer(Proxy):
    """Once it is given a `trigger`, the first traffic to the server that starts so is the last to
    be heard of. All that the client sends from then on is kept in `unheard`."""

    def __init__(self, server):
        super().__init__(server)
        self.trigger, self.unheard = None, []

    def relay(self, circuit, direction, data):
        if not self.unheard and not (self.trigger and data.startswith(self.trigger)):
            circuit.send(direction, data)
        elif direction == UP:
            self.unheard.append(data)


class Tripwire:
    """Counts what clients send through several proxies, and calls `strike` in place of passing on
    the message that `plan` numbers."""

    def __init__(self):
        self.lock = threading.Lock()
        self.plan()

    def plan(self, number=None, strike=None):
        with self.lock:
            self.count, self.number, self.strike = 0, number, strike

    def before(self, server):
        def relay(circuit, direction, data):
            with self.lock:
                self.count += direction == UP
                if direction == UP and self.count == self.number:
                    return self.strike(server)
            circuit.send(direction, data)

        proxy = Proxy(server)
        proxy.relay = relay
        return proxy
