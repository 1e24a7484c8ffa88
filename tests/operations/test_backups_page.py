"""docs/backups.md works as written, from top to bottom. The load that checks the volume goes on at
the second site, and again at the first."""

import pytest

from backups import boot_sector, sparse_file
from harness import MIB, SOURCE
from manual import Site, read_steps

pytestmark = pytest.mark.plain
FIRST_POOL = "jbod1", "jbod2", "jbod3"


def steps_of(page, *sections):
    steps = [step for step in read_steps((SOURCE / "docs" / page).read_text())
             if step.section in sections and not step.needs_root]
    assert {step.section for step in steps} == set(sections)
    return steps


def follow(site, *sections):
    for step in steps_of("backups.md", *sections):
        site.run(step.host, step.command.replace("-accel kvm", "-accel tcg"))


def exported(site, name):
    site.run("client", f"jbodctl volume export {name} checked --force")
    return (site.client.folder / "checked").read_bytes()


@pytest.fixture
def site(rig):
    site = Site(rig.folder)
    try:
        for step in steps_of("volumes.md", "Start a pool", "Create a volume"):
            site.run(step.host, step.command.replace("jbod_server", "jbod_server --lease 1"))
        yield site
        site.load.stop()
    finally:
        site.close()


def test_backup_restore_and_the_loss_of_a_site(site):
    site.follow(steps_of("backups.md", "Back up to an image", "Bring an image up to date",
                         "Restore"))
    assert exported(site, "restored") == exported(site, "converted") == exported(site, "db@tue")
    assert any(exported(site, "unpacked"))

    site.load.stop()
    follow(site, "Copy to a second site")
    site.run("client", "qemu-io -f raw -c 'write -P 7 15M 4K' 'nbd+unix:///?socket=nbd.sock'")
    for host in "client", *FIRST_POOL:
        site.shells[host].run("kill -KILL $!; wait $!; rm -f nbd.sock")
    follow(site, "Lose a site")
    for step in steps_of("volumes.md", "Start a pool"):
        if step.host in FIRST_POOL:
            site.run(step.host, step.command.replace("jbod_server", "jbod_server --lease 1"))
    follow(site, "Fail back")
    site.load.await_progress()
    site.load.stop()
    now, load = exported(site, "db"), site.load
    load.check(now, 0, load.acknowledged, load.acknowledged)
    assert not any(now[15 * MIB:])


@pytest.mark.long
def test_a_machine_from_a_clone(site):
    sparse_file(site.client.folder / "debian.raw", 8 * MIB, {0: boot_sector()})
    follow(site, "Run a machine from a clone")
    assert exported(site, "vm1")[:1024] == 2 * boot_sector()


@pytest.mark.long
def test_encryption(site):
    follow(site, "Encrypt at rest")
    stored = exported(site, "vault")
    assert stored.startswith(b"LUKS") and any(stored[2 * MIB:3 * MIB])
    assert b"\xcd" * 32 not in stored  # What qemu-io writes.
