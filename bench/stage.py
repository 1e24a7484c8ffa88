"""Servers, exports and fio runs for measurements. Everything stays in a private network."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SOURCE = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("JBOD_BUILD", SOURCE)).resolve()
MIB = 1 << 20


def enter_private_network() -> None:
    """Fixed ports are then free, and a vendor server, which listens everywhere, is harmless."""
    marker = "JBOD_BENCH_OUTSIDE"
    namespace = os.readlink("/proc/self/ns/net")
    if os.environ.get(marker, namespace) == namespace:
        os.environ[marker] = namespace
        os.execvp("unshare", ["unshare", "-rn", sys.executable, *sys.argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def output_of(*command: object) -> str:
    return subprocess.run([str(word) for word in command], check=True, text=True,
                          stdout=subprocess.PIPE).stdout


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting for {what}")
        time.sleep(0.02)


@dataclass
class Service:
    command: list[str]
    process: subprocess.Popen[bytes]
    address: str  # HOST:PORT, or the URI of an export.
    control: Path | None = None

    def status(self) -> Any:
        asked = subprocess.run([BUILD / "jbodctl", f"--control={self.control}", "status", "--json"],
                               stdout=subprocess.PIPE)
        return json.loads(asked.stdout)

    def kibibytes(self, field: str) -> int:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field))

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))


class Stage:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.services: list[Service] = []

    def spawn(self, command: list[object], address: str) -> Service:
        words = [str(word) for word in command]
        with open(self.folder / "log", "ab") as log:
            self.services.append(Service(words, subprocess.Popen(words, stderr=log), address))
        return self.services[-1]

    def listener(self, port: int, *command: object) -> Service:
        service = self.spawn(list(command), f"127.0.0.1:{port}")
        wait_for(lambda: output_of("ss", "-Hltn", f"sport = {port}"), f"port {port}")
        return service

    def free_port(self) -> int:
        return 20000 + len(self.services)

    def server(self, *options: object, disk_size: str = "64M") -> Service:
        port = self.free_port()
        return self.listener(port, BUILD / "jbod_server", "--port", port, "--dir",
                             self.folder / f"disks{port}", "--disk-size", disk_size, *options)

    def restart(self, server: Service) -> None:
        server.process = self.listener(int(server.address.split(":")[1]), *server.command).process

    def nbdkit(self, *arguments: object) -> Service:
        path = self.folder / f"export{len(self.services)}"
        service = self.spawn(["nbdkit", "--exit-with-parent", "-U", path, "-P", f"{path}.pid",
                              *arguments], f"nbd+unix:///?socket={path}")
        wait_for(Path(f"{path}.pid").exists, "nbdkit")
        return service

    def plugin(self, *parameters: str) -> Service:
        control = self.folder / f"control{len(self.services)}"
        service = self.nbdkit(BUILD / "jbod-plugin.so", *parameters, f"control={control}")
        service.control = control
        return service

    def mirror(self, *parameters: str) -> tuple[Service, list[Service]]:
        servers = [self.server(), self.server()]
        addresses = [server.address for server in servers]
        output_of(BUILD / "jbodctl", "create", "--level=mirror", *addresses)
        return self.plugin(*addresses, *parameters), servers

    def key_file(self) -> Path:
        output_of("psktool", "-u", "bench", "-p", self.folder / "keys.psk")
        return self.folder / "keys.psk"


@contextlib.contextmanager
def staged() -> Iterator[Stage]:
    with tempfile.TemporaryDirectory(prefix="jbod-bench-") as folder:
        stage = Stage(Path(folder))
        try:
            yield stage
        finally:
            for service in reversed(stage.services):
                service.process.kill()
                service.process.wait()


def fio_command(export: Service, *options: str) -> list[str]:
    return ["fio", "--name=job", "--ioengine=nbd", f"--uri={export.address}",
            "--output-format=json", *options]


def fio_result(output: str) -> Any:
    return json.loads(output[output.index("{"):])["jobs"][0]


def fio(export: Service, *options: str) -> Any:
    return fio_result(output_of(*fio_command(export, *options)))
