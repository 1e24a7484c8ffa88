"""Servers, exports and fio runs for measurements. Everything stays in a private network."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

SOURCE = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("JBOD_BUILD", SOURCE)).resolve()
MIB, GIB, TIB = 1 << 20, 1 << 30, 1 << 40
# The default clock would first be calibrated, for a third of a second.
FIO = ("fio", "--clocksource=clock_gettime", "--output-format=json")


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


def read_data_of(path: Path) -> None:
    """Sending it to /dev/null brings it into the page cache without copying it."""
    with open(path, "rb", buffering=0) as file, open(os.devnull, "wb") as sink:
        with contextlib.suppress(OSError):  # No more data.
            at = 0
            while True:
                at = file.seek(at, os.SEEK_DATA)
                length = file.seek(at, os.SEEK_HOLE) - at
                at += os.sendfile(sink.fileno(), file.fileno(), at, length) or length


def room_of(place: Path) -> int:
    return int(output_of("du", "-sB1", place).split()[0])


def empty(folder: Path) -> None:
    """Many at a time, since a filesystem that discards waits for the disk on each."""
    def remove(path: Path) -> None:
        if path.is_dir():
            path.rmdir()
        else:
            path.unlink()

    paths = list(folder.rglob("*"))
    with ThreadPoolExecutor(32) as threads:
        for depth in sorted({len(path.parts) for path in paths}, reverse=True):
            list(threads.map(remove, [path for path in paths if len(path.parts) == depth]))


@dataclass
class Service:
    command: list[str]
    process: subprocess.Popen[bytes]
    address: str
    control: Path | None = None
    behind: list["Service"] = field(default_factory=list)  # The servers that it uses.
    storage: Path | None = None  # A file, or a directory of them.

    @property
    def port(self) -> int:
        return int(self.address.rsplit(":", 1)[1])

    def everything(self) -> Iterator["Service"]:
        yield self
        for service in self.behind:
            yield from service.everything()

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def warm(self) -> None:
        """Reads the storage again, since some machines evict idle pages within seconds."""
        for service in self.everything():
            place = service.storage
            for path in [] if not place else place.rglob("*") if place.is_dir() else [place]:
                with contextlib.suppress(FileNotFoundError):  # A pool may be emptying its trash.
                    if path.is_file() and path.stat().st_size <= 2048 * MIB:
                        read_data_of(path)

    def status(self) -> Any:
        asked = subprocess.run([BUILD / "jbodctl", f"--control={self.control}", "status", "--json"],
                               stdout=subprocess.PIPE)
        return json.loads(asked.stdout)

    def order(self, *words: str) -> None:
        output_of(BUILD / "jbodctl", f"--control={self.control}", *words)

    def kibibytes(self, name: str) -> int:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(name))

    def switches(self) -> int:
        """Context switches of both kinds, over all threads."""
        return sum(int(line.split()[1])
                   for status in Path(f"/proc/{self.process.pid}/task").glob("*/status")
                   for line in status.read_text().splitlines() if "ctxt_switches" in line)

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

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
        folder = self.folder / f"disks{port}"
        server = self.listener(port, BUILD / "jbod_server", "--port", port, "--dir", folder,
                               "--disk-size", disk_size, *options)
        server.storage = folder
        return server

    def server_on(self, disk: Service) -> Service:
        port = self.free_port()
        server = self.listener(port, BUILD / "jbod_server", "--port", port, "--disk",
                               f"nbd://{disk.address}", "--state", self.folder / f"state{port}")
        server.behind = [disk]
        return server

    def restart(self, server: Service) -> None:
        server.process = self.listener(server.port, *server.command).process

    def discard(self, server: Service) -> None:
        server.process.kill()
        server.process.wait()
        if server.storage:
            empty(server.storage)

    def far(self, service: Service, round_trip_ms: int = 2) -> Service:
        """The same service, through a relay that delays it."""
        port = self.free_port()
        relay = self.listener(port, BUILD / "bench/delay", port, service.port, round_trip_ms * 500)
        relay.behind = [service]
        return relay

    def nbdkit(self, *arguments: object) -> Service:
        port = self.free_port()
        return self.listener(port, "nbdkit", "--exit-with-parent", "-i", "127.0.0.1", "-p", port,
                             *arguments)

    def nbdkit_file(self, *options: str, size: str = "1G") -> Service:
        image = self.folder / f"image{self.free_port()}"
        output_of("truncate", "-s", size, image)
        export = self.nbdkit(*options, "file", image)
        export.storage = image
        return export

    def nbdkit_nbd(self, server: Service, *options: str, extra: tuple[str, ...] = ()) -> Service:
        export = self.nbdkit(*options, "nbd", "hostname=127.0.0.1", f"port={server.port}", *extra)
        export.behind = [server]
        return export

    def qemu(self, *servers: Service) -> Service:
        """qemu-storage-daemon's nbd driver on one server, or its quorum driver on several."""
        port = self.free_port()
        nodes = [f"nbd,node-name=n{i},server.type=inet,server.host=127.0.0.1,"
                 f"server.port={server.port}" for i, server in enumerate(servers)]
        if len(servers) > 1:
            nodes.append(f"quorum,node-name=n{len(servers)},vote-threshold=1,read-pattern=fifo," +
                         ",".join(f"children.{i}=n{i}" for i in range(len(servers))))
        export = self.listener(
            port, "qemu-storage-daemon", *[f"--blockdev={node}" for node in nodes],
            f"--nbd-server=addr.type=inet,addr.host=127.0.0.1,addr.port={port}",
            f"--export=nbd,id=export,name=,node-name=n{len(nodes) - 1},writable=on")
        export.behind = list(servers)
        return export

    def qcow2(self, image: Path) -> Service:
        """qemu-nbd behind `nbdkit nbd`. The image's folder also has its backing files."""
        port = self.free_port()
        server = self.listener(port, "qemu-nbd", "--format=qcow2", "--persistent", "--shared=0",
                               "--bind=127.0.0.1", f"--port={port}", image)
        server.storage = image.parent
        return self.nbdkit_nbd(server)

    def plugin(self, servers: list[Service], *parameters: str,
               options: tuple[str, ...] = ()) -> Service:
        control = self.folder / f"control{len(self.services)}"
        export = self.nbdkit(*options, BUILD / "jbod-plugin.so", *parameters, f"control={control}",
                             *[server.address for server in servers])
        export.control, export.behind = control, servers
        return export

    def mirror(self, *parameters: str, disk_size: str = "64M") -> Service:
        servers = [self.server(disk_size=disk_size) for _ in range(2)]
        output_of(BUILD / "jbodctl", "create", "--level=mirror", *[s.address for s in servers])
        return self.plugin(servers, *parameters)

    def key_file(self) -> Path:
        output_of("psktool", "-u", "bench", "-p", self.folder / "keys.psk")
        return self.folder / "keys.psk"


