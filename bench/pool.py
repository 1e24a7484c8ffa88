"""Pool servers, and the exports of their volumes."""

from dataclasses import dataclass
from pathlib import Path

from stage import BUILD, Service, Stage, output_of


def pool_server(stage: Stage, *options: object) -> Service:
    """It has the usual soft limit on open files."""
    port = stage.free_port()
    folder = stage.folder / f"pool{port}"
    server = stage.listener(port, "prlimit", "--nofile=1024:", BUILD / "jbod_server", "--port",
                            port, "--pool", folder, *options)
    server.storage = folder
    return server


def addresses(servers: list[Service]) -> str:
    return ",".join(server.address for server in servers)


@dataclass
class Pool:
    stage: Stage
    servers: list[Service]
    options: tuple[object, ...] = ()  # For jbodctl.

    @classmethod
    def of(cls, stage: Stage, count: int) -> "Pool":
        return cls(stage, [pool_server(stage) for _ in range(count)])

    @property
    def folder(self) -> Path:
        """The first server's."""
        return self.stage.folder / f"pool{self.servers[0].port}"

    def command(self, *words: object) -> list[object]:
        return [BUILD / "jbodctl", "--pool", addresses(self.servers), *self.options, *words]

    def run(self, *words: object) -> str:
        return output_of(*self.command(*words))

    def create(self, name: str, size: str = "1G") -> None:
        """The first two servers get the copies, and the third the witness."""
        self.run("volume", "create", name, "--size", size, "--on", addresses(self.servers[:2]))

    def discard(self) -> None:
        for server in self.servers:
            self.stage.discard(server)

    def stand_by(self, name: str) -> Service:
        """Returns at once: a standby does not listen until it has the volume."""
        port = self.stage.free_port()
        return self.stage.spawn(
            ["nbdkit", "--exit-with-parent", "-i", "127.0.0.1", "-p", port,
             BUILD / "jbod-plugin.so", f"pool={addresses(self.servers)}", f"volume={name}",
             "wait=forever"], f"127.0.0.1:{port}")

    def export(self, name: str, *parameters: str, options: tuple[str, ...] = ()) -> Service:
        export = self.stage.plugin([], f"pool={addresses(self.servers)}", f"volume={name}",
                                   *parameters, options=options)
        export.behind = self.servers
        return export

    def volume(self, *parameters: str, name: str = "volume", size: str = "1G",
               options: tuple[str, ...] = ()) -> Service:
        """A new volume, exported."""
        self.create(name, size)
        return self.export(name, *parameters, options=options)
