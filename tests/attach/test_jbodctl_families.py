"""What jbodctl prints of snapshots, clones and their changes."""

import json
import os
import pty
import subprocess
import time

from arrays import BLOCK, fill
from harness import BUILD, MIB
from pools import addresses, make_pool


def volume(pool, line):
    return pool.ctl("volume", *line.split()).stdout


def make_family(rig):
    pool = make_pool(rig, 1)
    for line in ("create golden --size 1M", "create alone --size 2M", "snapshot golden@v2",
                 "snapshot golden@v10", "clone golden@v2 vm1", "clone golden@v2 vm2",
                 "snapshot vm1@a", "clone vm1@a test"):
        volume(pool, line)
    return pool


def drawing(pool, name=""):
    """The tree without its columns."""
    heading, *lines = volume(pool, f"tree {name}").splitlines()
    return [(line[:heading.index("SIZE")].rstrip() + " " + line.partition("(")[2][:-1]).rstrip()
            for line in lines]


def test_list_shows_parents_and_then_snapshots_oldest_first(rig):
    pool = make_family(rig)
    volumes, snapshots = (table.splitlines() for table in volume(pool, "list").split("\n\n"))
    column = volumes[0].index("PARENT")
    assert {line.split()[0]: line[column:].split()[0] for line in volumes[1:]} == {
        "alone": "-", "golden": "-", "test": "vm1@a", "vm1": "golden@v2", "vm2": "golden@v2"}
    assert [line.split()[0] for line in snapshots] == [
        "SNAPSHOT", "golden@v2", "golden@v10", "vm1@a"]
    created = time.gmtime(pool.volumes()["vm1"]["snapshots"][0]["created"])
    assert snapshots[3][snapshots[0].index("CREATED"):] == time.strftime("%FT%TZ", created)


def test_list_of_plain_volumes_has_the_columns_that_scripts_know(rig):
    pool = make_pool(rig, 1)
    assert volume(pool, "list") == volume(pool, "tree") == ""
    pool.create("db")
    heading, _ = volume(pool, "list").splitlines()
    assert heading.split() == ["NAME", "SIZE", "USED", "COPIES", "STATE", "HOLDER", "MEMBERS"]


def test_tree_draws_clones_rollbacks_and_orphans(rig):
    pool = make_family(rig)
    family = ["golden",
              "|-golden@v2",
              "| |-vm1",
              "| | `-vm1@a",
              "| |   `-test",
              "| `-vm2",
              "`-golden@v10"]
    assert drawing(pool) == ["alone", *family]
    assert drawing(pool, "test") == family
    assert "no volume typo" in pool.refusal("volume", "tree", "typo")
    volume(pool, "rollback golden@v2")
    assert drawing(pool, "golden")[0] == "golden continues from @v2"
    volume(pool, "snapshot golden@v3")
    assert drawing(pool, "golden") == [*family[:-1], "|-golden@v10",
                                       "`-golden@v3 continues from @v2"]
    volume(pool, "delete --snapshots golden")
    assert drawing(pool) == ["alone", "vm1", "`-vm1@a", "  `-test", "vm2"]


def test_changes_as_a_table_and_as_json(rig):
    pool = make_pool(rig, 1)
    export = pool.open_new("db")
    fill(export, MIB)
    volume(pool, "snapshot db@mon")
    export.nbd.pwrite(b"x" * BLOCK, BLOCK)
    export.nbd.zero(2 * BLOCK, 8 * BLOCK)
    volume(pool, "snapshot db@tue"), volume(pool, "snapshot db@wed")
    for older in "mon", "@mon", "db@mon":
        assert json.loads(volume(pool, f"changes db@tue --since {older} --json")) == [
            {"offset": BLOCK, "length": BLOCK, "zero": False},
            {"offset": 8 * BLOCK, "length": 2 * BLOCK, "zero": True}]
    assert volume(pool, "changes db@tue --since mon").split() == [
        "OFFSET", "LENGTH", "CONTENT", "4096", "4096", "data", "32768", "8192", "zero"]
    assert json.loads(volume(pool, "changes db@wed --since tue --json")) == []
    failed = pool.ctl("volume", "changes", "db@wed", "--since", "sun", "--json", check=False)
    assert (failed.returncode, failed.stdout) == (1, "") and "sun" in failed.stderr


def on_a_terminal(pool, *arguments):
    """Gives a command's standard output, and what it drew on its standard error."""
    screen, terminal = pty.openpty()
    with open(screen, "rb", 0) as shown:
        command = subprocess.Popen([BUILD / "jbodctl", *pool.options, "volume", *arguments],
                                   stdout=subprocess.PIPE, stderr=terminal)
        os.close(terminal)
        output = command.communicate(timeout=60)[0]
        drawn = shown.read(65536)
    assert command.returncode == 0, drawn
    return output, drawn


def test_progress_is_drawn_on_a_terminal_and_never_enters_an_image(rig):
    pool, far = make_pool(rig, 1), make_pool(rig, 1)
    data = os.urandom(4 * MIB)
    (image := rig.folder / "image").write_bytes(data)
    assert b"%" in on_a_terminal(pool, "import", image, "db", "--limit", "10M/s")[1]
    volume(pool, "snapshot db@mon")
    for name in "db", "db@mon":
        output, drawn = on_a_terminal(pool, "export", name, "-", "--limit", "10M")
        assert output == data and b"%" in drawn
    assert b"%" in on_a_terminal(pool, "copy", "db@mon", "--to", addresses(far.servers),
                                 "--limit", "10M")[1]
    assert "%" not in pool.ctl("volume", "export", "db", rig.folder / "copy").stderr
