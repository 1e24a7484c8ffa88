"""Writers that pause or compete, and readers that come in between."""

import time

import nbd
import pytest

from arrays import BLOCK, create, durable_mirror, fill
from harness import MIB, Engine, error_of, jbodctl, wait_for
from proxy import Relay

pytestmark = pytest.mark.concurrent
OLD, NEW = b"o" * BLOCK, b"n" * BLOCK
LEVELS = pytest.mark.parametrize("level, count", [("raw", 1), ("linear", 2), ("mirror", 2)])


def leased(rig, level, count):
    servers = [rig.durable_server("32M", "--lease", 1, disks=1) for _ in range(count)]
    return servers if level == "raw" else create(level, servers)


def outlast_lease(export, servers):
    export.hang()
    for server in servers:
        wait_for(lambda: "held by:    nobody" in jbodctl("probe", server.address).stdout)


def images(servers):
    return [(server.dir / "disk00.raw").read_bytes() for server in servers]


@LEVELS
def test_successor_that_wrote_nothing_deposes_on_every_member(rig, level, count):
    servers = leased(rig, level, count)
    first = rig.export(*servers, "cache-mode=writeback")
    last = first.nbd.get_size() - BLOCK
    outlast_lease(first, servers)
    rig.export(*servers).stop()
    before = images(servers)
    first.resume()
    first.wait_for_log("deposed by another writer")
    assert {error_of(first.nbd.pwrite, OLD, at) for at in (0, last)} == {"EIO"}
    assert error_of(first.nbd.flush) == error_of(first.nbd.pread, 1, last) == "EIO"
    assert first.status()["state"] == "failed" and "another" in first.status()["deposed"]
    assert {member["state"] for member in first.status()["members"]} == {"deposed"}
    assert images(servers) == before
    rig.export(*servers)  # The deposed one holds no claim.


def test_successor_on_a_dropped_member_stops_the_rest_too(rig):
    kept, taken = durable_mirror(rig, flags=["--lease", 1])
    with Relay(taken) as path:
        first = rig.export(kept, path)
        path.cut()
        first.wait_for_state("degraded")
        first.nbd.pwrite(OLD, 0)
        rig.export(taken, "degraded=true")
        path.mend()
        first.wait_for_log("deposed by another writer")
        assert error_of(first.nbd.pwrite, OLD, 0) == "EIO"


def test_two_writers_cannot_take_a_copy_each(rig):
    servers = leased(rig, "mirror", 2)
    first = rig.export(*servers, "reconnect=3")
    outlast_lease(first, servers)
    with Relay(servers[0]) as path:
        second = rig.export(path, servers[1])
        path.cut()
        second.nbd.pwrite(NEW, 0, nbd.CMD_FLAG_FUA)
        first.resume()
        assert error_of(first.nbd.pwrite, OLD, BLOCK, nbd.CMD_FLAG_FUA) == "EIO"
        second.stop()


def test_successor_is_found_by_its_label_on_a_server_that_forgets(rig):
    image = rig.folder / "image"
    image.write_bytes(bytes(MIB))
    server, = create("linear", [rig.server("--disk", image, "--lease", 1)])
    first = rig.export(server)
    outlast_lease(first, [server])
    rig.export(server).stop()
    server.stop()
    server.start()
    first.resume()
    first.wait_for_log("deposed by another writer")
    assert error_of(first.nbd.pwrite, OLD, 0) == "EIO" and OLD not in image.read_bytes()


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
@LEVELS
def test_cache_is_not_served_after_a_pause(rig, level, count, mode):
    servers = leased(rig, level, count)
    first = rig.export(*servers, f"cache-mode={mode}")
    handle = first.nbd
    handle.pwrite(OLD, 0)
    assert handle.pread(BLOCK, 0) == OLD
    outlast_lease(first, servers)
    second = rig.export(*servers)
    second.nbd.pwrite(NEW, 0)
    cookie = handle.aio_pread(nbd.Buffer(BLOCK), 0)  # It is there the moment the process wakes.
    first.resume()
    with pytest.raises(nbd.Error):
        while not handle.aio_command_completed(cookie):
            handle.poll(-1)
    first.stop()
    assert second.nbd.pread(BLOCK, 0) == NEW and NEW in images(servers)[0]


