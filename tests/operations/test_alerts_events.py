"""Each change of state reaches the program, with the member that it concerns."""

import re

import pytest

from arrays import damage, durable_mirror
from harness import MIB, SOURCE, error_of, jbodctl, wait_for
from pools import make_pool
from shims import Shims
from test_alerts import Program


@pytest.mark.concurrent
def test_failure_and_recovery_of_a_member(rig):
    program = Program(rig)
    first, second = durable_mirror(rig)
    export = rig.export(first, second, program.parameter)
    export.wait_for_state("clean")
    second.kill()
    program.wait_for(f"degraded {second.address}")
    export.nbd.pwrite(b"x" * MIB, 0)
    second.start()
    export.wait_for_state("clean")
    export.stop()
    assert program.events[-3:-1] == [f"degraded {second.address}",
                                     f"rebuild-started {second.address}"]
    assert program.events[-1].startswith("clean")


def test_start_in_a_degraded_state(rig):
    program = Program(rig)
    first, second = durable_mirror(rig)
    second.stop()
    rig.export(first, second, "degraded=true", program.parameter)
    program.wait_for(f"degraded {second.address}")


def test_loss_of_the_only_server(rig):
    program = Program(rig)
    server = rig.server()
    rig.export(server, "reconnect=0", program.parameter)
    server.kill()
    program.wait_for(f"failed {server.address}")


def test_full_server(rig):
    program, shims = Program(rig), Shims(rig, "failing_disk")
    server = rig.durable_server(env=shims.env)
    export = rig.export(server, program.parameter)
    with shims.failing("write", "ENOSPC"):
        assert error_of(export.nbd.pwrite, b"x", 0) == "ENOSPC"
    program.wait_for(f"out-of-space {server.address}")


def test_damage_to_one_copy_and_to_both(rig):
    program = Program(rig)
    first, second = durable_mirror(rig)
    export = rig.export(first, second, "cache-size=0", program.parameter)
    export.nbd.pwrite(b"x" * MIB, 0)
    export.nbd.flush()
    damage(second, b"rot")
    export.ctl("scrub", "--repair")
    program.wait_for(f"block-healed {second.address}")
    for server in first, second:
        damage(server, b"rot")
    assert error_of(export.nbd.pread, 1, 0) == "EIO"
    export.stop()
    assert any(event.startswith("block-lost") for event in program.events)


def test_writer_that_is_taken_over(rig):
    program = Program(rig)
    server = rig.durable_server("1M", "--lease", 1)
    export = rig.export(server, "reconnect=1", program.parameter)
    export.nbd.pwrite(b"mine", 0)
    export.hang()
    wait_for(lambda: "nobody" in jbodctl("probe", server.address).stdout)
    usurper = rig.export(server)
    usurper.nbd.pwrite(b"ours", 0)
    usurper.stop()
    export.resume()
    assert error_of(export.nbd.pwrite, b"late", 0)
    program.wait_for(f"deposed {server.address}")


def test_alert_rules_use_only_metrics_that_exist(rig):
    export = rig.export(*durable_mirror(rig), f"snapshot-dir={rig.folder}")
    export.ctl("snapshot", "night")
    pool = make_pool(rig, 1)
    pool.create("db")
    metrics = export.ctl("metrics").stdout + pool.ctl("pool", "metrics").stdout
    printed = set(re.findall(r"^jbod_\w+", metrics, re.MULTILINE))
    rules = (SOURCE / "packaging/monitoring/jbod.rules.yml").read_text()
    assert set(re.findall(r"jbod_\w+", rules)) - printed == set()
