"""What a scrub found is still shown after nbdkit restarts."""

import pytest

from arrays import BLOCK, create, damage, durable_mirror, fill
from harness import MIB, jbodctl

pytestmark = pytest.mark.concurrent


def restarted(export):
    export.kill()
    return export.start()


def result(export):
    return export.status().get("last_scrub", {}).get("result")


def damaged_mirror(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    fill(export, MIB)
    export.stop()
    damage(b, b"rot!", 5 * BLOCK)
    assert export.start().ctl("scrub", check=False).returncode == 1
    return export, a, b


def test_damage_shows_until_a_scrub_repairs_it(rig):
    export, _, _ = damaged_mirror(rig)
    before = export.status()["last_scrub"]
    assert before["result"] == "damaged"
    assert restarted(export).status()["last_scrub"] == before
    assert "jbod_last_scrub_ok 0" in export.ctl("metrics").stdout
    export.ctl("scrub", "--repair")
    assert result(restarted(export)) == "repaired"


def test_a_scrub_that_misses_the_damaged_member_hides_nothing(rig):
    export, _, b = damaged_mirror(rig)
    b.stop()
    export.wait_for_state("degraded")
    export.ctl("scrub", check=False)
    assert result(export) == "damaged" and result(restarted(export)) == "damaged"


def test_it_follows_the_data_to_a_new_member(rig):
    old, new = (rig.durable_server("32M", disks=1) for _ in range(2))
    export = rig.export(*create("linear", [old]))
    fill(export, MIB)
    damage(old, b"rot!", 5 * BLOCK)
    export.ctl("scrub", check=False)
    export.ctl("replace", old.address, new.address)
    export.stop()
    assert result(rig.export(new)) == "damaged"


def test_vendor_servers_keep_it_and_a_new_array_does_not(rig):
    servers = create("mirror", [rig.classic_server() for _ in range(2)])
    export = rig.export(*servers)
    export.ctl("scrub")
    export.stop()
    assert result(export.start()) == "clean"
    export.stop()
    jbodctl("create", "--level=mirror", "--force", *(server.address for server in servers))
    assert result(export.start()) is None
