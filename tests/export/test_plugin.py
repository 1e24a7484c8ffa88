"""The plugin's parameters, and what NBD clients see."""

import json
import random
import socket
import threading
import time

import nbd
import pytest

from harness import BUILD, DIALECTS, GIB, KIB, MIB, PLUGIN, error_of, extents, run, wait_for
from model import read_all


@pytest.mark.parametrize("parameters, complaint", [
    (["colour=red"], "unknown parameter 'colour'"),
    (["cache-size=lots"], "cache-size must be"),
    (["cache-size=100"], "cache-size must be"),
    (["cache-size=1000P"], "not enough memory for the cache"),
    (["cache-mode=fast"], "writethrough or writeback"),
    (["size=0"], "size must be"),
    (["timeout=0"], "timeout must be"),
    (["timeout=nan"], "timeout must be"),
    (["reconnect=-1"], "reconnect must be"),
    (["degraded=perhaps"], "true or false"),
    (["dialect=len8-14-14-14"], "without overlapping"),
    (["dialect=len9"], "FRAMING-CMD-DISK-BLOCK"),
    (["server=127.0.0.1:70000"], "the port must be"),
    (["server=a\nb"], "'a?b' is not HOST[:PORT]"),
    (["server=127.0.0.1:1"], "do not go with server="),
    (["spare=127.0.0.1:1"], "need an array"),
])
def test_bad_parameter_is_named(rig, parameters, complaint):
    size = "size=4096T" if "cache-size=1000P" in parameters else "size=1M"
    assert complaint in rig.refusal(size, *parameters)


def test_named_server_never_falls_back(rig):
    server = rig.server()
    server.stop()
    log = rig.refusal(server)
    assert f"{server.address}: cannot connect: Connection refused; check the address" in log


def test_busy_classic_server_is_explained(rig):
    server = rig.classic_server()
    rig.export(server)
    log = rig.refusal(server, "timeout=0.3")
    assert server.address in log and "busy with another client" in log
    assert "is waiting" in server.log


def test_peer_that_is_no_jbod_is_explained(rig):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        def greet():
            with listener.accept()[0] as client:
                client.sendall(b"SSH-2.0-OpenSSH\r\n")
                client.recv(100)
        threading.Thread(target=greet, daemon=True).start()
        address = "%s:%d" % listener.getsockname()
        assert f"{address}: the peer is not a JBOD server" in rig.refusal(address)


@pytest.mark.parametrize("dialect", [*DIALECTS, "len8-9-0-16", "info5-22-0-8"])
@pytest.mark.parametrize("kind", [[], ["--no-extension"]], ids=["extension", "classic"])
def test_stated_dialect_is_verified(rig, dialect, kind):
    server = rig.server("--dialect", dialect, "-v", *kind)
    wrong = "info5-0-10-14"
    assert f"speaks dialect {dialect}, not {wrong}" in rig.refusal(server, f"dialect={wrong}")
    assert "JBOD_MOUNT" not in server.log
    assert rig.export(server, f"dialect={dialect}").nbd.get_size() == MIB


def test_host_names_and_ipv6(rig):
    assert rig.export(f"localhost:{rig.server(host='127.0.0.1').port}").nbd.get_size() == MIB
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    assert rig.export(rig.server(host="::1")).nbd.get_size() == MIB


@pytest.mark.plain
def test_bare_plugin_says_which_jbod_it_uses(rig):
    bare = f"nbdkit -U - {PLUGIN} --run 'nbdinfo --size $uri'"
    log = rig.folder / "server.log"
    result = run("unshare", "-rn", "sh", "-ec", f"""ip link set lo up; {bare}
        timeout 30 {BUILD}/jbod_server --disk-size 1M 2>{log} & trap "kill $!" EXIT
        for i in $(seq 500); do grep -qs listening {log} || sleep 0.02; done; {bare}""")
    assert result.stdout.split() == [str(MIB), str(16 * MIB)]
    scratch, served = result.stderr.splitlines()
    assert "scratch" in scratch and "ends with this process" in scratch
    assert "using the JBOD server at 127.0.0.1:3333" in served


