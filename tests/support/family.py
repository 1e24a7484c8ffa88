"""A pool's volumes, snapshots and clones, beside a model of what each holds and of their room."""

import contextlib
import itertools
import os
import random
import time

from arrays import BLOCK
from harness import KIB, MIB, run, wait_for
from pools import make_pool, read, room_taken

# The room that a server may take besides data: for its reserve, and for each layer's records.
SERVER_ROOM, LAYER_ROOM = 320 * KIB, 96 * KIB


class Layer:
    """`changed` has the blocks that were changed since the parent, and `held` those with data."""

    def __init__(self, parent, content):
        self.parent, self.content = parent, bytearray(content)
        self.changed, self.held = set(), set()

    def lineage(self):
        return [self, *(self.parent.lineage() if self.parent else [])]


def volume_of(name):
    return name.split("@")[0]


def real(server):
    """The server itself, if this is a proxy."""
    return getattr(server, "server", server)


def stored_layers(server):
    folder = real(server).dir / "layers"
    return [folder / name for name in os.listdir(folder)] if folder.exists() else []


def kept_blocks(named):
    """Counts the blocks of data that a copy keeps for these layers, and the layers. A layer without
    a name goes if nothing descends from it, and keeps only what its child lacks if it has one."""
    layers = {layer for leaf in named for layer in leaf.lineage()}
    children = {layer: [other for other in layers if other.parent is layer] for layer in layers}
    blocks = 0
    for layer in layers:
        held, heir = layer.held, layer
        while heir not in named and len(children[heir]) == 1:
            heir, = children[heir]
            held = held - heir.changed
        blocks += len(held)
    return blocks, len(layers)


def expect_same(name, found, expected):
    if found != expected:
        wrong = [at // BLOCK for at in range(0, len(expected), BLOCK)
                 if found[at:at + BLOCK] != expected[at:at + BLOCK]]
        raise AssertionError(f"{name} differs in {len(wrong)} blocks, first {wrong[:8]}")


