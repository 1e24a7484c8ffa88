"""The model test, on every kind of stack."""

import pytest

from arrays import create
from harness import DIALECTS, MIB, run
from model import check_model, read_all

pytestmark = pytest.mark.concurrent

CACHES = [["cache-size=0"]] + [[f"cache-size={size}", f"cache-mode={mode}"]
                               for size in ("512", "128K", "64M")
                               for mode in ("writethrough", "writeback")]


def check_and_reopen(rig, export, *servers):
    expected = check_model([export.connect() for _ in range(4)])
    export.kill()
    assert read_all(rig.export(*servers, "cache-size=0").nbd, len(expected)) == expected


@pytest.mark.parametrize("cache", CACHES, ids=" ".join)
@pytest.mark.parametrize("kind", ["classic", "extension"])
def test_one_jbod(rig, kind, cache):
    server = rig.classic_server(DIALECTS[2]) if kind == "classic" else rig.durable_server("250001")
    check_and_reopen(rig, rig.export(server, *cache), server)


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
@pytest.mark.parametrize("level", ["linear", "stripe", "mirror", "raid10"])
def test_array_of_mixed_members(rig, level, mode):
    servers = [rig.server("--disk-size", "16K"), rig.classic_server(DIALECTS[1]),
               rig.durable_server("128K"), rig.classic_server(DIALECTS[4])]
    create(level, servers)
    export = rig.export(*reversed(servers), f"cache-mode={mode}", "cache-size=64K")
    check_and_reopen(rig, export, *servers)


@pytest.mark.parametrize("name, parameters", [
    ("cow", []),
    ("offset", ["offset=1001", "range=700000"]),
    ("blocksize", ["minblock=4096", "maxdata=16K"]),
    ("stats", ["statsfile=/dev/null"]),
])
def test_behind_filter(rig, name, parameters):
    export = rig.export(rig.durable_server(), "cache-mode=writeback", *parameters,
                        options=[f"--filter={name}"])
    check_model([export.connect() for _ in range(3)])


def test_behind_luks(rig):
    image, key = rig.folder / "luks.img", rig.folder / "key"
    key.write_text("secret")
    image.write_bytes(bytes(4 * MIB))
    run("cryptsetup", "luksFormat", "--batch-mode", "--type=luks1", "--pbkdf-force-iterations=1000",
        image, key)
    # The luks filter takes only whole sectors, and the model's requests are unaligned.
    export = rig.export(rig.server("--disk", image), "cache-mode=writeback", f"passphrase=+{key}",
                        "minblock=512", options=["--filter=blocksize", "--filter=luks"])
    export.nbd.pwrite(b"plain text" * 99, 3 * MIB // 2)
    check_model([export.connect() for _ in range(3)])
    assert b"plain text" not in image.read_bytes()


def test_over_nbd_tls(rig):
    keys = rig.key()
    export = rig.export(rig.durable_server(), options=["--tls=require", f"--tls-psk={keys}"])
    handles = [export.connect_with_key("alice", keys) for _ in range(3)]
    assert all(handle.get_tls_negotiated() for handle in handles)
    check_model(handles)
