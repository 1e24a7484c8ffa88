"""volume backup, the timers' commands and the age of the newest snapshot."""

import os
import re
import time

import pytest

from arrays import fill
from harness import BUILD, MIB, SOURCE, run
from pools import Pool, addresses, make_pool, pool_server, reload
from promtool import promtool

SCHEDULES = SOURCE / "packaging/schedules"


def snapshots(pool, name="db"):
    return [snapshot["name"] for snapshot in pool.volumes()[name]["snapshots"]]


class Sites:
    """An attached volume, and a second pool for its backups."""

    def __init__(self, rig, far=None):
        self.near, self.far = make_pool(rig, 1), far or make_pool(rig, 1)
        self.export = self.near.open_new("db", size="4M")
        self.contents = {}
        self.warnings = ""

    def night(self, *options, status=0):
        """Changes the volume and backs it up. Gives the name of the new snapshot."""
        data = fill(self.export, MIB, seed=100 + len(self.contents))
        result = self.near.ctl("volume", "backup", "db", "--to", addresses(self.far.servers),
                               *options, check=False)
        self.warnings = result.stderr
        assert result.returncode == status, result.stdout + result.stderr
        name = snapshots(self.near)[-1]
        assert name not in self.contents
        self.contents[name] = data
        return name

    def expect_far(self, names, volume="db"):
        assert snapshots(self.far, volume) == names
        for name in names:
            self.far.expect(f"{volume}@{name}", self.contents[name])


def test_each_pool_keeps_its_own_number_and_other_snapshots_stay(rig):
    sites = Sites(rig)
    others = ["nightly-by-hand", "nightly-old-20200101T000000Z", "weekly-20200101T000000Z"]
    for name in others:
        sites.near.ctl("volume", "snapshot", f"db@{name}")
    nights = [sites.night("--keep", 1, "--to-keep", 2) for _ in range(3)]
    assert re.fullmatch(r"nightly-\d{8}T\d{6}Z", nights[0])
    assert snapshots(sites.near) == others + nights[2:]
    sites.expect_far(nights[1:])
    sites.far.expect("db", sites.contents[nights[2]])


@pytest.mark.long
def test_nothing_is_deleted_without_keep_and_the_other_pool_follows_it(rig):
    sites = Sites(rig)
    options = "--auto", "site", "--as", "spare"
    nights = [sites.night(*options) for _ in range(2)]
    assert nights[0].startswith("site-")
    assert snapshots(sites.near) == snapshots(sites.far, "spare") == nights
    nights.append(sites.night(*options, "--keep", 2))
    assert snapshots(sites.near) == nights[1:]
    sites.expect_far(nights[1:], "spare")


def test_snapshots_go_on_and_none_is_deleted_while_the_other_pool_is_down(rig):
    sites = Sites(rig)
    nights = [sites.night("--keep", 1)]
    sites.far.servers[0].stop()
    nights += [sites.night("--keep", 1, status=1) for _ in range(2)]
    assert "no snapshot is deleted" in sites.warnings and "the other pool" in sites.warnings
    assert snapshots(sites.near) == nights
    sites.far.servers[0].start()
    last = sites.night("--keep", 1)
    assert snapshots(sites.near) == [last]
    sites.expect_far([last])


def test_only_the_common_snapshot_outstays_its_time_while_copies_are_refused(rig):
    sites = Sites(rig)
    copied = [sites.night("--keep", 2) for _ in range(2)]
    failover = sites.far.open("db")
    written = fill(failover, MIB, seed=1)
    failover.stop()
    refused = [sites.night("--keep", 1, status=1) for _ in range(2)]
    assert snapshots(sites.near) == [copied[1], refused[1]]
    sites.expect_far(copied)
    sites.far.expect("db", written)


@pytest.mark.long
def test_a_failed_copy_deletes_nothing_if_a_server_of_the_other_pool_is_silent(rig):
    sites = Sites(rig, far=make_pool(rig, 3))
    nights = [sites.night("--keep", 1)]
    sites.far.open("db")
    sites.far.members("db", "witness")[0].stop()
    nights += [sites.night("--keep", 1, status=1) for _ in range(2)]
    assert "does not answer" in sites.warnings
    assert snapshots(sites.near) == nights


@pytest.mark.long
def test_a_copy_to_the_wrong_volume_costs_no_snapshot(rig):
    sites = Sites(rig)
    first = sites.night("--keep", 1)
    data = fill(other := sites.far.open_new("web"), MIB)
    other.stop()
    second = sites.night("--keep", 1, "--as", "web", status=1)
    assert snapshots(sites.near) == [first, second]
    sites.far.expect("web", data)


