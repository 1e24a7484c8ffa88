"""Shorthand for tests of arrays."""

import random
import shutil
import tempfile

import nbd

from harness import MIB, jbodctl, run
from shims import Shims

BLOCK = 4096


def create(level, servers, *options):
    jbodctl("create", f"--level={level}", *options, *[server.address for server in servers])
    return servers


def durable_mirror(rig, copies=2, size="32M", flags=()):
    return create("mirror", [rig.durable_server(size, *flags, disks=1) for _ in range(copies)])


def sick_server(rig, *flags):
    """Its `shims` can spoil or slow its disk."""
    shims = Shims(rig, "sick_disk")
    server = rig.durable_server("32M", *flags, disks=1, env=shims.env)
    server.shims = shims
    return server


def sick_mirror(rig, *flags):
    return create("mirror", [sick_server(rig, *flags) for _ in "ab"])


def stored(server, length, offset=0):
    """What a member of durable_mirror holds at an offset of the array."""
    with open(server.dir / "disk00.raw", "rb") as disk:
        disk.seek(MIB + offset)
        return disk.read(length)


def damage(server, data, offset=0):
    with open(server.dir / "disk00.raw", "r+b") as disk:
        disk.seek(MIB + offset)
        disk.write(data)


def member_states(export):
    return {member["address"]: member["state"] for member in export.status()["members"]}


def fill(export, size, seed=0):
    """Writes and flushes seeded data from offset 0, and returns it."""
    data = random.Random(seed).randbytes(size)
    for at in range(0, size, MIB):
        export.nbd.pwrite(data[at:at + MIB], at)
    export.nbd.flush()
    return data


def unreadable_blocks(handle, data):
    """Numbers the blocks that fail, and asserts that every other one matches `data`."""
    failed = []
    for at in range(0, len(data), BLOCK):
        try:
            assert handle.pread(BLOCK, at) == data[at:at + BLOCK], f"wrong data at {at}"
        except nbd.Error as error:
            assert error.errno == "EIO"
            failed.append(at // BLOCK)
    return failed


def take_snapshot(rig, server):
    """Copies a running server's directory. Returns the function that puts the copy back."""
    copy = tempfile.mkdtemp(dir=rig.folder)
    run("cp", "-aT", server.dir, copy)

    def restore():
        server.kill()
        shutil.rmtree(server.dir)
        shutil.move(copy, server.dir)
        server.start()
    return restore
