"""A client that asks for a snapshot gets that snapshot or an error, and never the live device."""

import nbd
import pytest

from harness import error_of


def connect(export, name, handshake=nbd.HANDSHAKE_FLAG_MASK):
    """Without the flags, libnbd asks with NBD_OPT_EXPORT_NAME, and not with NBD_OPT_GO."""
    handle = nbd.NBD()
    handle.set_handshake_flags(handshake)
    handle.set_export_name(name)
    handle.connect_unix(str(export.socket))
    return handle


def assert_refused(export, name):
    assert error_of(connect, export, name), name
    assert error_of(connect, export, name, 0), name
    handle = nbd.NBD()
    handle.set_opt_mode(True)
    handle.connect_unix(str(export.socket))
    handle.set_export_name(name)
    assert error_of(handle.opt_info), name
    handle.set_export_name("")  # The refusal leaves the client free to ask for another.
    handle.opt_go()
    assert not handle.is_read_only()


@pytest.mark.parametrize("parameter, options", [
    ("cache-size=1M", []), ("handover={}/handover", []), ("snapshot-dir={}", []),
    ("cache-size=1M", ["--filter=cow"]), ("cache-size=1M", ["--filter=exportname"]),
    ("snapshot-dir={}", ["--filter=retry"])])
def test_missing_snapshot_is_never_the_live_device(rig, parameter, options):
    export = rig.export(rig.server(), parameter.format(rig.folder), options=options)
    for name in "@night", "@", "@@night", "@../night", "@" + "x" * 4000:
        assert_refused(export, name)
    if parameter.startswith("snapshot-dir"):
        assert "there is no snapshot '@night'" in export.log
    else:
        assert "there are none without snapshot-dir=" in export.log


def test_snapshot_without_its_at_sign_is_refused_for_as_long_as_it_exists(rig):
    export = rig.export("size=1M", f"snapshot-dir={rig.folder}")
    export.ctl("snapshot", "night")
    assert_refused(export, "night")
    assert "the snapshot's export name is '@night'" in export.log
    assert connect(export, "@night", 0).is_read_only()
    export.ctl("snapshot", "--delete", "night")
    assert not connect(export, "night").is_read_only()


@pytest.mark.parametrize("has_snapshots", [False, True])
def test_other_names_are_the_live_device(rig, has_snapshots):
    export = rig.export("size=1M", *[f"snapshot-dir={rig.folder}"] * has_snapshots)
    export.ctl("snapshot", "night", check=has_snapshots)
    for name in "disk", "a@night", "nigh", "night2", "Night", "+growing":
        connect(export, name).pwrite(name.encode(), 0)
        assert export.nbd.pread(len(name), 0) == name.encode()
    assert "error" not in export.log


def test_snapshot_cannot_take_the_name_that_an_attached_device_reconnects_to(rig):
    export = rig.export(rig.server(), f"snapshot-dir={rig.folder}", f"handover={rig.folder}/h")
    export.ctl("snapshot", "+growing")
    assert not connect(export, "+growing").is_read_only()
    assert connect(export, "@+growing").is_read_only()
