"""Reads the commands of a page of the manual, and runs them as an operator would, beside a load."""

import contextlib
import os
import random
import re
import select
import signal
import socket
import struct
import subprocess
import threading
import time
from collections import namedtuple

import nbd

from harness import BUILD, PLUGIN, SOURCE, loopback_address, wait_for

BLOCK = 4096
PAGE = (SOURCE / "docs/operating.md").read_text()
FENCE = re.compile(r"^```.*?\n(.*?)^```\n", re.DOTALL | re.MULTILINE)

Step = namedtuple("Step", "section host needs_root command")


def read_steps(page):
    """Every line in a block of code is a command, or says where the next commands run."""
    section = None
    for number, part in enumerate(FENCE.split(page)):
        if number % 2 == 0:
            section = [section, *re.findall(r"^#+ (.*)", part, re.MULTILINE)][-1]
            continue
        place = None
        for line in re.sub(r"\\\n *", "", part).splitlines():
            if comment := re.fullmatch(r"# On (\w+)(, as root)?:", line):
                place = comment[1], bool(comment[2])
            else:
                assert place, f"the page does not say where to run: {line}"
                yield Step(section, *place, line)


STEPS = list(read_steps(PAGE))


def steps_of(section):
    """Those that need a kernel device or systemd are left to the guests."""
    steps = [step for step in STEPS if step.section == section and not step.needs_root]
    assert steps, f"the page has no commands under '{section}'"
    return steps


