"""Rot, bad sectors, blank disks and slow members."""

import time

import pytest

from arrays import (BLOCK, create, damage, durable_mirror, fill, member_states, sick_mirror,
                    sick_server, stored, unreadable_blocks)
from harness import KIB, MIB, error_of, wait_for
from proxy import Relay
from shims import Shims

pytestmark = pytest.mark.concurrent
HEADER_BLOCKS = MIB // BLOCK


def spoil(server, block):
    """`block` counts from the start of the array's data, so the header's are negative."""
    (server.shims.folder / f"bad-{HEADER_BLOCKS + block}").touch()


def rot(server, block):
    damage(server, b"rot!", block * BLOCK + 100)


def bad_sectors(*servers):
    return [path.name for server in servers for path in server.shims.folder.glob("bad-*")]


@pytest.mark.parametrize("harm, flags", [(rot, []), (spoil, []), (spoil, ["--no-checksums"])])
def test_read_heals_just_the_damaged_blocks(rig, harm, flags):
    a, b = sick_mirror(rig, *flags)
    export = rig.export(a, b, "cache-size=0")
    data = fill(export, MIB)
    harm(a, 3), harm(b, 4), harm(a, 200)
    assert export.nbd.pread(MIB, 0) == data
    status = export.status()
    assert (status["state"], status["blocks_healed"], status["blocks_lost"]) == ("clean", 3, 0)
    assert stored(a, MIB) == stored(b, MIB) == data and not bad_sectors(a, b)
    assert "faulty" not in export.log


