"""What `make install` delivers, staged under a DESTDIR. scripts/test-packages goes further."""

import os
import re
import shlex
import shutil
import socket
import time

import pytest

from harness import BUILD, SOURCE, Export, jbodctl, run, wait_for

pytestmark = pytest.mark.plain

PROGRAMS = ["jbod_server", "jbodctl", "jbod-tester"]
PAGES = [f"{name}.1" for name in PROGRAMS] + ["nbdkit-jbod-plugin.1", "libjbod.3"]
PLUGIN_NAME = "nbdkit-jbod-plugin.so"
VERSION = re.search(r"AC_INIT\(.*, \[(.*)\]\)", (SOURCE / "configure.ac").read_text())[1]


class Stage:
    def __init__(self, root):
        self.root = root
        self.make("install")

    def make(self, target):
        run("make", "-C", BUILD, target, f"DESTDIR={self.root}", timeout=600)

    def files(self):
        return [path for path in self.root.rglob("*") if not path.is_dir()]

    def file(self, pattern):
        [path] = self.root.rglob(pattern)
        return path

    def help(self, program):
        return run(self.file(f"bin/{program}"), "--help").stdout

    def page(self, name):
        """Rendered so wide that no word is split."""
        return run("groff", "-man", "-Tascii", "-P-cbou", "-rLL=999n", self.file(name)).stdout

    def completions(self, line):
        script = """. /usr/share/bash-completion/bash_completion; . "$1"; COMP_LINE=$2; shift 2
            COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)) COMP_POINT=${#COMP_LINE}
            read -r _ _ function _ < <(complete -p "$1"); $function; echo "${COMPREPLY[@]}" """
        words = line.split(" ")
        return set(run("bash", "-c", script, "bash", self.file(f"completions/{words[0]}"), line,
                       *words).stdout.split())


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    return Stage(tmp_path_factory.mktemp("stage"))


def flags_in(text):
    return set(re.findall(r"(?<![\w-])(?:--[a-z][a-z-]+|-[a-z]\b)", text))


def jbodctl_commands(stage):
    return set(re.findall(r"^  ([a-z]+) ", stage.help("jbodctl"), re.M))


def jbodctl_subcommands(stage):
    return set(re.findall(r"^  ((?:volume|pool) [a-z]+)", stage.help("jbodctl"), re.M))


def exports_of(library):
    return set(run("nm", "-D", "--defined-only", "-j", library).stdout.split())


def declared_names(stage):
    headers = "".join(path.read_text() for path in stage.file("include/jbod").iterdir())
    return set(re.findall(r"^\w[\w *]*?(\w+)(?:\(.*\))?;$", headers, re.M))


def test_uninstall_removes_every_file(tmp_path):
    stage = Stage(tmp_path)
    assert stage.files()
    stage.make("uninstall")
    assert stage.files() == []


def test_plugin_is_alone_and_exports_only_its_entry_point(stage):
    plugin = stage.file(PLUGIN_NAME)
    assert list(plugin.parent.iterdir()) == [plugin]
    assert exports_of(plugin) == {"plugin_init"}


def test_library_exports_what_its_headers_declare(stage):
    versioned = {f"{name}@@JBOD_1" for name in declared_names(stage)}
    assert exports_of(stage.file("libjbod.so.1")) == versioned | {"JBOD_1"}


@pytest.mark.parametrize("program", PROGRAMS)
def test_help_and_version(stage, program):
    assert stage.help(program).startswith(f"Usage: {program} ")
    version = run(stage.file(f"bin/{program}"), "--version").stdout
    assert version == f"{program} (nbdkit-jbod) {VERSION}\n"


def test_dump_plugin(stage):
    lines = run("nbdkit", stage.file(PLUGIN_NAME), "--dump-plugin").stdout.splitlines()
    assert {"name=jbod", f"version={VERSION}", "thread_model=parallel",
            "jbod_default_server=127.0.0.1:3333"} <= set(lines)


