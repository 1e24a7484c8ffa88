"""on-event= tells the operator, and its program can hold nothing up."""

import os
import re
import resource
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from harness import KIB, MIB, PLUGIN, run, wait_for
from test_snapshots import ask


class Program:
    """Records its arguments, and then runs `rest`. `parameter` is for the plugin."""

    def __init__(self, rig, rest="", name="alert"):
        self.path, self.record = rig.folder / name, rig.folder / "events"
        # The shell's own leaks are not ours.
        self.path.write_text(f'#!/usr/bin/env -S -u LD_PRELOAD sh\ncd {rig.folder}\n'
                             f'echo "$#,$1,$2,$$" >>events\n{rest}\n')
        self.path.chmod(0o755)
        self.record.touch()
        self.parameter = f"on-event={self.path}"

    def rows(self):
        return [line.split(",") for line in self.record.read_text().splitlines()]

    @property
    def events(self):
        assert all(row[0] == "2" for row in self.rows())
        return [f"{event} {member}".strip() for _, event, member, _ in self.rows()]

    @property
    def pids(self):
        return [int(row[3]) for row in self.rows()]

    def wait_for(self, event):
        wait_for(lambda: event in self.events, f"the event '{event}'")


def cramped_export(rig, program, **options):
    """Its snapshots have too little room, which makes events to order."""
    export = rig.export(rig.server("--disk-size", "1M"), f"snapshot-dir={rig.folder}/snapshots",
                        program.parameter, **options)
    resource.prlimit(export.process.pid, resource.RLIMIT_FSIZE, (256 * KIB, resource.RLIM_INFINITY))
    export.nbd.pwrite(b"x" * MIB, 0)
    return export


def overflow(export, name):
    assert ask(export, name) is None
    export.nbd.pwrite(b"x" * MIB, 0)
    assert ask(export, name, delete=True) is None


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.concurrent
def test_programs_run_in_order_with_no_shell_and_are_reaped(rig):
    program = Program(rig, name="an alert; $(touch injected)")
    export = cramped_export(rig, program)
    for number in range(20):
        overflow(export, f"s{number}")
    program.wait_for("out-of-space @s19")
    assert program.events == [f"out-of-space @s{number}" for number in range(20)]
    wait_for(lambda: not any(Path(f"/proc/{pid}").exists() for pid in program.pids), "the reaping")
    assert "on-event" not in export.log


def test_repeats_merge_and_the_last_is_told_at_shutdown(rig):
    program = Program(rig)
    export = cramped_export(rig, program)
    overflow(export, "night")
    program.wait_for("out-of-space @night")
    for _ in range(20):
        overflow(export, "night")
    assert len(program.events) == 1
    export.stop()
    assert program.events == ["out-of-space @night"] * 2


@pytest.mark.plain
def test_program_inherits_no_descriptor_and_no_signal_state(rig):
    program = Program(rig)
    # A shell would change its mask, and open files of its own.
    program.path.write_text("#!/usr/bin/perl\nexec 'sleep', '600' if symlink $$, "
                            f"'{rig.folder}/pid';\n")
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        export = cramped_export(rig, program)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
    overflow(export, "night")
    wait_for((rig.folder / "pid").is_symlink, "the program")
    process = Path("/proc", os.readlink(rig.folder / "pid"))
    wait_for(lambda: (process / "comm").read_text() == "sleep\n", "the program to sleep")
    wait_for(lambda: sorted(os.listdir(process / "fd")) == ["0", "1", "2"], "only three files")
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    ordinary = (1 << 31) - 1  # The C library keeps two later ones to itself.
    assert int(status["SigBlk"], 16) == int(status["SigIgn"], 16) & ordinary == 0
    environment = process / "environ"
    wait_for(environment.read_text, "the end of exec")
    assert f"JBOD_CONTROL={export.control}" in environment.read_text().split("\0")


@pytest.mark.parametrize("score, inherited", [(-900, 0), (300, 300)])
def test_program_has_no_exemption_from_the_oom_killer(rig, score, inherited):
    """tests/kernel/scenarios/on-event.sh always has the privilege, and checks I/O flushers too."""
    program = Program(rig, "cat /proc/self/oom_score_adj >score; echo 2,done,,0 >>events")
    export = cramped_export(rig, program)
    own = Path(f"/proc/{export.process.pid}/oom_score_adj")
    try:
        own.write_text(str(score))
    except PermissionError:
        pytest.skip("lowering the score needs CAP_SYS_RESOURCE")
    overflow(export, "night")
    program.wait_for("done")
    assert int((rig.folder / "score").read_text()) == inherited
    assert int(own.read_text()) == score


