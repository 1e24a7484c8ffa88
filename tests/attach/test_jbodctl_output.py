"""What jbodctl prints about a plugin, for people and for Prometheus."""

import json
import shutil
import socket
import threading

from arrays import durable_mirror
from harness import KIB, jbodctl
from promtool import promtool


def series_of(text):
    """Checks the text, and returns its values by series."""
    promtool("check", "metrics", input=text)
    pairs = [line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#")]
    assert len(dict(pairs)) == len(pairs)
    return {name: float(value) for name, value in pairs}


def test_missing_member_and_stranger_at_its_address_make_one_series(rig):
    first, second = durable_mirror(rig)
    second.stop()
    shutil.rmtree(second.dir)
    second.arguments[second.arguments.index("--disk-size") + 1] = "2M"  # Too small to rebuild.
    second.start()
    export = rig.export(first, second, "degraded=true")
    series = series_of(export.ctl("metrics").stdout)
    assert series[f'jbod_member_active{{member="{first.address}"}}'] == 1
    assert series[f'jbod_member_active{{member="{second.address}"}}'] == 0


def metrics_of(rig, status):
    path = rig.folder / "control"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        listener.listen()

        def answer():
            with listener.accept()[0] as client:
                client.makefile().readline()
                client.sendall(json.dumps({"result": status}).encode() + b"\n")

        threading.Thread(target=answer, daemon=True).start()
        return series_of(jbodctl("--control", path, "metrics").stdout)


def test_rows_of_one_name_are_merged_and_names_stay_text(rig):
    series = metrics_of(rig, {"state": "degraded", "members": [
        {"address": "a:1", "state": "missing", "errors": 2},
        {"address": 'b"}\\\n', "state": "faulty", "errors": 7},
        {"address": "a:1", "state": "active", "errors": 3}]})
    assert series['jbod_member_active{member="a:1"}'] == 1
    assert series['jbod_member_errors_total{member="a:1"}'] == 5
    assert series[r'jbod_member_errors_total{member="b\"}\\\n"}'] == 7


def test_snapshot_is_taken_shown_and_deleted(rig):
    export = rig.export("size=8M", f"snapshot-dir={rig.folder / 'snapshots'}")
    export.nbd.pwrite(b"a" * 64 * KIB, 0)
    assert export.ctl("snapshot", "night").stdout.startswith("@night is a read-only export")
    export.nbd.pwrite(b"b" * 64 * KIB, 0)
    assert "snapshot: @night ready, 64 KiB saved" in export.ctl("status").stdout
    series = series_of(export.ctl("metrics").stdout)
    assert series['jbod_snapshot_ready{snapshot="night"}'] == 1
    assert series['jbod_snapshot_saved_bytes{snapshot="night"}'] == 64 * KIB
    assert export.ctl("snapshot", "--delete", "@night").stdout == "@night is deleted\n"
    assert "night" not in export.ctl("status").stdout
    assert export.ctl("snapshot", "--delete", "night", check=False).returncode == 1
