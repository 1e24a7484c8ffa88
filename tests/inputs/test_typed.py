"""Sizes, key files and traces as people type and save them."""

import pytest

from harness import BUILD, GIB, KIB, MIB, TIB, jbodctl, run

SIZES = {"10GiB": 10 * GIB, "1.5T": 3 * TIB // 2, "512m": 512 * MIB, "10GB": 10**10,
         "10gb": 10**10, "2 Gi ": 2 * GIB, ".5g": GIB // 2, "1.6MB": 1600000,
         # As nbdkit's own parser takes them.
         "65536b": 64 * KIB, "2048s": MIB, "2048S": MIB, " +64K": 64 * KIB, "0064k": 64 * KIB}
KEY, OTHER_KEY = "0f" * 32, "a1" * 32


@pytest.mark.parametrize("text", SIZES)
def test_a_size_means_the_same_to_the_plugin_and_the_server(rig, text):
    assert rig.export(f"size={text}").nbd.get_size() == SIZES[text]
    server = rig.server("--disks", 1, "--disk-size", text)
    assert rig.export(server, f"cache-size={text}" if SIZES[text] < GIB else "cache-size=-0",
                      "resync-rate=7e").nbd.get_size() == SIZES[text]


@pytest.mark.parametrize("text", ["", "G", ".G", "1.G", "1,5G", "1.024", "1e9", "0x10", "-1G", "8E",
                                  "1GiBs", "1 G B", "1.2.3G", "0.0001K", "18446744073709551617"])
def test_a_bad_size_is_refused_by_name(rig, text):
    assert "cache-size must be a size such as" in rig.refusal("size=1M", f"cache-size={text}")
    result = run(BUILD / "jbod_server", "--port", 0, "--disk-size", text, check=False)
    assert result.returncode == 2 and "--disk-size must be a size such as" in result.stderr


def key_file(rig, name, content):
    path = rig.folder / name
    path.write_bytes(content)
    return path


SAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "big-endian UTF-16": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 without a BOM": lambda text: text.encode("utf-16-le"),
    "CR": lambda text: ("\n" + text * 2).replace("\n", "\r").encode(),
    "spaces": lambda text: ("\n \t" + text.replace(":", " :\u00a0").replace("\n", " ")).encode(),
}


@pytest.mark.parametrize("variant", SAVED)
def test_a_key_file_works_however_it_was_saved(rig, variant):
    text = f"zo\u00eb\u4e2d\U0001f511:{KEY}\n"
    clean = key_file(rig, "clean", text.encode())
    saved = key_file(rig, "saved", SAVED[variant](text))
    jbodctl("--psk", saved, "probe", rig.server("--psk", clean).address)
    jbodctl("--psk", clean, "probe", rig.server("--psk", saved).address)


def test_a_cut_key_file_is_refused_without_showing_the_key(rig):
    keys = key_file(rig, "cut", f"\nalice:{KEY}".encode("utf-16")[:-1])
    log = rig.refusal("127.0.0.1:1", f"psk={keys}")
    assert "line 2: it ends in the middle of a UTF-16 character" in log and KEY[:8] not in log


def test_a_user_named_twice_is_warned_of_and_the_first_line_is_used(rig):
    twice = key_file(rig, "twice", f"bob:{KEY}\n\nann:{KEY}\n bob:{OTHER_KEY}\n".encode())
    warning = f"key file {twice} names user 'bob' twice: line 1 is used, not line 4"
    server = rig.server("--psk", twice)
    second = key_file(rig, "second", f"bob:{OTHER_KEY}".encode())
    assert jbodctl("--psk", second, "probe", server.address, check=False).returncode
    trace = key_file(rig, "trace", b"MOUNT")
    said = [run(BUILD / "tester", "-w", trace, "--server", server.address, "--psk", twice).stderr,
            jbodctl("--psk", twice, "probe", server.address).stderr,
            rig.export(server, f"psk={twice}").log]
    assert [text.count(warning) for text in said] == [1] * len(said)


@pytest.mark.parametrize("content", [b"", b" \r\n\n", b"\xef\xbb\xbf", "\r\n".encode("utf-16")])
def test_an_empty_trace_says_so(rig, content):
    trace = key_file(rig, "trace", content)
    assert f"{trace}: the trace is empty" in run(BUILD / "tester", "--local", "-w", trace).stderr


@pytest.mark.parametrize("parameters", [[], ["size=1G"]])
@pytest.mark.parametrize("exists", [False, True])
def test_read_only_creates_nothing_in_a_mistyped_directory(rig, parameters, exists):
    folder = rig.folder / "mistyped"
    if exists:
        folder.mkdir()
    assert str(folder) in rig.refusal(f"dir={folder}", *parameters, options=["-r"])
    assert list(folder.iterdir()) == [] if exists else not folder.exists()