@pytest.mark.parametrize("program", PROGRAMS)
def test_page_and_completion_have_the_flags_of_help(stage, program):
    flags = flags_in(stage.help(program))
    assert flags - flags_in(stage.page(f"{program}.1")) == set()
    commands = jbodctl_commands(stage) | jbodctl_subcommands(stage) if program == "jbodctl" else []
    lines = [f"{program} -"] + [f"{program} {command} -" for command in commands]
    assert set().union(*map(stage.completions, lines)) == flags


def test_page_and_completion_have_the_commands_of_jbodctl(stage):
    commands = jbodctl_commands(stage)
    assert {word for word in stage.completions("jbodctl ") if word[0] != "-"} == commands
    assert commands - set(re.findall(r"^ {7}(\w+)", stage.page("jbodctl.1"), re.M)) == set()
    assert stage.completions("jbodctl create --level m") == {"mirror"}


def test_page_and_completion_have_the_commands_on_a_pool(stage):
    commands = jbodctl_subcommands(stage)
    assert commands == {f"{group} {word}" for group in ("volume", "pool")
                        for word in stage.completions(f"jbodctl {group} ") if word[0] != "-"}
    assert commands == set(re.findall(r"^ {7}((?:volume|pool) [a-z]+)",
                                      stage.page("jbodctl.1"), re.M))


def test_completion_knows_the_volumes(stage, rig, monkeypatch):
    monkeypatch.setenv("JBOD_POOL", rig.server("--pool", rig.folder / "pool").address)
    monkeypatch.setenv("PATH", f"{BUILD}:{os.environ['PATH']}")
    for name in "db.1", "web":
        jbodctl("volume", "create", name, "--size", "1M")
    assert stage.completions("jbodctl volume grow ") == {"db.1", "web"}


def test_completion_knows_the_snapshots(stage, rig, monkeypatch):
    monkeypatch.setenv("JBOD_POOL", rig.server("--pool", rig.folder / "pool").address)
    monkeypatch.setenv("PATH", f"{BUILD}:{os.environ['PATH']}")
    jbodctl("volume", "create", "db", "--size", "1M")
    jbodctl("volume", "snapshot", "db@mon")
    for line, choices in (("grow ", {"db"}), ("rollback ", {"db@mon"}), ("clone db@", {"db@mon"}),
                          ("delete ", {"db", "db@mon"}), ("export ", {"db", "db@mon"}),
                          ("changes db@tue --since ", {"mon"})):
        assert stage.completions(f"jbodctl volume {line}") == choices, line


def test_page_has_the_parameters_of_the_plugin(stage):
    text = run("nbdkit", stage.file(PLUGIN_NAME), "--help").stdout.split(PLUGIN_NAME)[-1]
    page = stage.page("nbdkit-jbod-plugin.1").split("\nPARAMETERS")[1].split("\nEXIT STATUS")[0]
    parameters = set(re.findall(r"^\[?([a-z-]+)=", text, re.M))
    assert "server" in parameters
    assert set(re.findall(r"^ {7}\[?([a-z-]+)=", page, re.M)) == parameters


def test_page_has_the_names_of_the_library(stage):
    prose = stage.page("libjbod.3").split("\nDESCRIPTION")[1]
    assert declared_names(stage) - set(re.findall(r"\w+", prose)) == set()


@pytest.mark.parametrize("page", PAGES)
def test_page_renders_without_warnings(stage, page):
    assert run("groff", "-man", "-Tutf8", "-ww", "-z", stage.file(page)).stderr == ""


def test_every_page_of_the_docs_is_installed(stage):
    assert ({path.name for path in stage.file("docs").glob("*.md")} ==
            {path.name for path in SOURCE.glob("docs/*.md")})


def build_classic_program(stage, folder):
    package = stage.file("libjbod.pc").parent
    flags = run("pkg-config", "--cflags", "--libs", "libjbod", env=os.environ | {
        "PKG_CONFIG_PATH": str(package), "PKG_CONFIG_SYSROOT_DIR": str(stage.root)}).stdout
    run("cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-o", folder / "program",
        SOURCE / "tests/install/classic_program.c", *shlex.split(flags),
        f"-Wl,-rpath,{package.parent}")
    return folder / "program"