@pytest.mark.plain
def test_embedded_jbod_survives_daemonising_and_a_restart(rig):
    def served(*parameters):
        (rig.folder / "s").unlink(missing_ok=True)
        run("nbdkit", "-U", "s", "--filter=exitlast", PLUGIN, *parameters, cwd=rig.folder)
        handle = nbd.NBD()
        handle.connect_unix(str(rig.folder / "s"))
        return handle

    handle = served("dir=disks", "size=10G", "cache-mode=writeback")
    handle.pwrite(b"kept", 10 * GIB - 4)
    handle.shutdown()
    wait_for(lambda: run("flock", "-n", rig.folder / "disks", "true", check=False).returncode == 0)
    assert "contradicts" in rig.refusal(f"dir={rig.folder}/disks", "size=1G")
    assert rig.export(f"dir={rig.folder}/disks").nbd.pread(4, 10 * GIB - 4) == b"kept"


def test_read_only_export_changes_nothing(rig):
    server = rig.classic_server(DIALECTS[2], "-v")
    export = rig.export(server, options=["-r"])
    export.nbd.set_strict_mode(0)
    assert error_of(export.nbd.pwrite, b"x", 0) == "EPERM"
    assert export.nbd.pread(3, 0) == bytes(3)
    export.stop()
    assert "WRITE" not in server.log and "UNMOUNT" not in server.log


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_zero_trim_and_extents(rig, mode):
    server = rig.durable_server("4M")
    handle = rig.export(server, f"cache-mode={mode}").nbd
    assert extents(handle) == [(16 * MIB, "hole")]
    handle.pwrite(b"x" * 3 * MIB, 3 * MIB)
    assert extents(handle) == [(3 * MIB, "hole"), (3 * MIB, "data"), (10 * MIB, "hole")]
    handle.trim(MIB, 3 * MIB)
    handle.zero(MIB, 5 * MIB, nbd.CMD_FLAG_FAST_ZERO)
    assert extents(handle) == [(4 * MIB, "hole"), (MIB, "data"), (11 * MIB, "hole")]
    assert handle.pread(3 * MIB, 3 * MIB) == bytes(MIB) + b"x" * MIB + bytes(MIB)
    handle.zero(MIB, 8 * MIB, nbd.CMD_FLAG_NO_HOLE)
    assert (server.dir / "disk02.raw").stat().st_blocks * 512 >= MIB


def test_slow_zero_fails_fast_and_changes_nothing(rig):
    handle = rig.export(rig.classic_server()).nbd
    handle.pwrite(b"x" * 600, 0)
    assert not handle.can_trim()
    assert error_of(handle.zero, 600, 0, nbd.CMD_FLAG_FAST_ZERO) == "ENOTSUP"
    assert handle.pread(600, 0) == b"x" * 600


def test_largest_request(rig):
    data = random.Random(1).randbytes(32 * MIB)
    handle = rig.export("size=64M", "cache-size=1M", "cache-mode=writeback").nbd
    assert handle.get_block_size(nbd.SIZE_MAXIMUM) == len(data)
    handle.pwrite(data, 777)
    assert handle.pread(len(data), 777) == data


def test_prefetch_fills_the_cache(rig):
    export = rig.export(rig.server("--disk-size", "1M"))
    export.nbd.cache(MIB, 5 * MIB)
    export.nbd.pread(MIB, 5 * MIB)
    cache = export.status()["cache"]
    assert (cache["hits"], cache["misses"]) == (MIB // (4 * KIB), 0)


def test_flush_on_one_connection_covers_another(rig):
    server = rig.durable_server()
    export = rig.export(server, "cache-mode=writeback")
    export.connect().pwrite(b"other", 9)
    export.connect().flush()
    assert (server.dir / "disk00.raw").read_bytes()[9:14] == b"other"


@pytest.mark.plain
def test_write_back_data_goes_down_unasked(rig):
    server = rig.durable_server()
    rig.export(server, "cache-mode=writeback").nbd.pwrite(b"late", 0)
    wait_for(lambda: time.sleep(0.1) or (server.dir / "disk00.raw").read_bytes()[:4] == b"late")


@pytest.mark.plain
def test_standard_tools(rig):
    export = rig.export(rig.durable_server(), "cache-mode=writeback")
    image = rig.folder / "image"
    image.write_bytes(random.Random(2).randbytes(4 * MIB))
    info = json.loads(run("nbdinfo", "--json", export.uri).stdout)["exports"][0]
    assert info["can_multi_conn"] and info["can_fua"] and info["export-size"] == 4 * MIB
    run("nbdcopy", image, export.uri)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, export.uri)
    assert read_all(export.nbd, 4 * MIB) == image.read_bytes()
    run("fio", "--name=v", "--ioengine=nbd", f"--uri={export.uri}", "--rw=randwrite", "--size=4M",
        "--iodepth=16", "--verify=crc32c", cwd=rig.folder)
