"""Loads the LD_PRELOAD shims into a server or nbdkit, and works their switches."""

import contextlib
import errno

from harness import SANITIZER, SHIMS, wait_for


class Shims:
    """Pass `env` to the process. The first name is the outermost shim."""

    def __init__(self, rig, *names, journal=None):
        self.folder = rig.fresh_path("shims")
        self.folder.mkdir()
        paths = [SHIMS / f"{name}.so" for name in names]
        assert all(path.exists() for path in paths), "run 'make check' first"
        # A sanitizer's runtime insists on coming first.
        self.env = {"LD_PRELOAD": " ".join(map(str, [SANITIZER, *paths])).strip(),
                    "JBOD_SHIM_DIR": str(self.folder)}
        if journal:
            self.env["JBOD_JOURNAL"] = str(journal.path)

    @contextlib.contextmanager
    def switch(self, name, value=1):
        (self.folder / name).symlink_to(str(value))
        try:
            yield
        finally:
            (self.folder / name).unlink()

    def failing(self, kind, error):
        return self.switch(kind, getattr(errno, error))

    def wait_until_held(self):
        wait_for((self.folder / "held").exists, "a write to reach the disk")