@pytest.mark.long
def test_a_snapshot_that_is_being_read_stays_until_the_next_night(rig):
    sites = Sites(rig)
    first = sites.night("--keep", 1)
    reader = sites.far.open(f"db@{first}")
    second = sites.night("--keep", 1)
    assert f"db@{first}" in sites.warnings and "being read" in sites.warnings
    assert (snapshots(sites.near), snapshots(sites.far)) == ([second], [first, second])
    reader.stop()
    sites.expect_far([sites.night("--keep", 1)])


def test_the_other_pool_has_the_same_key_or_its_own_or_none(rig):
    near_key, far_key = rig.key("near", "near"), rig.key("far", "far")
    near = Pool(rig, [pool_server(rig, "--psk", near_key)], near_key)
    near.create("db", "1M")
    for key, options in (near_key, []), (far_key, ["--to-psk", far_key]), (None, ["--to-psk="]):
        far = Pool(rig, [pool_server(rig, *(["--psk", key] if key else []))], key)
        command = "volume", "backup", "db", "--to", addresses(far.servers)
        if options:
            assert "the other pool" in near.refusal(*command)
        near.ctl(*command, *options)
        assert snapshots(far) == snapshots(near)[-1:]


@pytest.mark.long
def test_a_key_that_may_not_delete_fails_the_backup_after_its_copy(rig):
    key, rules = rig.key("near", "near"), rig.folder / "access"
    rules.write_text("near admin *\n")
    near = Pool(rig, [pool_server(rig, "--psk", key, "--access", rules)], key)
    far = make_pool(rig, 1)
    near.create("db", "1M")
    rules.write_text("near write *\n")
    reload(near.servers[0], "access rules are reloaded")
    command = "volume", "backup", "db", "--to", addresses(far.servers), "--to-psk=", "--keep", 1
    near.ctl(*command)
    assert "is copied, but old snapshots remain" in near.refusal(*command)
    _, newest = snapshots(near)
    assert snapshots(far) == [newest]


def run_service(unit, instance, pool, config=""):
    """Runs a unit's command with its variables, which systemd expands as a shell does."""
    text = (SCHEDULES / f"jbod-{unit}@.service.in").read_text().replace("%i", instance)
    defaults, command = (re.search(f"^{key}=(.*)", text, re.M)[1].replace("@bindir@", str(BUILD))
                         for key in ("Environment", "ExecStart"))
    run("sh", "-ec", f"export {defaults}\n{config}\n{command}",
        env=os.environ | {"JBOD_POOL": addresses(pool.servers)})


def test_the_services_run_with_their_defaults_and_their_examples(rig):
    near, far = make_pool(rig, 1), make_pool(rig, 1)
    near.create("db", "1M")
    run_service("snapshot", "db", near)
    run_service("snapshot", "db-again", near,
                (SCHEDULES / "snapshot-db.conf").read_text().replace("#VOLUME", "VOLUME"))
    run_service("backup", "db", near, (SCHEDULES / "backup-db.conf").read_text().replace(
        "far1,far2,far3", addresses(far.servers)))
    assert [name.split("-")[0] for name in snapshots(near)] == ["hourly", "hourly", "nightly"]
    assert snapshots(far) == snapshots(near)[2:]


def snapshot_metrics(pool):
    text = pool.ctl("pool", "metrics").stdout
    promtool("check", "metrics", input=text)
    return {(volume, name): int(value) for name, volume, value in
            re.findall(r'^jbod_volume_(\w*snapshot\w*){volume="(.*)"} (\d+)$', text, re.M)}


@pytest.mark.plain
def test_metrics_give_the_age_of_the_newest_snapshot_at_each_site(rig):
    sites = Sites(rig)
    sites.near.create("bare")
    sites.night()
    time.sleep(1.1)
    sites.near.ctl("volume", "snapshot", "db@by-hand")
    times = [snapshot["created"] for snapshot in sites.near.volumes()["db"]["snapshots"]]
    assert times[0] < times[1]
    for pool, count, bare in (sites.near, 2, ["bare"]), (sites.far, 1, []):
        before, metrics, after = int(time.time()), snapshot_metrics(pool), time.time()
        newest = times[count - 1]
        assert before - 1 <= newest + metrics.pop(("db", "newest_snapshot_age_seconds")) <= after
        assert metrics == {
            (volume, name): value * (volume == "db") for volume in ["db", *bare]
            for name, value in (("snapshots", count), ("auto_snapshots", 1),
                                ("newest_snapshot_timestamp_seconds", newest))}
