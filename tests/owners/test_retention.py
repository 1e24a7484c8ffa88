"""While nbdkit lives, a server that loses power costs no acknowledged write."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from arrays import create
from harness import MIB, Engine, error_of, wait_for
from model import read_all
from shims import Shims

pytestmark = pytest.mark.concurrent


@pytest.mark.parametrize("level", ["raw", "mirror"])
@pytest.mark.parametrize("parameters", [[], ["retain-size=1M"], ["retain-size=300"]], ids=str)
def test_power_cut_costs_no_acknowledged_write(rig, level, parameters):
    engines = [Engine(rig) for _ in range(1 if level == "raw" else 2)]
    servers = [rig.server("--disk", engine.uri) for engine in engines]
    if level != "raw":
        create(level, servers)
    export = rig.export(*servers, "cache-size=0", *parameters)
    data = random.Random(1).randbytes(MIB // 4 if "retain-size=300" in parameters else 20 * MIB)
    export.nbd.pwrite(data, 0)
    export.hang()
    for engine, server in zip(engines, servers):
        engine.lose_power(server)
    export.resume()
    export.nbd.flush()
    assert read_all(export.nbd, len(data)) == data


def retained(export):
    return sum(member["retained_bytes"] for member in export.status()["members"])


def test_flush_starts_before_the_limit_and_writers_wait_at_it(rig):
    shims = Shims(rig, "sick_disk")
    export = rig.export(rig.durable_server("8M", env=shims.env), "retain-size=4M")
    export.nbd.pwrite(b"x" * 3 * MIB, 0)
    wait_for(lambda: retained(export) <= 2 * MIB)
    with ThreadPoolExecutor() as pool:
        with shims.switch("slow-sync", 60000):
            write = pool.submit(export.nbd.pwrite, b"y" * 8 * MIB, 0)
            wait_for(lambda: retained(export) > 2.9 * MIB)
            with pytest.raises(TimeoutError):
                write.result(0.5)
            assert retained(export) <= 4 * MIB
        write.result()


def test_retain_size_0_keeps_nothing_and_never_flushes(rig):
    server = rig.durable_server("32M", "-v")
    export = rig.export(server, "retain-size=0")
    for at in range(0, 80 * MIB, 16 * MIB):
        export.nbd.pwrite(b"x" * 16 * MIB, at)
    assert retained(export) == 0 and "FLUSH" not in server.log


@pytest.mark.parametrize("level", ["raw", "linear"])
def test_loss_fails_the_next_flush_of_every_connection(rig, level):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri)
    if level != "raw":
        create(level, [server])
    export = rig.export(server, "retain-size=0")
    handles = [export.connect() for _ in range(3)]
    handles[0].pwrite(b"x", 0)
    engine.lose_power(server)
    assert [error_of(handle.flush) for handle in handles * 2] == ["EIO"] * 3 + [None] * 3
    export.connect().flush()
