"""`volume copy` puts a snapshot in another pool."""

import signal
import struct
from functools import partial

import pytest

from arrays import BLOCK
from backups import CHANGED_BLOCKS, content, halfway, metered, status_of, two_nights
from family import Family, filled_family
from harness import KIB, MIB, wait_for
from pool_wire import PoolPeer
from pools import Pool, addresses, make_pool, room_taken
from proxy import DOWN, Proxy

LAYER_CUT, LAYER_BEGIN, LAYER_COMMIT = 35, 37, 39
OVERHEAD = 96 * KIB  # Of one command's traffic with a pool of one, besides data.


@pytest.fixture
def family(rig):
    return two_nights(rig)


@pytest.fixture
def site(rig):
    with metered(make_pool(rig, 1)) as view:
        yield view


def copy(name, site, *options):
    return ["volume", "copy", name, "--to", addresses(site.servers), *options]


def sent_by(pool, name, site, *options):
    site.meter.reset()
    pool.ctl(*copy(name, site, *options))
    return site.meter.total


def expect_at(site, family, *names):
    """The volume reads as the last."""
    assert list(site.snapshots("db")) == list(names)
    for name in names:
        assert content(site, f"db@{name}") == family[f"db@{name}"], name
    site.expect("db", family[f"db@{names[-1]}"])
    assert site.volumes()["db"]["size"] == len(family[f"db@{names[-1]}"])


def write_at(site, data, offset=0):
    export = site.open("db")
    export.nbd.pwrite(data, offset)
    assert export.stop() == 0


@pytest.mark.sanitized
def test_a_second_site_gets_only_the_changes(family, site):
    family.pool.ctl(*copy("db@mon", site))
    assert sent_by(family.pool, "db@tue", site) < CHANGED_BLOCKS * BLOCK + OVERHEAD
    assert sent_by(family.pool, "db@tue", site) < OVERHEAD
    first, second = family.pool.snapshots("db"), site.snapshots("db")
    assert [(each["id"], each["created"]) for each in first.values()] == [
        (each["id"], each["created"]) for each in second.values()]
    family.detach()
    family.pool.servers[0].kill()
    expect_at(site, family, "mon", "tue")
    assert room_taken(site.servers[0].server) < 10 * MIB


def test_every_copy_at_the_second_site_gets_it(rig):
    family, site = two_nights(rig, 3), make_pool(rig, 3)
    for name in "db@mon", "db@tue":
        family.pool.ctl(*copy(name, site))
    assert (site.volumes()["db"]["state"], site.volumes()["db"]["copies"]) == ("clean", 2)
    for server in site.members("db", "copy"):
        with Family(site).with_only(server):
            assert content(site, "db@tue") == family["db@tue"]
    expect_at(site, family, "mon", "tue")


def test_snapshots_in_between_may_be_deleted_at_both_ends(family, site):
    for name in "db@mon", "db@tue":
        family.pool.ctl(*copy(name, site))
    family.history("wed", "thu", "fri", count=20)
    for name in "db@wed", "db@thu", "db@mon":
        family.delete(name)
    site.ctl("volume", "delete", "db@mon")
    assert sent_by(family.pool, "db@fri", site) < MIB + 40 * BLOCK + OVERHEAD
    expect_at(site, family, "tue", "fri")


def test_an_older_common_snapshot_serves_if_the_newest_is_gone(family, site):
    for name in "db@mon", "db@tue":
        family.pool.ctl(*copy(name, site))
    tuesday = family["db@tue"]
    family.take("db@wed")
    family.delete("db@tue")
    assert sent_by(family.pool, "db@wed", site) < MIB + CHANGED_BLOCKS * BLOCK + OVERHEAD
    assert content(site, "db@tue") == tuesday
    site.expect("db", family["db@wed"])


def test_deleting_the_newest_at_the_second_site_is_no_write(family, site):
    for name in "db@mon", "db@tue":
        family.pool.ctl(*copy(name, site))
    site.ctl("volume", "delete", "db@tue")
    family.take("db@wed")
    family.pool.ctl(*copy("db@wed", site))
    site.expect("db", family["db@wed"])


def test_an_older_snapshot_is_restored_after_the_newest_was_deleted_there(family, site):
    for name in "db@mon", "db@tue":
        family.pool.ctl(*copy(name, site))
    site.ctl("volume", "delete", "db@tue")
    family.pool.ctl(*copy("db@mon", site))
    expect_at(site, family, "mon")


