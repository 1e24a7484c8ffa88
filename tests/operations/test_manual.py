"""Every procedure of docs/operating.md works as written, while the export is in use."""

import json
import re

import pytest

from harness import MIB, SOURCE, wait_for
from manual import BLOCK, FENCE, PAGE, STEPS, Site, steps_of

pytestmark = pytest.mark.plain
EXAMPLE, MIRROR = "The example", "Turn one JBOD into a mirror"
SIZE = 16 * MIB  # What the page's 64G become.
TESTED = {EXAMPLE}


@pytest.fixture
def site(rig):
    machines = Site(rig.folder)
    yield machines
    machines.close()


def procedure(section):
    """Gives a test all the commands under a heading, as `steps`."""
    TESTED.add(section)
    return pytest.mark.parametrize("steps", [steps_of(section)], ids=["page"])


def set_up(site, *sections):
    for section in EXAMPLE, *sections:
        site.follow(steps_of(section))


def status(site):
    output = site.run("client", "ctl status --json >status.json")
    assert (found := json.loads((site.client.folder / "status.json").read_text())), output
    return found


def members(site):
    hosts = {f"{address}:3333": host for host, address in site.addresses.items()}
    return {hosts[member["address"]]: member["state"] for member in status(site)["members"]}


def assert_stored(site, size, *layouts):
    """Ends nbdkit. A new one on each layout must find every write, and zeros beyond them."""
    load = site.load
    site.run("client", "kill $! && wait $!")
    assert any(load.acknowledged)
    for layout in layouts:
        key = "psk=keys.psk" if "server=" in layout else ""
        site.run("client", f"nbdkit -r -U - jbod {layout} {key} --run 'nbdcopy \"$uri\" all.img'")
        data = (site.client.folder / "all.img").read_bytes()
        assert len(data) == size
        load.check(data, 0, load.acknowledged, load.acknowledged)
        assert not data[len(load.begun) * BLOCK:].strip(b"\0")


def each_alone(*hosts):
    return [f"server={host} degraded=true" for host in hosts]


@procedure(MIRROR)
def test_turn_into_a_mirror(site, steps):
    set_up(site)
    site.follow(steps)
    assert members(site) == {"jbod1": "active", "jbod2": "active"}
    assert_stored(site, SIZE, *each_alone("jbod1", "jbod2"))


@procedure("Go back to one JBOD")
def test_go_back(site, steps):
    set_up(site, MIRROR)
    site.follow(steps)
    assert status(site)["level"] == "raw"
    assert_stored(site, SIZE, "server=jbod1")


@procedure("Copy to a new mirror")
def test_copy_to_a_new_mirror(site, steps):
    set_up(site)
    site.load.stop()
    site.load.start(site.load.read)
    site.follow(steps)
    assert_stored(site, SIZE, *each_alone("jbod2", "jbod3"))


@procedure("Grow")
def test_grow_a_mirror(site, steps):
    set_up(site, MIRROR)
    site.follow(steps)
    assert status(site)["size"] == 2 * SIZE
    wait_for(lambda: f": degraded {site.addresses['jbod2']}:3333" in site.mail.read_text())
    assert ": failed" not in site.mail.read_text()
    assert_stored(site, 2 * SIZE, *each_alone("jbod1", "jbod2"))


@procedure("Grow a server that has given disks")
def test_grow_given_disks(site, steps):
    site.run("jbod1", "truncate -s 64G /dev/sdb /dev/sdc && echo old | dd of=/dev/sdc conv=notrunc")
    site.follow(step._replace(command=re.sub("--dir.*G", "--state state --disk /dev/sdb",
                                             step.command)) for step in steps_of(EXAMPLE))
    site.follow(steps, pauses=True)
    assert_stored(site, 2 * SIZE, "server=jbod1")


@procedure("Grow a linear array")
def test_grow_a_linear_array(site, steps):
    *preparation, export = steps_of(EXAMPLE)
    site.follow(preparation)
    site.run("client", "jbodctl --psk keys.psk create --level=linear jbod1")
    site.follow([export, *steps])
    assert_stored(site, 2 * (SIZE - MIB), "server=jbod1 server=jbod2")


@procedure("Grow an embedded JBOD")
def test_grow_an_embedded_jbod(site, steps):
    site.run("client", "nbdkit -f -U nbd.sock jbod dir=disks size=64G &")
    site.follow(steps)
    assert_stored(site, 2 * SIZE, "dir=disks")


@procedure("Move a server")
@pytest.mark.parametrize("others", [[], ["jbod2"]], ids=["raw", "mirror"])
def test_move_a_server(site, steps, others):
    set_up(site, *[MIRROR] * len(others))
    assert "has moved" in site.follow(steps, pauses=not others)
    assert members(site) == dict.fromkeys(["jbod3", *others], "active")
    assert_stored(site, SIZE, *each_alone("jbod3", *others))


@procedure("Change a key")
def test_change_a_key(site, steps):
    set_up(site, MIRROR)
    site.run("client", "cp keys.psk old.psk")
    site.follow(steps)
    for host in "jbod1", "jbod2":
        assert "key" in site.run("client", f"! jbodctl --psk old.psk probe {host}")
    site.run("client", "ctl wait")
    assert all(member["reconnections"] for member in status(site)["members"])
    assert_stored(site, SIZE, *each_alone("jbod1", "jbod2"))


@procedure("Back up")
def test_back_up(site, steps):
    set_up(site)
    oldest = list(site.load.acknowledged)
    site.run(steps[0].host, steps[0].command)
    newest = list(site.load.begun)
    site.load.await_progress()
    site.follow(steps[1:])
    site.load.check((site.client.folder / "night.img").read_bytes(), 0, oldest, newest)
    assert status(site)["snapshots"] == []
    assert_stored(site, SIZE, "server=jbod1")


@procedure("Be told")
def test_be_told(site, steps):
    set_up(site)
    site.follow(steps)
    assert ": degraded test\n" in site.mail.read_text()
    metrics = (site.client.folder / "data.prom").read_text()
    named = re.findall(r"`(jbod_member_\w+)`", PAGE)
    assert named and all(f'{name}{{export="data"' in metrics for name in named)


@procedure("Watch the space")
def test_watch_the_space(site, steps):
    set_up(site)
    member, = json.loads(site.follow(steps))["members"]
    assert member["used_bytes"] >= 0 and member["free_bytes"] > 0


@procedure("Scrub")
def test_scrub(site, steps):
    set_up(site)
    assert "checked 16 MiB" in site.follow(steps)


def test_every_command_of_the_page_has_a_test():
    assert {step.section for step in STEPS if not step.needs_root} == TESTED
    prose = FENCE.sub("", PAGE)
    assert not re.search(r"^( {4}|\t| *```| *~~~)", prose, re.MULTILINE), "a block is not read"
    # A single word is a name. More are a command, which belongs in a block, where it is run.
    assert [span for span in re.findall(r"`([^`]*)`", prose) if len(span.split()) > 1] == []


def test_commands_for_root_are_run_by_a_guest():
    """The guests have no Python, so their scripts repeat these commands to the letter."""
    scenario = iter((SOURCE / "tests/kernel/scenarios/manual.sh").read_text().splitlines())
    boots = "".join(path.read_text() for path in SOURCE.glob("tests/kernel/systemd/boots/*"))
    for step in STEPS:
        if step.needs_root and step.command.startswith("systemctl "):
            assert re.search(re.escape(step.command).replace("data", r"\S+"), boots), step.command
        elif step.needs_root:
            assert step.command in scenario, step.command  # The iterator keeps them in order.
