"""Measures the plugin beside its peers. docs/performance.md explains the method."""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import costs
import speed
from report import Comparison, Figure, chart, tables
from stage import enter_private_network, staged
from work import Bench

PARTS: list[Callable[[Bench], Iterator[Comparison | Figure]]] = [
    speed.near, speed.mirror, speed.far, speed.tls, speed.sums, speed.cached, speed.vendor,
    costs.failover, costs.resync, costs.rebuild, costs.memory]


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5, help="length of one fio run")
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    arguments = parser.parse_args()
    enter_private_network()
    results: list[Comparison | Figure] = []
    for name in arguments.only:
        with staged() as stage:
            for row in parts[name](Bench(stage, arguments.rounds, arguments.seconds)):
                print(row, file=sys.stderr)
                results.append(row)
    print(tables(results))
    if arguments.chart:
        arguments.chart.write_text(chart(results))


if __name__ == "__main__":
    main()
