"""volume snapshot: what it fixes, in which states, and its names and limits."""

import calendar
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from arrays import BLOCK
from family import Family, filled_family
from harness import KIB, MIB, TIB
from pools import Pool, make_pool, read, room_taken, write_error

pytestmark = pytest.mark.concurrent
long = pytest.mark.long


def test_a_snapshot_has_the_write_back_data_and_outlives_every_process(rig):
    family = filled_family(rig, 3, "cache-size=16M", "cache-mode=writeback")
    family.write("db", 100, MIB)
    family.take("db@night")
    family.scatter()
    for process in family.exports.pop("db"), *family.pool.servers:
        process.kill()
    for server in family.pool.servers:
        server.start()
    family.attach()
    family.check_every_copy()


@pytest.mark.parametrize("servers, copies, holder", [
    (3, 2, "detached"), (1, 1, "attached"), *(pytest.param(*case, marks=long) for case in [
        (3, 2, "killed"), (3, 3, "attached"), (2, 2, "attached"), (2, 2, "killed"),
        (1, 1, "killed"), (1, 1, "detached")])])
def test_a_snapshot_is_on_every_copy_with_a_holder_or_without(rig, servers, copies, holder):
    family = filled_family(rig, servers, copies=copies)
    if holder == "detached":
        family.detach()
    if holder == "killed":
        family.exports.pop("db").kill()
    family.history("one")
    family.check_every_copy()


@pytest.mark.parametrize("role, attached", [
    ("copy", True), *(pytest.param(*case, marks=long) for case in [
        ("copy", False), ("witness", True), ("witness", False)])])
def test_a_degraded_volume_takes_snapshots(rig, role, attached):
    family = filled_family(rig)
    if not attached:
        family.detach()
    away = family.pool.members("db", role)[0]
    away.kill()
    family.history("one")
    family.check()
    away.start()
    family.pool.ctl("pool", "repair")
    family.check_every_copy()


def test_without_a_majority_no_snapshot_is_taken(rig):
    family = filled_family(rig)
    family.detach()
    with family.with_only(family.copies()[0]):
        assert "majority" in family.pool.refusal("volume", "snapshot", "db@one")
    family.check()


def test_a_host_that_knows_only_the_witness_can_take_one(rig):
    family = filled_family(rig)
    Pool(rig, family.pool.members("db", "witness")).ctl("volume", "snapshot", "db@one")
    family.note("snapshot", "db@one")
    family.scatter()
    family.check()


