"""Host names in the URI of an NBD disk."""

import socket
import sys
from pathlib import Path

import pytest

from harness import SOURCE, Process, error_of, wait_for
from sampling import LONG
from stores import BLOCK, fill, refusal

sys.path.append(str(SOURCE / "tests/inputs"))
from namespace import HOSTS, in_namespace  # noqa: E402


class TlsDisk(Process):
    def __init__(self, rig):
        super().__init__(rig.folder / "disk.log", None)
        self.keys, self.pid, self.image = rig.key(), rig.folder / "disk.pid", rig.folder / "image"
        self.image.write_bytes(bytes(BLOCK))
        self.uri = f"nbds://alice@twin:10809/?tls-psk-file={self.keys}"
        rig.adopt(self).start()

    def start(self):
        """It listens on only the second of the name's addresses."""
        self.pid.unlink(missing_ok=True)
        assert self.launch(["nbdkit", "--exit-with-parent", "-i", "127.0.0.3", "-P", self.pid,
                            "--tls=require", f"--tls-psk={self.keys}", "file", self.image],
                           self.pid.exists), self.log

    def stop(self):
        self.kill()
        return 0


@in_namespace
def test_a_name_is_given_up_on_at_the_start(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as resolver:
        resolver.bind(("127.0.0.1", 53))  # The resolver's own limit is 150 seconds.
        assert "cannot resolve its host" in refusal("--disk", "nbd://disk.test")


@pytest.mark.skipif(not LONG, reason="waits for timeouts; JBOD_LONG=1 runs it")
@in_namespace
def test_a_name_with_tls_works_and_is_given_up_on_when_reconnecting(rig):
    disk = TlsDisk(rig)
    server = rig.server("--disk", disk.uri, "--state", rig.folder / "state")
    export = rig.export(server, "cache-size=0", "reconnect=0.2")
    data = fill(export, BLOCK)
    hosts, names = Path("/etc/hosts"), HOSTS
    assert hosts.read_text() == names, "this is not the namespace's own file"
    with socket.socket(type=socket.SOCK_DGRAM) as resolver:
        resolver.bind(("127.0.0.1", 53))
        hosts.write_text("")
        disk.kill()
        assert error_of(export.nbd.pread, BLOCK, 0) == "EIO"
        server.wait_for_log("cannot resolve its host")
        hosts.write_text(names)
        disk.start()
        wait_for(lambda: not error_of(export.nbd.pread, BLOCK, 0), "the disk to return")
    assert export.nbd.pread(BLOCK, 0) == data
