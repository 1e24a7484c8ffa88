"""Interoperability with vendor servers. Each case also runs on `jbod_server --no-extension`.

JBOD_VENDOR_SERVER names a vendor binary, and JBOD_VENDOR_SERVER_2 one of another dialect. Those
listen on every address, so each gets a network namespace of its own, joined by a veth pair to the
test's, which has no other link. That needs root, or `unshare -rn` in front of pytest.
"""

import contextlib
import ctypes
import os
import random
import re
import socket
import struct

import nbd
import pytest

from harness import DIALECTS, KIB, MIB, Process, error_of, jbodctl, run, wait_for
from model import check_model, read_all
from test_tester import OURS, PUBLISHED, check_trace, logged_commands, logged_cost, name_of

BINARIES = ["JBOD_VENDOR_SERVER", "JBOD_VENDOR_SERVER_2"]
BLOCK = 256
DATA = random.Random(1).randbytes(MIB)


class Namespace:
    """A new network namespace. Sockets and processes made within `entered()` belong to it."""

    CLONE_NEWNET = 0x40000000

    def __init__(self):
        with self.returning():
            self.call("unshare")
            self.file = open("/proc/thread-self/ns/net")
        self.path = f"/proc/{os.getpid()}/fd/{self.file.fileno()}"

    def call(self, function, *arguments):
        if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments, self.CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"{function} failed; run as root or in unshare -rn")

    @contextlib.contextmanager
    def returning(self):
        with open("/proc/thread-self/ns/net") as before:
            try:
                yield
            finally:
                self.call("setns", before.fileno())

    @contextlib.contextmanager
    def entered(self):
        with self.returning():
            self.call("setns", self.file.fileno())
            yield


class VendorServer(Process):
    """The only code that runs a vendor binary, and it does so in a namespace that it made."""

    port = 3333

    def __init__(self, log_path, command, clients, number):
        super().__init__(log_path, None)
        self.command, self.namespace = command, Namespace()
        self.host = f"192.0.2.{4 * number + 2}"
        self.address = f"{self.host}:{self.port}"
        link = f"jbod{number}"
        with clients.entered():
            run("ip", "link", "add", link, "type", "veth", "peer", link, "netns",
                self.namespace.path)
        for side, host in (clients, f"192.0.2.{4 * number + 1}"), (self.namespace, self.host):
            with side.entered():
                run("ip", "-batch", "-",
                    input=f"address add {host}/30 dev {link}\nlink set {link} up\n")

    def start(self):
        before = self.log.count("listening")
        with self.namespace.entered():
            assert self.launch(["stdbuf", "-oL", *self.command],
                               lambda: self.log.count("listening") > before), self.log
        return self

    def stop(self):
        self.kill()  # It has nothing to save, and its exit status is not ours to judge.
        return 0


@pytest.fixture(params=["ours", "vendor"])
def start(request, rig):
    """A function that starts the first or the second kind of server."""
    if request.param == "ours":
        yield lambda *options, number=0: rig.classic_server(DIALECTS[2 - number], *options)
        return

    def binary(number):
        if not os.environ.get(BINARIES[number]):
            pytest.skip(f"{BINARIES[number]} is not set")
        return os.path.abspath(os.environ[BINARIES[number]])

    def start_vendor(*options, number=0):
        log_path = rig.fresh_path("vendor").with_suffix(".log")
        server = VendorServer(log_path, [binary(number), *options], clients, number)
        stack.callback(server.namespace.file.close)
        return rig.adopt(server).start()

    binary(0)
    clients = Namespace()
    with clients.file, clients.entered(), contextlib.ExitStack() as stack:
        yield start_vendor
        for process in reversed(rig.processes):  # Exports flush while the links are still there.
            if process.running:
                assert process.stop() == 0, process.log


def dialect_of(server):
    return re.search(r"(len8|info5)(-\d+){3}", jbodctl("probe", server.address).stdout)[0]


