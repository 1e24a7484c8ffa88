"""Creating arrays, and what assembly accepts and refuses."""

import shutil

import pytest

from arrays import create, durable_mirror, stored
from harness import KIB, MIB, extents, jbodctl
from proxy import Proxy


def create_fails(*arguments):
    result = jbodctl("create", *[getattr(word, "address", word) for word in arguments], check=False)
    assert result.returncode != 0
    return result.stderr


def write_alone(rig, server, data):
    export = rig.export(server, "degraded=true")
    export.nbd.pwrite(data, 0)
    export.stop()


@pytest.mark.parametrize("kind", ["server", "classic_server"])
def test_create_refuses_data_and_labels_unless_forced(rig, kind):
    blank, used = rig.server(), getattr(rig, kind)()
    export = rig.export(used)
    export.nbd.pwrite(b"!", MIB - 1)
    export.stop()
    assert "holds data; give --force" in create_fails("--level=mirror", blank, used)
    assert "is blank" in jbodctl("examine", blank.address, check=False).stderr
    create("mirror", [blank, used], "--force")
    assert "has the label of array" in create_fails("--level=stripe", blank, used)
    label = jbodctl("examine", used.address).stdout
    assert "level:      mirror" in label and f"{blank.address}, in sync" in label
    handle = rig.export(blank, used, "cache-size=0").nbd
    assert {bytes(handle.pread(1, handle.get_size() - 1)) for _ in range(4)} == {b"\0"}


def test_create_refuses_impossible_arrays(rig):
    a, b = rig.server(), rig.server()
    assert "at least 4" in create_fails("--level=raid10", a, b)
    assert "at least 2 members" in create_fails("--level=mirror", a)
    assert "power of two" in create_fails("--level=stripe", "--chunk=3000", a, b)
    assert "needs at least" in create_fails("--level=stripe", "--chunk=2M", a, b)
    assert "duplicate" in create_fails("--level=mirror", a, a)
    assert "is not linear" in create_fails("--level=raid5", a, b)


def test_stripe_layout_and_extents(rig):
    a, b = create("stripe", [rig.durable_server("32M", disks=1) for _ in "ab"], "--chunk=64K")
    handle = rig.export(b, a).nbd
    assert handle.get_size() == 62 * MIB
    handle.pwrite(b"1" * 64 * KIB + b"2" * 64 * KIB + b"3" * 4 * KIB, 64 * KIB)
    assert stored(b, 68 * KIB) == b"1" * 64 * KIB + b"3" * 4 * KIB
    assert stored(a, 128 * KIB) == bytes(64 * KIB) + b"2" * 64 * KIB
    assert extents(handle)[:2] == [(64 * KIB, "hole"), (132 * KIB, "data")]


def test_wrong_members_are_refused_with_the_remedy(rig):
    a, b = durable_mirror(rig)
    foreign = durable_mirror(rig)[0]
    blank, other = rig.server(), rig.server()
    assert f"jbodctl create --level=mirror {blank.address} {other.address}" in \
        rig.refusal(blank, other)
    assert f"add {blank.address}" in rig.refusal(a, b, blank)
    assert f"add --force {foreign.address}" in rig.refusal(a, b, foreign)
    assert "list each JBOD once" in rig.refusal(a, b, a)
    shutil.copytree(a.dir, rig.folder / "clone")
    clone = rig.server("--dir", rig.folder / "clone")
    assert "is a duplicate of member" in rig.refusal(a, b, clone)


def test_a_former_address_of_a_blank_member_is_no_duplicate(rig):
    a, b = rig.durable_server("32M", disks=1), rig.durable_server("32M", disks=1)
    with Proxy(b) as former:
        create("mirror", [a, former])
        b.stop(), shutil.rmtree(b.dir), b.start()
        refusal = rig.refusal(a, b)
        assert "duplicate" not in refusal and "degraded=true" in refusal
        assert "list each JBOD once" in rig.refusal(a, b, former)


def test_stripe_needs_every_member(rig):
    a, b = create("stripe", [rig.server(), rig.server()])
    assert "lacks part 2 of 2" in rig.refusal(a, "degraded=true")
    assert "leave out spare=" in rig.refusal(a, b, f"spare={rig.server().address}")
    assert "0 errors, part 2" in rig.export(a, b).ctl("status").stdout


@pytest.mark.parametrize("spelling, level", [("raid1", "mirror"), ("0", "stripe")])
def test_levels_have_the_names_of_md_too(rig, spelling, level):
    a, _ = create(spelling, [rig.server(), rig.server()])
    assert f"level:      {level}" in jbodctl("examine", a.address).stdout


def test_missing_member_needs_degraded_until_it_is_known_stale(rig):
    a, b = durable_mirror(rig)
    b.stop()
    assert "degraded=true" in rig.refusal(a) and "Connection refused" in rig.refusal(a, b)
    write_alone(rig, a, b"new")
    export = rig.export(a, b)
    assert export.ctl("status", check=False).returncode == 1
    b.start()
    export.wait_for_state("clean")
    assert stored(b, 3) == b"new"