def test_writes_that_only_a_deleted_snapshot_shows_are_still_protected(family, site):
    family.pool.ctl(*copy("db@mon", site))
    export = site.open("db")
    export.nbd.pwrite(b"w" * BLOCK, 0)
    export.stop()
    site.ctl("volume", "snapshot", "db@own"), site.ctl("volume", "delete", "db@own")
    assert "written to" in family.pool.refusal(*copy("db@tue", site))


def test_writes_that_a_failed_take_has_frozen_are_still_protected(rig, family):
    site = make_pool(rig, 1)
    family.pool.ctl(*copy("db@mon", site))
    write_at(site, b"theirs")
    cut = struct.pack(">HH", LAYER_CUT, 0) + bytes(16)  # The request names no volume.
    with Proxy(site.servers[0]) as proxy:
        def relay(circuit, direction, data):
            if direction == DOWN and circuit in cutting:
                return command.kill()
            if cut in data:
                cutting.append(circuit)
            circuit.send(direction, data)

        proxy.relay, cutting = relay, []
        command = Pool(rig, [proxy]).begin("volume", "snapshot", "db@own")
        assert command.process.wait(60) == -signal.SIGKILL
    site.ctl("pool", "repair")
    assert list(site.snapshots("db")) == ["mon"]
    for name in "db@mon", "db@tue":
        assert "written to" in family.pool.refusal(*copy(name, site))
    site.expect("db", b"theirs" + family["db@mon"][6:])


def test_a_snapshot_is_known_by_its_id_and_not_its_name(family, site):
    family.pool.ctl(*copy("db@mon", site))
    family.pool.ctl(*copy("db@tue", site))
    tuesday = family["db@tue"]
    family.delete("db@tue")
    family.take("db@tue")
    assert "tue" in family.pool.refusal(*copy("db@tue", site))
    assert content(site, "db@tue") == tuesday
    family.take("db@wed")
    family.pool.ctl(*copy("db@wed", site))
    site.expect("db", family["db@wed"])


def test_growth_and_rollback_reach_the_second_site(family, site):
    family.pool.ctl(*copy("db@mon", site))
    family.grow("db", 12 * MIB)
    family.fill("db", 11 * MIB)
    family.take("db@wed")
    family.pool.ctl(*copy("db@wed", site))
    expect_at(site, family, "mon", "wed")
    family.rollback("db@mon")
    family.scatter("db", 10)
    family.take("db@thu")
    assert sent_by(family.pool, "db@thu", site) < 10 * BLOCK + OVERHEAD
    expect_at(site, family, "mon", "wed", "thu")


def test_as_gives_another_name_and_a_clone_arrives_whole(family, site):
    family.clone("db@tue", "vm")
    family.scatter("vm")
    family.history("one", "two", volume="vm")
    family.pool.ctl(*copy("vm@one", site, "--as", "kept"))
    assert sent_by(family.pool, "vm@two", site, "--as", "kept") < 40 * BLOCK + OVERHEAD
    assert list(site.volumes()) == ["kept"]
    site.expect("kept", family["vm@two"])


def test_each_pool_has_a_key_of_its_own(rig):
    ours, theirs = rig.key("ours"), rig.key("theirs", "bob")
    pool = Pool(rig, make_pool(rig, 1, "--psk", ours).servers, ours)
    site = Pool(rig, make_pool(rig, 1, "--psk", theirs).servers, theirs)
    family = two_nights(rig, pool=pool, size=2 * MIB)
    assert site.servers[0].address in pool.refusal(*copy("db@mon", site))
    pool.ctl(*copy("db@mon", site, "--to-psk", theirs))
    expect_at(site, family, "mon")


def test_a_key_that_may_only_read_can_back_up(rig, site):
    keys, readers = rig.key("keys"), rig.key("readers", "backup")
    (everyone := rig.folder / "everyone.psk").write_text(keys.read_text() + readers.read_text())
    (rights := rig.folder / "rights").write_text("alice admin *\nbackup read *\n")
    servers = make_pool(rig, 1, "--psk", everyone, "--access", rights).servers
    family = two_nights(rig, pool=Pool(rig, servers, keys), size=2 * MIB)
    site = Pool(rig, make_pool(rig, 1, "--psk", readers).servers, readers)
    Pool(rig, servers, readers).ctl(*copy("db@mon", site))
    assert content(Pool(rig, servers, readers), "db@tue") == family["db@tue"]
    expect_at(site, family, "mon")


