"""Starts the real programs for a test, and ends exactly those afterwards.

JBOD_BUILD names the build tree. JBOD_SANITIZER names a sanitizer runtime that nbdkit, which is not
instrumented itself, must preload.
"""

import json
import os
import random
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

import nbd

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("JBOD_BUILD", SOURCE)).resolve()
SHARED = SOURCE.parent / "shared"
PLUGIN = BUILD / "jbod-plugin.so"
SHIMS = BUILD / "tests/faults/.libs"
SANITIZER = os.environ.get("JBOD_SANITIZER", "")
DIALECTS = ["len8-14-28-20", "len8-26-22-0", "info5-0-6-10", "info5-12-8-0", "info5-12-0-4"]
KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
SANITIZER_REPORT = re.compile(r"(ERROR|WARNING): \w+Sanitizer|runtime error:")


def wait_for(condition, what="the condition", seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


def run(*command, check=True, timeout=120, **options):
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                            errors="replace", timeout=timeout, **options)
    assert not SANITIZER_REPORT.search(result.stderr), result.stderr
    assert not check or result.returncode == 0, f"{command}: {result.stdout}{result.stderr}"
    return result


def jbodctl(*arguments, check=True):
    return run(BUILD / "jbodctl", *arguments, check=check)


def error_of(call, *arguments):
    """Returns the errno name, such as "EIO", that an NBD request fails with, or None."""
    try:
        call(*arguments)
    except nbd.Error as error:
        return error.errno or error.string
    return None


def extents(handle):
    """Lists (length, "hole" or "data") for an export of less than 4 GiB, neighbours merged."""
    found = []

    def note(_context, _offset, entries, _error):
        for length, flags in zip(entries[::2], entries[1::2]):
            kind = "hole" if flags == nbd.STATE_HOLE | nbd.STATE_ZERO else "data"
            merged = found.pop()[0] if found and found[-1][1] == kind else 0
            found.append((merged + length, kind))

    while (done := sum(length for length, _ in found)) < handle.get_size():
        handle.block_status(handle.get_size() - done, done, note)
    return found


def loopback_address():
    """An address for one server alone, so that nothing takes its port while it is down."""
    pick = random.SystemRandom().randint
    return f"127.{pick(1, 254)}.{pick(1, 254)}.{pick(1, 254)}"


class Process:
    def __init__(self, log_path, env):
        self.log_path = log_path
        self.env = dict(env or {})
        self.process = None

    def launch(self, command, is_ready):
        with open(self.log_path, "ab") as log:
            self.process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log,
                                            stdin=subprocess.DEVNULL, env=os.environ | self.env)
        wait_for(lambda: is_ready() or not self.running, f"{command[0]} to start")
        return self.running

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    @property
    def log(self):
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def wait_for_log(self, text, count=1):
        wait_for(lambda: self.log.count(text) >= count, f"'{text}' in {self.log_path.name}")

    def hang(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOWAIT)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """Sends SIGTERM and returns the exit status."""
        self.resume()  # Any later, it could cancel the stop that LeakSanitizer waits for.
        self.process.terminate()
        return self.process.wait(60)


class Server(Process):
    """A jbod_server. After kill() or stop(), start() brings it back at the same address."""

    def __init__(self, log_path, arguments, env=None, host=None):
        super().__init__(log_path, env)
        self.arguments = list(arguments)
        self.host = host or loopback_address()
        self.port = 0

    @property
    def address(self):
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def ports_announced(self):
        return re.findall(r"listening on port (\d+)\.\.\.", self.log)

    def start(self):
        before = len(self.ports_announced())
        command = [BUILD / "jbod_server", "--listen", self.host, "--port", self.port]
        assert self.launch(command + self.arguments,
                           lambda: len(self.ports_announced()) > before), self.log
        self.port = int(self.ports_announced()[-1])
        return self