class ClassicClient(contextlib.closing):
    """Another program on the JBOD, written from the specification."""

    CODES = {"len8": "MOUNT UNMOUNT DISK BLOCK READ WRITE".split(),
             "info5": "MOUNT UNMOUNT DISK BLOCK READ PERMIT REVOKE WRITE".split()}

    def __init__(self, server, dialect):
        super().__init__(socket.create_connection((server.host, server.port), timeout=60))
        self.framing, *shifts = dialect.split("-")
        self.shifts = [int(shift) for shift in shifts]

    def __enter__(self):
        return self

    def receive(self, size):
        data = b""
        while len(data) < size:
            data += (part := self.thing.recv(size - len(data)))
            assert part, "the server closed the connection"
        return data

    def send(self, command, disk=0, block=0, payload=b""):
        """Returns the reply's payload, or None if the command failed."""
        fields = self.CODES[self.framing].index(command), disk, block
        op = sum(field << shift for field, shift in zip(fields, self.shifts))
        if self.framing == "len8":
            self.thing.sendall(struct.pack(">HIH", 8 + len(payload), op, 0) + payload)
            length, _, failed = struct.unpack(">HIH", self.receive(8))
            reply = self.receive(length - 8)
        else:
            self.thing.sendall(struct.pack(">IB", op, 2 if payload else 0) + payload)
            info = self.receive(5)[4]
            failed, reply = info & 1, self.receive(BLOCK if info & 2 else 0)
        return None if failed else reply

    def plant(self, disk, block, payload):
        """Writes one block, mounting if need be, and leaves the position on it."""
        self.send("MOUNT")
        if self.framing == "info5":
            self.send("PERMIT")
        assert [self.send("DISK", disk), self.send("BLOCK", 0, block),
                self.send("WRITE", payload=payload), self.send("BLOCK", 0, block)] == [b""] * 4


def detect(rig, server, dialect):
    result = jbodctl("examine", server.address, check=False)
    assert "no label" in result.stdout + result.stderr


def state_wrong_dialects(rig, server, dialect):
    for wrong in sorted(set(DIALECTS) - {dialect}):
        assert f"speaks dialect {dialect}, not {wrong}" in rig.refusal(server, f"dialect={wrong}")


def demand_tls(rig, server, dialect):
    assert "has no TLS" in rig.refusal(server, f"psk={rig.key()}")


@pytest.mark.parametrize("visit", [detect, state_wrong_dialects, demand_tls])
def test_leaves_mount_state_position_and_data_alone(rig, start, visit):
    server = start()
    dialect = dialect_of(server)
    visit(rig, server, dialect)
    with ClassicClient(server, dialect) as client:
        assert client.send("MOUNT") == b""
        client.plant(5, 77, DATA[:BLOCK])
    visit(rig, server, dialect)
    with ClassicClient(server, dialect) as client:
        assert client.send("READ") == DATA[:BLOCK]


def test_adopts_mounted_data_and_never_unmounts(rig, start):
    server = start("-v")
    dialect = dialect_of(server)
    with ClassicClient(server, dialect) as client:
        client.plant(15, 255, DATA[:BLOCK])
    for parameters in [], [f"dialect={dialect}"]:
        export = rig.export(server, *parameters)
        assert export.nbd.pread(2 * BLOCK, MIB - 2 * BLOCK) == bytes(BLOCK) + DATA[:BLOCK]
        assert export.stop() == 0
    with ClassicClient(server, dialect) as client:
        assert client.send("MOUNT") is None
    commands = logged_commands(server.log)
    assert "MOUNT" in commands and "UNMOUNT" not in commands


def test_sends_no_needless_seek_or_read(rig, start):
    server = start("-v")
    handle = rig.export(server, "cache-size=0").nbd

    def commands_for(request, *arguments):
        before = len(server.log)
        request(*arguments)
        handle.flush()  # Its round trip puts the request's last line in the log.
        return [name for name in logged_commands(server.log[before:])
                if "SIGN" not in name and "PERMISSION" not in name]

    disk, block, read, write = "SEEK_TO_DISK", "SEEK_TO_BLOCK", "READ_BLOCK", "WRITE_BLOCK"
    at = 3 * 64 * KIB + 250 * BLOCK
    assert commands_for(handle.pwrite, DATA[:2 * BLOCK], at) == [disk, block, write, write]
    assert commands_for(handle.pwrite, DATA[:BLOCK], at + 2 * BLOCK) == [write]
    assert commands_for(handle.pread, BLOCK, at + 3 * BLOCK) == [read]
    assert commands_for(handle.pread, 2 * BLOCK, at + 5 * BLOCK) == [block, read, disk, read]
    assert commands_for(handle.pwrite, b"x", at + 7 * BLOCK) == [read, block, write]


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_model(rig, start, mode):
    server = start()
    export = rig.export(server, f"cache-mode={mode}", "cache-size=64K")
    expected = check_model([export.connect() for _ in range(3)], steps=60)
    export.kill()
    assert read_all(rig.export(server, "cache-size=0").nbd, MIB) == expected


