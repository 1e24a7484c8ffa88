"""Lanes to a server on the same host."""

import random

import pytest

import wire
from harness import BUILD, MIB, PLUGIN, error_of, run, wait_for
from pools import Pool, pool_server, reload
from proxy import UP, Circuit, Proxy
from wire import Peer

pytestmark = pytest.mark.concurrent
DATA = random.Random(1).randbytes(3 * MIB)


def local_socket_of(server, tls=False):
    with Peer(server) as peer:
        return peer.ask_for_local_socket(peer.getsockname()[1], tls)


def unix_connections(name):
    return run("ss", "-Hx", "state", "established").stdout.count(name.hex())


def write_and_read(export):
    """Returns whether the lanes are local."""
    export.nbd.pwrite(DATA, 0)
    assert export.nbd.pread(len(DATA), 0) == DATA
    return export.status()["members"][0]["local_socket"]


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
def test_lanes_take_the_local_socket_unasked_and_again_after_a_restart(rig, secure):
    key = rig.key()
    server = rig.durable_server("1M", *["--psk", key] * secure)
    export = rig.export(server, "cache-size=0", *[f"psk={key}"] * secure)
    for _ in range(2):
        assert write_and_read(export)
        name = local_socket_of(server, secure)
        wait_for(lambda: export.status()["members"][0]["lanes"] == unix_connections(name) > 0)
        server.kill()
        server.start()
    assert export.nbd.pread(len(DATA), 0) == DATA
    assert f"from localhost (pid {export.process.pid})" in server.log
    assert "local lane" in export.ctl("status").stdout


@pytest.mark.plain
@pytest.mark.parametrize("listen, host", [("::1", "[::1]"), ("::", "127.0.0.1")])
def test_ipv6_listener_has_one_too(rig, listen, host):
    script = (f"ip link set lo up; $0 --listen {listen} --insecure & trap 'kill $!' EXIT;"
              "for i in $(seq 600); do ss -Hltn | grep -q . && break; sleep .05; done;"
              f"nbdkit -U - $1 {host} control=$3 --run \"$2 --control $3 status\"")
    assert "1 local lane" in run("unshare", "-rn", "sh", "-ec", script, BUILD / "jbod_server",
                                 PLUGIN, BUILD / "jbodctl", rig.folder / "control").stdout


def test_server_can_do_without(rig):
    server = rig.durable_server("1M", "--no-local-socket")
    assert not local_socket_of(server)
    assert not write_and_read(rig.export(server))


def test_proxy_is_not_bypassed(rig):
    with Proxy(rig.durable_server()) as proxy:
        export = rig.export(proxy)
        assert not write_and_read(export)
        assert len(proxy.traffic[UP]) > len(DATA)
        export.stop()


def test_proxy_that_happens_to_have_the_clients_port_is_not_bypassed(rig):
    def claim_same_port(circuit, direction, data):
        if (at := data.find(b"JBODEXT?")) >= 0:
            data = data[:at + 14] + circuit.port.to_bytes(2, "big") + data[at + 16:]
        proxy.traffic[direction] += data
        circuit.send(direction, data)

    def open_circuit(client, server):
        circuit = Circuit(client, server)
        circuit.port = server.getsockname()[1]
        return circuit

    proxy = Proxy(rig.durable_server())
    proxy.relay, proxy.open_circuit = claim_same_port, open_circuit
    with proxy:
        export = rig.export(proxy)
        assert not write_and_read(export)
        assert len(proxy.traffic[UP]) > len(DATA)
        export.stop()


def test_tcp_serves_if_the_socket_cannot_be_reached(rig):
    def name_another(circuit, direction, data):
        if (at := data.find(b"JBODEXT!")) >= 0:
            data = data[:at + 210] + b"x" * 16 + data[at + 226:]
        circuit.send(direction, data)

    proxy = Proxy(rig.durable_server())
    proxy.relay = name_another
    with proxy:
        export = rig.export(proxy)
        assert not write_and_read(export)
        export.stop()


def test_it_takes_only_lanes_of_a_session(rig):
    server = rig.server()
    name = local_socket_of(server)
    with Peer(server, name) as classic:
        assert classic.classic("mount").error
    with Peer(server) as holder, Peer(server, name) as lane:
        lane.negotiate()
        for command, payload in (wire.INFO, b""), (wire.READ, b""), (wire.CLAIM, b"x" * 144):
            assert lane.call(command, 0, len(payload) or 1, payload).error == "EPERM"
        session = holder.negotiate().claim()
        assert lane.call(wire.JOIN, session ^ 1).error == "ESTALE"
        assert not lane.call(wire.JOIN, session).error
        assert not lane.call(wire.WRITE, payload=b"data").error


def test_it_needs_the_key(rig):
    server = rig.server("--psk", rig.key())
    with Peer(server, local_socket_of(server, tls=True)) as peer:
        peer.sendall(wire.offer())
        assert b"requires TLS" in peer.read_to_end()


def test_right_that_is_withdrawn_ends_local_lanes(rig):
    key, rules = rig.key(), rig.folder / "access"
    rules.write_text("alice admin *\n")
    server = pool_server(rig, "--psk", key, "--access", rules)
    export = Pool(rig, [server], key).open_new("db", "cache-size=0", "reconnect=0")
    assert write_and_read(export)
    name = local_socket_of(server, tls=True)
    rules.write_text("alice admin other\n")
    reload(server, "the access rules are reloaded")
    wait_for(lambda: not unix_connections(name), "the lanes to end")
    assert error_of(export.nbd.pwrite, b"late", 0) == "EIO"
