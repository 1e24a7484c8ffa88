"""--access: the right that each work on snapshots needs."""

import pytest

from family import filled_family
from pools import Pool, pool_server, write_error

pytestmark = pytest.mark.concurrent
RULES = {"ops": "admin *", "web": "write db", "backup": "read *", "team": "admin team-*",
         "builder": "admin vm-*\nbuilder read db"}


@pytest.fixture
def views(rig):
    """The pool, as each identity sees it."""
    keys = {identity: rig.key(identity, identity) for identity in RULES}
    (all_keys := rig.folder / "all.psk").touch(0o600)
    all_keys.write_text("".join(key.read_text() for key in keys.values()))
    access = rig.folder / "access"
    access.write_text("".join(f"{identity} {rule}\n" for identity, rule in RULES.items()))
    server = pool_server(rig, "--psk", all_keys, "--access", access)
    return {identity: Pool(rig, [server], key) for identity, key in keys.items()}


@pytest.fixture
def family(rig, views):
    family = filled_family(rig, pool=views["ops"])
    family.history("one")
    return family


def test_a_read_key_reads_a_snapshot_beside_the_writer(family, views):
    assert list(views["backup"].snapshots("db")) == ["one"]
    views["backup"].expect("db@one", family["db@one"])
    assert not write_error(family.attach())


@pytest.mark.parametrize("attached", [True, False])
def test_taking_needs_write_and_what_destroys_needs_admin(family, views, attached):
    if not attached:
        family.detach()
    assert "the right 'write'" in views["backup"].refusal("volume", "snapshot", "db@two")
    views["web"].ctl("volume", "snapshot", "db@two")
    family.note("snapshot", "db@two")
    for pool in views["web"], views["backup"]:
        for words in (["delete", "db@one"], ["delete", "--snapshots", "db"],
                      ["rollback", "db@one"], ["clone", "db@one", "new"]):
            assert "the right 'admin'" in pool.refusal("volume", *words), words
    family.check()


def test_a_clone_needs_read_on_its_parent_and_admin_on_its_name(family, views):
    assert "no volume db" in views["team"].refusal("volume", "clone", "db@one", "team-1")
    assert "no volume db" in views["team"].refusal_to_open("db@one")
    assert "the right 'admin'" in views["builder"].refusal("volume", "clone", "db@one", "other")
    views["builder"].ctl("volume", "clone", "db@one", "vm-1")
    family.note("clone", "db@one", "vm-1")
    family.check()


def test_a_clone_does_not_give_away_a_parent_that_is_hidden(family, views):
    family.clone("db@one", "team-1")
    views["team"].expect("team-1", family["db@one"])
    assert views["team"].volumes()["team-1"]["parent"] is None
    assert "db" not in views["team"].ctl("volume", "tree").stdout
