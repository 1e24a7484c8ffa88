"""A write-back that fails under several FUA writes fails each of them, and every later flush."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, wait_for
from shims import Shims
from stores import BLOCK
from wire import FLUSH, FUA, JOIN, WRITE, Peer

pytestmark = pytest.mark.concurrent


@contextlib.contextmanager
def lanes_to(server, count):
    with contextlib.ExitStack() as stack:
        holder, *lanes = [stack.enter_context(Peer(server)).negotiate() for _ in range(count + 1)]
        session = holder.claim()
        assert not any(lane.call(JOIN, session).error for lane in lanes)
        yield lanes


def write_together(lanes):
    def write(number):
        return lanes[number].call(WRITE, number * MIB, payload=b"x" * BLOCK, flags=FUA).error

    with ThreadPoolExecutor(len(lanes)) as pool:
        return list(pool.map(write, range(len(lanes))))


@pytest.mark.parametrize("flags", [[], ["--no-checksums"]], ids=["sums", "no sums"])
@pytest.mark.parametrize("count", [1, 8])
def test_no_fua_write_takes_the_error_of_another(rig, count, flags):
    """The write-back fails only if all the writes are in progress at once."""
    shims = Shims(rig, "failed_writeback")
    server = rig.durable_server("16M", *flags, disks=1, env=shims.env)
    with lanes_to(server, count) as lanes:
        with shims.switch("writers", count):
            assert write_together(lanes) == ["EIO"] * count
        assert [lanes[0].call(FLUSH).error for _ in range(2)] == ["EIO"] * 2


def test_a_server_with_many_disks_keeps_no_further_descriptors(rig):
    shims = Shims(rig, "failed_writeback")
    server = rig.durable_server("16M", "--no-checksums", disks=256, env=shims.env)

    def descriptors():
        return len(os.listdir(f"/proc/{server.process.pid}/fd"))

    with lanes_to(server, 8) as lanes:
        before = descriptors()
        with shims.switch("writers", 8):
            assert write_together(lanes) == ["EIO"] * 8
        wait_for(lambda: descriptors() <= before, "the descriptors to close")
