"""What a resync copies, where it starts, and how fast it goes."""

import re
import time

import pytest

from arrays import BLOCK, create, durable_mirror, fill, stored
from harness import MIB, wait_for

pytestmark = pytest.mark.concurrent


@pytest.mark.parametrize("flags", [[], ["--no-checksums"]], ids=["sums", "no sums"])
def test_only_the_blocks_that_differ_are_copied(rig, flags):
    a, b = durable_mirror(rig, flags=flags)
    export = rig.export(a, b)
    fill(export, 16 * MIB)
    export.ctl("fail", b.address)
    for at in range(0, 16 * MIB, MIB):
        export.nbd.pwrite(b"n", at + BLOCK)
    export.ctl("add", b.address)
    export.ctl("wait")
    assert export.status()["resync"]["copied_bytes"] == 16 * BLOCK
    assert stored(a, 16 * MIB) == stored(b, 16 * MIB)


@pytest.mark.parametrize("restarted", ["nbdkit", "target"])
def test_rebuild_goes_on_from_where_it_was(rig, restarted):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "resync-rate=4M")
    data = fill(export, 24 * MIB)
    export.stop()  # Empties the bitmap.
    new = rig.durable_server("32M", disks=1)
    export.start().ctl("add", new.address)
    wait_for(lambda: export.status()["resync"]["copied_bytes"] >= 17 * MIB)
    if restarted == "nbdkit":
        export.kill()
        export = rig.export(a, b, new)
    else:
        new.kill()
        export.wait_for_log("is faulty")
        new.start()
    export.wait_for_log("its rebuild goes on with")
    assert float(re.search(r"goes on with ([\d.]+) MiB", export.log)[1]) < 28
    export.wait_for_state("clean")
    assert stored(new, 24 * MIB) == data
    assert export.status()["resync"]["copied_bytes"] <= (8 if restarted == "nbdkit" else 26) * MIB


def test_resync_rate_is_a_cap_and_status_gives_the_time_left(rig):
    old, = create("linear", [rig.durable_server("32M", disks=1)])
    new = rig.durable_server("32M", disks=1)
    export = rig.export(old, "resync-rate=2M")
    fill(export, 31 * MIB)
    began = time.monotonic()
    export.ctl("replace", "--no-wait", old.address, new.address)
    wait_for(lambda: export.status()["resync"]["copied_bytes"] >= 3 * MIB)
    resync = export.status()["resync"]
    assert resync["copied_bytes"] <= (time.monotonic() - began + 0.5) * 2 * MIB
    assert resync["seconds_left"] >= 8
