"""What a scrub found is still shown after nbdkit restarts."""

import ctypes

import pytest

from arrays import BLOCK, create, damage, durable_mirror, fill, stored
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
    assert result(export) == "damaged"
    export.stop()
    assert result(export.start()) == "damaged"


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


def test_a_raw_jbod_keeps_it_on_its_server(rig):
    server = rig.durable_server("32M", disks=1)
    export = rig.export(server)
    fill(export, 2 * MIB)
    damage(server, b"rot!")
    export.ctl("scrub", check=False)
    before = export.status()["last_scrub"]
    export.stop(), server.kill(), server.start()
    assert before["result"] == "damaged" and export.start().status()["last_scrub"] == before
    fill(export, 2 * MIB)
    export.ctl("scrub")
    assert result(restarted(export)) == "clean"


def test_a_record_of_a_later_version_is_left_alone(rig):
    [server] = create("linear", [rig.durable_server("32M", "--no-checksums", disks=1)])
    record = b"JBODSCRB" + (2).to_bytes(4, "big") + bytes(108)
    xxhash = ctypes.CDLL("libxxhash.so.0")
    xxhash.XXH64.restype = ctypes.c_uint64
    record += xxhash.XXH64(record, ctypes.c_size_t(120), ctypes.c_uint64(0)).to_bytes(8, "big")
    damage(server, record, 256 - MIB)
    export = rig.export(server)
    export.ctl("scrub")
    assert "version 2" in export.log and stored(server, 128, 256 - MIB) == record