def test_a_target_that_was_written_is_refused_and_force_keeps_its_writes(family, site):
    family.pool.ctl(*copy("db@mon", site))
    write_at(site, b"theirs")
    written = b"theirs" + family["db@mon"][6:]
    refusal = family.pool.refusal(*copy("db@tue", site))
    assert "written" in refusal and "--force" in refusal
    assert list(site.snapshots("db")) == ["mon"]
    site.expect("db", written)
    assert sent_by(family.pool, "db@tue", site, "--force") < CHANGED_BLOCKS * BLOCK + OVERHEAD
    (kept,) = set(site.snapshots("db")) - {"mon", "tue"}
    assert content(site, f"db@{kept}") == written
    site.expect("db", family["db@tue"])


def test_a_target_that_was_only_read_is_not_refused(family, site):
    family.pool.ctl(*copy("db@mon", site))
    site.expect("db", family["db@mon"])
    reader = site.open("db@mon")
    family.pool.ctl(*copy("db@tue", site))
    assert reader.nbd.pread(2 * MIB, 0) == family["db@mon"][:2 * MIB]
    reader.stop()
    expect_at(site, family, "mon", "tue")


def test_an_attached_target_is_refused_and_not_disturbed(family, site):
    family.pool.ctl(*copy("db@mon", site))
    export = site.open("db")
    for options in [], ["--force"]:
        assert "attached" in family.pool.refusal(*copy("db@tue", site, *options))
    export.nbd.pwrite(b"theirs", 0)
    export.nbd.flush()
    assert export.nbd.pread(2 * MIB, 0) == b"theirs" + family["db@mon"][6:2 * MIB]
    assert export.stop() == 0


def test_an_unrelated_volume_of_that_name_is_not_overwritten(family, site):
    site.create("db", "4M")
    write_at(site, b"theirs")
    assert "--force" in family.pool.refusal(*copy("db@mon", site))
    site.expect("db", b"theirs".ljust(4 * MIB, b"\0"))
    family.pool.ctl(*copy("db@mon", site, "--force"))
    (kept,) = set(site.snapshots("db")) - {"mon"}
    assert content(site, f"db@{kept}") == b"theirs".ljust(4 * MIB, b"\0")
    site.expect("db", family["db@mon"])


def test_the_same_command_fails_back(family, site):
    family.pool.ctl(*copy("db@tue", site))
    family.detach()
    write_at(site, b"at the second site", 3 * MIB)
    site.ctl("volume", "snapshot", "db@back")
    with metered(family.pool) as home:
        assert "written" in site.refusal(*copy("db@back", home))
        assert sent_by(site, "db@back", home, "--force") < BLOCK + OVERHEAD
    back = content(site, "db@back")
    assert back[3 * MIB:].startswith(b"at the second site")
    family.pool.expect("db", back)
    (kept,) = set(family.pool.snapshots("db")) - {"mon", "tue", "back"}
    assert content(family.pool, f"db@{kept}") == family["db"]

    write_at(family.pool, b"at home")
    family.pool.ctl("volume", "snapshot", "db@wed")
    assert sent_by(family.pool, "db@wed", site) < BLOCK + OVERHEAD
    site.expect("db", b"at home" + back[7:])


@pytest.mark.parametrize("victim, is_first", [
    ("jbodctl", True), ("target", False), pytest.param("jbodctl", False, marks=pytest.mark.long),
    pytest.param("target", True, marks=pytest.mark.long)])
def test_an_interrupted_copy_shows_nothing_and_resumes(rig, site, victim, is_first):
    size, stored = 8 * MIB, partial(room_taken, site.servers[0].server)
    family = filled_family(rig, 1, size=size)
    if not is_first:
        family.take("db@sun")
        family.pool.ctl(*copy("db@sun", site))
        family.fill()
    family.take("db@mon")
    family.detach()
    server = site.servers[0].server if victim == "target" else None
    half = stored() + size // 2
    with halfway(site, lambda: stored() > half, lambda: family.pool.begin(
            "--timeout", 1, *copy("db@mon", site, "--limit", "16M"))) as command:
        (server or command).kill()
    assert status_of(command) != 0, command.log
    if server:
        server.start()
    assert "db" in site.refusal_to_open("db@mon")
    if is_first:
        assert not site.volumes()
    else:
        assert list(site.snapshots("db")) == ["sun"]
        assert content(site, "db@sun") == family["db@sun"]
    assert sent_by(family.pool, "db@mon", site) < size * 3 // 4, "it began again"
    expect_at(site, family, *["sun"] * (not is_first), "mon")