def test_classic_program(stage, rig):
    program = build_classic_program(stage, rig.folder)
    server = rig.server("--verbose", host="127.0.0.1")
    assert run(program).stdout == "across two disks\n"
    assert run(program, server.port).stdout == "across two disks\n"
    assert "JBOD_WRITE_BLOCK" in server.log


def generate_mounts(folder, fstab):
    run("/lib/systemd/system-generators/systemd-fstab-generator", folder, folder, folder,
        env=os.environ | {"SYSTEMD_FSTAB": str(fstab), "SYSTEMD_PROC_CMDLINE": ""})


@pytest.fixture
def units(stage, tmp_path):
    """The units and the documented recipe, with their commands moved into the stage."""
    for unit in stage.file("systemd/system").iterdir():
        text = re.sub(r"^(Exec\w+=[-+]*)(?=/(?!bin/sh))", rf"\1{stage.root}", unit.read_text(),
                      flags=re.M)
        (tmp_path / unit.name).write_text(text)
    (tmp_path / "nbd@nbd0.service.d").mkdir()
    (tmp_path / "nbd@nbd0.service.d/jbod.conf").write_text(
        stage.file("nbd-client.conf").read_text())
    generate_mounts(tmp_path, stage.file("fstab"))
    return tmp_path


@pytest.fixture
def attach_units(stage, units):
    (units / "srv-data.mount").unlink()
    shutil.rmtree(units / "remote-fs.target.wants")
    generate_mounts(units, stage.file("attach-fstab"))
    return units


def verify(units, *names, **env):
    result = run("systemd-analyze", "verify", "--man=no", *names,
                 env=os.environ | {"SYSTEMD_UNIT_PATH": f"{units}:"} | env)
    return result.stdout + result.stderr


def test_units_verify(units):
    output = verify(units, "jbod-server@data.service", "jbod-export@data.service", "srv-data.mount")
    # Debian's own nbd@.service draws this one.
    output = output.replace("nbd@nbd0.service: Dependency Before=dev-nbd0.device ignored", "")
    assert not re.search("jbod|nbd|srv-data", output), output


def test_attach_unit_verifies(attach_units):
    output = verify(attach_units, "jbod-attach@data.service", "srv-data.mount")
    assert not re.search("jbod|nbd|srv-data", output), output


def test_pool_units_verify(stage, units):
    generate_mounts(units, stage.file("volume-fstab"))
    output = verify(units, "jbod-pool-server.service", "jbod-attach@db.service", "srv-db.mount",
                    *(f"jbod-pool-{job}.{kind}" for job in ("scrub", "metrics")
                      for kind in ("service", "timer")))
    assert not re.search("jbod|srv-db", output), output


def test_schedule_units_verify(units):
    output = verify(units, *(f"jbod-{job}@db.{kind}" for job in ("snapshot", "backup")
                             for kind in ("service", "timer")))
    assert "jbod" not in output, output


@pytest.mark.parametrize("recipe, clients", [
    ("attach_units", ["jbod-attach@data.service"]),
    ("units", ["nbd@nbd0.service", "jbod-export@data.service"])])
def test_recipe_stops_from_the_mount_down_to_the_network(request, recipe, clients):
    units = request.getfixturevalue(recipe)
    chain = ["srv-data.mount", *clients, "jbod-servers.target", "jbod-server@other.service",
             "network.target"]
    # At this level, verify lists each unit's dependencies. Units stop in the reverse of After.
    dumps = verify(units, *chain[:-1], SYSTEMD_LOG_LEVEL="debug").split("-> Unit ")
    for later, earlier in zip(chain, chain[1:]):
        assert any(dump.startswith(f"{later}:") and f"\tAfter: {earlier} " in dump
                   for dump in dumps), f"{later} is not after {earlier}"


@pytest.mark.parametrize("unit", ["jbod-server@.service", "jbod-export@.service",
                                  "jbod-pool-server.service"])
