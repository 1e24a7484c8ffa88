"""Shorthand for tests of pools."""

import contextlib
import json
import os
import shutil
import signal
from pathlib import Path

import harness
from arrays import BLOCK
from harness import MIB, Process, error_of, jbodctl, wait_for
from proxy import Relay


def pool_server(rig, *flags, lease=1, **options):
    folder = rig.fresh_path("pool")
    server = rig.server("--pool", folder, "--lease", lease, *flags, **options)
    server.dir = folder
    return server


def server_on_small_filesystem(rig, size):
    """The tmpfs is in a mount namespace of its own, which outlives the server's restarts."""
    mount = rig.fresh_path("mount")
    mount.mkdir()
    keeper = rig.adopt(Process(mount.with_suffix(".log"), None))
    script = f"mount -t tmpfs -o size={size} none {mount}; echo mounted; exec sleep infinity"
    assert keeper.launch(["unshare", "-rm", "sh", "-ec", script], lambda: "mounted" in keeper.log)
    keeper.stop = lambda: 0  # The rig kills it last.
    folder = Path(f"/proc/{keeper.process.pid}/root{mount}/pool")
    server = rig.server("--pool", folder, "--lease", 1)
    server.dir = folder
    return server


def small_server(rig, limit, size="16M"):
    if limit == "capacity":
        return pool_server(rig, "--capacity", size)
    return server_on_small_filesystem(rig, size)


def make_pool(rig, count=3, *flags, **options):
    return Pool(rig, [pool_server(rig, *flags, **options) for _ in range(count)])


def addresses(servers):
    return ",".join(server.address for server in servers)


def room_taken(server):
    total = 0
    for folder, _, names in os.walk(server.dir):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.stat(os.path.join(folder, name)).st_blocks * 512
    return total


def reinstall(server):
    """Brings the server back at its address, with an empty directory."""
    server.kill()
    shutil.rmtree(server.dir)
    return server.start()


def move(server):
    """Brings the server back at another address, and returns the old one."""
    old = server.address
    server.stop()
    server.host, server.port = harness.loopback_address(), 0
    server.start()
    return old


def reload(server, outcome):
    before = server.log.count(outcome)
    server.process.send_signal(signal.SIGHUP)
    server.wait_for_log(outcome, before + 1)


def read(export, size):
    return b"".join(export.nbd.pread(min(MIB, size - at), at) for at in range(0, size, MIB))


def write_error(export, offset=0, data=b"w" * BLOCK):
    """Gives the errno name with which a write and its flush fail, or None."""
    return error_of(export.nbd.pwrite, data, offset) or error_of(export.nbd.flush)


class Pool:
    """One host's view of a pool: its list of servers, or of proxies before them, and its key."""

    def __init__(self, rig, servers, key=None):
        self.rig, self.servers, self.key = rig, list(servers), key

    @contextlib.contextmanager
    def through_relays(self):
        """Gives the view from a host whose network can be cut."""
        with contextlib.ExitStack() as stack:
            relays = [stack.enter_context(Relay(server)) for server in self.servers]
            yield Pool(self.rig, relays, self.key)

    @property
    def options(self):
        return ["--pool", addresses(self.servers), *(["--psk", self.key] if self.key else [])]

    def ctl(self, *arguments, check=True):
        return jbodctl(*self.options, *arguments, check=check)

    def refusal(self, *arguments, status=1):
        result = self.ctl(*arguments, check=False)
        assert result.returncode == status, result.stdout + result.stderr
        return result.stderr

    def begin(self, *arguments):
        """Starts a command, and does not wait for it."""
        command = self.rig.adopt(Process(self.rig.fresh_path("jbodctl").with_suffix(".log"), None))
        command.launch([harness.BUILD / "jbodctl", *self.options, *arguments], lambda: True)
        return command

    def create(self, name, size="32M", copies=None, on=()):
        return self.ctl("volume", "create", name, "--size", size,
                        *(["--copies", copies] if copies else []),
                        *(["--on", addresses(on)] if on else [])).stdout

    def parameters(self, name, *more):
        return [f"pool={addresses(self.servers)}", f"volume={name}",
                *([f"psk={self.key}"] if self.key else []), *more]

    def open(self, name, *parameters, **options):
        return self.rig.export(*self.parameters(name, *parameters), **options)

    def open_new(self, name, *parameters, **shape):
        self.create(name, **shape)
        return self.open(name, *parameters)

    def refusal_to_open(self, name, *parameters):
        return self.rig.refusal(*self.parameters(name, *parameters))

    def stand_by(self, name, *parameters, wait="forever"):
        export = self.rig.unstarted_export(*self.parameters(name, f"wait={wait}", *parameters))
        export.begin(lambda: "standing by" in export.log)
        assert export.running and not export.is_serving, export.log
        return export

    def volumes(self):
        return {volume["name"]: volume
                for volume in json.loads(self.ctl("volume", "list", "--json").stdout)}

    def snapshots(self, name):
        """By name, oldest first."""
        return {snapshot["name"]: snapshot for snapshot in self.volumes()[name]["snapshots"]}

    def status(self):
        """Gives the report, with the exit status as its "exit"."""
        result = self.ctl("pool", "status", "--json", check=False)
        return json.loads(result.stdout) | {"exit": result.returncode}

    def members(self, name, role):
        by_address = {server.address: server for server in self.servers}
        return [by_address[member["address"]] for member in self.volumes()[name]["members"]
                if member["role"] == role]

    def member_states(self, name):
        return {member["address"]: member["state"] for member in self.volumes()[name]["members"]}

    def wait_for_state(self, name, state):
        wait_for(lambda: self.volumes()[name]["state"] == state, f"{name} to be {state}")

    def member_dir(self, name, server):
        return server.dir / "members" / self.volumes()[name]["id"]

    def expect(self, name, data, *parameters):
        """Attaches the volume, and checks how it begins."""
        export = self.open(name, *parameters)
        assert read(export, len(data)) == data, f"{name} has other data"
        export.stop()

    def expect_whole(self, name, data, copies, witnesses):
        """Checks the roster, each copy's own file, and that no other server has a member."""
        volume = self.volumes()[name]
        roles = {member["address"]: member["role"] for member in volume["members"]}
        assert (volume["state"], volume["copies"], sorted(roles.values())) == (
            "clean", copies, ["copy"] * copies + ["witness"] * witnesses), volume
        assert set(roles) <= {server.address for server in self.servers}, volume
        for server in self.servers:
            disk = getattr(server, "server", server).dir / "members" / volume["id"] / "disk00.raw"
            role = roles.get(server.address)
            assert disk.exists() == bool(role), f"{server.address} as {role}"
            if role == "witness":
                assert disk.stat().st_size == MIB
            if role == "copy":
                with open(disk, "rb") as file:
                    file.seek(MIB)
                    assert file.read(len(data)) == data, f"{server.address} has other data"
