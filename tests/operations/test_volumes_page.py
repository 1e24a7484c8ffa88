"""docs/volumes.md works as written, from top to bottom, while its volume is in use."""

import json

import pytest

from harness import MIB, SOURCE
from manual import Site, read_steps

pytestmark = pytest.mark.plain


def test_the_page_runs_in_order_under_load(rig):
    steps = [step for step in read_steps((SOURCE / "docs/volumes.md").read_text())
             if not step.needs_root]
    site = Site(rig.folder)
    try:
        site.follow(steps)
        site.run("client", "jbodctl volume list --json >list.json")
        site.load.stop()
        (volume,) = json.loads((site.client.folder / "list.json").read_text())
    finally:
        site.close()
    assert (volume["name"], volume["size"], volume["state"]) == ("db", 32 * MIB, "clean")
    assert sorted(member["address"] for member in volume["members"]) == sorted(
        f"{site.addresses[host]}:3333" for host in ("jbod2", "jbod3", "jbod4"))
    assert sum(site.load.acknowledged) > len(steps)