def numbered_block(number):
    return number.to_bytes(8, "big") * (BLOCK // 8)


@pytest.mark.parametrize("mode", ["writethrough", pytest.param("writeback", marks=long)])
def test_a_snapshot_under_load_is_one_moment_and_the_same_on_each_copy(rig, mode):
    """One writer numbers its writes, so a moment has all writes up to some number, and no more."""
    family, blocks = Family(make_pool(rig), f"cache-mode={mode}"), 61
    family.create(size=blocks * BLOCK)
    handle, done, bounds = family.attach().connect(), [0], {}

    def write():
        while "end" not in bounds:
            number = done[0] + 1
            handle.pwrite(numbered_block(number), number * 7 % blocks * BLOCK)
            done[0] = number

    def moment(last):
        numbers = {number * 7 % blocks: number for number in range(max(last - blocks, 0), last + 1)}
        return b"".join(numbered_block(numbers.get(block, 0)) for block in range(blocks))

    with ThreadPoolExecutor(1) as threads:
        writer = threads.submit(write)
        try:
            for name in "db@a", "db@b", "db@c":
                before = done[0]
                family.take(name)
                bounds[name] = before, done[0] + 1
        finally:
            bounds["end"] = None
        writer.result()
    family.layers["db"].content = moment(done[0])
    for name in family.snapshots():
        reader = family.pool.open(name)
        data = read(reader, blocks * BLOCK)
        reader.stop()
        last = max(int.from_bytes(data[at:at + 8], "big") for at in range(0, len(data), BLOCK))
        assert bounds[name][0] <= last <= bounds[name][1]
        family.layers[name].content = moment(last)
    family.check_every_copy()


def test_a_small_change_takes_little_room(rig):
    family = filled_family(rig, 1, size=32 * MIB)
    server, = family.pool.servers
    before = room_taken(server)
    family.take("db@night")
    assert room_taken(server) - before < 128 * KIB
    family.scatter(count=256)
    assert room_taken(server) - before <= 1.5 * MIB


def test_parts_of_blocks_and_trims_lie_over_the_parent(rig):
    family = filled_family(rig, 1, "cache-size=0")
    family.take("db@one")
    family.write("db", 5, 1), family.write("db", 3 * BLOCK - 1, BLOCK + 2)
    family.trim("db", 8 * BLOCK, 4 * BLOCK), family.trim("db", 20 * BLOCK + 9, 9000, "zero")
    family.write("db", 9 * BLOCK + 512, 512)
    family.take("db@two")
    family.trim("db", MIB, MIB)
    family.check_every_copy()


@long
def test_a_snapshot_keeps_its_size_when_the_volume_grows(rig):
    family = filled_family(rig, size=MIB + BLOCK)
    family.take("db@small")
    family.grow("db", 3 * MIB)
    family.fill("db", 2 * MIB)
    family.history("large")
    family.check_every_copy()


def test_a_vast_volume_has_snapshots_to_its_last_block(rig):
    pool, size = make_pool(rig, 1), 40 * TIB
    export, offsets = pool.open_new("db", size=size), (0, 16 * TIB - BLOCK, 17 * TIB, size - BLOCK)
    for letter in "ab":
        assert not any(write_error(export, at, letter.encode() * BLOCK) for at in offsets)
        pool.ctl("volume", "snapshot", f"db@{letter}")
    for letter in "ab":
        reader = pool.open(f"db@{letter}")
        assert all(reader.nbd.pread(BLOCK, at) == letter.encode() * BLOCK for at in offsets)
    assert room_taken(pool.servers[0]) < 2 * MIB


@long
def test_snapshots_follow_a_rename_and_not_the_old_name(rig):
    family = filled_family(rig, 1)
    family.history("one"), family.detach()
    family.pool.ctl("volume", "rename", "db", "old")
    family.layers = {name.replace("db", "old"): layer for name, layer in family.layers.items()}
    family.create("db")
    family.take("db@one")
    family.check()


def test_of_racing_commands_each_name_is_taken_once(rig):
    family = filled_family(rig)
    commands = [family.pool.begin("volume", "snapshot", f"db@{name}") for name in "aabc"]
    statuses = [command.process.wait(60) for command in commands]
    assert sorted(statuses[:2]) + statuses[2:] == [0, 1, 0, 0]
    assert sorted(family.pool.snapshots("db")) == ["a", "b", "c"]


def test_racing_commands_leave_an_unattached_volume_clean(rig):
    pool = make_pool(rig)
    pool.create("db")
    for _ in range(3):
        commands = [pool.begin("volume", "snapshot", "db", "--auto=h") for _ in range(3)]
        assert [command.process.wait(60) for command in commands] == [0, 0, 0]
        assert pool.volumes()["db"]["state"] == "clean"
    assert len(pool.snapshots("db")) == 9


def test_bad_names_are_refused_and_change_nothing(rig):
    family = filled_family(rig, 1)
    family.history("one")

    def refusal(*words):
        result = family.pool.ctl("volume", *words, check=False)
        assert result.returncode in (1, 2), words
        return result.stderr

    for name in "", "a/b", "../x", "a b", "a@b", "é", "a\nb", "x" * 65, '"', "%s%n":
        assert "name" in refusal("snapshot", f"db@{name}"), name
    for words in ["snapshot", "db"], ["rollback", "db"], ["clone", "db", "new"]:
        assert "@" in refusal(*words)
    assert "name" in refusal("snapshot", "@one")
    assert "name" in refusal("delete", "db@")
    assert "name" in refusal("clone", "db@one", "new@one")
    assert "name" in refusal("create", "db@two", "--size=1M")
    assert "already" in refusal("snapshot", "db@one")
    assert "already" in refusal("clone", "db@one", "db")
    assert "no volume" in refusal("snapshot", "other@one")
    for words in ["delete", "db@two"], ["rollback", "db@two"], ["clone", "db@two", "new"]:
        assert re.search("no snapshot.*two", refusal(*words))
    assert re.search("no snapshot.*two", family.pool.refusal_to_open("db@two"))
    for words in ["grow", "db@one", "--size=1G"], ["rename", "db@one", "new"]:
        refusal(*words)
    family.history("x" * 64, "One", "1.2_3-4")
    family.check()


def test_auto_names_by_utc_time_and_keeps_the_newest_of_its_prefix(rig, monkeypatch):
    monkeypatch.setenv("TZ", "FAR-11")
    pool = filled_family(rig, 1).pool
    others = ["daily", "daily-by-hand"]
    for name in others:
        pool.ctl("volume", "snapshot", f"db@{name}")
    for prefix in "daily-x", "dai":
        pool.ctl("volume", "snapshot", "db", "--auto", prefix, "--keep", 1)
    others, made, began = list(pool.snapshots("db")), [], int(time.time())
    assert len(others) == 4
    for _ in range(5):
        pool.ctl("volume", "snapshot", "db", "--auto", "daily", "--keep", 2)
        names = list(pool.snapshots("db"))
        assert names[-1] not in made[-2:]
        made.append(names[-1])
        assert names == others + made[-2:]
    stamp = re.fullmatch(r"daily-(\d{8}T\d{6})Z(\.\d+)?", made[-1])[1]
    assert began <= calendar.timegm(time.strptime(stamp, "%Y%m%dT%H%M%S")) <= time.time()


def test_auto_takes_its_snapshot_even_if_an_old_one_is_being_read(rig):
    pool = filled_family(rig, 1).pool
    words = "volume", "snapshot", "db", "--auto", "daily", "--keep", 1
    pool.ctl(*words)
    old, = pool.snapshots("db")
    reader = pool.open(f"db@{old}")
    assert f"pid {reader.process.pid}" in pool.ctl(*words, check=False).stderr
    assert len(pool.snapshots("db")) == 2 and old in pool.snapshots("db")
    reader.stop()
    pool.ctl(*words)
    assert len(pool.snapshots("db")) == 1


def test_bad_options_of_auto_delete_nothing(rig):
    pool = filled_family(rig, 1).pool
    pool.ctl("volume", "snapshot", "db", "--auto", "daily", "--keep", 1)
    before = list(pool.snapshots("db"))
    for words in (["db", "--auto", "daily", "--keep", 0], ["db", "--auto", "daily", "--keep", -1],
                  ["db", "--auto", "", "--keep", 1], ["db", "--auto", "a/b", "--keep", 1],
                  ["db", "--auto", "x" * 60, "--keep", 1], ["db@one", "--keep", 1],
                  ["db@one", "--auto", "daily", "--keep", 1]):
        assert pool.ctl("volume", "snapshot", *words, check=False).returncode in (1, 2), words
    assert list(pool.snapshots("db")) == before


@long
def test_a_volume_has_256_snapshots_and_one_more_is_refused(rig):
    family = filled_family(rig, size=256 * KIB)
    family.history(*range(256), count=2)
    assert "256" in family.pool.refusal("volume", "snapshot", "db@more")
    assert "256" in family.pool.refusal("volume", "snapshot", "db", "--auto", "a", "--keep", 1)
    family.pool.ctl("volume", "export", "db", rig.folder / "image")
    assert (rig.folder / "image").read_bytes() == family["db"]
    family.clone("db@255", "clone")
    family.history("one", volume="clone")
    family.delete("db@100")
    family.history("more")
    family.check_every_copy()
    family.empty()


@long
def test_auto_goes_on_at_the_limit_if_it_has_one_to_delete(rig):
    pool = filled_family(rig, 1).pool
    for _ in range(258):
        pool.ctl("volume", "snapshot", "db", "--auto", "often", "--keep", 256)
    assert len(pool.snapshots("db")) == 256
