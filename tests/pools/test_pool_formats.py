"""What a pool stores: a sample of the first format, later formats, damage and crashes."""

import ctypes
import json
import struct

import pytest

import wire
from arrays import BLOCK, fill
from harness import MIB, SOURCE, run
from pool_wire import PoolPeer
from pools import Pool, make_pool, pool_server
from shims import Shims
from stores import contents, overwrite, refusal

long = pytest.mark.long
LABEL_SLOTS, LABEL_SIZE = (4096, 8192), 2048


def test_the_first_format_still_opens(rig):
    """tests/formats/pool-v1.tar.gz must never be regenerated. Server a was down while "db" got its
    second block, "old" was renamed to "web", and "gone" was deleted."""
    run("tar", "xf", SOURCE / "tests/formats/pool-v1.tar.gz", "-C", rig.folder)
    pool = Pool(rig, [rig.server("--pool", rig.folder / name, "--lease", 1) for name in "abc"])
    for name, server in zip("abc", pool.servers):
        server.dir = rig.folder / name
    assert {name: (volume["size"], volume["state"]) for name, volume in pool.volumes().items()} == {
        "db": (MIB, "degraded"), "web": (2 * MIB, "clean")}
    pool.ctl("pool", "repair"), pool.ctl("pool", "scrub")
    pool.expect_whole("db", b"1" * BLOCK + b"2" * BLOCK, copies=2, witnesses=1)
    pool.expect_whole("web", b"w" * BLOCK, copies=1, witnesses=0)
    pool.expect("db", b"1" * BLOCK + b"2" * BLOCK + bytes(BLOCK))


def stopped_pool(rig, servers=1):
    pool = make_pool(rig, servers)
    export = pool.open_new("db", size="1M")
    data = fill(export, MIB)
    export.stop()
    return pool, data


def test_a_later_version_of_a_pools_files_is_refused_untouched(rig):
    pool, data = stopped_pool(rig)
    server, = pool.servers
    server.stop()
    for path in server.dir / "pool.json", *(server.dir / "catalog").iterdir():
        original = path.read_text()
        path.write_text(json.dumps(json.loads(original) | {"version": 2}))
        before = contents(server.dir)
        assert f"{path}: format version 2 is unknown" in refusal("--pool", server.dir)
        assert contents(server.dir) == before
        path.write_text(original)
    server.start(), pool.expect("db", data)


def label_with_feature(disk):
    """Gives the offset of the newest label, and that label as a later release might write it."""
    hash64 = ctypes.CDLL("libxxhash.so.0").XXH64
    hash64.restype, hash64.argtypes = ctypes.c_uint64, [ctypes.c_char_p, *[ctypes.c_uint64] * 2]
    header = disk.read_bytes()
    at = LABEL_SIZE + max(LABEL_SLOTS, key=lambda slot: header[slot + LABEL_SIZE + 8:][:8])
    half = header[at:at + 16] + struct.pack(">I", 1) + header[at + 20:at + LABEL_SIZE - 8]
    return at - LABEL_SIZE, header[at - LABEL_SIZE:at] + half + struct.pack(
        ">Q", hash64(half, len(half), 0))


@pytest.mark.parametrize("servers", [pytest.param(1, marks=long), 3])
def test_a_label_with_an_unknown_feature_is_refused_untouched(rig, servers):
    """With three, the other two are a majority, and must not erase what they cannot read."""
    pool, data = stopped_pool(rig, servers)
    server = pool.members("db", "copy")[0]
    disk = pool.member_dir("db", server) / "disk00.raw"
    offset, page = label_with_feature(disk)
    with PoolPeer(server) as peer:
        peer.open_volume(disk.parent.name), peer.claim()
        assert not peer.call(wire.WRITE, offset, payload=page, flags=wire.FUA).error
    before = disk.read_bytes()
    if servers == 1:
        assert "unknown to this release" in pool.refusal_to_open("db")
    else:
        pool.expect("db", data)
    assert "unknown to this release" in pool.refusal("pool", "repair")
    assert disk.read_bytes() == before


@pytest.mark.parametrize("servers", [1, pytest.param(3, marks=long)])
def test_a_damaged_record_costs_at_most_the_name(rig, servers):
    pool, data = stopped_pool(rig, servers)
    server, volume_id = pool.servers[0], pool.volumes()["db"]["id"]
    server.stop()
    overwrite(server.dir / "catalog" / volume_id, 0)
    assert "the record is ignored" in server.start().log
    if servers == 1:
        pool.ctl("volume", "rename", volume_id, "db")
    pool.ctl("pool", "repair"), pool.expect("db", data)
    assert json.loads((server.dir / "catalog" / volume_id).read_text())["name"] == "db"


@long
def test_a_server_whose_id_is_damaged_keeps_its_volumes(rig):
    pool, data = stopped_pool(rig, 3)
    server = pool.members("db", "copy")[0]
    server.stop()
    overwrite(server.dir / "pool.json", 0)
    assert "remove it" in refusal("--pool", server.dir)
    (server.dir / "pool.json").unlink()
    server.start(), pool.expect("db", data)
    pool.ctl("pool", "repair")
    pool.expect_whole("db", data, copies=2, witnesses=1)


@long
@pytest.mark.parametrize("words", [["create", "new", "--size=1M"], ["rename", "db", "new"],
                                   ["delete", "db"], ["grow", "db", "--size=2M"],
                                   ["set", "db", "--copies=3"]], ids=lambda words: words[0])
def test_a_server_that_dies_at_any_step_of_a_command_loses_nothing(rig, words):
    shims = Shims(rig, "sudden_death")
    frail = pool_server(rig, env=shims.env)
    pool = Pool(rig, [frail, *make_pool(rig, 2).servers])
    for step in range(1, 200):
        export = pool.open_new("db", size="1M", on=[frail], copies=2)
        data = fill(export, MIB, step)
        export.stop(), frail.stop(), frail.start()
        with shims.switch("steps", step):
            result = pool.ctl("volume", *words, "--timeout=1", check=False)
        has_died = not frail.running
        frail.kill(), frail.start()
        pool.ctl("pool", "repair")
        volumes = pool.volumes()
        names = {"create": ["db", "new"], "rename": ["new"], "delete": []}.get(words[0], ["db"])
        assert list(volumes) in ([names, ["db"]] if result.returncode else [names])
        for name, volume in volumes.items():
            expected = bytes(MIB) if (words[0], name) == ("create", "new") else data
            pool.expect_whole(name, expected, volume["copies"], 3 - volume["copies"])
            pool.ctl("volume", "delete", name)
        assert not any(list((server.dir / "members").iterdir()) for server in pool.servers)
        if not has_died:
            break
    assert 1 < step < 199
