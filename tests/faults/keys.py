"""Pre-shared keys, made as a user makes them."""

from harness import run


def make_key(rig, name="keys", user="alice"):
    path = rig.folder / f"{name}.psk"
    run("psktool", "-u", user, "-p", path)
    return path
