"""SIGTERM finishes and flushes the work in hand. SIGKILL loses nothing that was flushed."""

import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest

from harness import KIB, error_of, wait_for
from power import Journal
from sampling import sample
from shims import Shims
from workload import Workload

DATA = random.Random(1).randbytes(8 * KIB)
BOTH_MODES = pytest.mark.parametrize("mode", ["cache-mode=writethrough", "cache-mode=writeback"])


def has_pending_signal(process):
    status = Path(f"/proc/{process.process.pid}/status").read_text()
    return int(re.search(r"ShdPnd:\s*(\w+)", status)[1], 16)


def terminate_during_write(rig, victim, *parameters, flags=0):
    """Checks that a write before the signal and one held across it are both synced at exit."""
    journal = Journal(rig)
    shims = Shims(rig, "failing_disk", "journal", journal=journal)
    server = rig.durable_server(env=shims.env)
    export = rig.export(server, "timeout=60", "reconnect=0", *parameters)
    process = server if victim == "server" else export
    export.nbd.pwrite(DATA, 0)
    with ThreadPoolExecutor(1) as pool, shims.switch("hold"):
        reply = pool.submit(error_of, export.nbd.pwrite, DATA, len(DATA), flags)
        shims.wait_until_held()
        process.process.terminate()
        wait_for(lambda: "shutting down" in server.log or not has_pending_signal(process))
        time.sleep(0.4)  # Longer than a heartbeat, which must not give the request up.
    assert reply.result() is None
    if victim == "nbdkit":
        export.stop()
    assert process.process.wait(60) == 0
    server.kill()
    journal.load()
    journal.restore([server], journal.now(), survives=lambda: False)
    assert (server.dir / "disk00.raw").read_bytes().startswith(DATA * 2)


def test_sigterm_on_the_server_finishes_the_request_and_syncs(rig):
    terminate_during_write(rig, "server")


@BOTH_MODES
def test_sigterm_on_nbdkit_finishes_the_request_and_flushes(rig, mode):
    # Without FUA a write-back cache would answer before the write is held.
    terminate_during_write(rig, "nbdkit", mode, flags=nbd.CMD_FLAG_FUA)


@BOTH_MODES
@pytest.mark.parametrize("victims", ["server", "nbdkit", "server nbdkit"])
def test_sigkill_under_load_keeps_every_flushed_write(rig, mode, victims):
    for seed in sample(range(20), 2, f"{mode} {victims}"):
        server = rig.durable_server("192K")
        export = rig.export(server, mode, "cache-size=256K", "reconnect=0")
        loads = [Workload(i * 256 * KIB, 256 * KIB, f"{seed} {i}") for i in range(3)]
        steps = random.Random(seed).randint(5, 60)
        with ThreadPoolExecutor(len(loads)) as pool:
            jobs = [pool.submit(error_of, load.run, export.connect(), 5000) for load in loads]
            wait_for(lambda: min(load.steps for load in loads) > steps, "the load")
            for name in victims.split():
                (server if name == "server" else export).kill()
        assert all(job.result() for job in jobs), "the load ended before the kill"
        export.kill()
        if not server.running:
            server.start()
        handle = rig.export(server).nbd
        assert [load.broken_promises(load.read(handle)) for load in loads] == [[]] * len(loads)
