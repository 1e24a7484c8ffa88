"""Everyday work on ext4, through the kernel's device in the QEMU guest."""

import os
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator

from layouts import JBOD, ONE_COPY, TWO_COPIES
from report import Comparison, Sample
from speed import ONE_HOP, QUORUM, RELAYS
from stage import BUILD, SOURCE
from work import Bench

RUN = SOURCE / "bench/guest/run"
# By their names in guest/work.sh.
WORKS = {"tree": ("unpack and sync a source tree", "files/s"),
         "commits": ("SQLite commits", "commits/s"), "copy": ("copy and sync 64 MiB", "MiB/s")}
CONTENDERS = {"jbod": JBOD, "one": ONE_COPY, "two": TWO_COPIES, "nbd": RELAYS[0],
              "qemu": RELAYS[1], "quorum": QUORUM, "hop": ONE_HOP}


def prepare() -> None:
    """Fetches the packages and the kernel, while there still is a network."""
    subprocess.run([RUN, "--prepare"], check=True, stdout=sys.stderr)


def filesystem(bench: Bench) -> Iterator[Comparison]:
    guest = subprocess.run([RUN, str(3 * bench.rounds)], text=True, stdout=subprocess.PIPE,
                           env=os.environ | {"JBOD_BUILD": str(BUILD)})
    if guest.returncode or "PASS work" not in guest.stdout:
        sys.exit(f"the guest failed:\n{guest.stdout[-4000:]}")
    samples: dict[tuple[str, str], list[Sample]] = defaultdict(list)
    for work, name, amount, microseconds in re.findall(r"(?m)^turn (\w+) (\w+) (\d+) (\d+)$",
                                                       guest.stdout):
        samples[work, CONTENDERS[name]].append(Sample(1e6 * int(amount) / int(microseconds), 0))
    for work, (title, unit) in WORKS.items():
        for ours, peers in (JBOD, RELAYS), (ONE_COPY, RELAYS), (TWO_COPIES, (QUORUM,)):
            yield Comparison(f"ext4 on {ours}: {title}", unit, samples[work, ours],
                             samples[work, ONE_HOP], {peer: samples[work, peer] for peer in peers},
                             1.0)
