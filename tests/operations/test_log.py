"""Floods of like lines become counts, and lines that are records stay complete."""

import re

import pytest

from harness import KIB, MIB, Engine, error_of, wait_for
from arrays import create

FAILURES = 1000


class FailingEngine(Engine):
    """Fails every read while the file `switch` exists."""

    def __init__(self, rig):
        self.switch = rig.fresh_path("switch")
        super().__init__(rig, volatile=False)

    def start(self):
        assert self.launch(["nbdkit", "--exit-with-parent", "-U", self.socket, "-P", self.pid,
                            "--filter=error", "file", self.image, "error-pread-rate=1",
                            f"error-pread-file={self.switch}"], self.pid.exists), self.log


def accounted(process, text):
    """How many lines with `text` the log shows or counts."""
    counts = [re.search(r"(\d+) more like this (was|were) suppressed", line)
              for line in process.log.splitlines() if text in line]
    return sum(int(count[1]) if count else 1 for count in counts)


@pytest.fixture
def failing(rig):
    """A server and its export, whose reads all fail."""
    engine = FailingEngine(rig)
    server = rig.server("--disk", engine.uri)
    export = rig.export(server, "cache-size=0")
    export.nbd.pwrite(b"x" * 8 * MIB, 0)
    export.nbd.flush()
    engine.switch.touch()
    return server, export


def fail_reads(export):
    for number in range(FAILURES):
        assert error_of(export.nbd.pread, 4 * KIB, number * 4 * KIB) == "EIO"


@pytest.mark.concurrent
def test_a_flood_in_the_plugin_is_counted_while_it_runs(failing):
    _, export = failing
    fail_reads(export)
    wait_for(lambda: accounted(export, "error: ") == FAILURES, "the count")
    assert len(export.log.splitlines()) < 50


@pytest.mark.long
def test_the_count_is_logged_at_shutdown_and_other_lines_still_pass(failing):
    server, export = failing
    fail_reads(export)
    server.kill()
    export.wait_for_log("reconnecting")
    export.stop()
    assert accounted(export, "error: ") == FAILURES


def test_a_flood_in_the_server_is_counted(failing):
    server, export = failing
    fail_reads(export)
    export.stop()
    server.stop()
    # After each read, the plugin asks which blocks are lost.
    assert accounted(server, "refused or failed") == 2 * FAILURES
    assert len(server.log.splitlines()) < 50


def test_lines_that_differ_only_in_numbers_are_alike(rig):
    export = rig.export("size=1M", f"snapshot-dir={rig.folder}")
    for number in range(200):
        assert error_of(export.connect, f"nbd+unix:///@night{number}?socket={export.socket}")
    export.stop()
    assert accounted(export, "there is no snapshot") == 200
    assert export.log.count("there is no snapshot") < 25
    assert "'@night199'" in export.log.splitlines()[-1]


def test_every_member_is_named_although_their_lines_are_alike(rig):
    servers = create("raid10", [rig.server() for _ in range(24)])
    export = rig.export(*servers)
    for server in servers[::2]:
        server.kill()
    for server in servers[::2]:
        export.wait_for_log(f"jbod: member {server.address} is faulty")


def test_the_log_of_commands_and_connections_is_complete(rig):
    server = rig.server("-v")
    export = rig.export(server, "cache-size=0")
    for number in range(200):
        export.nbd.pread(77, number)
    export.stop()
    for _ in range(20):
        rig.export(server).stop()
    server.stop()
    assert server.log.count("length = 77 ") == 200
    assert server.log.count("new client") == server.log.count("closing connection") > 20
