"""What a scrub may conclude, and what it must own up to."""

import pytest

from arrays import BLOCK, create, durable_mirror, fill, stored
from harness import MIB, error_of, extents, run
from shims import Shims
from stores import overwrite, restart

pytestmark = pytest.mark.concurrent


def punch(server, offset, length):
    run("fallocate", "--punch-hole", "-o", MIB + offset, "-l", length, server.dir / "disk00.raw")


@pytest.mark.parametrize("offset, length", [(5 * BLOCK, BLOCK), (2 * MIB, 9 * MIB), (0, 12 * MIB)],
                         ids=["small", "big", "all"])
@pytest.mark.parametrize("history", ["upgraded", "forgotten"])
def test_hole_without_a_history_does_not_beat_data(rig, history, offset, length):
    plain = ["--no-checksums"]
    a, b = create("mirror", [rig.durable_server("32M", *flags, disks=1)
                             for flags in (plain if history == "upgraded" else [], plain)])
    export = rig.export(a, b, "cache-size=0")
    data = fill(export, 12 * MIB)
    export.stop()
    punch(a, offset, length)
    restart(a, "--dir", a.dir, *([] if history == "upgraded" else ["--forget-checksums"]))
    restart(b, "--dir", b.dir, *([] if history == "upgraded" else plain))
    extents(export.start().nbd)
    for _ in range(2):  # Nor may the first scrub leave sums that decide the second.
        result = export.ctl("scrub", "--repair", check=False)
        assert result.returncode == 1 and "--source" in result.stdout
        assert stored(b, len(data)) == data
    export.ctl("scrub", "--repair", "--source", b.address)
    assert stored(a, len(data)) == data


def test_majority_fills_a_hole_after_an_upgrade(rig):
    servers = durable_mirror(rig, 3, flags=["--no-checksums"])
    export = rig.export(*servers)
    data = fill(export, 2 * MIB)
    export.stop()
    punch(servers[0], MIB, MIB)
    for server in servers:
        restart(server, "--dir", server.dir)
    export.start().ctl("scrub", "--repair")
    assert {stored(server, len(data)) for server in servers} == {data}


def test_one_scrub_protects_the_holes_of_an_upgraded_mirror(rig):
    servers = durable_mirror(rig, size="1T", flags=["--no-checksums"])
    for server in servers:
        restart(server, "--dir", server.dir)
    export = rig.export(*servers, "cache-size=0")
    for at in range(0, 64 * MIB, MIB):  # A long stretch that has its sums already.
        export.nbd.pwrite(bytes(MIB), at)
    export.ctl("scrub")
    places = [64 * MIB, 70 * MIB, export.nbd.get_size() - 3]
    for server in servers:
        assert (server.dir / "jbod.sums").stat().st_blocks * 512 < MIB
        for at in places:
            overwrite(server.dir / "disk00.raw", MIB + at)
    assert [error_of(export.nbd.pread, 1, at) for at in places] == ["EIO"] * 3


@pytest.mark.parametrize("trouble", ["failed", "hung"])
def test_scrub_names_a_member_that_it_did_not_check(rig, trouble):
    shims = Shims(rig, "sick_disk")
    a, b = create("mirror", [rig.durable_server("32M", disks=1, env=env)
                             for env in (shims.env, None)])
    export = rig.export(a, b, "timeout=1")
    fill(export, MIB)
    if trouble == "failed":
        export.ctl("fail", a.address)
    with shims.switch("slow-read", 60000):
        result = export.ctl("scrub", check=False)
    assert result.returncode == 1 and f"{a.address} was not checked" in result.stdout
    assert export.status()["last_scrub"]["result"] == "incomplete"
    assert "last_scrub_ok 0" in export.ctl("metrics").stdout


def test_scrub_without_a_member_gives_no_sums_that_would_outvote_it(rig):
    a, b = durable_mirror(rig, flags=["--no-checksums"])
    export = rig.export(a, b)
    data = fill(export, MIB)
    export.stop()
    punch(a, 0, MIB)
    restart(a, "--dir", a.dir)
    export.start().ctl("fail", b.address)
    export.ctl("scrub", check=False)
    export.ctl("add", b.address)
    export.ctl("wait")
    assert "--source" in export.ctl("scrub", "--repair", check=False).stdout
    assert stored(b, MIB) == data


def test_read_only_scrub_after_a_crash_says_what_to_do(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    fill(export, MIB)
    export.kill()
    reader = rig.export(a, b, options=["-r"])
    assert "start it once for writing" in reader.ctl("scrub", check=False).stderr
    reader.stop()
    export.start().wait_for_state("clean")
    export.stop()
    reader.start().ctl("scrub")
