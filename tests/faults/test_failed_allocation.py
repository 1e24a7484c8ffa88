"""A failed allocation gives ENOMEM or is worked around, and service resumes afterwards."""

import random

import pytest

from harness import KIB, MIB, error_of, jbodctl
from model import check_model
from shims import Shims

pytestmark = pytest.mark.plain  # A sanitizer has its own allocator.

DATA = random.Random(1).randbytes(64 * KIB)


def test_server_without_memory_gives_enomem_and_keeps_the_connection(rig):
    shims = Shims(rig, "failing_malloc")
    export = rig.export(rig.server(env=shims.env), "cache-size=0")
    with shims.switch("malloc"):
        assert error_of(export.nbd.pwrite, DATA, 0) == "ENOMEM"
        assert error_of(export.nbd.pread, len(DATA), 0) == "ENOMEM"
    assert export.nbd.pread(len(DATA), 0) == bytes(len(DATA))
    export.nbd.pwrite(DATA, 0)
    assert export.nbd.pread(len(DATA), 0) == DATA
    assert export.status()["members"][0]["reconnections"] == 0


def test_server_without_memory_refuses_a_connection_and_takes_a_later_one(rig):
    shims = Shims(rig, "failing_malloc")
    server = rig.server(env=shims.env)
    with shims.switch("malloc"):
        assert server.address in rig.refusal(server)
        server.wait_for_log("out of memory")
    check_model([rig.export(server).nbd], steps=30)


def test_plugin_without_memory_fails_the_flush_and_keeps_the_data(rig):
    shims = Shims(rig, "failing_malloc")
    server = rig.durable_server()
    export = rig.export(server, "cache-mode=writeback", env=shims.env)
    export.nbd.pwrite(bytes(len(DATA)), 0)
    with shims.switch("malloc"):
        export.nbd.pwrite(DATA, 0)
        assert error_of(export.nbd.flush) == "ENOMEM"
    export.nbd.flush()
    assert (server.dir / "disk00.raw").read_bytes().startswith(DATA)


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
@pytest.mark.parametrize("members", [1, 2], ids=["raw", "mirror"])
def test_plugin_short_of_memory_gives_enomem_or_the_right_data(rig, mode, members):
    shims = Shims(rig, "failing_malloc")
    servers = [rig.durable_server() for _ in range(members)]
    if members > 1:
        jbodctl("create", "--level=mirror", *[server.address for server in servers])
    export = rig.export(*servers, f"cache-mode={mode}", "cache-size=256K", env=shims.env)
    handle, model, rng = export.nbd, bytearray(MIB), random.Random(1)

    def write(data, offset):
        model[offset:offset + len(data)] = data
        handle.pwrite(data, offset)

    def read(size, offset):
        assert handle.pread(size, offset) == model[offset:offset + size]

    for period in [1, 2, 3, 5] * 4:
        size, offsets = rng.randint(1, 100 * KIB), rng.sample(range(900 * KIB), 2)
        for call in [(write, rng.randbytes(size), offsets[0]), (read, size, offsets[1]),
                     (handle.flush,)]:
            with shims.switch("malloc", period):
                error = error_of(*call)
            if error:
                assert error == "ENOMEM"
                assert error_of(*call) is None
    export.kill()
    assert rig.export(*servers).nbd.pread(MIB, 0) == model
