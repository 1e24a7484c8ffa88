"""A command that is cut short at any message leaves the old state or the new, and leaks no room."""

import contextlib
import threading

import pytest

from family import Family, filled_family, stored_layers
from harness import MIB, wait_for
from pools import Pool, make_pool
from proxy import Tripwire
from sampling import LONG, sample
from shims import Shims

pytestmark = pytest.mark.concurrent
COMMANDS = {"snapshot": ("snapshot", "db@new"), "clone": ("clone", "db@a", "clone"),
            "rollback": ("rollback", "db@a"), "delete": ("delete", "db@a"),
            "delete all": ("delete", "db", "--snapshots")}
CASES = [(command, victim) for command in COMMANDS for victim in ("command", "server")] + [
    (command, victim) for command in ("snapshot", "delete")
    for victim in ("holder", "holder's server")]
DEFAULT_CASES = [("snapshot", "holder"), ("rollback", "command"), ("delete", "command")]
# How far through its messages a command is struck. The first of them only read.
SHARES = [share / 20 for share in range(6, 20)]


def has_happened(family, command):
    volumes = family.pool.volumes()
    if command in ("clone", "delete all"):
        return "clone" in volumes or "db" not in volumes
    if command == "rollback":
        return volumes["db"]["base"] == "a"
    return list(family.pool.snapshots("db")) != ["a", "b"]


def build(family, is_attached):
    family.create(size=MIB), family.fill(), family.history("a", "b", count=100)
    if not is_attached:
        family.detach()


def run_and_strike(family, wire, number, victim, words):
    """Returns the exit status, and whether the command got as far as that message."""
    has_begun, struck = threading.Event(), []

    def strike(server):
        has_begun.wait()
        struck.append({"command": command, "holder": family.exports.get("db")}.get(victim, server))
        struck[0].kill()

    wire.plan(number, strike)
    command = family.pool.begin("volume", *words)
    has_begun.set()
    status = command.process.wait(120)
    wire.plan()
    if struck and victim == "holder":
        del family.exports["db"]
    if struck and "server" in victim:
        struck[0].start()
    return status, bool(struck)


@pytest.mark.parametrize("command, victim, share", [
    (*case, share) for case in (CASES if LONG else DEFAULT_CASES)
    for share in sample(SHARES, 1, str(case))])
def test_a_command_that_is_cut_short_has_happened_or_has_not(rig, command, victim, share):
    wire, words, was_struck = Tripwire(), COMMANDS[command], False
    with contextlib.ExitStack() as stack:
        pool = Pool(rig, [stack.enter_context(wire.before(s)) for s in make_pool(rig).servers])
        family = Family(pool)
        build(family, "holder" in victim)
        wire.plan()
        family.command(*words)
        number = round(wire.count * share)
        while not was_struck:  # Heartbeats make the count vary.
            family.empty()
            build(family, "holder" in victim)
            status, was_struck = run_and_strike(family, wire, number, victim, words)
            pool.ctl("pool", "repair")
            if has_happened(family, command):
                family.note(*words)
            else:
                assert status != 0, "it reported success"
                family.check()
                family.command(*words)
            number -= 1
        family.await_room()
        family.check_every_copy()
        family.empty()


@pytest.mark.parametrize("steps", sample(range(1, 60), 2, "merge"))
def test_a_server_that_dies_in_a_delete_or_its_merge_finishes_the_work(rig, steps):
    shims = Shims(rig, "sudden_death")
    family = filled_family(rig, pool=make_pool(rig, 1, env=shims.env), size=MIB)
    server, = family.pool.servers
    family.history("a", count=160), family.history("b"), family.detach()
    server.stop(), server.start()
    with shims.switch("steps", steps):
        family.pool.ctl("volume", "delete", "db@a", check=False)
        wait_for(lambda: not server.running or len(stored_layers(server)) == 1, "its death")
    server.kill(), server.start()
    if "a" in family.pool.snapshots("db"):
        family.check()
        family.pool.ctl("volume", "delete", "db@a")
    family.note("delete", "db@a")
    family.pool.ctl("pool", "repair")
    family.await_room()
    family.check_every_copy()
