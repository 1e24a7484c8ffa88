"""The first release's programs work with today's, in either role, and on each other's data."""

import shutil
import subprocess

import pytest

import harness
from arrays import create, fill
from harness import BUILD, MIB, SOURCE, error_of, run
from pools import make_pool

pytestmark = pytest.mark.plain
RELEASE = "2037051"


@pytest.fixture(scope="module")
def release():
    tree = BUILD / "build" / f"release-{RELEASE}"
    tree.mkdir(parents=True, exist_ok=True)
    if not shutil.which("git") or subprocess.run(
            ["git", "-C", SOURCE, "cat-file", "-e", RELEASE], capture_output=True).returncode:
        pytest.skip(f"there is no git history with release {RELEASE}")
    run("flock", tree, "sh", "-ec", f"""test -e built && exit
        git -C '{SOURCE}' archive {RELEASE} | tar x
        autoreconf -i && CONFIG_SHELL=/bin/sh ./configure CFLAGS=-O0 --disable-dependency-tracking
        make -j2 jbod-plugin.so jbod_server jbodctl && touch built""", cwd=tree, timeout=280)
    return tree


@pytest.fixture
def use(monkeypatch):
    """Chooses the tree whose programs are started from now on."""
    def choose(tree):
        monkeypatch.setattr(harness, "BUILD", tree)
        monkeypatch.setattr(harness, "PLUGIN", tree / "jbod-plugin.so")
    return choose


@pytest.mark.parametrize("old", ["server", "plugin"])
def test_mirror_of_mixed_releases(rig, release, use, old):
    server_tree, plugin_tree = (release, BUILD) if old == "server" else (BUILD, release)
    use(server_tree)
    a, b = [rig.durable_server("32M", disks=1) for _ in "ab"]
    use(plugin_tree)
    create("mirror", [a, b])
    export = rig.export(a, b, "cache-size=0")
    fill(export, MIB)
    b.kill()
    data = fill(export, 2 * MIB, 1)
    use(server_tree)
    b.start()
    export.wait_for_state("clean")
    export.ctl("scrub")
    a.kill()
    assert export.nbd.pread(2 * MIB, 0) == data


@pytest.mark.parametrize("old", ["server", "plugin"])
def test_raw_export_rides_out_a_crash_and_notices_another_writer(rig, release, use, old):
    server_tree, plugin_tree = (release, BUILD) if old == "server" else (BUILD, release)
    use(server_tree)
    server = rig.durable_server("1M", "--lease", 1)
    use(plugin_tree)
    export = rig.export(server, "cache-size=0")
    export.nbd.pwrite(b"kept", 0)
    use(server_tree)
    server.kill()
    server.start()
    export.nbd.flush()
    assert export.nbd.pread(4, 0) == b"kept"
    export.hang()
    server.kill()
    server.start()
    use(BUILD if old == "plugin" else release)
    other = rig.export(server)
    other.nbd.pwrite(b"mine", 0)
    other.stop()
    export.resume()
    assert error_of(export.nbd.pread, 4, 0) == "EIO"


def test_plugins_of_both_releases_take_turns_on_one_array(rig, release, use):
    use(release)
    servers = create("mirror", [rig.durable_server("32M", disks=1) for _ in "ab"])
    data = bytes(MIB)
    for seed, tree in enumerate([release, BUILD, release, BUILD]):
        use(tree)
        export = rig.export(*servers)
        export.wait_for_state("clean")
        assert export.nbd.pread(MIB, 0) == data
        data = fill(export, MIB, seed)
        export.kill() if seed == 1 else export.stop()


def test_server_is_upgraded_under_a_running_plugin_and_cannot_go_back_unasked(rig, release, use):
    use(release)
    server = rig.durable_server()
    export = rig.export(server, "cache-size=0")
    data = fill(export, MIB)
    server.stop()
    use(BUILD)
    server.start()
    assert export.nbd.pread(MIB, 0) == data
    export.stop()
    server.stop()
    refusal = run(release / "jbod_server", "--port", 0, "--dir", server.dir, check=False)
    assert "version 2 is unknown" in refusal.stderr


def test_released_plugin_never_takes_a_converted_jbod_for_a_raw_one(rig, release, use):
    first, second = rig.durable_server(), rig.durable_server()
    export = rig.export(first)
    data = fill(export, 4 * MIB)
    export.ctl("add", second.address)
    export.ctl("wait")
    export.stop()
    use(release)
    assert "last known in sync" in rig.refusal(first)
    assert rig.export(first, second).nbd.pread(4 * MIB, 0) == data


def test_released_server_of_the_same_size_is_refused_with_the_reason(rig, release, use):
    use(release)
    old = rig.durable_server()
    use(BUILD)
    export = rig.export(rig.durable_server())
    for _ in "raw", "mirror":
        refusal = export.ctl("add", old.address, check=False).stderr
        assert "a label of 16 KiB" in refusal and "an older jbod_server" in refusal
        export.ctl("add", rig.durable_server().address)


def test_a_pool_server_refuses_the_released_plugin(rig, release, use):
    pool = make_pool(rig, 1)
    pool.create("db")
    use(release)
    assert "this is a pool server" in rig.refusal(*pool.servers)
