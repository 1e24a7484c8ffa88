"""A server whose description is lost says how to get the data back, and that way works."""

import json
import os
import re

import pytest

from arrays import durable_mirror
from harness import BUILD, KIB, MIB, run
from stores import BLOCK, disk_flags, fill, images, overwrite, refusal, snapshot, unreadable

SIZE = 256 * KIB
MISHAPS = {"empty": lambda path: path.write_text(""),
           "cut": lambda path: os.truncate(path, 70),
           "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
           "no version": lambda path: garble(path, '"version"', '"versiom"'),
           "version 0": lambda path: garble(path, '"version": 2', '"version": 0'),
           "missing": os.unlink}


def garble(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def follow(message, arguments=()):
    """Does what the message says, in its own words."""
    assert "to get the data back" in message
    if command := re.search(r"owner: (jbod_server .*)", message):
        return run("sh", "-c", command[1], env=os.environ | {"PATH": f"{BUILD}:/usr/bin:/bin"})
    return run(BUILD / "jbod_server", *arguments, *re.search(r"and add: (.*)", message)[1].split())


def stopped_with_data(rig, kind, *flags):
    """Returns the server, its export, the data, the description and the second disk."""
    if kind == "dir":
        folder = rig.folder / "it's $HOME"
        server = rig.server("--dir", folder, "--disks=4", "--disk-size=64K", *flags)
        files = folder / "jbod.json", folder / "disk01.raw"
    else:
        disks = images(rig, 64 * KIB, 64 * KIB, 128 * KIB)
        server = rig.server(*disk_flags(*disks), "--state", rig.folder / "state", *flags)
        files = rig.folder / "state.layout", disks[1]
    export = rig.export(server, "cache-size=0")
    data = fill(export, SIZE)
    export.stop(), server.stop()
    return server, export, data, *files


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("kind", ["dir", "disk"])
def test_the_data_comes_back_with_its_checksums(rig, kind, mishap):
    server, export, data, description, disk = stopped_with_data(rig, kind)
    MISHAPS[mishap](description)
    before = snapshot(description.parent)
    message = refusal(*server.arguments)
    assert snapshot(description.parent) == before
    assert "with checksums and without a mirror's label" in follow(message, server.arguments).stderr
    kept = snapshot(description.parent).get(description.name + ".damaged")
    assert kept == before.get(description.name)
    server.start()
    overwrite(disk, 3 * BLOCK)
    assert unreadable(export.start(), data) == [16 + 3]


@pytest.mark.parametrize("old, new", [('"disks": 4', '"disks": 5'), ('"disks": 4', '"disks": 3'),
                                      ("65536", "65537")])
def test_a_wrong_number_is_refused_and_cured_as_the_manual_says(rig, old, new):
    server, export, data, description, _ = stopped_with_data(rig, "dir")
    garble(description, old, new)
    before = snapshot(description.parent)
    refusal("--dir", description.parent)
    assert snapshot(description.parent) == before
    description.rename(rig.folder / "wrong.json")
    follow(refusal(*server.arguments))
    server.start()
    assert unreadable(export.start(), data) == []


def test_a_jbod_without_checksums_gains_none(rig):
    server, export, data, description, _ = stopped_with_data(rig, "dir", "--no-checksums")
    description.write_text("")
    assert "without checksums" in follow(refusal(*server.arguments, "--read-only")).stderr
    assert not (description.parent / "jbod.sums").exists()
    server.start()
    assert unreadable(export.start(), data) == []


def test_the_plugin_says_it_too(rig):
    export = rig.export(f"dir={rig.folder}/disks", "size=256K")
    data = fill(export, SIZE)
    export.stop()
    (rig.folder / "disks/jbod.json").write_text("")
    follow(rig.refusal(*export.parameters))
    assert unreadable(export.start(), data) == []


@pytest.mark.parametrize("kind", ["dir", "disk"])
def test_a_jbod_that_became_a_mirror_keeps_its_label(rig, kind):
    server, export, data, description, _ = stopped_with_data(rig, kind)
    server.start(), export.start()
    second = rig.durable_server("2M", disks=1)
    export.ctl("add", second.address), export.wait_for_state("clean")
    export.stop(), server.stop()
    description.write_text("")
    message = refusal(*server.arguments)
    assert ".header will count as a mirror's label" in message
    follow(message, server.arguments)
    export = rig.export(server.start(), second, "cache-size=0")
    export.wait_for_state("clean")
    second.kill()
    assert unreadable(export, data) == []


def test_the_members_of_a_mirror_find_each_other_again(rig):
    servers = durable_mirror(rig, size="4M")
    export = rig.export(*servers)
    data = fill(export, MIB)
    export.stop()
    for server in servers:
        server.stop()
        (server.dir / "jbod.json").unlink()
        follow(refusal(*server.arguments))
        server.start()
    assert export.start().status()["state"] == "clean" and export.nbd.pread(MIB, 0) == data


def test_disks_in_the_wrong_order_are_refused(rig):
    server, _, _, description, _ = stopped_with_data(rig, "disk")
    description.write_text("")
    before, words = snapshot(rig.folder), server.arguments
    assert "original order" in refusal(*words[2:4], *words[:2], *words[4:], "--redescribe")
    assert snapshot(rig.folder) == before


@pytest.mark.parametrize("name, complaint", [("disk01.raw", "disk01.raw: No such file"),
                                             ("disk03.raw", "all the disks are there")])
def test_a_missing_disk_is_not_passed_over(rig, name, complaint):
    folder = stopped_with_data(rig, "dir")[3].parent
    (folder / "jbod.json").write_text(""), (folder / name).unlink()
    before = snapshot(folder)
    assert complaint in refusal("--dir", folder, "--redescribe")
    assert snapshot(folder) == before


@pytest.mark.parametrize("kind", ["dir", "disk"])
def test_a_sound_description_and_an_unknown_version_are_left_alone(rig, kind):
    server, _, _, description, _ = stopped_with_data(rig, kind)
    text = description.read_text()
    assert "is sound" in run(BUILD / "jbod_server", *server.arguments, "--redescribe").stderr
    assert description.read_text() == text
    description.write_text(json.dumps(json.loads(text) | {"version": 3}))
    before = snapshot(description.parent)
    for flags in [], ["--redescribe"]:
        message = refusal(*server.arguments, *flags)
        assert "version 3 is unknown" in message and "redescribe" not in message
    assert snapshot(description.parent) == before
