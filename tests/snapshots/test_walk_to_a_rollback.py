"""docs/volumes.md leads from an empty pool to a rollback, while its volume is in use."""

import pytest

from harness import MIB, SOURCE
from manual import Site, read_steps

pytestmark = pytest.mark.plain
SECTIONS = "Start a pool", "Create a volume", "Take a snapshot", "Clone it", "Roll back"


def test_the_page_undoes_a_failed_upgrade_and_keeps_it_in_a_snapshot(rig):
    steps = [step for step in read_steps((SOURCE / "docs/volumes.md").read_text())
             if step.section in SECTIONS and not step.needs_root]
    site = Site(rig.folder)
    try:
        site.follow(steps)
        for name in "test", "test@failed":
            site.run("client", f"""nbdkit -U - jbod volume={name} --run 'nbdcopy "$uri" {name}'""")
        site.load.stop()
    finally:
        site.close()
    monday, now, failed = ((site.client.folder / name).read_bytes()
                           for name in ("monday.img", "test", "test@failed"))
    blocks = len(site.load.begun)
    site.load.check(monday, 0, [0] * blocks, site.load.begun)
    assert any(monday) and now == monday
    assert failed == (b"oops\n" * MIB)[:MIB] + monday[MIB:]
