"""A network and a resolver's files of the test's own."""

import os
import sys

from harness import SOURCE, run

HOSTS = """127.0.0.1 localhost
127.0.0.2 twin
127.0.0.3 twin
127.0.0.3 twin
127.0.0.4 partly
192.0.2.1 partly
192.0.2.1 elsewhere
"""


def in_namespace(test):
    """Runs the test again, with only a loopback, HOSTS, and a name server at 127.0.0.1."""
    def outer(rig, request):
        if os.environ.get("JBOD_IN_NAMESPACE"):
            return test(rig)
        files = {"hosts": HOSTS, "nsswitch.conf": "hosts: files dns\n", "host.conf": "multi on\n",
                 "resolv.conf": "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n"}
        for name, text in files.items():
            (rig.folder / name).write_text(text)
        mounts = "".join(f"mount --bind {rig.folder / name} /etc/{name}; " for name in files)
        run("unshare", "-rnm", "sh", "-ec", f'{mounts} ip link set lo up; exec "$@"', "sh",
            sys.executable, "-m", "pytest", "-q", f"{request.path}::{request.node.name}",
            env=os.environ | {"JBOD_IN_NAMESPACE": "1"}, cwd=SOURCE)
    return outer
