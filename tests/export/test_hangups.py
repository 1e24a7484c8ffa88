"""A client that goes away never ends the export, however it goes and however nbdkit was started."""

import contextlib
import os
import random
import select
import shutil
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

import nbd
import pytest

from arrays import fill
from harness import KIB, MIB, PLUGIN, loopback_address, run, wait_for
from sampling import LONG

pytestmark = pytest.mark.concurrent
SIZE = 8 * MIB
ROUNDS = 60 if LONG else 2
NBDKIT = Path(shutil.which("nbdkit"))
GUARDING = "guarding this connection"
needs_the_fault = pytest.mark.skipif(run(NBDKIT, "--version").stdout.split()[1] != "1.32.5",
                                     reason="needs Debian 12's nbdkit, which aborts at a hang-up")


def reset(peer):
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def stop_reading(peer):
    peer.shutdown(socket.SHUT_RD)


def stop_writing(peer):
    peer.shutdown(socket.SHUT_WR)


def cut_a_request_short(peer):
    peer.sendall(b"\x25\x60\x95\x13")
    peer.shutdown(socket.SHUT_WR)


def send_garbage(peer):
    """The client must then be told of the end, or both sides would wait for ever."""
    peer.sendall(b"garbage " * 4)
    with contextlib.suppress(ConnectionResetError):
        while peer.recv(MIB):
            pass


WAYS = [reset, stop_reading, stop_writing, cut_a_request_short, send_garbage]


def hang_up(handle, way):
    """Leaves while one worker is in the middle of a reply, and others wait to send theirs."""
    for at in range(0, SIZE, MIB):
        handle.aio_pread(nbd.Buffer(MIB), at)
    with socket.socket(fileno=os.dup(handle.aio_get_fd())) as peer:
        assert select.select([peer], [], [], 60)[0]
        time.sleep(0.01)
        peer.settimeout(60)
        way(peer)


def connect(uri, *, structured=True):
    handle = nbd.NBD()
    handle.set_uri_allow_local_file(True)
    handle.set_request_structured_replies(structured)
    handle.aio_connect_uri(uri)
    while handle.aio_is_connecting():  # A parent may keep the socket of an nbdkit that has died.
        assert handle.poll(60_000)
    return handle


def resources(pid):
    """Counts the threads and the descriptors."""
    return tuple(len(os.listdir(f"/proc/{pid}/{folder}")) for folder in ("task", "fd"))


def assert_outlives_hang_ups(pid, uri):
    bystander = connect(uri)
    bystander.pwrite(data := random.Random(1).randbytes(SIZE), 0)
    assert bystander.pread(SIZE, 0) == data
    before = settled_resources(pid)
    for number in range(ROUNDS):
        for way in WAYS:
            hang_up(connect(uri, structured=number % 2 == 0), way)
            assert bystander.pread(64 * KIB, MIB) == data[MIB:MIB + 64 * KIB], way.__name__
    wait_for(lambda: all(now <= then for now, then in zip(resources(pid), before)),
             f"threads and descriptors to return to {before}")
    assert connect(uri).pread(SIZE, 0) == data
    bystander.shutdown()


def settled_resources(pid):
    """nbdkit may still be starting a connection's workers when the first of them has replied."""
    counts = []
    wait_for(lambda: counts.append(resources(pid)) or counts[-5:] == [counts[-1]] * 5)
    return counts[-1]


@pytest.mark.parametrize("options", [[], ["--oldstyle"], ["--filter=offset", "--filter=nocache"]],
                         ids=["plain", "oldstyle", "filters"])
def test_hang_ups_leave_the_export_up_and_leak_nothing(rig, options):
    export = rig.export(f"size={SIZE}", options=options)
    assert_outlives_hang_ups(export.process.pid, export.uri)


def test_hang_ups_with_tls(rig):
    keys = rig.key()
    export = rig.export(f"size={SIZE}", options=["--tls=on", f"--tls-psk={keys}"])
    assert_outlives_hang_ups(export.process.pid,
                             f"nbds+unix://alice@/?socket={export.socket}&tls-psk-file={keys}")
    hang_up(connect(export.uri), reset)
    assert export.stop() == 0


def launch(rig, script, **options):
    """Runs a shell script in which "$@" is nbdkit's last arguments."""
    export = rig.unstarted_export()
    with open(export.log_path, "ab") as log:
        export.process = subprocess.Popen(["sh", "-c", script, "sh", PLUGIN, f"size={SIZE}"],
                                          stderr=log, env=os.environ | export.env, cwd=rig.folder,
                                          **options)
    return export


def test_hang_ups_over_tcp_with_socket_activation(rig):
    with socket.create_server((loopback_address(), 0)) as listener:
        export = launch(rig, 'LISTEN_PID=$$ LISTEN_FDS=1 exec nbdkit "$@" 3<&0 </dev/null',
                        stdin=listener)
        uri = "nbd://%s:%d" % listener.getsockname()
    assert_outlives_hang_ups(export.process.pid, uri)


