"""What the programs ask of the resolver, of TCP and of their limits."""

import os
import re
import resource
import socket
import subprocess
import time
from pathlib import Path

import pytest

from harness import BUILD, PLUGIN, Process, jbodctl, run
from namespace import in_namespace


@in_namespace
def test_a_silent_resolver_is_given_up_on(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as resolver:
        resolver.bind(("127.0.0.1", 53))
        # The resolver's own limit, 150 seconds, is beyond the harness's patience.
        for names in ["jbod.test"], [f"jbod{number}.test" for number in range(32)]:
            log = rig.refusal(*names, "timeout=0.2")
            assert "cannot resolve 'jbod" in log and "no answer within the timeout" in log
        assert b"jbod" in resolver.recv(512, socket.MSG_DONTWAIT)


@in_namespace
def test_names_still_resolve_after_nbdkit_has_forked(rig):
    server = rig.server("--disks", 1, "--disk-size", "16M", host="127.0.0.1")
    # With --run the server is a forked child, and opens its lanes by name.
    result = run("nbdkit", "-U", "-", PLUGIN, f"localhost:{server.port}", "--run",
                 'qemu-io -f raw -c "write -P 7 0 8M" -c "read -P 7 0 8M" "$uri"',
                 env=os.environ | rig.unstarted_export().env | {"ASAN_OPTIONS": "detect_leaks=0"})
    assert "read 8388608/8388608" in result.stdout
    assert server.log.count("new client connection") > 1


def keepalive_of(rig, *arguments):
    """The options that a server leaves on a connection."""
    calls = rig.folder / "calls"
    traced = rig.adopt(Process(rig.fresh_path("traced"), None))
    assert traced.launch(["strace", "-Df", "-o", calls, "-e", "setsockopt", BUILD / "jbod_server",
                          "--port", 0, *arguments], lambda: "listening" in traced.log)
    jbodctl("probe", "127.0.0.1:" + re.search(r"port (\d+)", traced.log)[1])
    return {name: int(value)
            for name, value in re.findall(r"TCP_(\w+), \[(\d+)\], 4\) = 0", calls.read_text())}


@pytest.mark.plain
@pytest.mark.parametrize("lease", [10, 26, 600, 86400])
def test_keepalive_waits_as_long_as_the_lease(rig, lease):
    options = keepalive_of(rig, "--lease", lease)
    probing = options["KEEPIDLE"] + options["KEEPCNT"] * options["KEEPINTVL"]
    assert lease <= (options.get("USER_TIMEOUT", 0) / 1000 or probing) <= max(25, 1.5 * lease)


@pytest.mark.skipif(not os.environ.get("JBOD_LONG"), reason="it takes half a minute")
@in_namespace
def test_a_connection_outlives_an_outage_shorter_than_the_lease(rig):
    servers = [rig.server("--lease", lease) for lease in (10, 60)]
    clients = [socket.create_connection((server.host, server.port)) for server in servers]
    run("ip", "link", "set", "lo", "down")
    servers[0].wait_for_log("closing connection")
    time.sleep(3)
    assert "closing connection" not in servers[1].log
    run("ip", "link", "set", "lo", "up")
    mount = bytes([0, 8, 0, 0, 0, 0, 0, 0])
    clients[1].sendall(mount)
    assert clients[1].recv(8) == mount


def limit_of(pid):
    return int(re.search(r"open files +(\d+)", Path(f"/proc/{pid}/limits").read_text())[1])


def test_there_are_descriptors_for_every_lane_of_32_members(rig):
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, before[1]))
    try:
        export = rig.export("size=1M")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
    assert limit_of(export.process.pid) >= min(before[1], 32 * 33 + 256)


@pytest.mark.plain
def test_a_hard_limit_that_is_too_low_is_named(rig):
    result = subprocess.run(["prlimit", "-n128", "nbdkit", "-U", "-", PLUGIN, rig.server().address,
                             rig.server().address, "--run", "true"], capture_output=True, text=True)
    assert re.search(r"2 members may need \d+ descriptors, but the hard limit is 128",
                     result.stderr)
