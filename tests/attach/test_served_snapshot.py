"""The plugin with volume=NAME@SNAP: its control socket, its waits, and a successor."""

import random
import threading

import pytest

from harness import MIB, error_of, extents, wait_for
from pools import make_pool, pool_server, read

DATA = random.Random(0).randbytes(MIB)


def pool_with_snapshot(rig, count=1):
    """db@night has DATA at its start, and db has been overwritten since."""
    pool = make_pool(rig, count)
    export = pool.open_new("db", size="4M")
    export.nbd.pwrite(DATA, 0)
    pool.ctl("volume", "snapshot", "db@night")
    export.nbd.pwrite(b"later" * 4096, 0)
    export.stop()
    return pool


def test_snapshot_is_read_only_with_extents_a_cache_and_a_status(rig):
    pool = pool_with_snapshot(rig)
    export = pool.open("db@night", "cache-mode=writeback")
    assert export.nbd.is_read_only()
    assert extents(export.nbd) == [(MIB, "data"), (3 * MIB, "hole")]
    for _ in range(2):
        assert export.nbd.pread(5000, 100) == DATA[100:5100]
    status = export.status()
    assert (status["state"], status["level"], status["size"]) == ("clean", "snapshot", 4 * MIB)
    assert status["snapshot"]["id"] == pool.volumes()["db"]["snapshots"][0]["id"]
    assert status["cache"]["hits"] > 0
    assert pool.servers[0].address in export.ctl("status").stdout
    assert 'jbod_request_duration_seconds_count{op="read"} 2' in export.ctl("metrics").stdout
    member = pool.servers[0].address
    for command in (["grow"], ["scrub"], ["snapshot", "x"], ["add", member], ["fail", member],
                    ["remove", member], ["replace", member, "127.0.0.1:1"]):
        result = export.ctl(*command, check=False)
        assert result.returncode == 1 and "is a snapshot" in result.stderr, command
    assert read(export, MIB) == DATA


def test_wrong_names_and_parameters_fail_at_once(rig):
    pool = pool_with_snapshot(rig)
    assert "noon" in pool.refusal_to_open("db@noon", "wait=forever")
    assert "no volume web" in pool.refusal_to_open("web@night", "wait=forever")
    for name in "db@", "db@a@b", "db@..":
        assert "a snapshot's name" in pool.refusal_to_open(name)
    assert "does not go with" in pool.refusal_to_open("db@night", f"snapshot-dir={rig.folder}")


def test_start_and_requests_wait_for_a_copy(rig):
    pool = pool_with_snapshot(rig)
    server = pool.servers[0]
    server.stop()
    patient = pool.stand_by("db@night", "reconnect=forever", "cache-size=0")
    server.start()
    wait_for(lambda: patient.is_serving)
    hasty = pool.open("db@night", "reconnect=0", "cache-size=0")
    server.kill()
    got = []
    reader = threading.Thread(target=lambda: got.append(read(patient, MIB)))
    reader.start()
    assert error_of(hasty.nbd.pread, 512, 0) == "EIO"
    hasty.wait_for_state("failed")
    server.start()
    reader.join()
    assert got == [DATA]
    hasty.wait_for_state("clean")
    assert read(hasty, MIB) == DATA


def test_loss_of_a_copy_is_an_event(rig):
    pool = pool_with_snapshot(rig, 2)
    events, alert = rig.folder / "events", rig.folder / "alert"
    events.touch()
    alert.write_text(f'#!/bin/sh\necho "$@" >>{events}\n')
    alert.chmod(0o755)
    export = pool.open("db@night", f"on-event={alert}", "cache-size=0")
    pool.servers[0].kill()
    assert read(export, MIB) == DATA
    wait_for(lambda: f"degraded {pool.servers[0].address}" in events.read_text())
    pool.servers[0].start()
    wait_for(lambda: "clean" in events.read_text())


@pytest.mark.long
def test_export_follows_its_copies_to_other_servers(rig):
    pool = pool_with_snapshot(rig, 2)
    export = pool.open("db@night", "cache-size=0")
    for place, old in enumerate(pool.servers):
        new = pool_server(rig)
        pool.ctl("pool", "replace", old.address, new.address)
        pool.servers[place] = new
        old.stop()
        wait_for(lambda: {member["address"] for member in export.status()["members"]}
                 == {server.address for server in pool.servers})
        assert read(export, MIB) == DATA
    assert "nbdkit" in pool.refusal("volume", "delete", "db@night")


def test_read_waits_for_the_only_copy_at_its_new_server(rig):
    pool = pool_with_snapshot(rig)
    export = pool.open("db@night", "cache-size=0")
    new = pool_server(rig)
    pool.ctl("pool", "replace", pool.servers[0].address, new.address)
    assert read(export, MIB) == DATA
    assert [member["address"] for member in export.status()["members"]] == [new.address]


def test_successor_serves_the_same_snapshot_or_nothing(rig):
    pool = pool_with_snapshot(rig)
    handover = f"handover={rig.folder}/handover"
    pool.open("db@night", handover).kill()
    pool.ctl("volume", "rename", "db", "old")
    pool.create("db", size="4M")
    pool.ctl("volume", "snapshot", "db@night")
    pool.expect("db@night", DATA, handover)
    pool.ctl("volume", "delete", "old@night")
    assert "cannot resume" in pool.refusal_to_open("db@night", handover)


@pytest.mark.parametrize("first, second", [("db", "db@night"), ("db@night", "db")])
def test_handover_does_not_pass_between_a_volume_and_its_snapshot(rig, first, second):
    pool = pool_with_snapshot(rig)
    handover = f"handover={rig.folder}/handover"
    pool.open(first, handover).stop()
    assert "cannot resume" in pool.refusal_to_open(second, handover)