def test_a_restarted_server_commits_no_draft_until_the_sender_begins_again(rig):
    """A power cut may have taken blocks that the sender saw arrive."""
    site = make_pool(rig, 1)
    site.create("db")
    server, volume, snapshot = site.servers[0], site.volumes()["db"]["id"], b"s" * 16
    with PoolPeer(server) as peer:
        peer.open_volume(volume), peer.claim()
        assert peer.ask_about_layer(LAYER_BEGIN, snapshot).payload == b"\0"
    server.kill(), server.start()
    with PoolPeer(server) as peer:
        peer.open_volume(volume), peer.claim()
        assert b"restarted" in peer.ask_about_layer(LAYER_COMMIT, snapshot).payload
        assert peer.ask_about_layer(LAYER_BEGIN, snapshot).payload == b"\1"
        assert not peer.ask_about_layer(LAYER_COMMIT, snapshot).error


def test_a_signal_ends_a_copy_in_good_order(family, site):
    command = family.pool.begin(*copy("db@mon", site, "--limit", "1M"))
    wait_for(lambda: room_taken(site.servers[0].server) > MIB // 2, "the first blocks")
    command.process.send_signal(signal.SIGINT)
    assert status_of(command) == 1 and "interrupted" in command.log and not site.volumes()
    family.pool.ctl(*copy("db@mon", site))
    expect_at(site, family, "mon")


@pytest.mark.parametrize("outage", ["short", pytest.param("long", marks=pytest.mark.long)])
def test_a_copy_waits_a_while_for_the_only_source_server(rig, site, outage):
    family = filled_family(rig, 1, size=8 * MIB)
    family.take("db@mon")
    family.detach()
    with metered(family.pool) as source:
        with halfway(source, 2 * MIB, lambda: source.begin(*copy("db@mon", site))) as command:
            family.pool.servers[0].kill()
        if outage == "long":
            assert status_of(command) == 1 and not site.volumes(), command.log
        family.pool.servers[0].start()
        if outage == "long":
            command = source.begin(*copy("db@mon", site))
        assert status_of(command) == 0, command.log
    expect_at(site, family, "mon")


def test_half_of_one_snapshot_does_not_spoil_the_next(family, site):
    with halfway(site, lambda: room_taken(site.servers[0].server) > 5 * MIB,
                 lambda: family.pool.begin(*copy("db@mon", site))) as command:
        command.kill()
    family.pool.ctl(*copy("db@tue", site))
    expect_at(site, family, "tue")
    wait_for(lambda: room_taken(site.servers[0].server) < 9 * MIB, "the half to go")


def test_a_copy_goes_on_when_a_server_of_the_second_site_dies(rig, family):
    with metered(make_pool(rig, 3)) as site:
        family.pool.ctl(*copy("db@mon", site))
        victim, survivor = site.members("db", "copy")
        with halfway(site, MIB // 2, lambda: family.pool.begin(*copy("db@tue", site))) as command:
            victim.server.kill()
        assert status_of(command) == 0, command.log
        victim.server.start()
        site.ctl("pool", "repair")
        survivor.server.kill()
        expect_at(site, family, "mon", "tue")


def test_a_full_second_site_keeps_what_it_has(rig, family):
    site = make_pool(rig, 1)
    family.pool.ctl(*copy("db@mon", site))
    (server,) = site.servers
    server.stop()
    server.arguments += ["--capacity", "12M"]
    server.start()
    before = room_taken(server)
    family.fill()
    family.take("db@wed")
    refusal = family.pool.refusal(*copy("db@wed", site))
    assert "full" in refusal or "No space" in refusal, refusal
    wait_for(lambda: room_taken(server) < before + MIB // 2, "the room to come back")
    expect_at(site, family, "mon")
    family.pool.refusal(*copy("db@wed", site), "--as=other")
    wait_for(lambda: room_taken(server) < before + MIB // 2, "the room to come back")
