"""The resource agent against a stand-in for jbodctl. tests/kernel/systemd/failover has the rest."""

import json
import subprocess
from xml.etree import ElementTree

import pytest

from harness import SOURCE

pytestmark = pytest.mark.plain

SUCCESS, GENERIC, ARGS, UNIMPLEMENTED, CONFIGURED, NOT_RUNNING = 0, 1, 2, 3, 6, 7
JBODCTL = """#!/usr/bin/python3
import json, os, sys
if sys.argv[1] == "list":
    print(os.environ["LIST"])
else:
    print(json.dumps(sys.argv[1:]), file=open("calls", "a"))
    sys.exit(int(os.environ["STATUS"]))
"""


def row(state, name="db", volume="db"):
    return f"/dev/nbd0   16 MiB     {state} 0   /run/jbod/attach@{name}/nbd {volume} a,b\n  why"


class Agent:
    def __init__(self, folder):
        self.folder = folder
        (folder / "jbodctl").write_text(JBODCTL)
        (folder / "jbodctl").chmod(0o755)
        (folder / "calls").touch()

    def run(self, action, listed="", status=0, **parameters):
        parameters = {"volume": "db", "CRM_meta_timeout": "2000"} | parameters
        env = {f"OCF_RESKEY_{key}": value for key, value in parameters.items()}
        env |= {"PATH": f"{self.folder}:/usr/bin:/bin", "LIST": listed, "STATUS": str(status)}
        return subprocess.run([SOURCE / "packaging/failover/volume", action], env=env, text=True,
                              cwd=self.folder, capture_output=True)

    def calls(self):
        return [json.loads(line) for line in (self.folder / "calls").read_text().splitlines()]


@pytest.fixture
def agent(tmp_path):
    return Agent(tmp_path)


def test_parameters_reach_jbodctl_as_typed(agent):
    odd = "a b;$(touch${IFS}ran)`touch ran`'\"*"
    options = ["on-event=$(touch${IFS}ran)", "dir=*", "reconnect=9"]
    (agent.folder / "dir=matched").touch()
    assert agent.run("start", pool=odd, psk=odd, options="\n ".join(options)).returncode == SUCCESS
    [[command, volume, wait, *rest]] = agent.calls()
    assert (command, volume, wait[:5]) == ("attach", "volume=db", "wait=")
    assert rest == [*options, f"pool={odd}", f"psk={odd}"]
    assert not (agent.folder / "ran").exists()


def test_requests_do_not_wait_for_ever_by_default(agent):
    agent.run("start")
    assert agent.calls()[0][-1] == "reconnect=60"


@pytest.mark.parametrize("parameters", [
    {"volume": ""}, {"volume": ".."}, {"volume": "a/b"}, {"volume": "x" * 65},
    {"options": "--read-only"}, {"options": "wait=forever"}, {"CRM_meta_clone_max": "2"}], ids=str)
def test_a_wrong_configuration_starts_nothing_and_can_be_stopped(agent, parameters):
    statuses = [agent.run(action, **parameters).returncode
                for action in ("validate-all", "start", "monitor", "stop")]
    assert statuses == [CONFIGURED, CONFIGURED, NOT_RUNNING, SUCCESS]
    assert agent.calls() == []


@pytest.mark.parametrize("listed, expected", [
    (row("clean"), SUCCESS), (row("degraded"), SUCCESS), (row("failed"), GENERIC),
    (row("waiting"), GENERIC), (row("clean", volume="db2"), NOT_RUNNING),
    (row("failed", "db2", "db2") + "\n" + row("clean"), SUCCESS)])
def test_monitor(agent, listed, expected):
    result = agent.run("monitor", listed)
    assert result.returncode == expected
    assert result.stderr.endswith(": why\n") == (expected == GENERIC)
    assert agent.calls() == []


def test_monitor_ends_the_requests_that_nothing_would_answer(agent):
    listed = row("failed").replace("why", "they have ended; run detach --force")
    assert agent.run("monitor", listed).returncode == GENERIC
    assert agent.calls() == [["detach", "--force", "/dev/jbod/db"]]


def test_a_stop_resorts_to_force_and_fails_if_the_device_stays(agent):
    assert agent.run("stop", row("clean"), status=1).returncode == GENERIC
    assert agent.calls() == [["detach", "/dev/jbod/db"], ["detach", "--force", "/dev/jbod/db"]]


def test_a_start_tells_a_fault_of_this_host_from_a_refusal(agent):
    assert [agent.run("start", status=status).returncode for status in (1, 2)] == [GENERIC, ARGS]


def test_meta_data_lists_the_actions_that_exist(agent):
    actions = ElementTree.fromstring(agent.run("meta-data").stdout).iter("action")
    statuses = {action.get("name"): agent.run(action.get("name")).returncode for action in actions}
    assert len(statuses) == 5 and UNIMPLEMENTED not in statuses.values()
    assert agent.run("promote").returncode == UNIMPLEMENTED
