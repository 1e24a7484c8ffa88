"""What packaging/monitoring ships: the rules, the mail example and the monthly scrub."""

import os
import re

import pytest

from arrays import durable_mirror
from harness import BUILD, SOURCE, run
from promtool import promtool

pytestmark = pytest.mark.plain
MONITORING = SOURCE / "packaging/monitoring"
RULES = MONITORING / "jbod.rules.yml"
JBODCTL = {"JBODCTL": str(BUILD / "jbodctl")}


def test_every_rule_passes_promtool_and_is_seen_to_fire():
    tests = list(MONITORING.glob("*.test.yml"))
    promtool("check", "rules", "--lint=all", "--lint-fatal", RULES)
    promtool("test", "rules", *tests)
    tested = re.findall(r"- alertname: (\w+)", "".join(path.read_text() for path in tests))
    assert sorted(tested) == sorted(re.findall(r"- alert: (\w+)", RULES.read_text()))


def test_name_tells_the_series_of_two_exports_apart(rig):
    command = BUILD / "jbodctl", "--control", rig.export("size=1M").control, "metrics"
    plain, named = ([line.split()[0] for line in run(*command, *more).stdout.splitlines()
                     if line[0] != "#"] for more in ((), ("--name", 'a"b')))
    assert plain and named == [series.replace("{", r'{export="a\"b",') if "{" in series
                               else series + r'{export="a\"b"}' for series in plain]


def test_mail_has_the_event_and_the_status(rig):
    export = rig.export("size=1M")
    (sendmail := rig.folder / "sendmail").write_text('#!/bin/sh\necho "$@"; cat\n')
    sendmail.chmod(0o755)
    env = os.environ | JBODCTL | {"SENDMAIL": str(sendmail), "MAILTO": "ops@example.org"}
    mail = run(MONITORING / "mail-alert", "degraded", "[::1]:3333",
               env=env | {"JBOD_CONTROL": str(export.control)}).stdout
    assert re.match(r"-i -t\nTo: ops@example.org\nSubject: .*: degraded \[::1\]:3333\n\n", mail)
    assert re.search("state: +clean", mail)
    assert ": clean\n\n" in run(MONITORING / "mail-alert", "clean", "", env=env).stdout


def scrub_as_service(export, name):
    """With a /run of its own, in which `export` is jbod-export@data."""
    script = ('mount -t tmpfs none /run; mkdir -p /run/jbod/data; '
              'ln -s "$1" /run/jbod/data/control; exec "$2" "$3"')
    return run("unshare", "-rm", "sh", "-ec", script, "sh", export.control, MONITORING / "scrub",
               name, env=os.environ | JBODCTL, check=False)


def test_scrub_service_finds_its_export_or_fails(rig):
    export = rig.export(*durable_mirror(rig))
    export.wait_for_state("clean")
    result = scrub_as_service(export, "data")
    assert result.returncode == 0 and "checked" in result.stdout, result.stderr
    result = scrub_as_service(export, "mistyped")
    assert result.returncode == 1 and "jbod-export@mistyped" in result.stderr


def test_scrub_units_verify(tmp_path):
    unit = (MONITORING / "jbod-scrub@.service.in").read_text()
    for name, path in ("pkglibexecdir", MONITORING), ("bindir", BUILD), ("docdir", SOURCE):
        unit = unit.replace(f"@{name}@", str(path))
    (tmp_path / "jbod-scrub@.service").write_text(unit)
    (tmp_path / "jbod-scrub@.timer").write_text((MONITORING / "jbod-scrub@.timer").read_text())
    result = run("systemd-analyze", "verify", "--man=no", "jbod-scrub@data.timer",
                 "jbod-scrub@data.service", env=os.environ | {"SYSTEMD_UNIT_PATH": f"{tmp_path}:"})
    assert "jbod" not in result.stdout + result.stderr


def test_pool_metrics_service_writes_what_the_rules_read_or_nothing(rig):
    server = rig.server("--pool", rig.folder / "pool")
    env = os.environ | JBODCTL | {"JBOD_POOL": server.address}
    run(BUILD / "jbodctl", "volume", "create", "db", "--size", "1M", env=env)
    run(MONITORING / "pool-metrics", file := rig.folder / "pool.prom", env=env)
    promtool("check", "metrics", input=file.read_text())
    used = set(re.findall(r"jbod_(?:pool|volume)_\w+", RULES.read_text()))
    assert used and used <= set(re.findall(r"^\w+", file.read_text(), re.M))
    server.stop()
    assert run(MONITORING / "pool-metrics", file, env=env, check=False).returncode == 4
    assert file.read_text() == ""
