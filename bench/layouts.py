"""The four ways to lay out an export, under one set of conditions."""

from dataclasses import dataclass
from pathlib import Path

from pool import Pool, pool_server
from stage import BUILD, Service, Stage, output_of

JBOD, ONE_COPY, MIRROR, TWO_COPIES = "JBOD", "one copy", "mirror", "two copies"
SINGLE, DOUBLE = (JBOD, ONE_COPY), (MIRROR, TWO_COPIES)
# A volume should be level with the plain export of as many copies.
PLAIN_OF, VOLUME_TARGET = {ONE_COPY: JBOD, TWO_COPIES: MIRROR}, 0.95


@dataclass
class Conditions:
    stage: Stage
    parameters: tuple[str, ...] = ()
    options: tuple[str, ...] = ()  # nbdkit's own.
    over_tcp: bool = False
    key: Path | None = None
    is_vast: bool = False  # 1 TiB, not 1 GiB.
    first_far: int = 3  # The servers from this one on are 2 ms away.

    def export(self, layout: str) -> Service:
        stage, is_volume = self.stage, layout in PLAIN_OF
        keyed = ("--psk", self.key) if self.key else ()
        flags = [*keyed, *["--no-local-socket"] * self.over_tcp]
        parameters = [*self.parameters, *[f"psk={self.key}"] * bool(self.key)]
        servers = [pool_server(stage, *flags) if is_volume
                   else stage.server(*flags, disk_size="65G" if self.is_vast else "64M")
                   for _ in range({MIRROR: 2, TWO_COPIES: 3}.get(layout, 1))]
        servers[self.first_far:] = map(stage.far, servers[self.first_far:])
        if is_volume:
            return Pool(stage, servers, keyed).volume(*parameters, options=self.options,
                                                      size="1T" if self.is_vast else "1G")
        if layout == MIRROR:
            output_of(BUILD / "jbodctl", *keyed, "create", "--level=mirror",
                      *[server.address for server in servers])
        return stage.plugin(servers, *parameters, options=self.options)