@pytest.mark.plain
def test_program_is_started_without_a_copy_of_the_caches_page_tables(rig):
    program = Program(rig)
    export = cramped_export(rig, program)
    tracer = subprocess.Popen(["strace", "-f", "-b", "execve", "-e", "trace=%process",
                               "-p", str(export.process.pid)], stderr=subprocess.PIPE, text=True)
    try:
        if "attached" not in (greeting := tracer.stderr.readline()):
            pytest.skip(greeting)
        overflow(export, "night")
        program.wait_for("out-of-space @night")
    finally:
        tracer.terminate()
        trace = tracer.communicate()[1]
    starts = re.findall(r"\b(?:v?fork|clone3?)\(.*", trace)
    assert any("CLONE_THREAD" not in call for call in starts)
    assert all(call.startswith("vfork") or "CLONE_VM" in call for call in starts)


def test_hanging_program_holds_up_no_request_no_event_and_no_shutdown(rig):
    program = Program(rig, "trap '' TERM; sleep 600 & echo $! >>children; wait")
    export = cramped_export(rig, program)
    for number in range(11):
        overflow(export, f"s{number}")
    program.wait_for("out-of-space @s1")
    assert is_running(program.pids[0])
    assert export.stop() == 0
    assert "out-of-space @s10" in program.events and "is killed at shutdown" in export.log
    children = [int(pid) for pid in (rig.folder / "children").read_text().split()]
    wait_for(lambda: not any(map(is_running, program.pids + children)), "the programs to end")


@pytest.mark.skipif(not os.environ.get("JBOD_LONG"), reason="waits a minute; JBOD_LONG=1 runs it")
def test_hanging_program_is_killed_after_a_minute(rig):
    program = Program(rig, "sleep 600")
    export = cramped_export(rig, program)
    overflow(export, "night")
    wait_for(lambda: "is killed after a minute" in export.log, "the time limit", seconds=90)
    wait_for(lambda: not Path(f"/proc/{program.pids[0]}").exists(), "the reaping")


def test_each_failure_of_the_program_is_logged_and_the_next_event_is_told(rig):
    program = Program(rig, 'case $2 in @exits) exit 3;; @dies) kill -9 $$;; esac')
    export = cramped_export(rig, program)
    script = program.path.read_text()
    for name, text, complaint in [("exits", script, "failed with status 3"),
                                  ("dies", script, "failed with signal 9"),
                                  ("bare", "true\n", "cannot be run; a script needs a #! line"),
                                  ("lost", "#!/no/such\n", "cannot be run: No such file")]:
        program.path.write_text(text)
        overflow(export, name)
        export.wait_for_log(f"out-of-space @{name}' {complaint}")
    program.path.write_text(script)
    overflow(export, "last")
    program.wait_for("out-of-space @last")


@pytest.mark.plain
def test_relative_path_works_in_the_background(rig):
    program = Program(rig)
    server = rig.server("--disk-size", "1M")
    run("prlimit", f"--fsize={256 * KIB}:unlimited", "nbdkit", "-U", "nbd", "-P", "pid", PLUGIN,
        server.address, "on-event=alert", "snapshot-dir=snapshots", "control=ctl", cwd=rig.folder)
    pid = int(wait_for(lambda: (rig.folder / "pid").exists() and (rig.folder / "pid").read_text()))
    try:
        write = ["qemu-io", "-f", "raw", "-c", "write 0 1M", f"nbd:unix:{rig.folder}/nbd"]
        run(*write)
        assert ask(SimpleNamespace(control=rig.folder / "ctl"), "night") is None
        run(*write)
        program.wait_for("out-of-space @night")
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_for(lambda: not is_running(pid), "nbdkit to end")


def test_what_is_no_program_is_refused_at_the_start(rig):
    (rig.folder / "text").touch()
    for path, cause in [("absent", "No such file"), ("text", "Permission denied"),
                        (".", "is not a file"), ("/bin/echo hello", "with no arguments")]:
        refusal = rig.refusal(f"dir={rig.folder}/disks", f"on-event={rig.folder / path}")
        assert "on-event" in refusal and cause in refusal
    assert not (rig.folder / "disks").exists()
