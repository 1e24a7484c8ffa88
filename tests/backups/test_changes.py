"""`volume changes` lists what differs between snapshots."""

import pytest

from arrays import BLOCK
from backups import block_at, changes, metered, rot, two_nights
from family import Family
from harness import KIB, MIB, TIB
from pools import make_pool


@pytest.fixture
def family(rig):
    return two_nights(rig)


def differences(old, new):
    """The list that exact changes give, if no block has got its old bytes back."""
    old, found = old.ljust(len(new), b"\0"), []
    for at in range(0, len(new), BLOCK):
        if (block := new[at:at + BLOCK]) == old[at:at + BLOCK]:
            continue
        last, is_zero = found[-1] if found else None, block == bytes(BLOCK)
        if last and (last["offset"] + last["length"], last["zero"]) == (at, is_zero):
            last["length"] += BLOCK
        else:
            found.append({"offset": at, "length": BLOCK, "zero": is_zero})
    return found


def expect_exact(family, new, old):
    assert changes(family.pool, f"db@{new}", "--since", old) == differences(family[f"db@{old}"],
                                                                            family[f"db@{new}"])


def test_changes_are_exact_in_both_directions(family):
    expect_exact(family, "tue", "mon")
    expect_exact(family, "mon", "tue")
    assert changes(family.pool, "db@tue", "--since", "tue") == []


def test_without_since_the_data_is_listed(family):
    assert changes(family.pool, "db@mon") == [{"offset": 0, "length": 8 * MIB, "zero": False}]
    assert changes(family.pool, "db@tue") == differences(b"", family["db@tue"])


def test_the_table_has_the_same_ranges(family):
    rows = family.pool.ctl("volume", "changes", "db@tue", "--since", "mon").stdout.splitlines()[1:]
    assert [row.split() for row in rows] == [
        [str(change["offset"]), str(change["length"]), "zero" if change["zero"] else "data"]
        for change in differences(family["db@mon"], family["db@tue"])]


def test_changes_reach_across_deleted_snapshots_growth_and_rollbacks(family):
    family.write("db", 5 * MIB + 100, 10)
    family.grow("db", 12 * MIB)
    family.fill("db", 11 * MIB, 5 * BLOCK)
    family.trim("db", 9 * MIB, MIB)
    family.take("db@wed")
    family.delete("db@tue")
    expect_exact(family, "wed", "mon")
    family.rollback("db@mon")
    family.scatter()
    family.take("db@thu")
    expect_exact(family, "thu", "wed")
    expect_exact(family, "wed", "thu")


def test_no_data_is_read(family):
    (server,) = family.pool.servers
    family.detach()
    with metered(family.pool) as view:
        expected = changes(view, "db@tue", "--since", "mon")
        assert view.meter.total < 32 * KIB
    first = next(change["offset"] for change in expected if not change["zero"])
    rot(server, block_at(family["db@tue"], first))
    assert changes(family.pool, "db@tue", "--since", "mon") == expected


@pytest.mark.long
def test_more_changes_than_one_reply_holds_in_a_huge_volume(rig):
    family = Family(make_pool(rig, 1))
    family.pool.create("db", 16 * TIB)
    disk, offsets = family.attach().nbd, [*range(0, 18000 * BLOCK, 2 * BLOCK), 16 * TIB - BLOCK]
    family.pool.ctl("volume", "snapshot", "db@mon")
    for offset in offsets:
        disk.pwrite(b"x" * BLOCK, offset)
    family.pool.ctl("volume", "snapshot", "db@tue")
    assert changes(family.pool, "db@tue", "--since", "mon") == [
        {"offset": offset, "length": BLOCK, "zero": False} for offset in offsets]


def test_an_unknown_snapshot_is_named_and_nothing_is_printed(family):
    for name, since in ("db@never", "mon"), ("db@tue", "never"):
        result = family.pool.ctl("volume", "changes", name, "--since", since, "--json", check=False)
        assert (result.returncode, result.stdout) == (1, "") and "never" in result.stderr