@pytest.mark.plain
@pytest.mark.parametrize("option", ["", "--run 'read line'"], ids=["background", "run"])
def test_hang_ups_after_a_fork(rig, option):
    parent = launch(rig, f'exec nbdkit -U nbd.sock -P pid {option} "$@"', stdin=subprocess.PIPE)
    pid_file = rig.folder / "pid"
    pid = int(wait_for(lambda: pid_file.exists() and pid_file.read_text()))
    try:
        assert_outlives_hang_ups(pid, f"nbd+unix:///?socket={rig.folder}/nbd.sock")
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)
        parent.process.communicate(b"\n", timeout=60)


@pytest.mark.parametrize("way", [reset, send_garbage])
def test_single_client_that_hangs_up_lets_nbdkit_end_in_order(rig, way):
    """An abort would skip the last flush, and lose write-back data."""
    ours, theirs = socket.socketpair()
    with theirs:
        export = launch(rig, 'exec nbdkit -s "$@"', stdin=theirs, stdout=theirs)
    handle = nbd.NBD()
    handle.connect_socket(ours.detach())
    hang_up(handle, way)
    del handle
    assert export.process.wait(60) == 0, export.log


def test_one_thread_that_reports_extents_to_a_client_that_has_gone(rig):
    """nbdkit goes on sending this reply after a failure, so it needs no second worker to abort."""
    export = rig.export("size=64M", options=["--threads=1"])
    for at in range(0, 64 * MIB, 128 * KIB):
        export.nbd.pwrite(b"x", at)
    leaver = export.connect()
    for _ in range(8):
        leaver.aio_block_status(64 * MIB, 0, lambda *_: 0)
    with socket.socket(fileno=os.dup(leaver.aio_get_fd())) as peer:
        assert select.select([peer], [], [], 60)[0]
        time.sleep(0.05)
        peer.shutdown(socket.SHUT_RDWR)
    export.wait_for_log("Broken pipe")
    assert export.nbd.pread(1, 0) == b"x" and export.stop() == 0


def test_interrupted_backups_and_killed_writers(rig):
    export = rig.export(rig.server("--disk-size=2M"), f"snapshot-dir={rig.folder}/snapshots")
    data = fill(export, 32 * MIB)
    export.ctl("snapshot", "night")
    night = f"nbd+unix:///@night?socket={export.socket}"
    (other := rig.folder / "other").write_bytes(random.Random(2).randbytes(32 * MIB))

    def writes():
        return export.status()["requests"]["write"]["count"]

    for _ in range(ROUNDS):
        (image := rig.folder / "image").write_bytes(b"")
        with subprocess.Popen(["nbdcopy", night, image]) as backup:
            wait_for(lambda: image.stat().st_blocks)
            backup.send_signal(signal.SIGTERM)
        before = writes()
        with subprocess.Popen(["nbdcopy", other, export.uri]) as writer:
            wait_for(lambda: writes() > before)
            writer.kill()
        full = run("prlimit", f"--fsize={2 * MIB}", "nbdcopy", night, rig.folder / "full",
                   check=False)
        assert full.returncode and export.running
    run("nbdcopy", night, rig.folder / "night.img")
    assert (rig.folder / "night.img").read_bytes() == data


@needs_the_fault
@pytest.mark.plain
@pytest.mark.parametrize("old, new", [
    (b"", b""), (b"sock >= 0", b"something"), (b"1.32.5", b"1.42.5"),
    (b"connection_get_status", b"connection_worker\0\0\0\0")],
    ids=["faulty", "older", "newer", "patched"])
def test_only_an_nbdkit_with_the_fault_is_touched(rig, old, new):
    """Each copy of nbdkit has the constants that tell such a release from the faulty one."""
    copy = rig.folder / "nbdkit"
    copy.write_bytes(NBDKIT.read_bytes().replace(old, new))
    copy.chmod(0o755)
    log = run(copy, "-v", "-U-", PLUGIN, "size=1M", "--run", 'nbdinfo --size "$uri"').stderr
    assert (GUARDING in log) == (old == new) and "cannot prevent" not in log


@needs_the_fault
@pytest.mark.plain
def test_guard_that_cannot_be_applied_says_so_and_serves(rig):
    """The library hides nbdkit's record of the thread, by refusing to replace a key's value."""
    run("cc", "-shared", "-fPIC", "-o", rig.folder / "keys.so", "-xc", "-", input="""
        #define _GNU_SOURCE
        #include <dlfcn.h>
        #include <pthread.h>
        int pthread_setspecific(pthread_key_t key, const void *value)
        {
            int (*real)(pthread_key_t, const void *) = dlsym(RTLD_NEXT, "pthread_setspecific");
            return pthread_getspecific(key) ? 1 : real(key, value);
        }""")
    export = rig.export("size=1M", options=["-v"], env={"LD_PRELOAD": str(rig.folder / "keys.so")})
    assert export.nbd.pread(1, 0) == b"\0"
    assert "the plugin cannot prevent it" in export.log and GUARDING not in export.log
