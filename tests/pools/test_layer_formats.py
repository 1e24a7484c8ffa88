"""What snapshots store: a sample of the first format, later formats, and damage to small files."""

import ctypes
import shutil
import struct

import pytest

from arrays import BLOCK
from harness import MIB, SOURCE, error_of, run
from pools import Pool
from stores import contents, overwrite, refusal

# The first four blocks of each, with "-" for zeros, and its size.
EXPECTED = {"db@one": ("abc-", MIB), "db@two": ("ad-e", 2 * MIB), "db": ("hbc-", MIB),
            "twin": ("td--", MIB)}


@pytest.fixture
def folder(rig):
    """tests/formats/layers-v1.tar.gz must never be regenerated. "twin" is a clone of a snapshot
    that was later deleted, and "db" was grown and then rolled back to "one"."""
    run("tar", "xf", SOURCE / "tests/formats/layers-v1.tar.gz", "-C", rig.folder)
    return rig.folder / "a"


def serve(rig, folder):
    return Pool(rig, [rig.server("--pool", folder, "--lease", 1)])


def expect_everything(pool):
    for name, (letters, size) in EXPECTED.items():
        blocks = b"".join(letter.replace("-", "\0").encode() * BLOCK for letter in letters)
        export = pool.open(name)
        assert export.nbd.get_size() == size
        assert export.nbd.pread(size, 0) == blocks.ljust(size, b"\0"), name
        export.stop()


def small_files(folder):
    return [*folder.glob("*/*/jbod.layer"), *folder.glob("manifests/*")]


def test_the_first_format_of_layers_still_opens(rig, folder):
    pool = serve(rig, folder)
    assert [each["name"] for each in pool.volumes()["db"]["snapshots"]] == ["one", "two"]
    pool.ctl("pool", "scrub")
    expect_everything(pool)


def as_version_2(original):
    hash64 = ctypes.CDLL("libxxhash.so.0").XXH64
    hash64.restype, hash64.argtypes = ctypes.c_uint64, [ctypes.c_char_p, *[ctypes.c_uint64] * 2]
    half = original[:8] + struct.pack(">I", 2) + original[12:len(original) // 2 - 8]
    return (half + struct.pack(">Q", hash64(half, len(half), 0))) * 2


def test_a_later_version_of_a_layer_or_a_manifest_is_refused_untouched(folder):
    assert len(small_files(folder)) == 7
    for path in small_files(folder):
        original = path.read_bytes()
        path.write_bytes(as_version_2(original))
        before = contents(folder)
        assert f"{path} has format version 2" in refusal("--pool", folder)
        assert contents(folder) == before
        path.write_bytes(original)


def test_damage_to_half_of_each_small_file_loses_nothing(rig, folder):
    for path in small_files(folder):
        overwrite(path, 20)
    expect_everything(serve(rig, folder))


def test_a_lost_layer_gives_errors_and_never_zeros(rig, folder):
    root, = [path for path in folder.glob("layers/*") if not (path / "jbod.map").exists()]
    shutil.rmtree(root)
    export = serve(rig, folder).open("db")
    assert export.nbd.pread(BLOCK, 0) == b"h" * BLOCK
    assert error_of(export.nbd.pread, BLOCK, BLOCK) == "EIO"
