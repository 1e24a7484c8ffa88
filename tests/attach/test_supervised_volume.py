"""What a volume's plugin does for jbodctl attach, with a stand-in for the supervisor."""

import json
import socket
import subprocess
import threading
import time

import pytest

from harness import BUILD, MIB, PLUGIN, error_of, jbodctl, wait_for


class Supervisor:
    """Notes each request, and refuses it if `refusal` is set."""

    def __init__(self, path):
        self.path, self.requests, self.refusal = path, [], None
        self.listener = socket.socket(socket.AF_UNIX)
        self.listener.bind(str(path))
        self.listener.listen()
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        while True:
            with self.listener.accept()[0] as client:
                self.requests.append(json.loads(client.makefile().readline()))
                reply = {"error": self.refusal} if self.refusal else {"result": {}}
                client.sendall(json.dumps(reply).encode() + b"\n")


@pytest.fixture
def pool(rig):
    address = rig.server("--pool", rig.folder / "pool", "--lease", 60).address
    jbodctl("--pool", address, "volume", "create", "db", "--size", "8M")
    return address


@pytest.fixture
def supervisor(rig):
    return Supervisor(rig.folder / "supervisor")


def hold(rig, pool, *parameters):
    return rig.export(f"pool={pool}", "volume=db", *parameters)


def volume(pool, command, *arguments, check=True):
    return jbodctl("--pool", pool, "volume", command, "db", *arguments, check=check)


def test_growth_reaches_the_supervisor_and_its_refusal_the_operator(rig, pool, supervisor):
    export = hold(rig, pool, f"supervisor={supervisor.path}")
    assert volume(pool, "grow", "--size", "9M").stderr == ""
    assert [request["command"] for request in supervisor.requests] == ["resize"]
    supervisor.refusal = "requests are waiting"
    assert "has not grown yet: requests are waiting" in volume(pool, "grow", "--size", "10M").stderr
    assert export.nbd.get_size() == 10 * MIB


def test_supervisor_decides_on_a_release(rig, pool, supervisor):
    export = hold(rig, pool, f"supervisor={supervisor.path}")
    supervisor.refusal = "/dev/nbd0 is mounted on /mnt"
    result = volume(pool, "release", check=False)
    assert result.returncode == 1 and supervisor.refusal in result.stderr
    assert supervisor.requests == [{"command": "release", "force": False}]
    export.nbd.pwrite(b"still in service", 0)


def test_release_without_the_supervisor_takes_force(rig, pool):
    export = hold(rig, pool, f"supervisor={rig.folder / 'gone'}", "cache-mode=writeback")
    export.nbd.pwrite(b"acknowledged", 0)
    assert "has no supervisor" in volume(pool, "release", check=False).stderr
    volume(pool, "release", "--force")
    assert error_of(export.nbd.pread, 1, MIB)
    assert hold(rig, pool).nbd.pread(12, 0) == b"acknowledged"


def test_command_leaves_a_volume_to_the_next_nbdkit(rig, pool):
    export = hold(rig, pool, f"handover={rig.folder / 'handover'}")
    export.nbd.pwrite(b"before", 0)
    export.stop()
    with subprocess.Popen([BUILD / "jbodctl", "--pool", pool, "volume", "grow", "db", "--size=9M"],
                          stdout=subprocess.PIPE, text=True) as command:
        assert "waiting for its last holder's lease" in command.stdout.readline()
        export.start()
        assert command.wait(30) == 0
    assert (export.nbd.pread(6, 0), export.nbd.get_size()) == (b"before", 9 * MIB)


def test_standby_leaves_a_volume_to_the_next_nbdkit_but_not_after_its_crash(rig, pool):
    export = hold(rig, pool, f"handover={rig.folder / 'handover'}")
    standby = rig.unstarted_export()
    standby.launch(["nbdkit", "--exit-with-parent", "-U", standby.socket, PLUGIN, f"pool={pool}",
                    "volume=db", "wait=forever"], lambda: "standing by" in standby.log)
    export.stop()
    time.sleep(2)
    export.start().nbd.pwrite(b"resumed", 0)
    assert not standby.socket.exists()
    export.kill()
    wait_for(standby.socket.is_socket, "the standby's socket")


def test_command_does_not_wait_after_the_last_nbdkit(rig, pool):
    export = hold(rig, pool, f"handover={rig.folder / 'handover'}")
    (rig.folder / "handover").unlink()
    export.stop()
    assert "waiting" not in volume(pool, "grow", "--size", "9M").stdout


def test_resuming_nbdkit_does_not_stand_by(rig, pool):
    export = hold(rig, pool, f"handover={rig.folder / 'handover'}", "wait=forever")
    export.nbd.pread(1, 0)  # It has a client to hand over only once it has served.
    export.kill()
    hold(rig, pool, "wait=forever")
    assert not export.try_start()
