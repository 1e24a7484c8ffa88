"""What volume list and volume tree say of snapshots and clones."""

import re
import time

import pytest

from family import LAYER_ROOM, filled_family
from harness import MIB, wait_for
from pools import room_taken

pytestmark = pytest.mark.concurrent


def expect_used(family, **mebibytes):
    def is_right():
        used = {name: each["used"] for name, each in family.pool.snapshots("db").items()}
        print(used)
        return used.keys() == mebibytes.keys() and all(
            abs(used[name] - size * MIB) <= LAYER_ROOM for name, size in mebibytes.items())

    wait_for(is_right, f"the snapshots to use {mebibytes} MiB", 10)


def test_snapshots_are_listed_oldest_first_with_their_times(rig):
    family, began = filled_family(rig), int(time.time())
    assert (family.pool.volumes()["db"]["parent"], family.pool.snapshots("db")) == (None, {})
    family.history("zulu", "alpha", "mike")
    snapshots = family.pool.snapshots("db")
    times = [each["created"] for each in snapshots.values()]
    assert list(snapshots) == ["zulu", "alpha", "mike"]
    assert began <= times[0] <= times[1] <= times[2] <= time.time()
    assert len({each["id"] for each in snapshots.values()}) == 3
    family.clone("db@alpha", "clone")
    table = family.pool.ctl("volume", "list").stdout
    assert table.index("zulu") < table.rindex("mike") and "db@alpha" in table
    family.detach()
    with family.with_only(family.copies()[0]):
        assert [each["created"] for each in family.pool.snapshots("db").values()] == times


def test_used_is_the_room_that_deleting_would_free(rig):
    family = filled_family(rig, 1, size=4 * MIB)
    server, = family.pool.servers
    family.take("db@a")
    expect_used(family, a=0)
    family.fill("db", 0, MIB), family.take("db@b")
    family.fill("db", 0, 2 * MIB), family.trim("db", 3 * MIB, MIB), family.attach().nbd.flush()
    expect_used(family, a=1, b=1)
    goal = room_taken(server)  # Not between the deletions, when a merge may be taking room.
    for name, left in ("a", {"b": 3}), ("b", {}):
        goal -= family.pool.snapshots("db")[name]["used"]
        family.delete(f"db@{name}")
        family.await_room()
        wait_for(lambda: abs(room_taken(server) - goal) <= LAYER_ROOM, "that much to be freed")
        expect_used(family, **left)


def test_used_counts_all_of_a_dead_end_and_nothing_that_a_clone_needs(rig):
    family = filled_family(rig, 1, size=4 * MIB)
    family.take("db@a"), family.fill("db", 0, 2 * MIB), family.take("db@b")
    family.clone("db@b", "clone")
    family.rollback("db@a")
    expect_used(family, a=0, b=0)
    family.delete("clone")
    expect_used(family, a=0, b=2)


def test_the_tree_draws_each_clone_under_its_snapshot(rig):
    family = filled_family(rig, 1)
    family.history("v1", "v2")
    family.clone("db@v1", "child"), family.take("child@v3"), family.clone("child@v3", "heir")
    family.create("loner")

    def places():
        lines = family.pool.ctl("volume", "tree").stdout.splitlines()
        print(*lines, sep="\n")
        found = [re.search(r"[\w@]+", line) for line in lines if line.strip()]
        return {match[0].split("@")[-1]: (row, match.start()) for row, match in enumerate(found)}

    tree = places()
    for above, below in ("db", "v1"), ("v1", "child"), ("child", "v3"), ("v3", "heir"):
        assert tree[above][0] < tree[below][0] and tree[above][1] < tree[below][1]
    assert tree["db"][1] == tree["loner"][1] and tree["v2"][0] > tree["v1"][0]
    family.delete("db")
    tree = places()
    assert tree["child"][1] == tree["loner"][1] and "v1" not in tree
