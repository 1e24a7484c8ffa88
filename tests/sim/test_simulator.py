"""The simulator's own promises. scripts/test plays its schedules."""

import re
import subprocess

import pytest

from harness import BUILD, SOURCE, run

pytestmark = pytest.mark.plain


@pytest.fixture(scope="module")
def sim():
    program = BUILD / "tests/sim/sim"
    assert program.exists(), "run: make tests/sim/sim"
    return program


def digests(sim, *arguments):
    return dict(re.findall(r"^seed (\d+) has digest (\w+)$", run(sim, *arguments).stdout, re.M))


def test_a_seed_replays_the_same_events(sim):
    for seed in range(1, 21):
        first, second = (run(sim, "--seed", seed, "--disks").stdout for _ in range(2))
        assert first == second
        assert "the audit begins" in first and " log: " in first


@pytest.mark.parametrize("family, count", [("arrays", 300), ("pools", 100), ("failover", 100),
                                           ("snapshots", 30)])
def test_a_schedule_depends_neither_on_earlier_ones_nor_on_tracing(sim, family, count):
    chosen = ("--family", family)
    in_turn = digests(sim, *chosen, "--digests", "--count", count)
    assert len(set(in_turn.values())) == count
    assert digests(sim, *chosen, "--digests", "--count", count, "--jobs", 3) == in_turn
    for seed in range(count - 19, count + 1):
        assert digests(sim, *chosen, "--seed", seed) == {str(seed): in_turn[str(seed)]}


def test_paths_that_are_never_reached_fail_the_run(sim):
    done = subprocess.run([sim, "--count", "50", "--paths", "--without", "blank"], text=True,
                          stdout=subprocess.PIPE, check=False)
    assert done.returncode == 1
    assert "50 schedules, 0 failed" in done.stdout
    assert re.search(r"^ +0  step: blank +<-- NEVER$", done.stdout, re.M)


def test_a_call_that_is_neither_replaced_nor_pure_is_trapped(tmp_path):
    (tmp_path / "product.c").write_text("""
        #include <string.h>
        #include <unistd.h>
        int replaced(const char *text) { return getpid() + (int)strlen(text); }
        int forgotten(void) { return getppid(); }""")
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include <stdlib.h>
        int replaced(const char *text), forgotten(void);
        int sim_getpid(void) { return -40; }
        void unreplaced_call(const char *name) { puts(name); exit(0); }
        int main(void) { printf("%d ", replaced("abc")); forgotten(); return 1; }""")
    run("cc", "-c", "product.c", "main.c", cwd=tmp_path)
    run("ar", "rc", "product.a", "product.o", cwd=tmp_path)
    run(SOURCE / "tests/sim/interpose", "joined.o", "product.a", "main.o", cwd=tmp_path)
    run("cc", "main.o", "joined.o", cwd=tmp_path)
    assert run(tmp_path / "a.out").stdout == "-37 getppid\n"
