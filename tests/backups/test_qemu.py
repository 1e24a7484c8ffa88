"""QEMU uses volumes with no kernel device: as a machine's disk, and through its LUKS driver."""

from backups import boot_sector, changes, content, noise, sparse_file
from harness import KIB, MIB, run
from pools import addresses, make_pool


def test_a_machine_runs_from_a_clone(rig):
    pool, image = make_pool(rig, 1), sparse_file(rig.folder / "image", 8 * MIB, {0: boot_sector()})
    pool.ctl("volume", "import", image, "golden")
    pool.ctl("volume", "snapshot", "golden@v1")
    pool.ctl("volume", "clone", "golden@v1", "vm1")
    run("qemu-system-x86_64", "-accel", "tcg", "-nodefaults", "-nic", "none", "-display", "none",
        "-m", 32, "-drive", f"file={pool.open('vm1').uri},format=raw,if=virtio", timeout=60)
    assert content(pool, "vm1") == (2 * boot_sector()).ljust(8 * MIB, b"\0")
    assert content(pool, "golden@v1") == image.read_bytes()


def test_with_luks_both_sites_and_the_images_hold_only_ciphertext(rig):
    pool, site = make_pool(rig, 1), make_pool(rig, 1)
    key, header, backup = (rig.folder / name for name in ("key", "header", "backup"))
    key.write_text(noise(16).hex())
    run("/usr/sbin/cryptsetup", "luksFormat", "-q", "--type", "luks1", "--pbkdf-force-iterations",
        1000, sparse_file(header, 8 * MIB), key)
    pool.ctl("volume", "import", header, "vault")

    def qemu_io(export, *commands):
        run("qemu-io", "--object", f"secret,id=key,file={key}", "--image-opts",
            *[f"-c{command}" for command in commands],
            f"driver=luks,key-secret=key,file.driver=nbd,file.path={export.socket}")

    export = pool.open("vault")
    for night, pattern, length in ("mon", 0x41, "1M"), ("tue", 0x42, "64K"):
        qemu_io(export, f"write -P {pattern} 0 {length}")
        pool.ctl("volume", "snapshot", f"vault@{night}")
        pool.ctl("volume", "copy", f"vault@{night}", "--to", addresses(site.servers))
    assert [each["length"] for each in changes(pool, "vault@tue", "--since", "mon")] == [64 * KIB]
    site.ctl("volume", "export", "vault@tue", backup)
    qemu_io(site.open("vault"), "read -P 0x42 0 64K", "read -P 0x41 64K 960K")

    files = [backup, *(path for server in pool.servers + site.servers
                       for path in server.dir.rglob("*") if path.is_file())]
    ciphertext = backup.read_bytes()[2 * MIB:2 * MIB + 512]
    assert any(ciphertext) and sum(ciphertext in path.read_bytes() for path in files) == 3
    for path in files:
        stored = path.read_bytes()
        assert not any(plain in stored for plain in (b"A" * 32, b"B" * 32, key.read_bytes())), path
