"""`volume import` makes a volume from a file, a pipe or an NBD server."""

import bz2
import gzip
import lzma
import os
import signal
import subprocess

import pytest

from arrays import BLOCK, fill
from backups import (Garbler, NbdServer, begin_piped, block_at, content, halfway, metered, noise,
                     piped, room_of, sparse_file, status_of, through)
from harness import BUILD, GIB, MIB, TIB, run, wait_for
from pools import addresses, make_pool, room_taken


@pytest.fixture
def pool(rig):
    return make_pool(rig, 1)


@pytest.fixture
def image(rig):
    return sparse_file(rig.folder / "image", 8 * MIB, {0: noise(8 * MIB)})


def await_no_room_taken(pool):
    wait_for(lambda: all(room_taken(server) < MIB for server in pool.servers), "the draft to go")


@pytest.mark.sanitized
def test_a_sparse_image_goes_in_and_comes_out(rig, pool):
    parts = {5000: noise(10), 100 * MIB: bytes(16 * MIB), 900 * MIB: noise(MIB + 512)}
    image, back = sparse_file(rig.folder / "image", 901 * MIB + 512, parts), rig.folder / "back"
    assert "rounded up" in pool.ctl("volume", "import", image, "golden").stdout
    assert pool.volumes()["golden"]["size"] == 901 * MIB + BLOCK
    pool.ctl("volume", "export", "golden", back)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, back)
    assert back.stat().st_size == 901 * MIB + BLOCK
    assert room_taken(pool.servers[0]) < 3 * MIB and room_of(back) < 2 * MIB


@pytest.mark.parametrize("copies", [None, 1, 3])
def test_the_volume_has_the_copies_that_are_asked_for(rig, image, copies):
    pool = make_pool(rig, 3)
    pool.ctl("volume", "import", image, "db", *(["--copies", copies] if copies else []))
    pool.expect_whole("db", image.read_bytes(), copies or 2, witnesses=0 if copies else 1)
    pool.expect("db", image.read_bytes())


@pytest.mark.parametrize("size", [1, BLOCK, 3 * MIB, 6 * MIB + 1,
                                  pytest.param(37 * MIB + 513, marks=pytest.mark.long)])
def test_a_pipe_gives_a_volume_of_its_own_length(pool, size):
    data = noise(size)
    piped(pool, "import", "-", "db", input=data)
    assert content(pool, "db") == data + bytes(-size % BLOCK)


def test_zeros_in_a_pipe_take_no_room_and_count_to_its_end(rig):
    pool = make_pool(rig, 3)
    data = bytes(9 * MIB) + b"".join(noise(BLOCK, n) + bytes(15 * BLOCK) for n in range(128))
    data += bytes(20 * MIB)
    piped(pool, "import", "-", "db", input=data)
    pool.expect_whole("db", data, copies=2, witnesses=1)
    assert pool.volumes()["db"]["size"] == len(data)
    assert max(map(room_taken, pool.servers)) < 2 * MIB


def test_standard_input_may_be_a_file_at_any_position(pool, image):
    for position in 0, 1000:
        with open(image, "rb", buffering=0) as file:
            file.seek(position)
            piped(pool, "import", "-", f"from{position}", stdin=file)
        assert content(pool, f"from{position}") == image.read_bytes()[position:] + bytes(position)


def test_a_named_pipe_waits_for_its_writer(rig, pool):
    os.mkfifo(fifo := rig.folder / "fifo")
    command = pool.begin("volume", "import", fifo, "db")
    fifo.write_bytes(data := noise(MIB))
    assert status_of(command) == 0, command.log
    assert content(pool, "db") == data


@pytest.mark.parametrize("options, parameters", [
    ([], []), (["--no-sr"], []),
    (["--filter=blocksize-policy"], ["blocksize-minimum=512", "blocksize-maximum=64K",
                                     "blocksize-error-policy=error"])],
    ids=["extents", "no extents", "sectors"])
