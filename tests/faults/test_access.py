"""Keys, listening addresses, read-only service and file modes."""

import random
import stat

import pytest

import wire
from arrays import create
from harness import BUILD, KIB, SOURCE, error_of, jbodctl, run
from model import check_model
from proxy import DOWN, UP, Proxy
from wire import BLOCK, Peer

SECRET = random.Random(1).randbytes(4 * KIB)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def classic_durable_server(rig, *arguments):
    return rig.durable_server("64K", *arguments, disks=16)


@pytest.mark.concurrent
def test_tls_hides_the_data_and_no_log_shows_the_key(rig):
    keys = rig.key()
    server = rig.durable_server("1M", "-v", "--psk", keys)
    with Proxy(server) as tap:
        export = rig.export(tap, f"psk={keys}", "cache-size=0", options=["-v"])
        export.nbd.pwrite(SECRET, 0)
        assert export.nbd.pread(len(SECRET), 0) == SECRET
        check_model([export.connect() for _ in range(3)], steps=30)
        export.stop()
    assert all(len(tap.traffic[way]) > len(SECRET) and SECRET[:16] not in tap.traffic[way]
               for way in (UP, DOWN))
    assert keys.read_text().split(":")[1][:16] not in server.log + export.log


def test_every_tool_takes_the_key(rig):
    keys = rig.key()
    servers = [classic_durable_server(rig, "--psk", keys) for _ in range(3)]
    trace = ["-w", SOURCE / "traces/edges-input"]
    assert (run(BUILD / "tester", *trace, "--server", servers[2].address, "--psk", keys).stdout ==
            run(BUILD / "tester", *trace, "--local").stdout)
    create("mirror", servers[:2], "--psk", keys)
    assert "mirror" in jbodctl("examine", "--psk", keys, servers[0].address).stdout
    assert rig.export(*servers[:2], f"psk={keys}").status()["state"] == "clean"


def test_server_accepts_any_key_of_its_file(rig):
    alice, bob, both = rig.key("alice"), rig.key("bob", "bob"), rig.folder / "both.psk"
    both.write_text(alice.read_text() + bob.read_text())
    assert "extension" in jbodctl("probe", "--psk", bob, rig.server("--psk", both).address).stdout


def test_client_without_the_key_is_told_so_and_changes_nothing(rig):
    server = classic_durable_server(rig, "--psk", rig.key())
    before = contents(server.dir)
    assert "requires TLS" in rig.refusal(server)
    for wrong in rig.key("other secret"), rig.key("other user", "mallory"):
        assert "both sides need the same key" in rig.refusal(server, f"psk={wrong}")
    for command in "mount", "sign":
        with Peer(server) as peer:
            assert peer.classic(command).error
            assert peer.read_to_end() == b""
    with Peer(server) as peer:  # It promises TLS, and goes on in plain text.
        peer.negotiate(tls=True).sendall(wire.request(wire.TRIM, 0, BLOCK))
        assert b"JBRP" not in peer.read_to_end()
    with Peer(server) as peer:  # Plain text sent ahead must not pass for authenticated.
        peer.sendall(wire.offer(tls=True) + wire.request(wire.INFO))
        assert b"JBRP" not in peer.read_to_end()
    assert contents(server.dir) == before


@pytest.mark.parametrize("options, complaint", [([], "has no key"), (["--no-extension"], "no TLS")])
def test_client_with_a_key_never_falls_back(rig, options, complaint):
    keys = rig.key()
    server = rig.server("--psk", keys)
    export = rig.export(server, f"psk={keys}", "cache-mode=writethrough", "reconnect=0.5")
    server.kill()
    server.arguments = ["-v", *options]
    server.start()
    assert complaint in rig.refusal(server, f"psk={keys}")
    assert error_of(export.nbd.pwrite, SECRET, 0) == "EIO"
    assert "WRITE" not in server.log and "JBOD_MOUNT" not in server.log


@pytest.mark.parametrize("text, complaint", [
    ("", "no key in the file"),
    ("c0ffee" * 8, "line 1: not USER:HEXKEY"),
    ("\nalice:c0ffee", "line 2: the key must be"),
    ("alice:" + "c0ffee" * 8 + "zz", "line 1: the key must be"),
])
def test_bad_key_file_is_explained_and_not_quoted(rig, text, complaint):
    keys = rig.folder / "keys.psk"
    keys.write_text(text)
    result = run(BUILD / "jbod_server", "--port=0", "--psk", keys, check=False)
    assert result.returncode == 1 and complaint in result.stderr and "c0ffee" not in result.stderr


@pytest.mark.plain
@pytest.mark.parametrize("address", ["0.0.0.0", "::"])
def test_listening_beyond_loopback_needs_a_key_or_insecure(rig, address):
    def output(*options):
        # A namespace of its own, in which nobody can reach it.
        return run("unshare", "-rn", "timeout", "1", BUILD / "jbod_server", "--listen", address,
                   *options, check=False).stderr

    assert "give --psk FILE, or --insecure" in output("--dir", rig.folder / "disks")
    assert not (rig.folder / "disks").exists()
    assert "listening on port 3333" in output("--insecure")
    assert "listening on port 3333" in output("--psk", rig.key())


def test_read_only_server_serves_many_readers_and_refuses_every_change(rig):
    server = classic_durable_server(rig)
    rig.export(server).nbd.pwrite(SECRET, 0)
    rig.processes[-1].stop()
    server.stop()
    before = contents(server.dir)
    server.arguments.append("--read-only")
    server.start()
    for reader in [rig.export(server).nbd for _ in range(2)]:
        assert reader.is_read_only() and reader.pread(len(SECRET), 0) == SECRET
    with Peer(server) as peer:
        peer.negotiate().claim()
        assert peer.call(wire.WRITE, payload=b"x").error == "EROFS"
        assert [peer.call(change, 0, BLOCK).error for change in (wire.ZERO, wire.TRIM)] == [
            "EROFS"] * 2
    with Peer(server) as peer:
        assert not peer.classic("mount").error
        assert peer.classic("read") == (False, SECRET[:BLOCK])
        assert peer.classic("write", bytes(BLOCK)).error
    assert contents(server.dir) == before


def test_disks_and_control_socket_are_owner_only(rig):
    server = rig.durable_server()
    for path in [server.dir, *server.dir.iterdir(), rig.export(server).control]:
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
