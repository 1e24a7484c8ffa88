"""Measures the plugin beside its peers. docs/performance.md explains the method."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import backup_costs
import costs
import guest
import outages
import pool_costs
import snapshot_costs
import speed
import traffic
import volume_speed
from report import Row, chart, tables
from stage import enter_private_network, staged
from work import Bench

Part = Callable[[Bench], Iterator[Row]]
PARTS: list[Part] = [
    speed.near, speed.scattered, speed.same_host, speed.nearest, speed.far, speed.tls,
    speed.features, speed.cached, speed.vendor, guest.filesystem,
    costs.failover, costs.resync, costs.rebuild, costs.memory]
GROUPS: dict[str, list[Part]] = {
    "pools": [volume_speed.rebuilding, volume_speed.upkeep, traffic.messages, pool_costs.sixteen,
              pool_costs.idle, pool_costs.many, pool_costs.create, outages.takeover, outages.hang,
              outages.pause],
    "snapshots": [snapshot_costs.taking, snapshot_costs.first_writes, snapshot_costs.deep_reads,
                  snapshot_costs.room, snapshot_costs.merging, snapshot_costs.deep_memory],
    "backups": [backup_costs.images, backup_costs.increments, backup_costs.vast,
                backup_costs.distant]}


def main() -> None:
    parts = {part.__name__: part for part in chain(PARTS, *GROUPS.values())}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*parts, *GROUPS], default=list(parts),
                        help="parts, or the groups " + ", ".join(GROUPS))
    parser.add_argument("--rounds", type=int, default=5,
                        help="parts with short turns make up to four times as many")
    parser.add_argument("--seconds", type=float, default=1.5, help="length of the longest turns")
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    arguments = parser.parse_args()
    chosen = [part for name in arguments.only for part in GROUPS.get(name) or [parts[name]]]
    if guest.filesystem in chosen:
        guest.prepare()
    enter_private_network()
    results: list[Row] = []
    for part in chosen:
        began = time.monotonic()
        with staged() as stage:
            for row in part(Bench(stage, arguments.rounds, arguments.seconds)):
                print(row, file=sys.stderr)
                results.append(row)
        print(f"{part.__name__} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    print(tables(results))
    if arguments.chart:
        arguments.chart.write_text(chart(results))


if __name__ == "__main__":
    main()
