"""While nbdkit lives, a server that loses power costs no acknowledged write."""

import random
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from arrays import BLOCK, create, fill, unreadable_blocks
from harness import MIB, Engine, error_of, wait_for
from model import read_all
from proxy import UP, Proxy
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


def test_only_large_writes_are_flushed_early(rig):
    export = rig.export(rig.durable_server("8M"), "cache-size=0")
    for at in range(0, 6 * MIB, MIB // 32):
        export.nbd.pwrite(b"x" * (MIB // 32), at)
    assert retained(export) > 6 * MIB
    export.nbd.pwrite(b"y" * 4 * MIB, 0)
    wait_for(lambda: retained(export) == 0, "the flush")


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


def test_write_that_is_under_way_when_a_loss_is_reported_is_not_lost(rig):
    data = b"new!" * (MIB // 4)

    class Gate(Proxy):
        is_open = False

        def relay(self, circuit, direction, message):
            if direction == UP and b"new!" in message:
                wait_for(lambda: self.is_open, "the gate to open")
            circuit.send(direction, message)

    engine = Engine(rig)
    frail, slow = create("stripe", [rig.server("--disk", engine.uri), rig.durable_server("4M")])
    with Gate(slow) as gate:
        export = rig.export(frail, gate, "retain-size=0", "cache-size=0", "timeout=60")
        export.nbd.pwrite(b"old!", 0)
        write = export.nbd.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), 0)
        wait_for(lambda: export.nbd.pread(4, 0) == b"new!", "the write's other part")
        engine.lose_power(frail)
        assert error_of(export.nbd.flush) == "EIO"
        gate.is_open = True
        while not export.nbd.aio_command_completed(write):
            export.nbd.poll(-1)
        export.nbd.flush()
        assert export.nbd.pread(len(data), 0) == data
        export.stop()


def crash_with_a_retained_write(rig, shims, *flags):
    """Returns the export, its dead server, and its data. The write covers part of block 1."""
    server = rig.durable_server("1M", *flags, disks=1, env=shims.env)
    export = rig.export(server, "cache-size=0")
    data = bytearray(fill(export, 8 * BLOCK))
    for offset, length in (BLOCK + 512, 2 * BLOCK), (5 * BLOCK, 100):
        data[offset:offset + length] = b"x" * length
        export.nbd.pwrite(b"x" * length, offset)
    server.kill()
    return export, server, data


@pytest.mark.parametrize("summed", [True, False])
def test_bad_sector_under_a_retained_write_costs_only_its_block(rig, summed):
    shims = Shims(rig, "sick_disk")
    export, server, data = crash_with_a_retained_write(
        rig, shims, *([] if summed else ["--no-checksums"]))
    with shims.switch("uncached"):
        (shims.folder / "bad-1").touch()
        server.start()
        export.wait_for_log("is connected again")
        assert [error_of(export.nbd.flush) for _ in "12"] == [None if summed else "EIO", None]
        assert unreadable_blocks(export.nbd, data) == [1]
    if summed:  # The sector may read again, but it lacks the write.
        (shims.folder / "bad-1").unlink(missing_ok=True)
        assert unreadable_blocks(export.nbd, data) == [1]
    export.nbd.pwrite(data[BLOCK:2 * BLOCK], BLOCK)
    assert export.nbd.pread(len(data), 0) == data


def test_writes_that_must_free_the_backlog_work_while_a_loss_is_unreported(rig):
    shims = Shims(rig, "sick_disk")
    server = rig.durable_server("1M", "--no-checksums", disks=1, env=shims.env)
    export = rig.export(server, "retain-size=16K", "cache-size=0")
    export.nbd.pwrite(b"x" * 100, BLOCK)
    server.kill()
    data = random.Random(1).randbytes(16 * BLOCK)
    with shims.switch("uncached"):
        (shims.folder / "bad-1").touch()
        server.start()
        export.wait_for_log("the next flush will fail")
        export.nbd.pwrite(data, 32 * BLOCK)
        export.nbd.pwrite(data[-BLOCK:], 47 * BLOCK, nbd.CMD_FLAG_FUA)
        assert [error_of(export.nbd.flush) for _ in "12"] == ["EIO", None]
    assert export.nbd.pread(len(data), 32 * BLOCK) == data


def test_disk_that_fails_for_a_while_costs_no_retained_write(rig):
    shims = Shims(rig, "failing_disk")
    export, server, data = crash_with_a_retained_write(rig, shims, "--no-checksums")
    with shims.failing("read", "EIO"), shims.failing("write", "EIO"):
        server.start()
        wait_for(lambda: "cannot send the unflushed" in export.status()["members"][0]["detail"])
    export.nbd.flush()
    assert export.nbd.pread(len(data), 0) == data


def test_dirty_line_over_a_lost_block_does_not_prolong_a_loss(rig):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri, "--state", rig.folder / "state")
    export = rig.export(server, "retain-size=0", "cache-mode=writeback", "cache-size=16K")
    fill(export, 2 * BLOCK)
    server.stop()
    with open(engine.image, "r+b") as image:
        image.seek(BLOCK)
        image.write(b"rot")
    engine.lose_power(server)
    export.nbd.flush()
    export.nbd.zero(MIB, 8 * MIB)
    export.nbd.pwrite(b"x" * 256, BLOCK)
    engine.lose_power(server)
    export.wait_for_log("the next flush will fail")
    assert error_of(export.nbd.flush) == "EIO"
    assert export.nbd.pread(BLOCK, 8 * MIB) == bytes(BLOCK)
    export.nbd.zero(BLOCK, BLOCK)
