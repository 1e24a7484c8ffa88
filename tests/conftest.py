import tempfile
from pathlib import Path

import pytest

from harness import Rig


@pytest.fixture
def rig():
    # pytest's own tmp_path can be too long for a Unix socket.
    with tempfile.TemporaryDirectory(prefix="jbod-") as folder:
        processes = Rig(Path(folder))
        yield processes
        processes.close()
