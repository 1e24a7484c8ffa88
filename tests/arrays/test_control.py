"""jbodctl on a running plugin."""

import json
import os
import pty
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from arrays import create, damage, durable_mirror, member_states, stored
from harness import BUILD, DIALECTS, MIB, jbodctl
from model import check_model, read_all

pytestmark = pytest.mark.concurrent


def complaint(export, *arguments):
    result = export.ctl(*arguments, check=False)
    assert result.returncode == 1
    return result.stdout + result.stderr


def test_fail_remove_and_add(rig):
    a, b = durable_mirror(rig)
    export = rig.export(a, b)
    assert "fail it first" in complaint(export, "remove", b.address)
    assert "already a member" in complaint(export, "add", b.address)
    assert "not a member" in complaint(export, "fail", "127.0.0.1:1")
    export.ctl("fail", b.address)
    assert "last working copy" in complaint(export, "fail", a.address)
    export.nbd.pwrite(b"one", 0)
    assert "degraded" in complaint(export, "status") and stored(b, 3) == bytes(3)
    status = json.loads(export.ctl("status", "--json", check=False).stdout)
    assert status["state"] == "degraded" and status["members"][1]["state"] == "faulty"
    export.ctl("add", b.address)
    export.ctl("wait")
    assert stored(b, 3) == b"one" and "full rebuild" not in export.log
    export.ctl("fail", b.address)
    export.ctl("remove", b.address)
    assert member_states(export) == {a.address: "active"}
    export.nbd.pwrite(b"two", 0)
    export.ctl("add", b.address)
    export.ctl("wait")
    assert stored(b, 3) == b"two"


def test_add_protects_what_a_jbod_holds(rig):
    export = rig.export(*durable_mirror(rig))
    used = rig.durable_server("32M", "--no-checksums", disks=1)
    damage(used, b"precious")
    assert "add --force" in complaint(export, "add", used.address)
    assert "too small" in complaint(export, "add", rig.server().address)
    assert stored(used, 8) == b"precious" and len(member_states(export)) == 2
    export.ctl("add", "--force", used.address)
    export.ctl("wait")
    assert stored(used, 8) == bytes(8) and set(member_states(export).values()) == {"active"}


@pytest.mark.parametrize("level, count",
                         [("linear", 2), ("stripe", 2), ("mirror", 2), ("raid10", 4)])
def test_replace_under_load(rig, level, count):
    old, *others = create(level, [rig.server() for _ in range(count)])
    new = rig.classic_server(DIALECTS[2])
    export = rig.export(old, *others, "cache-size=0")
    check_model([export.nbd], 1)
    with ThreadPoolExecutor() as pool:
        load = pool.submit(check_model, [export.connect() for _ in range(3)], 2, 300)
        export.ctl("replace", old.address, new.address)
        expected = load.result()
    assert member_states(export) == {server.address: "active" for server in [new, *others]}
    export.stop()
    assert "stale" in rig.refusal(old, *others[level in ("mirror", "raid10"):], "degraded=true")
    assert read_all(rig.export(new, *others).nbd, len(expected)) == expected


def test_scrub_repairs_by_majority(rig):
    servers = durable_mirror(rig, 3, flags=["--no-checksums"])
    export = rig.export(*servers)
    export.nbd.pwrite(b"good" * MIB, 0)
    export.ctl("scrub")
    damage(servers[0], b"evil", MIB)
    damage(servers[2], b"evil", 20 * MIB)
    report = complaint(export, "scrub")
    assert f"{servers[0].address} differs from {servers[1].address} at offset {MIB}" in report
    assert "8 KiB mismatched, 8 KiB repaired" in export.ctl("scrub", "--repair").stdout
    assert stored(servers[0], 4, MIB) == b"good" and stored(servers[2], 4, 20 * MIB) == bytes(4)


def test_scrub_without_majority_asks_for_a_source(rig):
    ours, classic = create("mirror", [rig.durable_server("1M", "--no-checksums", disks=1),
                                      rig.classic_server()])
    export = rig.export(ours, classic)
    with open(ours.dir / "disk00.raw", "r+b") as disk:
        disk.seek(16384)
        disk.write(b"ours")
    export.nbd.pread(4, 0)
    assert "--source" in complaint(export, "scrub", "--repair")
    export.ctl("scrub", "--repair", "--source", ours.address)
    ours.kill()
    assert export.nbd.pread(4, 0) == b"ours"


def test_long_work_draws_a_bar_on_a_terminal(rig):
    export = rig.export(*durable_mirror(rig))
    controller, terminal = pty.openpty()
    subprocess.run([BUILD / "jbodctl", "--control", export.control, "scrub"], stderr=terminal,
                   check=True, timeout=60)
    assert re.search(rb"scrubbing \[[#.]+\] +\d+%", os.read(controller, 4096))
    os.close(controller)
    os.close(terminal)
    assert export.ctl("scrub").stderr == ""


def test_metrics_count_requests(rig):
    server = rig.server()
    export = rig.export(server)
    for _ in range(3):
        export.nbd.pread(4096, 0)
    lines = export.ctl("metrics").stdout.splitlines()
    samples = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    assert all(re.fullmatch(r'jbod_\w+(\{\w+="[^"]*"(,le="[^"]*")?\})?', name) for name in samples)
    assert samples['jbod_request_duration_seconds_bucket{op="read",le="+Inf"}'] == "3"
    assert samples['jbod_request_bytes_total{op="read"}'] == "12288"
    assert samples[f'jbod_member_active{{member="{server.address}"}}'] == "1"
    assert (samples["jbod_cache_hits_total"], samples['jbod_state{state="clean"}']) == ("2", "1")
    assert "not an array" in complaint(export, "fail", server.address)


@pytest.mark.parametrize("request_line, answer", [
    (b"[]\n", "not a JSON object"),
    (b'{"command": "explode\\n"}\n', "unknown command 'explode?'"),
    (b'{"command": "add"}\n', 'lacks "member"'),
    (b"x" * 5000, "limited to 4096 bytes"),
], ids=["array", "unknown", "incomplete", "long"])
def test_bad_control_message_is_explained(rig, request_line, answer):
    export = rig.export("size=1M")
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(export.control))
        client.sendall(request_line)
        assert answer in json.loads(client.makefile().readline())["error"]
    export.ctl("status")


def test_control_socket_of_a_living_plugin_is_not_taken(rig):
    export = rig.export("size=1M")
    second = rig.unstarted_export("size=1M")
    second.control = export.control
    assert not second.try_start() and "Address already in use" in second.log
    export.ctl("status")
    export.stop()
    assert export.ctl("status", check=False).returncode == 4


def test_probe_changes_nothing(rig):
    classic = rig.classic_server(DIALECTS[3], "-v")
    report = jbodctl("probe", classic.address).stdout
    assert all(fact in report for fact in (DIALECTS[3], "mounted:    no", "extension:  no", " ms"))
    assert not re.search("MOUNT|WRITE", classic.log)
    held = rig.durable_server("1G")
    export = rig.export(held)
    report = jbodctl("probe", held.address).stdout
    assert "4 disks of 1 GiB" in report and f"pid {export.process.pid}" in report


def test_replace_waits_although_another_pair_is_degraded(rig):
    servers = create("raid10", [rig.durable_server("32M", disks=1) for _ in range(4)])
    export, new = rig.export(*servers), rig.durable_server("32M", disks=1)
    export.nbd.pwrite(b"d" * 32 * MIB, 0)
    export.ctl("fail", servers[0].address)
    export.ctl("replace", servers[3].address, new.address)
    assert member_states(export)[new.address] == "active"
    assert servers[3].address not in member_states(export)