class Family:
    """Each method acts on the pool and on the model. `family["db@mon"]` gives the bytes."""

    def __init__(self, pool, *parameters, seed=1):
        self.pool, self.parameters, self.rng = pool, parameters, random.Random(seed)
        self.layers, self.exports = {}, {}

    def __getitem__(self, name):
        return bytes(self.layers[name].content)

    def volumes(self):
        return [name for name in self.layers if "@" not in name]

    def snapshots(self, volume=None):
        return [name for name in self.layers if "@" in name and volume in (None, volume_of(name))]

    def attach(self, name="db"):
        if name not in self.exports:
            self.exports[name] = self.pool.open(name, *self.parameters)
        return self.exports[name]

    def detach(self, *names):
        """By default, all."""
        for name in names or list(self.exports):
            if export := self.exports.pop(name, None):
                assert export.stop() == 0, export.log

    def note_change(self, name, offset, data):
        head, end = self.layers[name], offset + len(data)
        head.content[offset:end] = data
        touched = set(range(offset // BLOCK, -(-end // BLOCK)))
        head.changed |= touched
        head.held |= touched
        return head

    def write(self, name, offset, length):
        data = self.rng.randbytes(length)
        for at in range(0, length, MIB):
            self.attach(name).nbd.pwrite(data[at:at + MIB], offset + at)
        self.note_change(name, offset, data)

    def trim(self, name, offset, length, request="trim"):
        getattr(self.attach(name).nbd, request)(length, offset)
        head = self.note_change(name, offset, bytes(length))
        head.held -= set(range(-(-offset // BLOCK), (offset + length) // BLOCK))

    def fill(self, name="db", offset=0, length=None):
        self.write(name, offset, length or len(self[name]) - offset)
        self.exports[name].nbd.flush()

    def scatter(self, name="db", count=40):
        for block in self.rng.sample(range(len(self[name]) // BLOCK), count):
            self.write(name, block * BLOCK, BLOCK)
        self.exports[name].nbd.flush()

    def create(self, name="db", size=2 * MIB, **shape):
        self.pool.create(name, size, **shape)
        self.layers[name] = Layer(None, bytes(size))

    def command(self, verb, *operands):
        """Runs `volume snapshot`, `clone`, `rollback` or `delete`."""
        self.pool.ctl("volume", verb, *operands)
        self.note(verb, *operands)

    def note(self, verb, name, other=None):
        """Changes only the model."""
        volume = volume_of(name)
        if verb == "delete":
            for gone in [name, *self.snapshots(name)]:
                del self.layers[gone]
            return
        if verb == "snapshot":
            self.layers[name] = self.layers[volume]
        self.layers[other or volume] = Layer(self.layers[name], self[name])

    def take(self, name):
        self.command("snapshot", name)

    def history(self, *names, volume="db", count=40):
        """Takes a snapshot for each name, with changes after each."""
        for name in names:
            self.take(f"{volume}@{name}")
            self.scatter(volume, count)

    def clone(self, name, new):
        self.command("clone", name, new)

    def rollback(self, name):
        self.detach(volume_of(name))
        self.command("rollback", name)

    def delete(self, name):
        self.detach(name)
        self.command("delete", name, *["--snapshots"] * bool(self.snapshots(name)))

    def grow(self, name, size):
        self.pool.ctl("volume", "grow", name, "--size", size)
        self.layers[name].content += bytes(size - len(self[name]))
        if export := self.exports.get(name):  # A new connection has the new size.
            export.connections.pop().shutdown()

    def expect(self, name):
        export = self.exports.get(name) or self.pool.open(name)
        assert export.nbd.get_size() == len(self[name]), name
        expect_same(name, read(export, len(self[name])), self[name])
        if name not in self.exports:
            assert export.stop() == 0, export.log

    def expect_listing(self):
        listed = {name: [(f"{name}@{each['name']}", each["size"]) for each in volume["snapshots"]]
                  for name, volume in self.pool.volumes().items()}
        assert listed == {volume: [(name, len(self[name])) for name in self.snapshots(volume)]
                          for volume in self.volumes()}

    def check(self):
        self.expect_listing()
        for name in self.layers:
            self.expect(name)

    def copies(self, volume="db"):
        return self.pool.members(volume, "copy")

    @contextlib.contextmanager
    def with_only(self, survivor):
        others = [real(server) for server in self.pool.servers if server is not survivor]
        for server in others:
            server.kill()
        yield
        for server in others:
            server.start()

    def check_every_copy(self):
        """Reads the snapshots from each server alone, and has a scrub compare the rest."""
        self.detach()
        copies = {volume: self.copies(volume) for volume in self.volumes()}
        for server in self.pool.servers:
            if names := [name for name in self.snapshots() if server in copies[volume_of(name)]]:
                with self.with_only(server):
                    for name in names:
                        self.expect(name)
        self.pool.ctl("pool", "scrub")
        self.expect_listing()
        for name in self.volumes():
            self.expect(name)

    def await_room(self):
        """Waits until no server takes more room than the model says."""
        for export in self.exports.values():
            export.nbd.flush()
        copies = {volume: self.copies(volume) for volume in self.volumes()}
        for server in self.pool.servers:
            blocks, layers = kept_blocks({layer for name, layer in self.layers.items()
                                          if server in copies[volume_of(name)]})
            records = SERVER_ROOM + LAYER_ROOM * max(layers, len(copies))
            deadline = time.monotonic() + 30
            while (extra := room_taken(real(server)) - blocks * BLOCK) > records:
                assert time.monotonic() < deadline, (
                    f"{server.address} takes {extra // KIB} KiB more than its {blocks} blocks in "
                    f"{layers} layers:\n" + run("du", "-k", real(server).dir, check=False).stdout)
                time.sleep(0.02)

    def empty(self):
        """Deletes everything, which must leave nothing."""
        for name in self.volumes():
            self.delete(name)
        wait_for(lambda: not any(itertools.chain(*map(stored_layers, self.pool.servers))),
                 "the last layers to go")
        self.await_room()


def filled_family(rig, servers=3, *parameters, size=2 * MIB, pool=None, **shape):
    """It has the volume "db", attached and full of data."""
    family = Family(pool or make_pool(rig, servers), *parameters)
    family.create("db", size, **shape)
    family.fill()
    return family


def file_with(server, data):
    """Finds the file of a server that has this block, and its offset there."""
    (found,) = [(path, at) for path in real(server).dir.rglob("*.raw")
                if (at := path.read_bytes().find(data)) >= 0]
    return found