@contextlib.contextmanager
def staged() -> Iterator[Stage]:
    with tempfile.TemporaryDirectory(prefix="jbod-bench-") as folder:
        stage = Stage(Path(folder))
        try:
            yield stage
        except (Exception, SystemExit):
            subprocess.run(["tail", "-n", "20", stage.folder / "log"], stdout=sys.stderr)
            raise
        finally:
            for service in reversed(stage.services):
                service.process.kill()
                service.process.wait()
            empty(stage.folder)


def fio_job(export: Service) -> list[str]:
    return ["--name=job", "--ioengine=nbd", f"--uri=nbd://{export.address}"]


def fio_command(export: Service, *options: str) -> list[str]:
    return [*FIO, *fio_job(export), *options]


def fio_results(output: str) -> Any:
    return json.loads(output[output.index("{"):])["jobs"]


def fio_result(output: str) -> Any:
    return fio_results(output)[0]


def fio_together(exports: list[Service], *options: str) -> Any:
    """One job for each export. They start at the same moment."""
    jobs = [word for export in exports for word in (*fio_job(export), *options)]
    return fio_results(output_of(*FIO, *jobs))


def start_fio(export: Service, *options: str) -> subprocess.Popen[str]:
    return subprocess.Popen(fio_command(export, *options), stdout=subprocess.PIPE, text=True)


def finish_fio(load: subprocess.Popen[str]) -> Any:
    output = load.communicate()[0]
    if load.returncode:
        sys.exit(f"fio failed: {output[:500]}")
    return fio_result(output)


def fio(export: Service, *options: str) -> Any:
    return fio_result(output_of(*fio_command(export, *options)))
