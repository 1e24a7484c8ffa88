"""scripts/demo without a kernel device. tests/kernel/scenarios/demo.sh covers it with one."""

import os
from pathlib import Path

import pytest

from harness import BUILD, SOURCE, run

pytestmark = pytest.mark.plain


def demo(folder, *arguments, build=BUILD):
    env = os.environ | {"JBOD_BUILD": str(build), "TMPDIR": str(folder)}
    return run(SOURCE / "scripts/demo", *arguments, check=False, timeout=600, cwd="/", env=env)


def commands_naming(folder):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found.append(path.read_bytes())
        except OSError:  # It has ended meanwhile.
            pass
    return [command for command in found if os.fsencode(folder) in command]


def test_demo_reads_its_file_back_and_leaves_nothing(rig):
    result = demo(rig.folder, "--userspace")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "userspace tools and mounting nothing" in result.stdout
    assert "The file is intact: Hello from a JBOD" in result.stdout
    assert "pool of one server" in result.stdout and "attach volume=demo" in result.stdout
    assert not list(rig.folder.iterdir())
    assert not commands_naming(rig.folder)


def test_demo_that_fails_says_why_and_leaves_nothing(rig):
    broken, scratch = rig.folder / "broken", rig.folder / "scratch"
    broken.mkdir()
    scratch.mkdir()
    for name in "jbod_server", "jbodctl":
        (broken / name).symlink_to(BUILD / name)
    (broken / "jbod-plugin.so").touch()
    result = demo(scratch, "--userspace", build=broken)
    assert result.returncode == 1
    assert "nbdkit has ended" in result.stderr and "jbod-plugin.so" in result.stderr
    assert not list(scratch.iterdir())
    assert not commands_naming(scratch)


def test_demo_refuses_an_unknown_option(rig):
    result = demo(rig.folder, "--userspace", "--bogus")
    assert result.returncode == 2 and "Usage" in result.stderr
