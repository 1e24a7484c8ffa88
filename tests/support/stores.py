"""Shorthand for tests of the server's disks."""

import random

from harness import BUILD, error_of, run

BLOCK = 4096


def refusal(*arguments, env=None):
    result = run(BUILD / "jbod_server", "--port", 0, *arguments, check=False, timeout=20, env=env)
    assert result.returncode in (1, 2)
    return result.stderr


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def fill(export, size, seed=1):
    data = random.Random(seed).randbytes(size)
    export.nbd.pwrite(data, 0)
    export.nbd.flush()
    return data


def overwrite(path, offset, data=b"rot"):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def unreadable(export, data):
    """Lists the blocks that fail, and checks that all the others are right."""
    failed = []
    for at in range(0, len(data), BLOCK):
        expected = data[at:at + BLOCK]
        if error_of(export.nbd.pread, len(expected), at):
            failed.append(at // BLOCK)
        else:
            assert export.nbd.pread(len(expected), at) == expected, at
    return failed


def is_settled(sums):
    """Whether both summaries have nothing marked or suspect."""
    slots = sums.read_bytes()
    return not any(slots[56:2104] + slots[8192 + 56:8192 + 2104])


def restart(server, *arguments):
    server.stop()
    server.arguments = list(arguments)
    return server.start()


def disk_flags(*paths):
    return [word for path in paths for word in ("--disk", path)]


def images(rig, *sizes):
    paths = [rig.folder / f"image{number}" for number in range(len(sizes))]
    for path, size in zip(paths, sizes):
        with open(path, "wb") as image:
            image.truncate(size)
    return paths


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