def test_read_only_export_reads_around_damage_and_leaves_it(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    data = fill(export, MIB)
    export.stop()
    rot(a, 3), rot(b, 4)
    assert rig.export(a, b, options=["-r"]).nbd.pread(MIB, 0) == data
    assert stored(a, MIB) != data != stored(b, MIB)


def test_partial_write_heals_the_rest_of_its_block_first(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "cache-size=0")
    data = bytearray(fill(export, MIB))
    rot(a, 3), rot(b, 5)
    data[4 * BLOCK - 5:5 * BLOCK + 5] = patch = b"p" * (BLOCK + 10)
    export.nbd.pwrite(patch, 4 * BLOCK - 5)
    assert stored(a, MIB) == stored(b, MIB) == data and "faulty" not in export.log


def test_member_whose_rewrite_fails_is_dropped(rig):
    shims = Shims(rig, "failing_disk")
    a, b = create("mirror", [rig.durable_server("32M", disks=1, env=shims.env),
                             rig.durable_server("32M", disks=1)])
    export = rig.export(a, b, "cache-size=0")
    data = fill(export, MIB)
    rot(a, 0)
    with shims.failing("write", "EIO"):
        assert [export.nbd.pread(BLOCK, 0) for _ in range(2)] == [data[:BLOCK]] * 2
        assert member_states(export)[a.address] == "faulty"


def test_member_whose_reads_keep_failing_is_dropped(rig):
    a, b = sick_mirror(rig, "--no-checksums")
    export = rig.export(a, b, "cache-size=0")
    data = fill(export, 5 * MIB)
    for block in range(1250):
        spoil(a, block)
    for at in range(0, 1250 * BLOCK, BLOCK):
        assert export.nbd.pread(1, at) == export.nbd.pread(1, at) == data[at:at + 1]
    assert "over 1000 reads failed within a minute" in export.log


@pytest.mark.parametrize("harm", [rot, spoil])
def test_lost_block_stays_lost_on_a_new_copy_and_stops_nothing_else(rig, harm):
    old, = create("linear", [sick_server(rig)])
    new = rig.durable_server("32M", disks=1)
    export = rig.export(old, "cache-size=0")
    data = fill(export, MIB)
    harm(old, 7)
    export.ctl("replace", old.address, new.address)
    export.stop()
    new.kill()
    export = rig.export(new.start(), "cache-size=0")
    assert unreadable_blocks(export.nbd, data) == [7]
    assert error_of(export.nbd.pwrite, b"x", 7 * BLOCK) == "EIO"
    assert export.status()["blocks_lost"] == 1
    export.nbd.pwrite(data[7 * BLOCK:8 * BLOCK], 7 * BLOCK)
    assert unreadable_blocks(export.nbd, data) == []


def test_copy_that_cannot_mark_a_lost_block_waits_for_its_rewrite(rig):
    old, = create("linear", [sick_server(rig)])
    new = rig.durable_server("32M", "--no-checksums", disks=1)
    export = rig.export(old, "cache-size=0")
    data = fill(export, 2 * MIB)
    rot(old, 7)
    export.ctl("replace", "--no-wait", old.address, new.address)
    wait_for(lambda: stored(new, MIB, MIB) == data[MIB:])
    assert "keeps no checksums" in export.status()["resync"]["held_up"]
    export.nbd.pwrite(data[:MIB], 0)
    wait_for(lambda: member_states(export) == {new.address: "active"})
    assert stored(new, 2 * MIB) == data


def test_disk_that_fails_every_read_for_a_while_spoils_nothing(rig):
    shims = Shims(rig, "failing_disk")
    old, = create("linear", [rig.durable_server("32M", disks=1, env=shims.env)])
    new = rig.durable_server("32M", disks=1)
    export = rig.export(old, "cache-size=0")
    data = fill(export, 4 * MIB)
    with shims.failing("read", "EIO"):
        export.ctl("replace", "--no-wait", old.address, new.address)
        export.wait_for_log("resync is held up")
    wait_for(lambda: member_states(export) == {new.address: "active"})
    assert export.nbd.pread(4 * MIB, 0) == data


def test_returning_copy_supplies_a_block_that_rotted_meanwhile(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "cache-size=0")
    data = bytearray(fill(export, MIB))
    export.ctl("fail", b.address)
    data[:BLOCK] = b"n" * BLOCK
    export.nbd.pwrite(b"n" * BLOCK, 0)
    rot(a, 1)
    assert unreadable_blocks(export.nbd, data) == [1]
    export.ctl("add", b.address)
    export.ctl("wait")
    assert unreadable_blocks(export.nbd, data) == []


@pytest.mark.parametrize("page", range(4), ids=["marker", "slot 0", "slot 1", "bitmap"])
@pytest.mark.parametrize("harm", [rot, spoil])
@pytest.mark.parametrize("cure", ["start", "scrub"])
def test_damaged_header_is_healed(rig, page, harm, cure):
    a, b = sick_mirror(rig)
    export = rig.export(a, b)
    data = fill(export, MIB)
    export.stop()
    if cure == "scrub":
        export.start()
    harm(a, page - HEADER_BLOCKS)
    if cure == "scrub":
        assert "label or bitmap" in export.ctl("scrub", "--repair").stdout
    else:
        export.start().wait_for_state("clean")
        export.stop()
        export.start()
    export.ctl("scrub")
    assert not bad_sectors(a) and export.nbd.pread(MIB, 0) == data


@pytest.mark.parametrize("is_dropped", [True, False])
def test_image_that_is_blanked_under_a_running_mirror_is_rebuilt(rig, is_dropped):
    a, b = durable_mirror(rig)
    export = rig.export(a, b, "cache-size=0")
    data = fill(export, 4 * MIB)
    if not is_dropped:  # The mirror is kept busy labelling the other, and misses the restart.
        time.sleep(0.1)
        export.nbd.pwrite(data[:BLOCK], 0)
        b.hang()
        time.sleep(1.3)
    a.stop()
    with open(a.dir / "disk00.raw", "wb") as image:
        image.truncate(32 * MIB)
    if is_dropped:
        export.wait_for_log("is faulty")
    a.start()
    wait_for(lambda: "connected again" in export.log or "refusing" in export.log)
    b.resume()
    export.wait_for_log(f"member {a.address} is in sync")
    assert stored(a, 4 * MIB) == data


@pytest.mark.parametrize("level, count", [("raw", 1), ("linear", 2), ("stripe", 2), ("raid10", 4)])
def test_scrub_lists_what_is_unreadable_as_export_offsets(rig, level, count):
    servers = [rig.durable_server("2M", disks=1) for _ in range(count)]
    if level != "raw":
        create(level, servers)
    export = rig.export(*servers, "cache-size=0")
    data = fill(export, export.nbd.get_size())
    at = len(data) - 5 * BLOCK
    for server in servers:
        image = (server.dir / "disk00.raw").read_bytes()
        if (place := image.find(data[at:at + BLOCK])) >= 0:
            damage(server, b"rot!", place - MIB)
    result = export.ctl("scrub", "--repair", check=False)
    assert result.returncode == 1 and f"unreadable at offset {at}: 4096 bytes" in result.stdout
    status = export.status()
    assert (status["blocks_lost"], status["last_scrub"]["result"]) == (1, "damaged")
    assert abs(status["last_scrub"]["time"] - time.time()) < 60
    export.nbd.trim(BLOCK, at)
    export.ctl("scrub")
    assert export.status()["last_scrub"]["result"] == "clean"


def test_sums_decide_a_repair_and_a_source_beats_a_majority(rig):
    a, b, c = create("mirror", [rig.durable_server("32M", *flags, disks=1)
                                for flags in ([], ["--no-checksums"], ["--no-checksums"])])
    export = rig.export(a, b, c)
    data = fill(export, 64 * KIB)
    rot(b, 1), rot(c, 1), rot(a, 2)
    assert export.ctl("scrub", check=False).returncode == 1 and stored(b, 64 * KIB) != data
    export.ctl("scrub", "--repair")
    assert {stored(server, 64 * KIB) for server in (a, b, c)} == {data}
    damage(c, b"mine")
    export.ctl("scrub", "--repair", "--source", c.address)
    assert {stored(server, 4) for server in (a, b, c)} == {b"mine"}


@pytest.mark.parametrize("switch", ["slow-read", "slow-sync"])
def test_hung_disk_is_dropped_long_before_a_lone_one_would_be(rig, switch):
    a, b = sick_mirror(rig)
    export = rig.export(a, b, "cache-size=0", "timeout=1")
    data = fill(export, MIB)
    with a.shims.switch(switch, 8000):
        assert fill(export, MIB) == data == export.nbd.pread(MIB, 0) == export.nbd.pread(MIB, 0)
        assert "no answer within the timeout" in export.log
        assert member_states(export)[a.address] != "active"
    export.wait_for_state("clean")


@pytest.mark.parametrize("level", ["raw", "linear"])
def test_slow_read_from_the_only_copy_succeeds(rig, level):
    server = sick_server(rig)
    if level != "raw":
        create(level, [server])
    export = rig.export(server, "cache-size=0", "timeout=1", "reconnect=0")
    data = fill(export, BLOCK)
    with server.shims.switch("slow-read", 1500):
        assert export.nbd.pread(BLOCK, 0) == data


def test_slow_copy_is_read_less_until_it_recovers(rig):
    a, b = sick_mirror(rig, "-v")
    export = rig.export(a, b, "cache-size=0")
    fill(export, MIB)

    def share_of_a(length):
        for _ in range(300):
            export.nbd.pread(length, 0)
        return a.log.count(f"length = {length} ") / 300

    with a.shims.switch("slow-read", 40):
        assert share_of_a(77) < 0.05
    lengths = iter(range(100, 1000))
    wait_for(lambda: share_of_a(next(lengths)) > 0.3)


def test_member_that_keeps_dropping_out_waits_ever_longer(rig):
    a, b = durable_mirror(rig)
    with Relay(b) as path:
        export = rig.export(a, path)
        for before in range(4):
            export.wait_for_state("clean")
            time.sleep(0.1)
            path.cut()
            wait_for(lambda: export.status()["members"][1]["dropouts"] > before, "the dropout")
            path.mend()
        wait_for(lambda: "keeps dropping out (4 times)" in export.status()["members"][1]["detail"])
        export.wait_for_state("clean")
        export.stop()


def unsummed_mirror(rig, others):
    """The first copy has sums, and the others have none for the data."""
    first = rig.durable_server("32M", disks=1)
    rest = [rig.durable_server("32M", "--no-checksums", disks=1) for _ in range(others)]
    export = rig.export(*create("mirror", [first, *rest]), "cache-size=0")
    return first, rest, export, fill(export, MIB)


@pytest.mark.parametrize("finder", ["read", "scrub"])
def test_copy_without_a_sum_must_match_the_damaged_ones(rig, finder):
    a, (b,), export, data = unsummed_mirror(rig, 1)
    rot(a, 3), damage(b, b"other rot", 3 * BLOCK), rot(a, 5)
    if finder == "read":  # They take turns, and only the first copy can know.
        wait_for(lambda: error_of(export.nbd.pread, BLOCK, 3 * BLOCK), seconds=5)
    else:
        result = export.ctl("scrub", "--repair", check=False)
        assert result.returncode == 1 and "--source" in result.stdout
    assert unreadable_blocks(export.nbd, data) == [3]
    assert error_of(export.nbd.pwrite, b"part", 3 * BLOCK + 20) == "EIO"
    assert [error_of(export.nbd.pread, BLOCK, 3 * BLOCK) for _ in range(4)] == ["EIO"] * 4
    export.ctl("scrub", "--repair", "--source", b.address)
    assert export.nbd.pread(9, 3 * BLOCK) == stored(a, 9, 3 * BLOCK) == b"other rot"


def test_damaged_copys_sum_picks_the_right_one_of_two_without(rig):
    a, (b, c), export, data = unsummed_mirror(rig, 2)
    rot(a, 3), damage(b, b"other rot", 3 * BLOCK)
    wait_for(lambda: export.nbd.pread(BLOCK, 3 * BLOCK) and export.status()["blocks_healed"])
    assert {stored(server, MIB) for server in (a, b, c)} == {data}


def test_rebuild_takes_nothing_that_a_damaged_copys_sum_refutes(rig):
    a, (b,), export, data = unsummed_mirror(rig, 1)
    rot(a, 3), damage(b, b"other rot", 3 * BLOCK)
    export.ctl("add", rig.durable_server("32M", disks=1).address)
    export.ctl("wait")
    assert unreadable_blocks(export.nbd, data) == [3]


def test_only_good_copy_is_waited_for(rig):
    a, b = sick_mirror(rig)
    export = rig.export(a, b, "cache-size=0", "timeout=1")
    data = fill(export, BLOCK)
    with b.shims.switch("slow-read", 40):  # So that reads go to the other first.
        for _ in range(12):
            export.nbd.pread(BLOCK, 0)
    rot(a, 0)
    with b.shims.switch("slow-read", 1500):
        assert export.nbd.pread(BLOCK, 0) == data
    assert stored(a, BLOCK) == data and "faulty" not in export.log


@pytest.mark.parametrize("proof", ["sum", "bitmap"])
@pytest.mark.parametrize("finder", ["read", "partial write"])
def test_copy_that_is_catching_up_supplies_what_it_provably_has(rig, proof, finder):
    a, b = create("mirror", [sick_server(rig, *(["--no-checksums"] if proof == "bitmap" else [])),
                             sick_server(rig)])
    export = rig.export(a, b, "cache-size=0", "resync-rate=4K")
    data = bytearray(fill(export, 8 * MIB))
    export.stop()
    export.start().ctl("fail", b.address)
    export.nbd.pwrite(b"n" * 6 * MIB, 0)  # This keeps the resync busy.
    at = 7 * MIB
    if proof == "sum":
        export.nbd.pwrite(b"n", at + BLOCK)
    spoil(a, at // BLOCK)
    export.ctl("add", b.address)
    if finder == "partial write":
        data[at + 5:at + 9] = b"part"
        export.nbd.pwrite(b"part", at + 5)
    assert export.nbd.pread(BLOCK, at) == data[at:at + BLOCK]
    assert stored(a, BLOCK, at) == stored(b, BLOCK, at) == data[at:at + BLOCK]
    assert member_states(export)[b.address] != "active" and not export.status()["blocks_lost"]


def test_rebuild_takes_a_lost_block_from_a_copy_whose_region_was_never_marked(rig):
    a, b = create("mirror", [sick_server(rig, "--no-checksums"), sick_server(rig)])
    new = sick_server(rig)
    export = rig.export(a, b, "cache-size=0")
    data = bytearray(fill(export, 2 * MIB))
    export.stop()
    export.start().ctl("fail", b.address)
    data[MIB + MIB // 2] ^= 1  # Another region than the bad sector's, in the same step.
    export.nbd.pwrite(data[MIB + MIB // 2:][:1], MIB + MIB // 2)
    spoil(a, MIB // BLOCK)
    with a.shims.switch("slow-read", 500):  # So that both are in the resync when it gets there.
        export.ctl("add", new.address)
        export.ctl("add", b.address)
    export.ctl("wait")
    assert {stored(server, 2 * MIB) for server in (a, b, new)} == {bytes(data)}
