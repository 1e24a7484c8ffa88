"""Exports that grow, and a JBOD that becomes a mirror, in service."""

import contextlib
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from arrays import create, durable_mirror, fill, member_states
from harness import KIB, MIB, jbodctl, wait_for
from model import check_model, read_all
from shims import Shims

pytestmark = pytest.mark.concurrent


def enlarge(export, server, disks):
    server.stop()
    server.arguments = ["--dir", server.dir, "--disks", disks, "--grow"]
    server.start()
    export.nbd.flush()
    export.wait_for_state("clean")


def refusal(export, *arguments):
    result = export.ctl(*arguments, check=False)
    assert result.returncode == 1
    return result.stderr


def check_growth(export, data):
    """Returns the new contents, with the new space filled."""
    handle = export.connect()
    size = handle.get_size()
    assert size > len(data) == export.nbd.get_size()
    assert read_all(handle, size) == data + bytes(size - len(data))
    more = bytes(range(256)) * ((size - len(data)) // 256)
    handle.pwrite(more, len(data))
    export.stop()
    return data + more


@pytest.mark.parametrize("level, count", [("raw", 1), ("linear", 1), ("linear", 3), ("stripe", 2),
                                          ("mirror", 2), ("raid10", 4)])
def test_every_level_grows_twice(rig, level, count):
    servers = [rig.durable_server("1M", disks=1) for _ in range(count)]
    if level != "raw":
        create(level, servers)
    export = rig.export(*servers, "cache-mode=writeback")
    data = fill(export, export.nbd.get_size())
    assert "no new space" in refusal(export, "grow")
    for disks in 2, 4:
        for server in servers:
            enlarge(export, server, disks)
        assert export.connect().get_size() == len(data)
        export.ctl("grow")
        data = check_growth(export, data)
        assert read_all(export.start().nbd, len(data)) == data
    export.ctl("scrub")


def test_linear_array_takes_new_members_under_load(rig):
    first, = create("linear", [rig.durable_server("2M", disks=1)])
    export = rig.export(first)
    data = fill(export, export.nbd.get_size())
    used, *new = [rig.durable_server("1M", disks=1) for _ in range(3)]
    other = rig.export(used)
    fill(other, MIB, 1)
    other.stop()
    assert "give --force" in refusal(export, "grow", new[0].address, used.address)
    assert "already a member" in refusal(export, "grow", first.address)
    assert member_states(export) == {first.address: "active"}
    with ThreadPoolExecutor() as pool:
        load = pool.submit(check_model, [export.connect() for _ in range(2)])
        export.ctl("grow", "--force", used.address, *[server.address for server in new])
        data = load.result() + data[MIB:]
    data = check_growth(export, data)
    assert "lacks part" in rig.refusal(first, *new)
    export = rig.export(*new, used, first)
    assert read_all(export.nbd, len(data)) == data
    enlarge(export, first, 2)
    export.ctl("grow")
    data = check_growth(export, data)
    assert read_all(export.start().nbd, len(data)) == data


def test_growth_past_the_bitmaps_reach_keeps_a_resync_right(rig):
    a, b = durable_mirror(rig, size="1M")
    export = rig.export(a, b, "cache-size=0")
    data = fill(export, 512 * KIB)
    for server in a, b:
        enlarge(export, server, 200)
    export.ctl("grow")
    assert "one bit for 8 KiB" in jbodctl("examine", a.address).stdout
    b.kill()
    export.connect().pwrite(b"far", 190 * MIB)
    b.start()
    export.wait_for_state("clean")
    a.kill()
    assert export.connect().pread(3, 190 * MIB) == b"far" and export.nbd.pread(len(data), 0) == data


def test_appended_disk_reads_as_zeros(rig):
    images = [rig.folder / name for name in "ab"]
    images[0].write_bytes(b"a" * 5000)
    images[1].write_bytes(b"junk" * 4096)
    server = rig.server("--disk", images[0], "--state", rig.folder / "state")
    export = rig.export(server)
    assert export.nbd.pread(5000, 0) == b"a" * 5000
    server.stop()
    server.arguments += ["--disk", images[1], "--grow"]
    server.start()
    export.ctl("grow")
    assert export.connect().pread(21384, 0) == b"a" * 5000 + bytes(16384)


def test_what_cannot_grow_is_refused_with_the_reason(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    assert "only a linear array" in refusal(export, "grow", rig.server().address)
    enlarge(export, a, 2)
    assert "no new space" in refusal(export, "grow")
    enlarge(export, b, 2)
    assert "cannot shrink" in refusal(export, "grow", "--size=1M")
    assert "allow only" in refusal(export, "grow", "--size=1G")
    export.ctl("grow", "--size=40M")
    assert export.connect().get_size() == 40 * MIB
    export.ctl("fail", b.address)
    assert "only a clean array" in refusal(export, "grow")


def test_vendor_server_is_not_told_to_grow(rig):
    raw = rig.export(rig.classic_server())
    mirror = rig.export(*create("mirror", [rig.classic_server(), rig.classic_server()]))
    for advice in (refusal(raw, "grow"), refusal(raw, "grow", rig.server().address),
                   refusal(mirror, "grow")):
        assert "cannot be enlarged" in advice and "--grow" not in advice


def test_spare_that_growth_leaves_too_small_is_a_warning(rig):
    a, b = durable_mirror(rig)
    spare = rig.durable_server("32M", disks=1)
    export = rig.export(a, b, f"spare={spare.address}")
    for server in a, b:
        enlarge(export, server, 2)
    warning = f"a spare cannot take over: {spare.address} is too small"
    assert warning in export.ctl("grow", "--size=40M").stderr
    export.stop()
    assert export.start().log.count(warning) == 2
    assert warning in export.ctl("status").stdout
    enlarge(export, spare, 2)
    assert export.ctl("grow").stderr == ""
    assert warning not in export.ctl("status").stdout


def test_spare_that_is_too_small_is_not_added(rig):
    export = rig.export(*create("raid10", [rig.durable_server() for _ in range(4)]))
    assert "too small" in refusal(export, "add", rig.server().address)


@pytest.mark.parametrize("level, count", [("mirror", 2), ("linear", 2), ("raid10", 4)])
def test_smaller_array_takes_a_smaller_replacement(rig, level, count):
    servers = [rig.durable_server("32M", disks=1) for _ in range(count)]
    addresses = [server.address for server in servers]
    assert "--size must be" in jbodctl("create", f"--level={level}", "--size=1G", *addresses,
                                       check=False).stderr
    size = (30 if level == "mirror" else 60) * MIB
    export = rig.export(*create(level, servers, f"--size={size}"))
    assert export.nbd.get_size() == size
    export.ctl("replace", addresses[0], rig.durable_server("31M", disks=1).address)


@pytest.mark.parametrize("new_size", ["4M", "5M"])
@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_one_jbod_becomes_a_mirror_under_load(rig, mode, new_size):
    first, second = rig.durable_server(), rig.durable_server(new_size, disks=1)
    export = rig.export(first, f"cache-mode={mode}", "cache-size=256K")
    data = fill(export, 4 * MIB)
    with ThreadPoolExecutor() as pool:
        load = pool.submit(check_model, [export.connect() for _ in range(3)], 2, 600)
        export.ctl("add", second.address)
        data = load.result() + data[MIB:]
    export.ctl("wait")
    assert export.status()["level"] == "mirror" and export.connect().get_size() == 4 * MIB
    assert "no longer holds" not in export.log
    export.stop()
    first.kill()
    second.stop()
    assert "last known in sync" in rig.refusal(first.start())
    export = rig.export(second.start(), first, "cache-size=0")
    for server in first, second:
        server.kill()
        assert read_all(export.nbd, 4 * MIB) == data
        server.start()
        wait_for(lambda: export.status()["state"] == "clean")


def test_becoming_a_mirror_fails_no_request_that_may_not_wait(rig):
    export = rig.export(rig.durable_server(), "reconnect=0", "cache-size=0")
    data = fill(export, 4 * MIB)
    newcomer = rig.durable_server()
    handles = [export.connect() for _ in range(3)]
    with ThreadPoolExecutor() as pool:
        adding = pool.submit(export.ctl, "add", newcomer.address)

        def read_meanwhile(handle):
            while not adding.done():
                assert handle.pread(4 * KIB, 0) == data[:4 * KIB]

        list(pool.map(read_meanwhile, handles))
    adding.result()
    assert export.status()["level"] == "mirror"


def test_such_a_mirror_takes_replacements_of_the_same_size(rig):
    first, second, third = [rig.durable_server() for _ in range(3)]
    export = rig.export(first, "cache-size=0")
    data = fill(export, 4 * MIB)
    export.ctl("add", second.address)
    export.ctl("replace", first.address, third.address)
    second.kill()
    shutil.rmtree(second.dir)
    export.wait_for_state("degraded")
    second.start()
    export.wait_for_state("clean")
    third.kill()
    assert read_all(export.nbd, 4 * MIB) == data


def test_jbod_that_cannot_become_a_mirror_is_left_as_it_was(rig):
    vendor = rig.export(rig.classic_server())
    assert "nbdcopy" in refusal(vendor, "add", rig.durable_server().address)
    image = rig.folder / "image"
    image.write_bytes(bytes(MIB))
    assert "--state" in refusal(rig.export(rig.server("--disk", image)), "add",
                                rig.server().address)
    assert "embedded" in refusal(rig.export("size=1M"), "add", rig.server().address)
    first, used = rig.durable_server(), rig.durable_server()
    other = rig.export(used)
    fill(other, MIB)
    other.stop()
    export = rig.export(first)
    assert "too small" in refusal(export, "add", rig.server().address)
    assert "--force" in refusal(export, "add", used.address)
    assert "that is exported" in refusal(export, "add", first.address)
    assert export.status()["level"] == "raw"
    export.ctl("add", "--force", used.address)
    export.ctl("wait")
    first.kill()
    assert export.nbd.pread(MIB, 0) == bytes(MIB)


def test_newcomer_that_takes_no_write_leaves_the_export_raw(rig):
    shims = Shims(rig, "failing_disk")
    new = rig.durable_server("5M", disks=1, env=shims.env)
    export = rig.export(rig.durable_server(), "timeout=0.2")
    with shims.switch("hold"):
        assert new.address in refusal(export, "add", new.address)
    assert export.status()["level"] == "raw"


def test_newcomer_that_hangs_while_it_joins_stalls_no_user(rig):
    first_shims = Shims(rig, "sick_disk")
    first = rig.durable_server(env=first_shims.env)
    shims = Shims(rig, "failing_disk")
    new = rig.durable_server("5M", disks=1, env=shims.env)
    export = rig.export(first, "cache-size=0")
    data = fill(export, MIB)
    export.nbd.pwrite(data[:KIB], 0)
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as hung:
        with first_shims.switch("slow-sync", 60000):  # This holds add after its checks.
            add = pool.submit(refusal, export, "add", new.address)
            new.wait_for_log("closing connection")
            hung.enter_context(shims.switch("hold"))
        shims.wait_until_held()
        pool.submit(export.nbd.pwrite, data[:KIB], 0).result(20)
        assert pool.submit(export.nbd.pread, MIB, 0).result(20) == data and not add.done()
        new.kill()
        assert "has yet to join" in add.result()
    new.start()
    export.wait_for_state("clean")
    first.kill()
    assert export.nbd.pread(MIB, 0) == data


@pytest.mark.parametrize("kind", ["dir", "disk", "ram"])
def test_wipe_makes_such_a_member_the_raw_jbod_that_it_was(rig, kind):
    image = rig.folder / "image"
    image.write_bytes(bytes(MIB))
    first = (rig.durable_server("256K") if kind == "dir" else rig.server() if kind == "ram" else
             rig.server("--disk", image, "--state", rig.folder / "state"))
    for seed in 1, 2:
        second = rig.durable_server("256K")
        export = rig.export(first)
        data = fill(export, MIB, seed)
        export.ctl("add", second.address)
        export.ctl("wait")
        export.stop()
        for server in first, second:
            jbodctl("wipe", "--force", server.address)
            export = rig.export(server)
            assert export.nbd.get_size() == MIB and export.nbd.pread(MIB, 0) == data
            export.stop()
    if kind != "ram":
        first.kill()
        assert rig.export(first.start()).nbd.pread(MIB, 0) == data
    second.stop()
    assert not list(second.dir.glob("*header*"))
