"""A power cut after any write or sync of the real server, which drops or tears what is unsynced."""

import random

import pytest

from harness import KIB, jbodctl
from power import Journal
from sampling import sample
from shims import Shims
from workload import Workload

SPAN = 192 * KIB  # It crosses from the first disk to the second.

pytestmark = pytest.mark.parametrize("mode", ["cache-mode=writethrough", "cache-mode=writeback"])


def recorded_server(rig, journal):
    shims = Shims(rig, "failing_disk", "journal", journal=journal)
    server = rig.durable_server("128K", disks=2, env=shims.env)
    server.shims = shims
    return server


def after_power_cuts(rig, journal, servers, points, count, seed):
    """Yields each point in time, with an export of what a cut then left on the disks."""
    cases = [(point, odds) for point in points for odds in (0, 0.5)]
    for point, odds in sample(cases, count, seed):
        print(f"cut at {point}; an unsynced sector survives with probability {odds}")
        rng = random.Random(point)
        journal.restore(servers, point, lambda: rng.random() < odds)
        for server in servers:
            server.start()
        export = rig.export(*servers, "cache-size=0")
        yield point, export
        for process in [export, *servers]:
            process.kill()


def end_recording(journal, export, servers):
    for process in [export, *servers]:
        assert process.stop() == 0
    journal.load()


def test_flushed_data_survives_on_a_raw_jbod(rig, mode):
    journal = Journal(rig)
    server = recorded_server(rig, journal)
    created = journal.now()
    export = rig.export(server, mode, "cache-size=128K")
    workload = Workload(0, SPAN, 1, journal.now)
    workload.run(export.nbd, 60)
    end_recording(journal, export, [server])
    assert workload.broken_promises(bytes(SPAN))
    points = [point for point in journal.points() if point >= created]
    for point, export in after_power_cuts(rig, journal, [server], points, 12, mode):
        assert workload.broken_promises(workload.read(export.nbd), point) == []


def test_mirror_survives_in_service_degraded_resyncing_and_stopping(rig, mode):
    journal = Journal(rig)
    servers = [recorded_server(rig, journal) for _ in range(2)]
    jbodctl("create", "--level=mirror", *[server.address for server in servers])
    times = [journal.now()]
    export = rig.export(*servers, mode, "cache-size=128K")
    workload = Workload(0, SPAN, 2, journal.now)
    workload.run(export.nbd, 13)
    times.append(journal.now())
    # The first member is the one that fails, since it is the likelier source of a resync.
    with servers[0].shims.failing("write", "EIO"):
        workload.run(export.nbd, 12)
        assert export.status()["state"] != "clean"
    times.append(journal.now())
    export.ctl("add", servers[0].address, check=False)  # It may have come back by itself.
    workload.run(export.nbd, 8)
    export.wait_for_state("clean")
    times.append(journal.now())
    workload.run(export.nbd, 4)
    end_recording(journal, export, servers)
    times.append(journal.now() + 1)

    for phase, start, end in zip(["service", "degraded", "resync", "stop"], times, times[1:]):
        points = [point for point in journal.points() if start <= point < end]
        assert points, phase
        for point, export in after_power_cuts(rig, journal, servers, points, 3, f"{mode} {phase}"):
            found = workload.read(export.nbd)
            assert workload.broken_promises(found, point) == []
            export.wait_for_state("clean")
            export.ctl("scrub")
            assert workload.read(export.nbd) == found
