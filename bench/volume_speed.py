"""A volume's rates of work while it is rebuilt, or its pool is busy with another."""

import contextlib
import select
import signal
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from client import Client
from layouts import MIRROR
from pool import Pool
from report import Comparison, Sample
from stage import Service, wait_for
from work import RANDOM_READ, RANDOM_WRITE, Bench, Work, filled

Rows = Iterator[Comparison]


@contextlib.contextmanager
def running(command: list[object]) -> Iterator[subprocess.Popen[bytes]]:
    """Interrupts the command at the end."""
    with subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE,
                          stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            process.wait()


def rebuilding(bench: Bench) -> Rows:
    """Between its turns, each contender is without its second copy."""
    stage, bench = bench.stage, replace(bench, seconds=bench.seconds / 3)
    pool = Pool.of(stage, 3)
    volume, mirror = filled(pool.volume(), "100%"), filled(stage.mirror(), "100%")

    def drop_copy(export: Service) -> None:
        export.order("fail", export.behind[1].address)
        export.order("remove", export.behind[1].address)

    def turn(export: Service, work: Work) -> Sample:
        with contextlib.ExitStack() as stack:
            def begin() -> None:
                if export is volume:
                    stack.enter_context(running(pool.command("pool", "repair")))
                else:
                    mirror.order("add", mirror.behind[1].address)
                wait_for(lambda: export.status()["state"] == "resyncing", "the rebuild")

            if export is mirror:
                stage.discard(mirror.behind[1])
                mirror.behind[1] = stage.server()
            sample = work.run(export, bench.seconds, begin)
            if export.status()["state"] != "resyncing":
                sys.exit("the rebuild ended before the work did")
        drop_copy(export)
        return sample

    drop_copy(volume)
    drop_copy(mirror)
    for work in RANDOM_READ, RANDOM_WRITE:
        samples = bench.interleave({"ours": partial(turn, volume, work),
                                    MIRROR: partial(turn, mirror, work)})
        yield Comparison(f"two copies, during a rebuild: {work}", work.unit, samples.pop("ours"),
                         [], samples)


def upkeep(bench: Bench) -> Rows:
    """The users' volume shares one server with the other, whose second copy moves between two
    more. Each command is interrupted after the users' turn, and goes on in the next."""
    stage, seconds = bench.stage, bench.seconds * 2 / 3
    home, ends = Pool.of(stage, 3), Pool.of(stage, 2).servers
    users = filled(home.volume(name="users"))
    away = Pool(stage, [home.servers[0], ends[0], home.servers[2]])
    # The command hears of the users with a heartbeat. A fast machine scrubs 1 GiB before that.
    other = filled(away.volume(name="other", size="4G"), "100%")
    other.stop()
    pool = Pool(stage, home.servers + ends)

    def attempt(words: list[str], work: Work) -> Sample | None:
        """Gives nothing if the command was done with the other volume too soon."""
        with contextlib.ExitStack() as stack:
            started: list[subprocess.Popen[bytes]] = []

            def begin() -> None:
                with contextlib.closing(Client(users)) as client:
                    client.write(0)  # The users are already at work when the command starts.
                started.append(stack.enter_context(running(pool.command("pool", *words))))

            ends[0].warm()
            sample = work.run(users, seconds, begin)
            # A scrub takes the volumes by name, and prints a line as it leaves each.
            has_left = words == ["scrub"] and select.select([started[0].stdout], [], [], 0)[0]
            is_valid = started[0].poll() is None and not has_left
        if words != ["scrub"] and started[0].returncode == 0:
            ends.reverse()
        return sample if is_valid else None

    def during(command: str, work: Work) -> Sample:
        for _ in range(3):
            operands = [end.address for end in ends] if command == "replace" else []
            if sample := attempt([command, *operands], work):
                return sample
        sys.exit(f"pool {command} ended before the work did")

    for command in "scrub", "replace":
        for work in RANDOM_READ, RANDOM_WRITE:
            samples = replace(bench, rounds=bench.repeats).interleave(
                {"ours": partial(during, command, work),
                 "ours, undisturbed": partial(work.run, users, seconds)})
            yield Comparison(f"during `pool {command}` of another volume: {work}", work.unit,
                             samples.pop("ours"), [], samples)