def test_sigkill_in_mid_transfer_costs_neither_the_server_nor_a_flushed_write(rig, start):
    server = start()
    rounds, half = 30 if isinstance(server, VendorServer) else 4, MIB // 2
    export = rig.unstarted_export(server, "cache-mode=writeback", "cache-size=16K")
    for done in range(rounds):
        handle = export.start().nbd
        handle.pwrite(DATA[done * KIB:(done + 1) * KIB], done * KIB)
        handle.flush()
        # The first answer shows that the transfers have begun; the rest are then under way.
        cookies = [handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(32 * KIB)), half)
                   if done % 2 else handle.aio_pread(nbd.Buffer(half), half) for _ in range(16)]
        while handle.aio_in_flight() == len(cookies):
            handle.poll(-1)
        export.kill()
    assert export.start().nbd.pread(rounds * KIB, 0) == DATA[:rounds * KIB]
    assert server.running


def test_a_busy_server_is_named_and_its_client_undisturbed(rig, start):
    server = start()
    first = rig.export(server, "cache-size=0")
    first.nbd.pwrite(DATA[:KIB], 0)
    message = rig.refusal(server, "timeout=0.3")
    assert server.address in message and "busy with another client" in message
    assert first.nbd.pread(KIB, 0) == DATA[:KIB]
    first.stop()
    # The server now meets the connection that was given up.
    assert rig.export(server).nbd.pread(KIB, 0) == DATA[:KIB]


@pytest.mark.parametrize("foreign_write", [False, True], ids=["blank", "foreign write"])
def test_other_data_after_a_restart_gives_errors(rig, start, foreign_write):
    server = start()
    dialect = dialect_of(server)
    export = rig.export(server)
    export.nbd.pwrite(DATA[:BLOCK], 0)
    export.hang()
    server.kill()
    server.start()
    if foreign_write:
        with ClassicClient(server, dialect) as client:
            client.plant(0, 0, DATA[:BLOCK])  # All as it was, but for one block.
            client.plant(9, 9, DATA[:BLOCK])
    export.resume()
    export.wait_for_log("another client has written" if foreign_write else "it is blank")
    assert error_of(export.nbd.pread, BLOCK, 0) == "EIO"
    assert error_of(export.nbd.pwrite, b"x", 0) == "EIO"
    assert error_of(export.nbd.flush) == "EIO"


@pytest.mark.parametrize("start", ["vendor"], indirect=True)  # test_tester.py does this on ours.
@pytest.mark.parametrize("trace", OURS + PUBLISHED, ids=name_of)
def test_trace_output_and_cost(rig, start, trace):
    server = start("-v")
    assert check_trace(rig, trace, "--server", server.address, "-s", 1024) == wait_for(
        lambda: "client closed connection" in server.log and logged_cost(server.log))


def test_nbd_tools(rig, start):
    export = rig.export(start(), "cache-size=0")
    image, copy = rig.folder / "image", rig.folder / "copy"
    image.write_bytes(DATA)
    assert run("nbdinfo", "--size", export.uri).stdout == f"{MIB}\n"
    run("nbdcopy", "--flush", image, export.uri)
    run("qemu-img", "convert", "-f", "raw", export.uri, copy)
    assert copy.read_bytes() == DATA
    run("fio", "--name=verify", "--ioengine=nbd", f"--uri={export.uri}", "--rw=randwrite",
        "--bs=4k", "--iodepth=4", "--verify=crc32c", cwd=rig.folder)
    assert export.nbd.pread(KIB, 0) != DATA[:KIB]


@pytest.mark.parametrize("lost", [0, 1])
def test_a_mirror_of_two_dialects_survives_either_and_scrubs(rig, start, lost):
    servers = [start(number=1), start()]
    assert dialect_of(servers[0]) != dialect_of(servers[1])
    jbodctl("create", "--level=mirror", *[server.address for server in servers])
    export = rig.export(*servers, "cache-size=0")
    size = export.nbd.get_size()
    export.nbd.pwrite(DATA[:size], 0)
    assert "0 bytes mismatched" in export.ctl("scrub").stdout
    export.stop()

    survivor = servers[1 - lost]
    with ClassicClient(survivor, dialect_of(survivor)) as client:
        client.plant(9, 9, bytes(BLOCK))
    assert export.start().ctl("scrub", check=False).returncode == 1
    export.ctl("scrub", "--repair", "--source", servers[lost].address)

    servers[lost].kill()
    export.nbd.pwrite(b"degraded", 0)
    export.wait_for_state("degraded")
    export.stop()
    assert read_all(export.start().nbd, size) == b"degraded" + DATA[8:size]
