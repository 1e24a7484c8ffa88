"""A spare that could not take over is noticed before it is needed."""

import shutil

import pytest

from arrays import durable_mirror, member_states
from harness import wait_for
from test_alerts import Program

pytestmark = pytest.mark.concurrent


@pytest.mark.parametrize("fault, cure", [("kill", "start"), ("hang", "resume")])
def test_dead_spare_is_shown_and_told(rig, fault, cure):
    program = Program(rig)
    a, b = durable_mirror(rig)
    spare = rig.durable_server("32M", disks=1)
    export = rig.export(a, b, f"spare={spare.address}", "timeout=1", program.parameter)
    getattr(spare, fault)()
    program.wait_for(f"spare-failed {spare.address}")
    row = export.status()["members"][2]
    assert (row["state"], row["spare"]) == ("unreachable", True) and row["detail"]
    assert f'jbod_member_spare_failed{{member="{spare.address}"}} 1' in export.ctl("metrics").stdout
    getattr(spare, cure)()
    wait_for(lambda: member_states(export)[spare.address] == "spare")
    assert f'jbod_member_spare_failed{{member="{spare.address}"}} 0' in export.ctl("metrics").stdout


def test_spare_that_is_dead_at_the_start(rig):
    program = Program(rig)
    spare = rig.durable_server("32M", disks=1)
    spare.kill()
    rig.export(*durable_mirror(rig), f"spare={spare.address}", program.parameter)
    program.wait_for(f"spare-failed {spare.address}")


def test_spare_shows_its_room_and_the_loss_of_its_files(rig):
    program = Program(rig)
    spare = rig.durable_server("32M", disks=1)
    export = rig.export(*durable_mirror(rig), f"spare={spare.address}", "timeout=1",
                        program.parameter)
    wait_for(lambda: export.status()["members"][2].get("free_bytes"))
    shutil.rmtree(spare.dir)
    program.wait_for(f"spare-failed {spare.address}")
    assert "deleted" in export.status()["members"][2]["detail"]
