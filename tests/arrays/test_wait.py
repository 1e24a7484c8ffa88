"""`jbodctl wait` outlasts a member's absence, and knows when waiting cannot help."""

import subprocess

import pytest

from arrays import create, durable_mirror, fill, member_states, stored
from harness import BUILD, MIB, wait_for

pytestmark = pytest.mark.concurrent


def start_waiting(export, *options):
    waiter = subprocess.Popen([BUILD / "jbodctl", "--control", export.control, "wait", *options],
                              stdout=subprocess.PIPE, text=True)
    with pytest.raises(subprocess.TimeoutExpired):
        waiter.wait(0.7)
    return waiter


def test_it_waits_for_a_member_that_is_away(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    b.stop()
    data = fill(export, MIB)
    waiter = start_waiting(export)
    b.start()
    assert waiter.communicate(timeout=60)[0] == "the array is clean\n" and waiter.returncode == 0
    assert stored(b, MIB) == data


@pytest.mark.parametrize("level", ["raw", "linear"])
def test_it_waits_for_the_only_copy(rig, level):
    server = rig.durable_server()
    export = rig.export(*([server] if level == "raw" else create(level, [server])))
    server.stop()
    export.wait_for_state("failed")
    assert export.ctl("wait", "--timeout", "0.2", check=False).returncode == 2
    waiter = start_waiting(export, "--timeout", "60")
    server.start()
    assert waiter.communicate(timeout=60)[0] == "the array is clean\n"


def test_it_waits_for_a_spare_to_take_over(rig):
    a, b = durable_mirror(rig)
    spare = rig.durable_server("32M", disks=1)
    export = rig.export(a, b, f"spare={spare.address}", "timeout=1")
    export.ctl("fail", b.address)
    export.ctl("wait")
    assert member_states(export) == {a.address: "active", spare.address: "active"}


def test_the_timeout_names_who_is_away(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    b.stop()
    export.wait_for_state("degraded")
    result = export.ctl("wait", "--timeout=0.3", check=False)
    assert (result.returncode, result.stdout) == (1, "the array is degraded\n")
    assert b.address in result.stderr and "the time is up" in result.stderr


def test_the_timeout_covers_a_resync(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "resync-rate=64K")
    export.ctl("fail", b.address)
    fill(export, 8 * MIB)
    export.ctl("add", b.address)
    result = export.ctl("wait", "--timeout=0.3", check=False)
    assert (result.returncode, result.stdout) == (1, "the array is resyncing\n")


def test_it_does_not_wait_for_what_only_an_operator_can_mend(rig):
    a, b, c = durable_mirror(rig, 3)
    export = rig.export(a, b, c)
    export.ctl("fail", b.address)
    c.stop()
    stranger = rig.durable_server("32M", disks=1)
    create("linear", [stranger])
    stranger.stop()
    stranger.host, stranger.port = c.host, c.port
    stranger.start()
    wait_for(lambda: "left alone" in export.status()["members"][2]["detail"])
    result = export.ctl("wait", "--timeout=1000", check=False)
    assert result.returncode == 1 and "the time is up" not in result.stderr
    assert "failed by the operator" in result.stderr and "left alone" in result.stderr
