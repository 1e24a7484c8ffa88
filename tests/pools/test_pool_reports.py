"""pool status and pool metrics."""

import pytest

from arrays import fill
from harness import GIB, MIB
from pools import make_pool
from promtool import promtool


def series_of(pool, *options):
    text = pool.ctl("pool", "metrics", *options).stdout
    return text, {line.rsplit(" ", 1)[0]: int(line.rsplit(" ", 1)[1])
                  for line in text.splitlines() if line[0] != "#"}


def test_status_gives_the_room_the_troubled_volumes_and_the_exit_code(rig):
    pool = make_pool(rig, 3, "--capacity", "1G")
    a, b, c = pool.servers
    export = pool.open_new("db", size="4G", on=[a, b])
    fill(export, 2 * MIB), export.stop()
    pool.create("apart", "1G", on=[c])
    status = pool.status()
    assert (status["state"], status["exit"], status["volumes"]) == ("clean", 0, [])
    assert [server["promised"] for server in status["servers"]] == [4 * GIB, 4 * GIB, GIB]
    first = status["servers"][0]
    assert 2 * MIB < first["used"] < 3 * MIB and GIB - 4 * MIB < first["free"] < GIB - 2 * MIB
    for server, state, code in (a, "degraded", 1), (b, "failed", 2):
        server.kill()
        status, table = pool.status(), pool.ctl("pool", "status", check=False)
        assert (status["state"], status["exit"], table.returncode) == (state, code, code)
        assert [(volume["name"], volume["state"]) for volume in status["volumes"]] == [
            ("db", state)]
        assert "\ndb " in table.stdout and "apart" not in table.stdout
        assert f"{server.address} unreachable" in " ".join(table.stdout.split())
    c.kill()
    assert "none of the pool's 3 servers answers" in pool.refusal("pool", "status", status=4)


@pytest.mark.plain
def test_metrics_pass_promtool_and_say_what_status_says(rig):
    pool = make_pool(rig)
    promtool("check", "metrics", input=series_of(pool)[0])
    pool.open_new("held"), pool.create("idle", "1G")
    down, up = pool.members("idle", "copy")
    down.kill()
    text, series = series_of(pool)
    promtool("check", "metrics", input=text)
    row = next(row for row in pool.status()["servers"] if row["address"] == up.address)
    assert series.items() >= {
        'jbod_pool_state{state="degraded"}': 1,
        f'jbod_pool_server_up{{server="{down.address}"}}': 0,
        f'jbod_pool_server_up{{server="{up.address}"}}': 1,
        f'jbod_pool_server_promised_bytes{{server="{up.address}"}}': row["promised"],
        'jbod_volume_size_bytes{volume="idle"}': GIB,
        'jbod_volume_attached{volume="held"}': 1,
        'jbod_volume_attached{volume="idle"}': 0,
        'jbod_volume_state{volume="idle",state="degraded"}': 1}.items()
    text, named = series_of(pool, "--name", 'a"b')
    promtool("check", "metrics", input=text)
    assert len(named) == len(series) and all(r'pool="a\"b"' in name for name in named)
