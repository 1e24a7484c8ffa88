"""Keys change while servers and exports run."""

import os
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from arrays import create, fill
from harness import MIB, error_of, jbodctl, wait_for
from model import check_model

pytestmark = pytest.mark.concurrent

OLD, NEW = f"old:{'1a' * 32}\n", f"new:{'2b' * 32}\n"


def key_file(rig, name, text):
    (rig.folder / name).write_text(text)
    return rig.folder / name


def reload_keys(server, outcome="the keys are reloaded"):
    before = server.log.count(outcome)
    server.process.send_signal(signal.SIGHUP)
    wait_for(lambda: server.log.count(outcome) > before or not server.running, outcome)
    assert server.running


def admits(rig, server, text):
    keys = key_file(rig, "probe.psk", text)
    return not jbodctl("--psk", keys, "probe", server.address, check=False).returncode


def reconnects(export, server):
    before = export.log.count("is connected again")
    server.stop(), server.start()
    export.wait_for_log("is connected again", before + 1)


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_a_mirror_changes_its_key_under_load(rig, how):
    own, theirs = key_file(rig, "client.psk", OLD), key_file(rig, "server.psk", OLD)
    servers = [rig.durable_server("4M", "--psk", theirs, disks=1) for _ in range(2)]
    export = rig.export(*create("mirror", servers, "--psk", own), f"psk={own}", "cache-size=0")
    done = threading.Event()

    def load(handle):
        while not done.is_set():
            data = os.urandom(4096)
            handle.pwrite(data, 0)
            assert handle.pread(4096, 0) == data

    with ThreadPoolExecutor() as pool:
        loading = pool.submit(load, export.connect())
        try:
            own.write_text(NEW + OLD)
            theirs.write_text(NEW)
            for server in servers:
                claims = server.log.count("is claimed by")
                reload_keys(server) if how == "reload" else (server.stop(), server.start())
                server.wait_for_log("is claimed by", claims + 1)
                export.wait_for_state("clean")
            own.write_text(NEW)
        finally:
            done.set()
        loading.result()
    assert not any(admits(rig, server, OLD) for server in servers)


def test_a_client_gets_in_with_any_of_its_keys_and_its_lanes_keep_that_key(rig):
    own = key_file(rig, "client.psk", NEW + OLD)
    server = rig.durable_server("1M", "--psk", key_file(rig, "server.psk", OLD))
    export = rig.export(server, f"psk={own}", "cache-size=0")
    own.write_text(NEW)
    connections = server.log.count("new client connection")
    check_model([export.connect() for _ in range(8)], steps=30)
    assert server.log.count("new client connection") > connections
    assert server.log.count("refused the key") == 1


def test_a_relative_path_is_followed_through_a_link_that_is_repointed(rig, monkeypatch):
    theirs, link = key_file(rig, "server.psk", OLD), rig.folder / "link.psk"
    link.symlink_to(key_file(rig, "first.psk", OLD))
    server = rig.durable_server("1M", "--psk", theirs)
    monkeypatch.chdir(rig.folder)
    export = rig.export(server, "psk=link.psk")
    link.unlink(), link.symlink_to(key_file(rig, "second.psk", NEW))
    theirs.write_text(NEW)
    reconnects(export, server)


def test_a_client_keeps_its_keys_while_the_file_is_unusable(rig):
    own = key_file(rig, "client.psk", OLD)
    server = rig.durable_server("1M", "--psk", key_file(rig, "server.psk", OLD))
    export = rig.export(server, f"psk={own}")
    for text in "", OLD[:9], OLD[:44]:
        own.write_text(text)
        reconnects(export, server)
    own.unlink()
    reconnects(export, server)
    os.mkfifo(own)
    reconnects(export, server)


def test_keys_from_a_pipe_are_read_once(rig):
    pipes = rig.folder / "server.fifo", rig.folder / "client.fifo"
    for pipe in pipes:
        os.mkfifo(pipe)
        threading.Thread(target=pipe.write_text, args=[OLD], daemon=True).start()
    server = rig.server("--psk", pipes[0])
    export = rig.export(server, f"psk={pipes[1]}", "cache-size=0")
    reload_keys(server, "can be read only once")
    assert export.nbd.pread(1, 0) == b"\0"


def test_sighup_ends_only_the_sessions_of_a_key_that_has_gone(rig):
    theirs = key_file(rig, "server.psk", OLD)
    server = rig.durable_server("1M", "--psk", theirs)
    export = rig.export(server, f"psk={key_file(rig, 'client.psk', OLD)}", "cache-size=0",
                        "reconnect=0.3")
    data = fill(export, MIB)
    theirs.write_text(NEW + "old:oops\n")
    reload_keys(server, f"the old keys stay in force: key file {theirs}: line 2")
    assert not admits(rig, server, NEW)
    theirs.write_text(NEW + OLD)
    reload_keys(server)
    assert admits(rig, server, NEW) and export.nbd.pread(MIB, 0) == data
    assert server.log.count("is claimed by") == 1
    theirs.write_text(NEW.replace("new", "old"))  # The identity stays, with another secret.
    reload_keys(server)
    assert error_of(export.nbd.pread, 1, 0) == "EIO"
    assert "its key has left the key file" in server.log


def test_sighup_is_ignored_without_keys(rig):
    server = rig.server()
    server.process.send_signal(signal.SIGHUP)
    jbodctl("probe", server.address)
    assert server.stop() == 0


def test_refused_keys_are_logged_as_text_and_at_a_limited_rate(rig):
    server = rig.server("--psk", key_file(rig, "server.psk", OLD))
    assert not admits(rig, server, NEW.replace("new", "old") + NEW.replace("new", 'a"\x1b[2Jé'))
    server.wait_for_log('refused the key of "a\\x22\\x1b[2J\\xc3\\xa9": unknown identity')
    assert re.search(r'client 127[\d.]+ port \d+: refused the key of "old": wrong key', server.log)
    strangers = [NEW.replace("new", "x" * length) for length in range(1, 61)]
    assert not admits(rig, server, "".join(strangers))
    server.stop()
    counted = sum(map(int, re.findall(r"(\d+) more like this", server.log)))
    assert counted == 61 - 5 and server.log.count("unknown identity") < 12