def test_units_are_hardened(units, unit):
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", units / unit)


def test_services_page_shows_the_examples(stage):
    page = stage.file("services.md").read_text() + stage.file("schedules.md").read_text()
    failover = stage.file("failover.md").read_text()
    for example in stage.file("examples").iterdir():
        if f"$examples/{example.name}" in failover:  # That page's commands use the file itself.
            continue
        for line in example.read_text().splitlines():
            assert line.startswith("#") or line in page, f"{example.name}: {line}"


def start_export_command(stage, *arguments, wait):
    return ["env", f"JBODCTL={stage.file('bin/jbodctl')}", f"WAIT_SECONDS={wait}",
            stage.file("start-export"), "--exit-with-parent", stage.file(PLUGIN_NAME), *arguments]


def test_export_service_waits_for_a_late_server(stage, rig):
    server = rig.durable_server()
    server.stop()
    export = rig.adopt(Export(rig.fresh_path("export"), []))
    export.launch(start_export_command(stage, "-U", export.socket, f"server={server.address}",
                                       wait=30), lambda: True)
    time.sleep(0.7)
    assert export.running, export.log
    server.start()
    wait_for(export.socket.is_socket, "the export's socket")


def test_export_service_waits_for_a_late_pool(stage, rig):
    server = rig.server("--pool", rig.folder / "pool")
    jbodctl("--pool", server.address, "volume", "create", "db", "--size", "1M")
    server.stop()
    export = rig.adopt(Export(rig.fresh_path("export"), []))
    export.launch(start_export_command(stage, "-U", export.socket, f"pool={server.address}",
                                       "volume=db", wait=30), lambda: True)
    export.wait_for_log("standing by")
    server.start()
    wait_for(export.socket.is_socket, "the export's socket")


@pytest.mark.parametrize("given, added", [
    ("volume=db", " wait=7"), ("wait=1 volume=db", ""), ("volume=db wait=1", ""), ("server=a", "")])
def test_services_add_a_wait_only_to_a_volume_without_one(stage, given, added):
    result = run("env", "WAIT_SECONDS=7", stage.file("await-volume"), "echo", *given.split())
    assert result.stdout == f"{given}{added}\n"


def test_pool_examples_are_accepted_and_a_reload_renews_them(stage, rig):
    keys, copies = rig.key("pool-server", "admin"), rig.folder / "run"
    rules = rig.folder / "pool-server.access"
    shutil.copy(stage.file("pool-server.access"), rules)
    copies.mkdir()
    # Changing the groups takes root, even if they stay the same.
    renew = ["env", f"PATH={rig.folder}:{os.environ['PATH']}", stage.file("pool-keys"), rig.folder,
             copies]
    (rig.folder / "setpriv").write_text('#!/bin/sh\nshift 3; exec "$@"\n')
    (rig.folder / "setpriv").chmod(0o755)
    run(*renew)
    server = rig.server("--pool", rig.folder / "pool", "--psk", copies / "psk",
                        "--access", copies / "access")
    config = rig.folder / "pool.conf"
    config.write_text(stage.file("pool.conf").read_text().replace("127.0.0.1", server.address))

    def create(name):
        return run("env", f"JBOD_POOL_CONF={config}", BUILD / "jbodctl", "--psk", keys,
                   "volume", "create", name, "--size", "1M", check=False).returncode

    assert create("db") == 0
    rules.write_text("admin read *\n")
    run(*renew, server.process.pid)
    server.wait_for_log("access rules are reloaded")
    assert create("other") == 1


def test_export_service_gives_up_on_an_absent_server(stage, rig):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*unanswered.getsockname())
        result = run(*start_export_command(stage, "-U", rig.folder / "nbd", f"server={address}",
                                           wait=1), check=False, timeout=20)
    assert result.returncode == 1 and address in result.stderr


def test_export_service_needs_storage_to_be_named(stage):
    result = run(*start_export_command(stage, "--version", wait=0), check=False)
    assert result.returncode == 2 and "server=, dir= or size=" in result.stderr