def test_stale_member_is_never_served(rig):
    a, b = durable_mirror(rig)
    write_alone(rig, a, b"new")
    a.stop()
    assert f"member {a.address} was last known in sync" in rig.refusal(b)
    handle = rig.export(b, a.start(), "cache-size=0").nbd
    assert {bytes(handle.pread(3, 0)) for _ in range(8)} == {b"new"}


@pytest.mark.parametrize("winner", [0, 1])
def test_diverged_members_wait_for_a_choice(rig, winner):
    servers = durable_mirror(rig)
    for data, server in zip([b"A", b"B", b"B"], [*servers, servers[1]]):
        write_alone(rig, server, data)
    assert "have diverged" in rig.refusal(*servers, "degraded=true")
    export = rig.export(*servers, f"source={servers[winner].address}")
    export.wait_for_state("clean")
    assert {stored(server, 1) for server in servers} == {b"AB"[winner:winner + 1]}
    export.stop()
    rig.export(*servers)


def test_spare_with_the_history_that_lost_is_reported(rig):
    def go_on_with_a_new_peer(survivor, missing):
        peer = rig.durable_server("32M", disks=1)
        export = rig.export(survivor, "degraded=true")
        export.ctl("replace", missing.address, peer.address)
        export.wait_for_state("clean")
        export.stop()
        return peer

    a, b = durable_mirror(rig)
    kept, spare = go_on_with_a_new_peer(a, b), go_on_with_a_new_peer(b, a)
    export = rig.export(a, kept, f"spare={spare.address}", f"source={a.address}")
    assert f"{spare.address} has diverged" in export.log


@pytest.mark.parametrize("removed", [False, True])
def test_survivor_has_diverged_from_a_member_that_was_started_without_it(rig, removed):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    export.nbd.pwrite(b"0", 0)
    a.kill()
    export.nbd.pwrite(b"B", 20 * MIB)
    if removed:
        export.ctl("remove", a.address)
    export.stop()
    a.start()
    for _ in range(4):  # Its event count passes the survivor's on the way.
        write_alone(rig, a, b"A")
        assert "have diverged" in rig.refusal(a, b) and "have diverged" in rig.refusal(b, a)
    assert stored(b, 1, 20 * MIB) == b"B"


def test_spare_that_has_served_is_not_erased_unasked(rig):
    a, b = durable_mirror(rig)
    spare = rig.durable_server("32M", disks=1)
    export = rig.export(a, b, f"spare={spare.address}", "timeout=1")
    a.kill()
    export.wait_for_log("has replaced")
    export.nbd.pwrite(b"S", 20 * MIB)
    for process in export, b, spare:
        process.stop()
    a.start()
    export.parameters.append("degraded=true")
    export.start().nbd.pwrite(b"A", 0)
    spare.start()
    export.wait_for_log(f"{spare.address} has diverged")
    assert stored(spare, 1, 20 * MIB) == b"S"


def test_source_that_is_only_behind_is_refused_untouched(rig):
    a, b = durable_mirror(rig)
    write_alone(rig, a, b"new")
    assert "only behind" in rig.refusal(a, b, f"source={b.address}")
    assert stored(b, 3) == bytes(3)


@pytest.mark.parametrize("mutual", [False, True])
def test_removed_member_that_went_on_alone_has_diverged(rig, mutual):
    a, b = durable_mirror(rig)
    for kept, removed, data in (a, b, b"A"), (b, a, b"B"):
        export = rig.export(kept, "degraded=true")
        if mutual or kept is a:
            export.ctl("remove", removed.address)
        export.nbd.pwrite(data, 0)
        export.stop()
    assert "have diverged" in rig.refusal(a, b) and "have diverged" in rig.refusal(b, a)
    assert "have diverged" in rig.refusal(a, f"spare={b.address}")
    export = rig.export(a)
    assert "add --force" in export.ctl("add", b.address, check=False).stderr
    assert stored(b, 1) == b"B"
    export.ctl("add", "--force", b.address)
    export.ctl("wait")
    assert stored(b, 1) == b"A"


def test_looking_at_each_side_does_not_split_the_mirror(rig):
    servers = durable_mirror(rig)
    for server in servers:
        export = rig.export(server, "degraded=true", options=["-r"])
        export.nbd.pread(1, 0)
        export.nbd.flush()
        export.stop()
    assert rig.export(*servers).status()["state"] == "clean"


def test_member_restored_from_a_backup_is_not_trusted(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    export.nbd.pwrite(b"old", 0)
    export.nbd.flush()
    shutil.copytree(b.dir, rig.folder / "backup")
    export.nbd.pwrite(b"new", 20 * MIB)
    export.stop()
    b.stop()
    shutil.copytree(rig.folder / "backup", b.dir, dirs_exist_ok=True)
    b.start()
    assert export.start().nbd.pread(3, 20 * MIB) == b"new"
    assert f"{b.address} was restored" in export.log
    export.wait_for_state("clean")
    assert stored(b, 3, 20 * MIB) == b"new"


def test_read_only_members_are_served_without_a_write(rig):
    servers = durable_mirror(rig)
    export = rig.export(*servers)
    export.nbd.pwrite(b"data", 0)
    export.kill()
    for server in servers:
        server.stop()
        server.arguments.append("--read-only")
        server.start()
    assert export.start().nbd.is_read_only() and export.nbd.pread(4, 0) == b"data"
