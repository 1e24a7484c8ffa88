"""Seeded random work on a family of volumes, compared with a model in memory.

JBOD_SEED repeats one seed. A failure shows the steps that led to it.
"""

import itertools
import json
import os

import pytest

from arrays import BLOCK
from family import Family, expect_same, volume_of
from harness import KIB, MIB
from pools import Pool, addresses, make_pool
from proxy import UP, Proxy
from sampling import LONG

SEEDS = [int(os.environ["JBOD_SEED"])] if "JBOD_SEED" in os.environ else range(60 if LONG else 1)
STEPS = 150 if LONG else 40
MAX_VOLUMES, MAX_SIZE = 4, 6 * MIB
COPY_RECORDS = 192 * KIB  # What labels, manifests and requests may add to a copy's traffic.


def blocks_between(one, other):
    """Those that were changed on the way from one layer to the other."""
    return set().union(*(layer.changed for layer in set(one.lineage()) ^ set(other.lineage())))


class Walk:
    """Each step returns False if the family has nothing for it to work on."""

    def __init__(self, family, site):
        self.family, self.site, self.rng = family, site, family.rng
        self.names = (f"n{number}" for number in itertools.count())

    def pick(self, names):
        name = self.rng.choice(names) if names else None
        print("   ", name)
        return name

    def span(self, name, unit):
        size = len(self.family[name]) // unit
        length = self.rng.randint(1, min(size, self.rng.choice([BLOCK, 64 * KIB, 2 * MIB]) // unit))
        offset = self.rng.choice([0, size - length, *[self.rng.randint(0, size - length)] * 4])
        print("   ", offset * unit, length * unit)
        return offset * unit, length * unit

    def write(self):
        name = self.pick(self.family.volumes())
        for _ in range(self.rng.randint(1, 6)):
            self.family.write(name, *self.span(name, self.rng.choice([1, BLOCK])))

    def trim(self):
        name = self.pick(self.family.volumes())
        request, unit = self.rng.choice([("trim", BLOCK), ("zero", 1)])
        self.family.trim(name, *self.span(name, unit), request)

    def grow(self):
        if not (name := self.pick([name for name in self.family.volumes()
                                   if len(self.family[name]) < MAX_SIZE])):
            return False
        self.family.grow(name, len(self.family[name]) + self.rng.randint(1, 300) * BLOCK)

    def snapshot(self):
        self.family.take(f"{self.pick(self.family.volumes())}@{next(self.names)}")

    def clone(self):
        name = self.pick(self.family.snapshots())
        if not name or len(self.family.volumes()) == MAX_VOLUMES:
            return False
        self.family.clone(name, next(self.names))

    def rollback(self):
        if not (name := self.pick(self.family.snapshots())):
            return False
        self.family.rollback(name)

    def delete_snapshot(self):
        if not (name := self.pick(self.family.snapshots())):
            return False
        self.family.delete(name)

    def delete_volume(self):
        if len(self.family.volumes()) == 1:
            return False
        self.family.delete(self.pick(self.family.volumes()))

    def detach(self):
        self.family.detach(self.pick(self.family.volumes()))

    def restart(self):
        self.family.detach()
        for server in self.family.pool.servers:
            server.kill(), server.start()

    def pair(self):
        """Two snapshots of one volume, on any branches. The first is no larger."""
        family = self.family
        return self.pick([(old, new) for old, new in itertools.permutations(family.snapshots(), 2)
                          if volume_of(old) == volume_of(new)
                          and len(family[old]) <= len(family[new])])

    def changes(self):
        if not (pair := self.pair()):
            return False
        family, (old, new) = self.family, pair
        wanted, layers = family[new], family.layers
        for since in [], ["--since", old.split("@")[1]]:
            image = bytearray((family[old] if since else b"").ljust(len(wanted), b"\0"))
            allowed = (blocks_between(layers[old], layers[new]) if since else
                       set().union(*(layer.changed for layer in layers[new].lineage())))
            listing, reached = family.pool.ctl("volume", "changes", new, *since, "--json").stdout, 0
            for run in json.loads(listing):
                start, end = run["offset"], run["offset"] + run["length"]
                assert reached <= start < end <= len(wanted) and start % BLOCK == end % BLOCK == 0
                assert set(range(start // BLOCK, end // BLOCK)) <= allowed, f"{run} has not changed"
                image[start:end] = bytes(end - start) if run["zero"] else wanted[start:end]
                reached = end
            expect_same(f"the changes of {new} {since}", image, wanted)

    def export(self):
        if not (pair := self.pair()):
            return False
        (old, new), pool = pair, self.family.pool
        image = pool.rig.folder / "image"
        for name, since in (old, []), (new, ["--since", old.split("@")[1]]):
            pool.ctl("volume", "export", name, image, *since)
            expect_same(f"the image of {name}", image.read_bytes(), self.family[name])
        image.unlink()

    def copy(self):
        family, site = self.family, self.site
        if not (name := self.pick([n for n in family.snapshots() if n not in site.layers])):
            return False
        volume, (proxy,) = volume_of(name), site.pool.servers
        common = [other for other in family.snapshots(volume) if other in site.layers]
        before = len(proxy.traffic[UP])
        family.pool.ctl("volume", "copy", name, "--to", addresses([proxy]))
        if common:
            changed = max(len(blocks_between(family.layers[name], family.layers[other]))
                          for other in common)
            assert len(proxy.traffic[UP]) - before <= 1.1 * changed * BLOCK + COPY_RECORDS
        site.layers[name] = site.layers[volume] = family.layers[name]
        site.expect(volume)

    def check(self):
        self.family.check()
        self.family.await_room()

    def run(self, count):
        """Steps are dealt from a deck, so that even a short walk takes every kind."""
        deck = [*[self.write] * 7, *[self.snapshot] * 6, *[self.trim, self.delete_snapshot] * 3,
                *[self.clone, self.rollback, self.copy] * 2, self.grow, self.delete_volume,
                self.detach, self.restart, self.changes, self.export, self.check]
        hand = []
        for number in range(count):
            hand = hand or self.rng.sample(deck, len(deck))
            step = hand.pop()
            print(number, step.__name__)
            if step() is False and (self.snapshot in hand or self.clone in hand):
                hand.insert(0, step)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sanitized
def test_a_random_walk_agrees_with_the_model(rig, seed):
    servers, copies = [(3, 2), (1, 1), (3, 3), (2, 2)][seed % 4]
    cache = ["cache-mode=writeback", "cache-size=0", "cache-mode=writethrough"][seed % 3]
    with Proxy(make_pool(rig, 1).servers[0]) as proxy:
        family, site = Family(make_pool(rig, servers), cache, seed=seed), Family(Pool(rig, [proxy]))
        family.create(size=3 * MIB, copies=copies)
        family.fill(length=2 * MIB)
        Walk(family, site).run(STEPS)
        family.await_room()
        family.check_every_copy()
        site.check()
        family.empty()
