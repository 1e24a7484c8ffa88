"""Traffic that is split, delayed, stalled, truncated or cut, at each byte of a conversation."""

import contextlib
import random
import select
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import BUILD, DIALECTS, MIB, SANITIZER_REPORT
from proxy import DOWN, UP, Breaker, Dribbler, cut, split_and_delay, stall, truncate
from sampling import LONG, sample

# The write takes part of one disk's last block and all of the next disk's first.
WRITE_AT, WRITE_SIZE, READ_AT, READ_SIZE = 65536 - 100, 356, 65536 - 256, 768
PATIENT_MS = 600_000  # Longer than the test waits, so only a stall may end by a timeout.

pytestmark = pytest.mark.parametrize("kind", ["len8", "info5", "extension", "tls"])


class Bench:
    """A server, a Breaker before it, and the client library driven by converse.c."""

    def __init__(self, rig, stack, kind):
        self.rig, self.keys = rig, []
        if kind == "tls":
            self.keys = [rig.key(rig.fresh_path("keys").name)]
            self.server = rig.server("--psk", *self.keys)
        elif kind == "extension":
            self.server = rig.server()
        else:
            self.server = rig.classic_server(next(d for d in DIALECTS if d.startswith(kind)))
        self.breaker = stack.enter_context(Breaker(self.server))
        self.driver = stack.enter_context(subprocess.Popen(
            [BUILD / "tests/faults/converse", *map(str, [WRITE_AT, READ_AT, READ_SIZE]),
             *self.keys], text=True,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE))
        stack.callback(self.driver.kill)
        self.rng = random.Random(1)
        self.stored = bytes(READ_SIZE)

    def converse(self, peer, timeout_ms, data=b""):
        """Returns whether the write was flushed, and the bytes read or the error's text."""
        print(peer.address, timeout_ms, data.hex(), file=self.driver.stdin, flush=True)
        assert select.select([self.driver.stdout], [], [], 60)[0], "the client hangs"
        line = self.driver.stdout.readline()
        if flushed := line == "flushed\n":
            line = self.driver.stdout.readline()
        assert line, f"the client crashed: {self.driver.stderr.read()}"
        return flushed, bytes.fromhex(line[3:]) if line.startswith("ok ") else line

    def attempt(self, peer, timeout_ms=PATIENT_MS):
        """Writes through `peer`, checks what the server then holds, and returns any error."""
        data, start = self.rng.randbytes(WRITE_SIZE), WRITE_AT - READ_AT
        old, new = self.stored, self.stored[:start] + data + self.stored[start + WRITE_SIZE:]
        flushed, outcome = self.converse(peer, timeout_ms, data)
        _, self.stored = self.converse(self.server, PATIENT_MS)
        assert isinstance(self.stored, bytes), self.stored
        if self.stored != new:
            assert not flushed
            assert all(byte in pair for byte, pair in zip(self.stored, zip(old, new)))
        if isinstance(outcome, str):
            assert peer.address in outcome
            return outcome
        assert outcome == new
        return None

    def positions(self):
        self.breaker.plan()
        assert self.attempt(self.breaker) is None
        return [(way, at) for way in (UP, DOWN) for at in range(self.breaker.counts[way])]

    def strike(self, fault, direction, position):
        # On a busy machine a short timeout can expire before the position is reached.
        for timeout_ms in [100, 1000, 10000] if fault is stall else [PATIENT_MS]:
            self.breaker.plan(fault, direction, position)
            error = self.attempt(self.breaker, timeout_ms)
            if self.breaker.struck:
                return error
        pytest.fail(f"the conversation ended early: {error}")

    def finish(self):
        _, errors = self.driver.communicate(timeout=60)
        assert self.driver.returncode == 0 and not SANITIZER_REPORT.search(errors), errors
        export = self.rig.export(self.server, *[f"psk={path}" for path in self.keys])
        assert export.nbd.pread(MIB, 0) == (bytes(READ_AT) + self.stored).ljust(MIB, b"\0")


def sweep(rig, kind, fault, count, benches=1):
    """Returns the error, or None, at each position."""
    def work(bench, share):
        outcomes = {}
        for case in share:
            try:
                outcomes[case] = bench.strike(fault, *case)
            except AssertionError as failure:
                raise AssertionError(f"at {case}") from failure
        return outcomes

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(benches) as pool:
        team = [Bench(rig, stack, kind) for _ in range(benches)]
        positions = team[0].positions()
        cases = sample(positions, count, f"{kind} {fault.__name__}")
        if not LONG:  # Dialect detection dwarfs the transfers, which come last.
            for way in (UP, DOWN):
                tail = [case for case in positions if case[0] == way][-1400:]
                cases += sample(tail, count // 2, f"{kind} {fault.__name__} {way}")
        shares = list(pool.map(work, team, [cases[i::benches] for i in range(benches)]))
        for bench in team:
            bench.finish()
    return {case: error for share in shares for case, error in share.items()}


def test_traffic_split_and_delayed_anywhere_gives_the_right_data(rig, kind):
    outcomes = sweep(rig, kind, split_and_delay, 16, benches=2 if LONG else 1)
    assert {case: error for case, error in outcomes.items() if error} == {}


@pytest.mark.parametrize("fault", [truncate, cut])
def test_traffic_that_ends_anywhere_gives_an_error_and_damages_nothing(rig, kind, fault):
    assert [case for case, error in sweep(rig, kind, fault, 24).items() if not error] == []


def test_traffic_that_stalls_anywhere_times_out_and_damages_nothing(rig, kind):
    outcomes = sweep(rig, kind, stall, 2, benches=24 if LONG else 2)
    assert [case for case, error in outcomes.items() if "timeout" not in (error or "")] == []


def test_traffic_sent_a_byte_at_a_time_gives_the_right_data(rig, kind):
    with contextlib.ExitStack() as stack:
        bench = Bench(rig, stack, kind)
        assert bench.attempt(stack.enter_context(Dribbler(bench.server))) is None
        bench.finish()