class Load:
    """A writer, and a reader that checks each block against the writes that it may hold."""

    def __init__(self, uri, blocks):
        self.uri = uri
        self.begun, self.acknowledged = [0] * blocks, [0] * blocks
        self.jobs, self.threads, self.counts, self.failures = (), [], {}, []

    @staticmethod
    def content(block, version):
        return struct.pack(">II", version and block, version) * (BLOCK // 8)

    def check(self, data, first, oldest, newest):
        for index, (low, high) in enumerate(zip(oldest, newest)):
            found = data[index * BLOCK:(index + 1) * BLOCK]
            _, version = struct.unpack_from(">II", found)
            assert low <= version <= high, f"block {first + index} has write {version}, not {low}"
            assert found == self.content(first + index, version), f"block {first + index} is wrong"

    def write(self, handle, blocks):
        for block in blocks:
            self.begun[block] += 1
        handle.pwrite(b"".join(self.content(block, self.begun[block]) for block in blocks),
                      blocks.start * BLOCK)
        for block in blocks:
            self.acknowledged[block] += 1
        if blocks.start % 16 == 0:
            handle.flush()

    def read(self, handle, blocks):
        oldest = self.acknowledged[blocks.start:blocks.stop]
        data = handle.pread(len(blocks) * BLOCK, blocks.start * BLOCK)
        self.check(data, blocks.start, oldest, self.begun[blocks.start:blocks.stop])

    def repeat(self, job):
        try:
            handle = nbd.NBD()
            handle.connect_uri(self.uri)
            rng = random.Random(job.__name__)
            while job in self.jobs:
                first = rng.randrange(len(self.begun) - 8)
                job(handle, range(first, first + rng.randint(1, 8)))
                self.counts[job] += 1
                time.sleep(0.002)
            handle.flush()
            handle.shutdown()
        except Exception as error:
            self.failures.append(error)

    def start(self, *jobs):
        self.jobs = jobs or (self.write, self.read)
        self.counts = dict.fromkeys(self.jobs, 0)
        self.threads = [threading.Thread(target=self.repeat, args=[job], daemon=True)
                        for job in self.jobs]
        for thread in self.threads:
            thread.start()
        self.await_progress()

    def await_progress(self):
        goals = {job: self.counts[job] + 10 for job in self.jobs}
        wait_for(lambda: self.failures or all(self.counts[job] >= goals[job] for job in goals),
                 "the load to go on")
        assert not self.failures

    def stop(self):
        self.jobs = ()
        for thread in self.threads:
            thread.join(60)
        assert not self.failures and not any(thread.is_alive() for thread in self.threads)


class Shell:
    """One machine: a directory, and a shell that lasts, so that `$!` works as on the page."""

    def __init__(self, folder, env):
        folder.mkdir(parents=True)
        self.folder, self.log_path = folder, folder / "shell.log"
        with open(self.log_path, "ab") as log:
            self.process = subprocess.Popen(["bash"], cwd=folder, env=env, text=True, stderr=log,
                                            stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                            start_new_session=True)

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def run(self, command):
        """Returns what was printed meanwhile."""
        before = len(self.log)
        print(f"{{ {command}\n}} </dev/null >&2; echo $?", file=self.process.stdin, flush=True)
        assert select.select([self.process.stdout], [], [], 120)[0], f"this hangs: {command}"
        assert self.process.stdout.readline() == "0\n", f"{command}\n{self.log[before:]}"
        return self.log[before:]

    def close(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()
        print(f"--- {self.folder.name}\n{self.log[-4000:]}")


class Site:
    """The page's machines. Only addresses, paths and sizes are changed in its commands."""

    def __init__(self, folder):
        self.folder, self.mail = folder, folder / "mail"
        (sendmail := folder / "sendmail").write_text(f"#!/bin/sh\ncat >>{self.mail}\n")
        sendmail.chmod(0o755)
        self.mail.touch()
        env = os.environ | {"PATH": f"{BUILD}:{os.environ['PATH']}", "SENDMAIL": str(sendmail)}
        self.addresses = {f"jbod{number}": loopback_address() for number in (1, 2, 3, 4)}
        self.shells = {host: Shell(folder / address, env)
                       for host, address in (self.addresses | {"client": "client"}).items()}
        self.client = self.shells["client"]
        self.socket = self.client.folder / "nbd.sock"
        self.load = Load(f"nbd+unix:///?socket={self.socket}", blocks=3072)

    def translate(self, command):
        for pattern, replacement in [
                (r"\bjbod\d\b", lambda match: self.addresses[match[0]]),
                (r"\b(\d+)G\b", lambda match: f"{int(match[1]) * 256}K"),
                (r" jbod ", f" {PLUGIN} "), (r"/net/", f"{self.folder}/"),
                (r"/dev/(sd.)\b", r"\1.img"),
                (r"/usr/libexec/nbdkit-jbod/", f"{SOURCE}/packaging/monitoring/")]:
            command = re.sub(pattern, replacement, command)
        assert not re.search(r"(^|[ =])/(dev|mnt|etc|run|var)\b", command), "this is for a guest"
        return command

    def export_listens(self):
        with socket.socket(socket.AF_UNIX) as client, contextlib.suppress(OSError):
            client.connect(str(self.socket))
            return client.recv(8) == b"NBDMAGIC"

    def run(self, host, command):
        """The load leaves before nbdkit is stopped, as the page asks, and returns to the next."""
        shell = self.shells[host]
        starts = shell.log.count("listening on port")
        if host == "client" and command.startswith("kill $!"):
            self.load.stop()
        output = shell.run(self.translate(command))
        if re.fullmatch(r"jbod_server .*&", command):
            wait_for(lambda: shell.log.count("listening on port") > starts, command)
        elif re.fullmatch(r"nbdkit .*&", command):
            wait_for(self.export_listens, command)
            self.load.start()
        return output

    def follow(self, steps, pauses=False):
        """Unless the procedure pauses requests, some must succeed after each of its commands."""
        outputs = []
        for step in steps:
            outputs.append(self.run(step.host, step.command))
            if not pauses:
                self.load.await_progress()
        self.load.await_progress()
        return "".join(outputs)

    def close(self):
        self.load.jobs = ()
        for shell in self.shells.values():
            shell.close()
