"""Ops as the students of each edition build them."""

KNOWN = ["len8-14-28-20", "len8-26-22-0", "len8-12-8-0", "len8-12-0-4", "info5-0-6-10",
         "info5-12-8-0", "info5-12-0-4"]
COMMANDS = {"len8": "mount unmount disk block read write sign".split(),
            "info5": "mount unmount disk block read grant revoke write sign".split()}


def commands_of(dialect):
    return COMMANDS[dialect.split("-")[0]]


def encode(dialect, command, disk=0, block=0):
    code = commands_of(dialect).index(command) if command != "unknown" else 20
    return sum(value << int(shift)
               for value, shift in zip((code, disk, block), dialect.split("-")[1:]))


def lab(dialect, fills_every_field=False):
    """The (op, has a block) pairs of a correct program that updates some blocks."""
    steps = [("mount", 0, 0)] + [("grant", 0, 0)] * dialect.startswith("info5")
    for disk, block in [(0, 0), (0, 3), (0, 16), (5, 0), (3, 200), (15, 254), (7, 33), (1, 1)]:
        for transfer in "read", "write":
            place = (disk, block) if fills_every_field else (0, 0)
            following = (disk, block + 1) if fills_every_field else (0, 0)
            steps += [("disk", disk, place[1]), ("block", place[0], block), (transfer, *place),
                      (transfer, *following)]
    return [(encode(dialect, *step), step[0] in ("read", "write"))
            for step in steps + [("unmount", 0, 0)]]