def test_an_nbd_server_is_a_source(rig, pool, options, parameters):
    image = sparse_file(rig.folder / "image", 16 * MIB + 512,
                        {MIB + 512: noise(MIB), 16 * MIB: noise(512)})
    source = NbdServer(rig, "-r", *options, "file", image, *parameters)
    pool.ctl("volume", "import", source.uri, "db")
    assert content(pool, "db") == image.read_bytes() + bytes(BLOCK - 512)
    assert room_taken(pool.servers[0]) < 3 * MIB


def test_the_holes_of_a_huge_source_are_not_read(rig, pool):
    source = NbdServer(rig, "file", sparse_file(rig.folder / "image", 15 * TIB, {TIB: b"\1\2\3"}))
    pool.ctl("volume", "import", source.uri, "db")
    disk = pool.open("db").nbd
    assert (disk.get_size(), disk.pread(4, TIB)) == (15 * TIB, b"\1\2\3\0")


def test_a_jbod_moves_into_a_pool(rig, pool):
    old = rig.export(rig.durable_server("1M"))
    data = fill(old, 3 * MIB)
    pool.ctl("volume", "import", old.uri, "db")
    pool.expect("db", data + bytes(MIB))


@pytest.mark.parametrize("kind", ["qcow2", "vmdk", "vhdx", "gzip", *(
    pytest.param(kind, marks=pytest.mark.long) for kind in ("vdi", "xz", "lzma", "bzip2"))])
def test_another_format_is_refused_with_the_command_that_imports_it(rig, pool, kind):
    raw = sparse_file(rig.folder / "raw", 2 * MIB, {MIB: noise(BLOCK)})
    image = rig.folder / "it's; $(touch x) a:b"
    if kind == "lzma":
        image.write_bytes(lzma.compress(raw.read_bytes(), lzma.FORMAT_ALONE))
    elif packer := {"gzip": gzip, "xz": lzma, "bzip2": bz2}.get(kind):
        image.write_bytes(packer.compress(raw.read_bytes()))
    else:
        run("qemu-img", "convert", "-O", kind, raw, image)
    refusal = piped(pool, "import", image.name, "db", status=1, cwd=rig.folder).stderr
    assert kind in refusal.lower() and "--raw" in refusal and not pool.volumes()
    run("bash", "-ec", refusal.split("run: ")[1], cwd=rig.folder, env=os.environ | {
        "PATH": f"{BUILD}:{os.environ['PATH']}", "JBOD_POOL": addresses(pool.servers)})
    assert content(pool, "db") == raw.read_bytes() and not (rig.folder / "x").exists()


def test_raw_takes_another_format_as_it_is(pool):
    data = b"\x28\xb5\x2f\xfd" + noise(BLOCK - 4)
    assert "| zstd -dc |" in piped(pool, "import", "-", "db", input=data, status=1).stderr
    piped(pool, "import", "-", "db", "--raw", input=data)
    assert content(pool, "db") == data


def test_a_bad_source_or_name_is_refused_by_its_cause(rig, pool, image):
    pool.create("taken")
    for source, name, cause in [
            (rig.folder / "absent", "db", "No such file"), (rig.folder, "db", "is a directory"),
            (sparse_file(rig.folder / "empty", 0), "db", "is empty"),
            ("/dev/zero", "db", "neither a file"), (image, "taken", "exists already"),
            (f"nbd+unix:///?socket={rig.folder}/absent", "db", "cannot connect"),
            (NbdServer(rig, "null", 2048 * TIB).uri, "db", "a volume has from")]:
        assert cause in pool.refusal("volume", "import", source, name)
    assert "is empty" in piped(pool, "import", "-", "db", input=b"", status=1).stderr
    assert list(pool.volumes()) == ["taken"] and content(pool, "taken") == bytes(32 * MIB)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda each: each.name)
