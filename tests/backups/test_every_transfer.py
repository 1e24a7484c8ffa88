"""What import, export and copy have in common: progress, the limit, checksums and other copies."""

import contextlib
import os
import pty
import time

import pytest

from arrays import BLOCK
from backups import (Garbler, begin_piped, block_at, command_line, content, halfway, metered, noise,
                     piped, rot, sparse_file, status_of, through, two_nights)
from family import Family, file_with
from harness import MIB, run
from pools import addresses, make_pool

READERS = ["export", pytest.param("update", marks=pytest.mark.long), "copy"]


class Transfer:
    """One way to take db@wed, all of which has changed since db@tue, out of a pool."""

    def __init__(self, rig, kind, servers=1, size=4 * MIB, **shape):
        self.family = family = two_nights(rig, servers, size, **shape)
        self.pool, self.image = family.pool, rig.folder / "image"
        self.site = make_pool(rig, 1) if kind == "copy" else None
        family.fill()
        family.take("db@wed")
        self.data = family["db@wed"]
        if kind == "update":
            self.image.write_bytes(family["db@tue"])
        to = self.site and addresses(self.site.servers)
        self.words = {"export": ["export", "db@wed", self.image],
                      "present": ["export", "db", self.image],
                      "update": ["export", "db@wed", self.image, "--since", "tue"],
                      "copy": ["copy", "db@wed", "--to", to],
                      "import": ["import", self.image, "new"]}[kind]
        if kind == "import":
            self.image.write_bytes(self.data)

    def result(self):
        if self.site:
            return content(self.site, "db@wed") if self.site.volumes() else None
        if self.words[0] == "import":
            return content(self.pool, "new")
        return self.image.read_bytes() if self.image.exists() else None


@pytest.mark.parametrize("kind", ["import", *READERS])
def test_the_limit_holds_and_a_terminal_sees_progress(rig, kind):
    transfer, (ours, theirs), shown = Transfer(rig, kind), pty.openpty(), b""
    began = time.monotonic()
    command = begin_piped(transfer.pool, *transfer.words, "--limit", "4M", stderr=theirs)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
        while more := terminal.read(BLOCK):
            shown += more
    assert status_of(command) == 0, shown
    assert time.monotonic() - began > 0.7
    assert b"%" in shown and b"left" in shown, shown
    assert transfer.result() == transfer.data


def test_the_limit_holds_for_pipes_which_see_no_progress(rig):
    pool, data = make_pool(rig, 1), noise(2 * MIB)
    for words, streams in (["import", "-", "db"], {"input": data}), (["export", "db", "-"], {}):
        began = time.monotonic()
        result = piped(pool, *words, "--limit", "4M", **streams)
        assert time.monotonic() - began > 0.4 and "\r" not in result.stderr
    assert result.stdout == data


@pytest.mark.parametrize("kind", [*READERS, pytest.param("present", marks=pytest.mark.long)])
def test_it_goes_on_from_another_copy_when_servers_die(rig, kind):
    transfer = Transfer(rig, kind, 3, 12 * MIB, copies=3)
    transfer.family.detach()
    with metered(transfer.pool) as view:
        with halfway(view, 3 * MIB, lambda: view.begin("volume", *transfer.words)) as command:
            for server in transfer.pool.servers[:2]:
                server.kill()
        assert status_of(command) == 0, command.log
    assert transfer.result() == transfer.data


@pytest.mark.parametrize("kind", READERS)
def test_rot_is_passed_over_until_every_copy_has_it(rig, kind):
    transfer = Transfer(rig, kind, 2)
    transfer.family.detach()
    lost = 700 * BLOCK
    for server, own in zip(transfer.pool.servers, (lost - BLOCK, lost + BLOCK)):
        rot(server, block_at(transfer.data, own))
        rot(server, block_at(transfer.data, lost))
    refusal = transfer.pool.refusal("volume", *transfer.words)
    assert str(lost) in refusal, refusal
    assert kind == "update" or transfer.result() is None

    block = block_at(transfer.data, lost)
    rot(transfer.pool.servers[1], block[:100] + bytes([block[100] ^ 4]) + block[101:])
    transfer.pool.ctl("volume", *transfer.words)
    assert transfer.result() == transfer.data


@pytest.mark.parametrize("kind", READERS)
def test_a_block_that_has_become_a_hole_is_not_taken_for_zeros(rig, kind):
    transfer, lost = Transfer(rig, kind), 700 * BLOCK
    transfer.family.detach()
    path, offset = file_with(transfer.pool.servers[0], block_at(transfer.data, lost))
    run("fallocate", "--punch-hole", "-o", offset, "-l", BLOCK, path)
    assert str(lost) in transfer.pool.refusal("volume", *transfer.words)


@pytest.mark.parametrize("kind", READERS)
def test_damage_on_the_way_from_a_server_is_read_again(rig, kind):
    transfer = Transfer(rig, kind, 2)
    garbler = Garbler(block_at(transfer.data, 3 * MIB))
    with through(transfer.pool, garbler) as view:
        view.ctl("volume", *transfer.words)
    assert garbler.struck and transfer.result() == transfer.data


def test_damage_on_the_way_to_the_second_site_is_not_stored(rig):
    transfer = Transfer(rig, "copy")
    with through(transfer.site, Garbler(block_at(transfer.data, 3 * MIB), times=100)) as view:
        transfer.pool.refusal("volume", "copy", "db@wed", "--to", addresses(view.servers))
    assert transfer.result() is None
    transfer.pool.ctl("volume", *transfer.words)
    assert transfer.result() == transfer.data


@pytest.mark.parametrize("kind", READERS)
def test_nothing_passes_through_the_volumes_nbdkit(rig, kind):
    transfer = Transfer(rig, kind)
    export = transfer.family.attach()
    export.hang()
    transfer.pool.ctl("volume", *transfer.words)
    export.resume()
    assert transfer.result() == transfer.data
    transfer.family.scatter()
    transfer.family.expect("db")


@pytest.mark.plain
def test_memory_stays_under_64_mib(rig):
    family, site, data = Family(make_pool(rig, 2)), make_pool(rig, 2), noise(MIB) * 72
    image = sparse_file(rig.folder / "image", 0, {0: data})

    def peak(*words, prefix=""):
        script = ("import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:], stdout=2);"
                  "_, status, usage = os.wait4(child.pid, 0); print(usage.ru_maxrss); exit(status)")
        return 1024 * int(run("sh", "-c", f'{prefix} "$@"', image, "/usr/bin/python3", "-c", script,
                              *command_line(family.pool, *words)).stdout)

    assert peak("import", image, "db") < 64 * MIB
    assert peak("import", "-", "piped", prefix='cat "$0" |') < 64 * MIB
    family.pool.ctl("volume", "snapshot", "db@mon")
    assert peak("export", "db@mon", image, "--force", "--verify") < 64 * MIB
    assert peak("copy", "db@mon", "--to", addresses(site.servers)) < 64 * MIB
    assert image.read_bytes() == data


@pytest.mark.plain
def test_an_export_does_not_stay_in_the_page_cache(rig):
    if run("stat", "-fc", "%T", rig.folder).stdout.strip() == "tmpfs":
        pytest.skip("a tmpfs is its page cache")
    transfer = Transfer(rig, "export")
    transfer.pool.ctl("volume", *transfer.words, "--verify")
    assert int(run("fincore", "-nbo", "RES", transfer.image).stdout) < MIB
    assert transfer.result() == transfer.data