class Export(Process):
    """An nbdkit with the plugin. `options` are nbdkit's own; `nbd` is a connection to it."""

    def __init__(self, stem, parameters, options=(), env=None):
        super().__init__(stem.with_suffix(".log"), env)
        if SANITIZER:
            self.env["LD_PRELOAD"] = " ".join([SANITIZER, str(SHIMS / "early_start.so"),
                                               self.env.get("LD_PRELOAD", "")])
            # With two frames, only what nbdkit itself allocates matches the suppression.
            self.env["LSAN_OPTIONS"] = (f"suppressions={SOURCE}/tests/support/nbdkit.supp:"
                                        "malloc_context_size=2:print_suppressions=0")
        self.stem, self.parameters, self.options = stem, list(parameters), list(options)
        self.socket, self.control = stem.with_suffix(".nbd"), stem.with_suffix(".ctl")
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.connections = []

    @property
    def is_serving(self):
        return self.stem.with_suffix(".pid").exists()

    def try_start(self):
        return self.begin(lambda: False)

    def begin(self, has_begun):
        """Starts it, and waits until it serves, exits or `has_begun`."""
        pid_file = self.stem.with_suffix(".pid")
        pid_file.unlink(missing_ok=True)
        self.socket.unlink(missing_ok=True)
        self.connections = []
        command = ["nbdkit", "--exit-with-parent", "-U", self.socket, "-P", pid_file, *self.options,
                   PLUGIN, *self.parameters, f"control={self.control}"]
        return self.launch(command, lambda: self.is_serving or has_begun())

    def start(self):
        assert self.try_start(), self.log
        return self

    def connect(self, uri=None):
        handle = nbd.NBD()
        handle.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
        handle.set_uri_allow_local_file(True)
        handle.connect_uri(uri or self.uri)
        self.connections.append(handle)
        return handle

    def connect_with_key(self, user, keys):
        return self.connect(f"nbds+unix://{user}@/?socket={self.socket}&tls-psk-file={keys}")

    @property
    def nbd(self):
        return self.connections[0] if self.connections else self.connect()

    def stop(self):
        for handle in self.connections:  # nbdkit waits for its clients.
            error_of(handle.shutdown)
        self.connections = []
        return super().stop()

    def ctl(self, *arguments, check=True):
        return jbodctl("--control", self.control, *arguments, check=check)

    def status(self):
        """Asks the socket directly, since tests poll this and a process costs far more."""
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(self.control))
            client.sendall(b'{"command": "status"}\n')
            return json.loads(client.makefile().readline())["result"]

    def wait_for_state(self, state):
        wait_for(lambda: self.status()["state"] == state, f"state {state}")


class Engine(Process):
    """An NBD server for --disk. Killing one with a volatile write cache is a loss of power."""

    def __init__(self, rig, size=32 * MIB, volatile=True):
        stem = rig.fresh_path("engine")
        super().__init__(stem.with_suffix(".log"), None)
        self.image, self.socket, self.pid = map(stem.with_suffix, (".img", ".sock", ".pid"))
        with open(self.image, "wb") as image:
            image.truncate(size)
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.filters = ["--filter=cache"] if volatile else []
        rig.adopt(self).start()

    def start(self):
        self.socket.unlink(missing_ok=True)
        self.pid.unlink(missing_ok=True)
        assert self.launch(["nbdkit", "--exit-with-parent", "-U", self.socket, "-P", self.pid,
                            *self.filters, "file", self.image], self.pid.exists), self.log

    def stop(self):
        self.kill()  # SIGTERM would wait for the server to leave.
        return 0

    def lose_power(self, *servers):
        for process in *servers, self:
            process.kill()
        for process in self, *servers:
            process.start()


class Rig:
    """The processes and scratch folder of one test."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def fresh_path(self, kind):
        return self.folder / f"{kind}{len(self.processes)}"

    def adopt(self, process):
        self.processes.append(process)
        return process

    def server(self, *arguments, **options):
        log_path = self.fresh_path("server").with_suffix(".log")
        return self.adopt(Server(log_path, arguments, **options)).start()

    def key(self, name="keys", user="alice"):
        path = self.folder / f"{name}.psk"
        run("psktool", "-u", user, "-p", path)
        return path

    def classic_server(self, dialect=DIALECTS[0], *arguments):
        """Our server behaving as a vendor's."""
        return self.server("--no-extension", "--dialect", dialect, *arguments)

    def durable_server(self, disk_size="1M", *arguments, disks=4, **options):
        folder = self.fresh_path("disks")
        server = self.server("--dir", folder, "--disks", disks, "--disk-size", disk_size,
                             *arguments, **options)
        server.dir = folder
        return server

    def unstarted_export(self, *parameters, **options):
        """A parameter that has an `address`, such as a Server, stands for server=ADDRESS."""
        words = [f"server={p.address}" if hasattr(p, "address") else p for p in parameters]
        return self.adopt(Export(self.fresh_path("export"), words, **options))

    def export(self, *parameters, **options):
        return self.unstarted_export(*parameters, **options).start()

    def refusal(self, *parameters, **options):
        """Returns what nbdkit says when it refuses to start."""
        export = self.unstarted_export(*parameters, **options)
        assert not export.try_start(), "nbdkit started"
        assert export.process.returncode == 1, export.log
        return export.log

    def close(self):
        """Stops gracefully, so that leak checks run and a crash at exit fails the test."""
        running = [process for process in self.processes if process.running]
        try:
            for process in running:
                process.resume()
            statuses = [process.stop() for process in
                        sorted(running, key=lambda process: not isinstance(process, Export))]
        finally:
            for process in running:
                process.kill()
            for process in self.processes:  # pytest shows this for a failed test.
                print(f"--- {process.log_path.name}\n{process.log[-4000:]}")
        for process in self.processes:
            assert not SANITIZER_REPORT.search(process.log), process.log
        assert all(status in (0, 1) for status in statuses), statuses
