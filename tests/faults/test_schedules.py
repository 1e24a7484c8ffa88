"""A few seeded schedules of faults on a mirror of real processes. tests/sim plays the many.

JBOD_SCHEDULES=N runs seeds 0 to N - 1, and JBOD_SEED=S replays one. A seed fixes the requests and
the faults that are tried; the timing is the machine's.
"""

import collections
import contextlib
import multiprocessing
import os
import random
import shutil
import tempfile
import traceback
from pathlib import Path

import nbd
import pytest

from arrays import create, member_states
from harness import Rig, wait_for
from proxy import Relay

BLOCK, BLOCKS = 4096, 60
FAULTS = ["kill", "hang", "cut", "blank", "crash"]


class Model:
    """Each write fills a block with a new number, so a read says which write it shows."""

    def __init__(self):
        self.last = 0
        self.latest = [0] * BLOCKS
        self.survivors = [{0} for _ in range(BLOCKS)]  # What a crash of nbdkit may leave.
        self.undecided = set()

    def write(self, block):
        self.last += 1
        self.latest[block] = self.last
        self.survivors[block].add(self.last)
        self.undecided.discard(block)
        return self.last.to_bytes(4, "big") * (BLOCK // 4)

    def flushed(self):
        for block in set(range(BLOCKS)) - self.undecided:
            self.survivors[block] = {self.latest[block]}

    def crashed(self):
        self.undecided = set(range(BLOCKS))

    def check(self, block, data):
        number = int.from_bytes(data[:4], "big")
        assert data == data[:4] * (BLOCK // 4), f"block {block} is torn"
        if block in self.undecided:  # The first read after a crash decides for good.
            assert number in self.survivors[block], f"block {block} lost a flushed write"
            self.undecided.remove(block)
            self.latest[block], self.survivors[block] = number, {number}
        assert number == self.latest[block], f"block {block} is stale"


class Schedule:
    def __init__(self, rig, seed, stack):
        self.rng = random.Random(seed)
        self.model = Model()
        self.counts = collections.Counter()
        self.servers = [rig.durable_server("256K", disks=1) for _ in range(self.rng.choice([2, 3]))]
        self.relays = create("mirror", [stack.enter_context(Relay(s)) for s in self.servers])
        self.remedies = {}
        cache = self.rng.choice([["cache-size=0"], ["cache-size=0"], ["cache-size=64K"],
                                 ["cache-size=64K", "cache-mode=writeback"]])
        self.await_hang_ups()
        self.export = rig.export(*self.relays, "timeout=1", *cache)

    def await_hang_ups(self):
        """A relay can be slower to pass on a client's end than the next client is to start."""
        wait_for(lambda: not any(carrier.is_alive() for i, relay in enumerate(self.relays)
                                 if i not in self.remedies for carrier in relay.carriers))

    def work(self):
        handle = self.export.nbd
        for _ in range(self.rng.randint(3, 12)):
            block = self.rng.randrange(BLOCKS)
            if self.rng.random() < 0.5:
                handle.pwrite(self.model.write(block), block * BLOCK)
            else:
                self.model.check(block, handle.pread(BLOCK, block * BLOCK))

    def flush(self):
        self.export.nbd.flush()
        self.model.flushed()

    def start_writes(self):
        return [self.export.nbd.aio_pwrite(
            nbd.Buffer.from_bytearray(bytearray(self.model.write(block))), block * BLOCK)
            for block in self.rng.sample(range(BLOCKS), 4)]

    def finish_writes(self, cookies):
        for cookie in cookies:
            while not self.export.nbd.aio_command_completed(cookie):
                assert self.export.nbd.poll(60000), "a write hangs"

    def crash(self):
        self.start_writes()
        self.export.kill()
        self.model.crashed()
        self.await_hang_ups()
        if not self.export.try_start():
            assert "degraded=true" in self.export.log.splitlines()[-1], self.export.log
            self.await_hang_ups()
            self.export.parameters.append("degraded=true")
            self.export.start().parameters.pop()

    def harm(self, victim, fault):
        server, relay = self.servers[victim], self.relays[victim]
        cookies = self.start_writes()
        {"kill": server.kill, "blank": server.kill, "hang": server.hang, "cut": relay.cut}[fault]()
        if fault == "blank":
            shutil.rmtree(server.dir)
        self.remedies[victim] = {"hang": server.resume, "cut": relay.mend}.get(fault, server.start)
        self.finish_writes(cookies)

    def heal(self, victim):
        self.remedies.pop(victim)()
        if self.rng.random() < 0.7:  # So that the next fault tends to land in its resync.
            address = self.relays[victim].address
            wait_for(lambda: member_states(self.export)[address] in ("resyncing", "active"))

    def step(self):
        fault, victim = self.rng.choice(FAULTS), self.rng.randrange(len(self.servers))
        if victim in self.remedies:
            self.heal(victim)
            victim = self.rng.randrange(len(self.servers))
        self.flush()  # It reaches every member, so the states below are current.
        self.work()
        states = list(map(member_states(self.export).get, [relay.address for relay in self.relays]))
        sound = {i for i, state in enumerate(states) if state == "active"} - set(self.remedies)
        if fault == "crash" or victim in self.remedies or not sound - {victim}:
            fault = "crash"
            self.crash()
        else:
            self.harm(victim, fault)
        self.counts[fault] += 1
        self.work()

    def run(self):
        for _ in range(5):
            self.step()
        for victim in list(self.remedies):
            self.remedies.pop(victim)()
        self.flush()
        self.export.wait_for_state("clean")
        data = self.export.nbd.pread(BLOCKS * BLOCK, 0)
        for block in range(BLOCKS):
            self.model.check(block, data[block * BLOCK:(block + 1) * BLOCK])
        self.export.stop()
        assert all((server.dir / "disk00.raw").read_bytes()[16384:] == data
                   for server in self.servers), "the copies differ"


def play(seed):
    """Returns the fault counts, or a description of the failure."""
    # Killing a process loses nothing that RAM would keep, and syncing there costs no time.
    scratch = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=scratch) as folder, contextlib.ExitStack() as stack:
        rig = Rig(Path(folder))
        try:
            with contextlib.redirect_stdout(None), contextlib.closing(rig):
                schedule = Schedule(rig, seed, stack)
                schedule.run()
            return schedule.counts
        except Exception:
            logs = "".join(process.log for process in rig.processes[-1:])
            return f"replay with JBOD_SEED={seed}\n{traceback.format_exc()}{logs}"


@pytest.mark.concurrent
def test_no_schedule_loses_a_flushed_write_or_serves_a_stale_one():
    count = int(os.environ.get("JBOD_SCHEDULES", 10))
    seeds = [int(os.environ["JBOD_SEED"])] if "JBOD_SEED" in os.environ else range(count)
    totals = collections.Counter()
    with multiprocessing.Pool(5) as pool:  # They mostly wait for timeouts.
        outcomes = pool.map(play, seeds, chunksize=1)
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    assert not failures, f"{len(failures)} schedules failed\n" + "\n".join(failures[:3])
    for outcome in outcomes:
        totals += outcome
    print(dict(totals))
    if len(seeds) >= 10:
        assert all(totals[fault] for fault in FAULTS), totals
