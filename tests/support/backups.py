"""Shorthand for tests of images and of second sites."""

import contextlib
import json
import os
import random
import subprocess
import threading

from arrays import BLOCK
from family import file_with, filled_family
from harness import BUILD, MIB, SANITIZER_REPORT, Process, wait_for
from pools import Pool
from proxy import UP, Proxy

TRIMMED = range(MIB, 2 * MIB)
CHANGED_BLOCKS = 100


def two_nights(rig, servers=1, size=8 * MIB, **options):
    """The family has db@mon and db@tue, a trim and some scattered blocks apart. "db" is attached,
    and has changed since."""
    family = filled_family(rig, servers, size=size, **options)
    family.take("db@mon")
    family.trim("db", TRIMMED.start, len(TRIMMED))
    family.scatter("db", CHANGED_BLOCKS)
    family.take("db@tue")
    family.fill("db", 0, MIB)
    return family


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def sparse_file(path, size, parts=None):
    """`parts` has bytes by offset."""
    with open(path, "wb") as file:
        file.truncate(size)
    for offset, data in (parts or {}).items():
        overwrite(path, offset, data)
    return path


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def room_of(path):
    return os.stat(path).st_blocks * 512


def block_at(data, offset):
    return data[offset:offset + BLOCK]


def rot(server, block):
    """Flips a bit of that block where the server stores it."""
    path, offset = file_with(server, block)
    overwrite(path, offset + 100, bytes([block[100] ^ 4]))


def changes(pool, name, *options):
    return json.loads(pool.ctl("volume", "changes", name, *options, "--json").stdout)


def command_line(pool, *arguments):
    return [str(word) for word in (BUILD / "jbodctl", *pool.options, "volume", *arguments)]


def piped(pool, *arguments, status=0, **streams):
    """Runs a command on volumes whose input or output is bytes."""
    result = subprocess.run(command_line(pool, *arguments), stderr=subprocess.PIPE, timeout=120,
                            **{"stdout": subprocess.PIPE} | streams)
    result.stderr = result.stderr.decode()
    assert result.returncode == status and not SANITIZER_REPORT.search(result.stderr), result.stderr
    return result


def begin_piped(pool, *arguments, **streams):
    """Like Pool.begin, with the streams that are given."""
    command = pool.rig.adopt(Process(pool.rig.fresh_path("jbodctl").with_suffix(".log"), None))
    with open(command.log_path, "ab") as log:
        command.process = subprocess.Popen(command_line(pool, *arguments),
                                           **{"stdout": log, "stderr": log} | streams)
    return command


def content(pool, name):
    return piped(pool, "export", name, "-").stdout


def status_of(command):
    return command.process.wait(60)


class NbdServer(Process):
    """An nbdkit with any plugin."""

    def __init__(self, rig, *arguments):
        stem = rig.fresh_path("nbd")
        super().__init__(stem.with_suffix(".log"), None)
        socket, pid = stem.with_suffix(".sock"), stem.with_suffix(".pid")
        self.uri = f"nbd+unix:///?socket={socket}"
        assert rig.adopt(self).launch(["nbdkit", "--exit-with-parent", "-U", socket, "-P", pid,
                                       *arguments], pid.exists), self.log

    def stop(self):
        self.kill()  # Debian's nbdkit may abort once a client has hung up in mid-request.
        return 0


class Meter:
    """Counts the traffic of a pool, and can hold it up from some moment on."""

    def __init__(self):
        self.lock, self.flowing = threading.Lock(), threading.Event()
        self.reset()

    def reset(self, is_due=lambda: False):
        with self.lock:
            self.total, self.is_due = 0, is_due
            self.flowing.set()

    def await_hold(self):
        wait_for(lambda: not self.flowing.is_set(), "enough traffic")

    def relay(self, circuit, direction, data):
        with self.lock:
            self.total += len(data)
            if self.is_due():
                self.flowing.clear()
        self.flowing.wait()
        circuit.send(direction, data)


@contextlib.contextmanager
def through(pool, relay):
    """Gives the view of a pool through proxies that pass their traffic to `relay`."""
    proxies = [Proxy(server) for server in pool.servers]
    with contextlib.ExitStack() as stack:
        for proxy in proxies:
            proxy.relay = relay
            stack.enter_context(proxy)
        yield Pool(pool.rig, proxies, pool.key)


@contextlib.contextmanager
def metered(pool):
    """The view has the `meter`."""
    meter = Meter()
    with through(pool, meter.relay) as view:
        view.meter = meter
        try:
            yield view
        finally:
            meter.reset()


@contextlib.contextmanager
def halfway(view, moment, begin):
    """Gives the command that `begin` starts, held up in its traffic with a metered pool. `moment`
    is a condition, or a number of bytes."""
    view.meter.reset(moment if callable(moment) else lambda: view.meter.total > moment)
    command = begin()
    view.meter.await_hold()
    assert command.running, command.log
    yield command
    view.meter.reset()


class Garbler:
    """A relay that flips a bit of `block` so many `times`. `towards` picks one server."""

    def __init__(self, block, times=1, towards=None):
        self.mark, self.times, self.towards, self.struck = block[:16], times, towards, 0

    def __call__(self, circuit, direction, data):
        if self.struck < self.times and self.mark in data and (
                not self.towards or circuit.sinks[UP].getpeername()[0] == self.towards.host):
            self.struck += 1
            data = data.replace(self.mark, bytes([self.mark[0] ^ 1]) + self.mark[1:])
        circuit.send(direction, data)


def boot_sector():
    """A PC's program that copies itself to the disk's second sector, and turns the power off."""
    return bytes.fromhex("31c0 8ec0 bb007c"  # xor ax, ax; mov es, ax; mov bx, 0x7c00
                         "b80103 b90200 b600 cd13"  # mov ax, 0x301; mov cx, 2; mov dh, 0; int 0x13
                         "ba0406 b80020 ef"  # mov dx, 0x604; mov ax, 0x2000; out dx, ax
                         "f4 ebfd"  # hlt, for ever
                         ).ljust(510, b"\0") + b"\x55\xaa"
