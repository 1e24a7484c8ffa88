"""Shorthand for tests of arrays."""

from harness import MIB, jbodctl


def create(level, servers, *options):
    jbodctl("create", f"--level={level}", *options, *[server.address for server in servers])
    return servers


def durable_mirror(rig, copies=2, size="32M"):
    return create("mirror", [rig.durable_server(size, disks=1) for _ in range(copies)])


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
