"""Runs Prometheus's checker. Installing its package would start a daemon, so it is unpacked."""

import fcntl
import functools
import shutil
import tempfile
from pathlib import Path

from harness import SOURCE, run

DOWNLOAD = "apt-get download prometheus"


@functools.cache
def find():
    if installed := shutil.which("promtool"):
        return installed
    unpacked = SOURCE / "build/promtool"
    unpacked.parent.mkdir(exist_ok=True)
    with open(unpacked.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not unpacked.exists():
            with tempfile.TemporaryDirectory(dir=unpacked.parent) as folder:
                run("sh", "-c", f"{DOWNLOAD} || {{ apt-get update; {DOWNLOAD}; }}", cwd=folder)
                run("dpkg-deb", "-x", *Path(folder).glob("*.deb"), folder)
                (Path(folder) / "usr/bin/promtool").rename(unpacked)
    return unpacked


def promtool(*arguments, **options):
    """Fails the test if promtool does. `input` is its standard input."""
    return run(find(), *arguments, **options)