def test_the_volume_appears_only_when_it_is_whole(pool, image, number):
    command = begin_piped(pool, "import", "-", "db", stdin=subprocess.PIPE)
    with command.process.stdin as pipe:
        pipe.write(noise(9 * MIB))
        wait_for(lambda: room_taken(pool.servers[0]) > 7 * MIB, "the data to arrive")
        assert not pool.volumes() and "db" in pool.refusal_to_open("db")
        command.process.send_signal(number)
        assert status_of(command) != 0
    assert not pool.volumes()
    if number == signal.SIGINT:
        await_no_room_taken(pool)
    pool.ctl("volume", "import", image, "db")
    assert content(pool, "db") == image.read_bytes()
    wait_for(lambda: room_taken(pool.servers[0]) < 10 * MIB, "the first draft to go")


def test_a_source_that_fails_leaves_no_volume(rig, pool, image):
    (rig.folder / "map").write_text(f"0 +\n0 {6 * MIB} +\n{6 * MIB} {2 * MIB} -\n")
    source = NbdServer(rig, "-r", "--filter=ddrescue", "file", image,
                       f"ddrescue-mapfile={rig.folder}/map")
    assert "Input/output error" in pool.refusal("volume", "import", source.uri, "db")
    assert not pool.volumes()
    await_no_room_taken(pool)


def test_a_file_that_is_truncated_meanwhile_leaves_no_volume(rig, pool):
    image = sparse_file(rig.folder / "image", 24 * MIB, {0: noise(24 * MIB)})
    with metered(pool) as view:
        with halfway(view, MIB, lambda: view.begin("volume", "import", image, "db")) as command:
            os.truncate(image, 12 * MIB)
        assert status_of(command) == 1 and "truncated" in command.log
    assert not pool.volumes()


def test_a_full_pool_refuses_and_gets_its_room_back(rig, image):
    pool = make_pool(rig, 1, "--capacity", "6M")
    refusal = pool.refusal("volume", "import", image, "db")
    assert "full" in refusal or "No space" in refusal, refusal
    assert not pool.volumes()
    await_no_room_taken(pool)


@pytest.mark.parametrize("source", ["file", "pipe"])
def test_a_block_that_is_damaged_on_its_way_is_sent_again(rig, image, source):
    pool, data = make_pool(rig, 2), image.read_bytes()
    operand = image if source == "file" else "-"
    with through(pool, Garbler(block_at(data, 4 * MIB), times=100)) as view:
        refusal = piped(view, "import", operand, "db", status=1, input=data).stderr
    assert f"offset {4 * MIB} " in refusal and not pool.volumes()
    for number, server in enumerate(pool.servers):
        garbler = Garbler(block_at(data, 4 * MIB), towards=server)
        with through(pool, garbler) as view:
            piped(view, "import", operand, f"db{number}", input=data)
            assert garbler.struck
            view.expect_whole(f"db{number}", data, copies=2, witnesses=0)


def test_an_import_goes_on_when_a_server_dies(rig, image):
    pool = make_pool(rig, 3)
    with metered(pool) as view:
        with halfway(view, 6 * MIB, lambda: view.begin("volume", "import", image, "db",
                                                       "--copies", 3)) as command:
            pool.servers[0].kill()
        assert status_of(command) == 0 and "pool repair" in command.log, command.log
        pool.servers[0].start()
        view.ctl("pool", "repair")
        view.expect_whole("db", image.read_bytes(), copies=3, witnesses=0)


@pytest.mark.long
@pytest.mark.plain
def test_a_long_pipe_outgrows_the_first_regions(rig):
    pool = make_pool(rig, 3)
    image = sparse_file(rig.folder / "image", 5 * GIB,
                        {at: noise(MIB, at) for at in range(0, 5 * GIB, 300 * MIB)})
    with subprocess.Popen(["cat", image], stdout=subprocess.PIPE) as cat:
        piped(pool, "import", "-", "db", stdin=cat.stdout)
    pool.ctl("volume", "export", "db", rig.folder / "back")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, rig.folder / "back")
    assert (pool.volumes()["db"]["size"], pool.volumes()["db"]["state"]) == (5 * GIB, "clean")
