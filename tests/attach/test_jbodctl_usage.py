"""jbodctl's command line. Whatever needs a kernel device is in tests/kernel/scenarios/attach.sh."""

import pytest

from harness import jbodctl

# Nothing listens there, and no mistake below may get as far as finding that out.
A, B, C = "127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"
ON_PLUGIN = "--control /nonexistent/control"

MISTAKES = {
    "": "name a command",
    "frobnicate": "unknown command",
    "list --bogus": "try --help",
    "list extra": "too many",
    "list --force": "does not go with list",
    f"attach volume=../db pool={A}": "a volume's name",
    f"attach volume={'n' * 65} pool={A}": "a volume's name",
    f"attach --name .. volume=db pool={A}": "a name has",
    f"attach --pool {A} volume=db pool={B}": "not both",
    "attach --pool host:port volume=db": "port",
    f"attach --pool {A} server={B}": "need volume=NAME",
    f"attach wait=forever server={B}": "need volume=NAME",
    f"attach volume=db pool={A} supervisor=socket": "itself",
    "detach": "too few devices",
    "detach /dev/null": "not an NBD device",
    "detach /dev/nbd0p1": "not an NBD device",
    "restart /dev/nbd-1": "not an NBD device",
    "restart /dev/nbd0 /dev/nbd1": "too many devices",
    "status": "--control SOCKET",
    f"status --device /dev/nbd0 {ON_PLUGIN}": "--control SOCKET",
    "status --device /dev/null": "not an NBD device",
    "status --control=": "path must have",
    f"fail {A} --control {'x' * 200}": "path must have",
    f"probe {A} --device /dev/nbd0": "does not go with probe",
    f"probe {A} --timeout soon": "--timeout",
    f"probe {A} --dialect klingon": "dialect",
    "examine host:port": "port",
    f"create {A} {B}": "needs --level",
    f"create --level=raid5 {A} {B} {C}": "level",
    f"create --level=mirror {A}": "at least 2",
    f"create --level=raid10 {A} {B} {C}": "even number",
    f"create --level=mirror {A} {A}": "duplicate",
    f"create --level=mirror --chunk=4K {A} {B}": "only to stripe",
    f"create --level=stripe --chunk=3K {A} {B}": "power of two",
    f"create --level=stripe --chunk=64KB {A} {B}": "not 62.5 KiB",
    f"create --level=mirror --size=big {A} {B}": "--size",
    f"wipe {A}": "--force",
    f"add {ON_PLUGIN}": "too few addresses",
    f"replace {A} {ON_PLUGIN}": "too few addresses",
    f"grow host:port {ON_PLUGIN}": "port",
    f"scrub --source host:port {ON_PLUGIN}": "port",
    f"snapshot {ON_PLUGIN}": "too few names",
    f"snapshot ../night {ON_PLUGIN}": "name",
    f"snapshot --delete {'n' * 300} {ON_PLUGIN}": "name",
} | {f"volume {line} --pool {A}": cause for line, cause in {
    "snapshot db": "either db@SNAP or db --auto PREFIX",
    "snapshot db@mon --auto hourly": "either db@SNAP or db --auto PREFIX",
    "snapshot db@mon --keep 3": "--keep needs --auto",
    "snapshot db --auto hourly --keep 0": "--keep",
    "snapshot db --auto hourly --keep 257": "--keep",
    "snapshot db --auto ../hourly": "--auto",
    f"snapshot db --auto {'p' * 64}": "--auto",
    "snapshot db@": "a snapshot's name",
    "snapshot @mon": "a volume's name",
    "snapshot db@mon@tue": "a snapshot's name",
    "clone db vm": "as in db@SNAP",
    "clone db@mon": "too few",
    "clone db@mon vm@mon": "a volume's name",
    "rollback db": "as in db@SNAP",
    "delete db@": "a snapshot's name",
    "delete --snapshots db@mon": "db@mon is a snapshot",
    "delete --force db@mon": "db@mon is a snapshot",
    "grow db@mon --size 1G": "a volume's name",
    "tree db web": "too many",
    "import image": "too few",
    "import image db@mon": "a volume's name",
    "import image db --limit fast": "--limit",
    "import image db --limit /s": "--limit",
    "export db@tue": "too few",
    "export db@tue image --since web@mon": "a snapshot of db",
    "export db@tue image --since ../mon": "--since",
    "export db@tue image --raw": "does not go with volume export",
    "changes db": "as in db@SNAP",
    "changes db@tue --since=": "--since",
    "copy db@mon": "--to A,B,C",
    f"copy db --to {B}": "as in db@SNAP",
    "copy db@mon --to host:port": "--to",
    f"copy db@mon --to {B} --as db@mon": "--as",
    f"copy db@mon --to {B} --to-psk /nonexistent": "/nonexistent",
    "backup db": "--to A,B,C",
    f"backup db@mon --to {B}": "volume copy",
    f"backup db --to {B} --keep 255": "at most 254",
    f"backup db --to {B} --to-keep 0": "--to-keep",
    f"backup db --to {B} --force": "does not go with volume backup",
}.items()}


@pytest.mark.parametrize("line", MISTAKES, ids=lambda line: line[:50])
def test_every_usage_error_has_status_2(line):
    result = jbodctl(*line.split(), check=False)
    assert (result.returncode, result.stdout) == (2, "")
    assert MISTAKES[line] in result.stderr


@pytest.mark.parametrize("line, status", [
    ("detach", 1), ("detach --force", 1), ("restart", 1), ("grow --device", 1),
    ("status --device", 4)])
def test_device_that_is_not_attached(line, status):
    result = jbodctl(*line.split(), "/dev/jbod/never-attached", check=False)
    assert result.returncode == status
    assert "is not attached" in result.stderr or "only root" in result.stderr
