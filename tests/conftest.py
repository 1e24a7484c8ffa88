import os
import tempfile
from pathlib import Path

import pytest

from harness import Rig
from sampling import LONG

# No test may find the pool of the host that it runs on.
os.environ.pop("JBOD_POOL", None)
os.environ["JBOD_POOL_CONF"] = "/nonexistent/pool.conf"


# These start many short processes, which cost three times as much under a sanitizer.
COSTLY_FOLDERS = {"arrays", "attach", "backups", "operations", "pools", "snapshots", "store"}


@pytest.hookimpl(tryfirst=True)  # Before -m selects by the markers.
def pytest_collection_modifyitems(config, items):
    if not LONG:
        for item in items:
            if item.path.parent.name in COSTLY_FOLDERS and not item.get_closest_marker("sanitized"):
                item.add_marker("plain")
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


@pytest.fixture
def rig():
    # pytest's own tmp_path can be too long for a Unix socket.
    with tempfile.TemporaryDirectory(prefix="jbod-") as folder:
        processes = Rig(Path(folder))
        yield processes
        processes.close()