def test_dirty_line_is_not_served_after_a_pause_that_follows_a_loss(rig):
    engine = Engine(rig)
    server = rig.server("--disk", engine.uri, "--lease", 1)
    first = rig.export(server, "cache-mode=writeback", "retain-size=0")
    first.nbd.zero(MIB, 0)
    engine.lose_power(server)
    first.wait_for_log("the next flush will fail")
    first.nbd.pwrite(OLD, 0)
    outlast_lease(first, [server])
    rig.export(server).nbd.pwrite(NEW, 0)
    cookie = first.nbd.aio_pread(nbd.Buffer(BLOCK), 0)
    first.resume()
    with pytest.raises(nbd.Error):
        while not first.nbd.aio_command_completed(cookie):
            first.nbd.poll(-1)


def test_successor_outwaits_the_cache_of_a_holder_that_has_not_noticed(rig):
    server = rig.durable_server()

    class OneSided(Relay):
        """Ends the server's side of each connection, and tells the client nothing."""

        def carry(self, client):
            self.clients.append(client.dup())
            super().carry(client)

    with OneSided(server) as path:
        path.clients = []
        first = rig.export(path, "reconnect=0", "timeout=2")
        first.nbd.pwrite(OLD, 0)
        assert first.nbd.pread(BLOCK, 0) == OLD and first.status()["cache"]["hits"]
        path.ends[:] = [end for end in path.ends if end.getpeername()[1] == server.port]
        path.cut()
        rig.export(server).nbd.pwrite(NEW, 0)
        assert error_of(first.nbd.pread, BLOCK, 0) == "EIO"
        for client in path.clients:
            client.close()


@LEVELS
def test_probes_and_readers_depose_nobody(rig, level, count):
    servers = leased(rig, level, count)
    writer = rig.export(*servers)
    writer.nbd.pwrite(OLD, 0)
    outlast_lease(writer, servers)
    jbodctl("examine", *[server.address for server in servers], check=False)
    reader = rig.export(*servers, "reconnect=2", options=["-r"])
    assert reader.nbd.pread(BLOCK, 0) == OLD
    writer.resume()
    writer.nbd.pwrite(NEW, 0, nbd.CMD_FLAG_FUA)
    assert error_of(reader.nbd.pread, BLOCK, 0) == "EIO"
    writer.wait_for_state("clean")


@pytest.mark.parametrize("options", [["-r"], ["-vr"], ["--readonly"], ["-t", "4", "--read-o"]])
def test_read_only_start_changes_no_member(rig, options):
    servers = durable_mirror(rig, 3)
    export = rig.export(*servers)
    data = fill(export, MIB)
    servers[2].kill()
    data = fill(export, MIB, 1)
    export.kill()  # One copy is stale, and the others are marked as unequal.
    servers[2].start()
    spare = rig.durable_server("32M", disks=1)
    before = images([*servers, spare])
    reader = rig.export(*servers, f"spare={spare.address}", "timeout=0.5", options=options)
    assert reader.nbd.pread(MIB, 0) == data
    reader.ctl("scrub", check=False)
    assert " -r" in reader.ctl("fail", servers[0].address, check=False).stderr
    time.sleep(0.7)
    reader.stop()
    assert images([*servers, spare]) == before


@pytest.mark.parametrize("options", [["-e", "-r"], ["-er"], ["--exportname", "-r"]])
def test_value_that_looks_like_r_does_not_make_it_read_only(rig, options):
    servers = durable_mirror(rig, size="2M")
    before = images(servers)
    export = rig.export(*servers, options=options)
    assert images(servers) != before  # A writer puts its name in the labels.
    export.nbd.pwrite(OLD, 0, nbd.CMD_FLAG_FUA)
    assert all(OLD in image for image in images(servers))
    export.ctl("fail", servers[0].address)
