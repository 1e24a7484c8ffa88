"""The tester: output and cost on traces with known results, and how it reads trace files."""

import gzip
import re
import sys

import pytest

from harness import BUILD, DIALECTS, SHARED, SOURCE, run

OURS = sorted((SOURCE / "traces").glob("*-input"))
PUBLISHED = [SHARED / "traces" / f"{name}-input" for name in ("simple", "random")]
EDGES, RANDOM = SOURCE / "traces/edges-input", SOURCE / "traces/random-input"
COSTS = {"MOUNT": 1000, "UNMOUNT": 1000, "SEEK_TO_DISK": 500, "SEEK_TO_BLOCK": 50,
         "READ_BLOCK": 100, "WRITE_BLOCK": 200}


def name_of(trace):
    return ("published-" if trace in PUBLISHED else "") + trace.name.removesuffix("-input")


def expected_output(trace):
    path = trace.with_name(trace.name.replace("-input", "-expected-output"))
    if trace in OURS:
        return gzip.decompress(path.with_suffix(".gz").read_bytes())
    if not path.exists():
        pytest.skip(f"there is no {path.parent}")
    return path.read_bytes()


def run_tester(trace, *arguments, **options):
    return run(BUILD / "tester", "-w", trace, *arguments, **options)


def check_trace(rig, trace, *arguments, known_as=None):
    """Compares the output byte for byte, and returns the cost that was printed."""
    expected, output = expected_output(known_as or trace), rig.folder / "output"
    # Through a file, because captured text would have its line ends translated.
    result = run("sh", "-c", 'exec "$@" >"$0"', output, BUILD / "tester", "-w", trace, *arguments)
    assert output.read_bytes().splitlines(True) == expected.splitlines(True)
    return int(re.fullmatch(r"Cost: (\d+)\nHit rate: [ \d]{3}\.\d%\n", result.stderr)[1])


def logged_commands(log):
    """The names of the commands in a server's -v log."""
    return re.findall(r"received cmd id = \d+ \(JBOD_(\w+)\)", log)


def logged_cost(log):
    return sum(COSTS.get(name, 0) for name in logged_commands(log))


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("trace", OURS + PUBLISHED, ids=name_of)
def test_output_with_and_without_a_cache(rig, trace, dialect):
    uncached = check_trace(rig, trace, "--local", "--dialect", dialect)
    cached = check_trace(rig, trace, "--local", "--dialect", dialect, "-s", 1024)
    assert cached <= uncached
    if trace == PUBLISHED[1]:
        assert cached <= 17_669_400


def test_cost_of_the_published_random_trace_with_write_back(rig):
    assert check_trace(rig, PUBLISHED[1], "--local", "-s", 4096, "--write-back") <= 900_000


@pytest.mark.parametrize("dialect, cache", zip(DIALECTS, [
    "-s 0", "-s 2", "-s 16 --policy mru", "-s 2 --write-back", "-s 4096 --write-back"]))
def test_printed_cost_is_what_the_server_saw(rig, dialect, cache):
    server = rig.classic_server(dialect, "-v")
    cost = check_trace(rig, RANDOM, "--server", server.address, *cache.split())
    server.wait_for_log("closing connection")
    assert cost == logged_cost(server.log)


VARIANTS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "big-endian UTF-16": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 without a BOM": lambda text: text.encode("utf-16-le"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n \t\n")).encode(),
    "tabs": lambda text: text.replace(" ", "\t ").replace("\n", "\t\n\t").encode(),
    "lower case": lambda text: text.lower().encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_other_spellings_give_the_clean_result(rig, variant):
    trace = rig.folder / "trace"
    trace.write_bytes(VARIANTS[variant](EDGES.read_text()))
    assert check_trace(rig, trace, "--local", known_as=EDGES) == check_trace(rig, EDGES, "--local")


@pytest.mark.parametrize("line, cause", [
    ("ERASE 0 1 0", "unknown command 'ERASE'"),
    ("WRITE 0 1", "the byte is missing"),
    ("WRITE 0 1 256", "the byte must be a number from 0 to 255"),
    ("READ -1 1 0", "the address must be a number"),
    ("READ 4294967296 1 0", "the address must be a number"),
    ("READ 0 0x10 0", "the length must be a number"),
    ("SIGNALL now", "unexpected 'now'"),
    ("READ\0 0 1 0", "column 5 holds 0x00"),
    pytest.param("READ" + " " * 2000, "longer than", id="long line"),
    ("MOUNT", "already mounted"),
    ("READ 0 1025 0", "limited to 1024 bytes"),
    ("WRITE 1048575 2 0", "passes the last address"),
])
def test_a_bad_line_stops_the_run_with_file_line_and_cause(rig, line, cause):
    trace = rig.folder / "trace"
    trace.write_text(f"MOUNT\r\n\r\n{line}\r\nSIGNALL\r\n")
    result = run_tester(trace, "--local", check=False)
    assert (result.returncode, result.stdout) == (1, "")
    assert re.search(f"{re.escape(str(trace))}:3: .*{cause}", result.stderr)


@pytest.mark.parametrize("dialect", ["len8-14-28-20", "info5-0-6-10"])
@pytest.mark.parametrize("lines, refused", [
    ("MOUNT,WRITE 0 1 1,WRITE_PERMIT", 2),
    ("MOUNT,WRITE_PERMIT,WRITE 0 1 1,WRITE_PERMIT_REVOKE,WRITE 0 1 2", 5),
])
def test_permission_lines_are_honoured_in_both_framings(rig, dialect, lines, refused):
    trace = rig.folder / "trace"
    trace.write_text(lines.replace(",", "\n"))
    result = run_tester(trace, "--local", "--dialect", dialect, check=False)
    assert result.returncode == 1
    assert f":{refused}: WRITE failed: write permission is not granted" in result.stderr


def test_the_generator_reproduces_the_committed_files(rig):
    run(sys.executable, SOURCE / "traces/generate.py", rig.folder)
    assert [path.name for path in sorted(rig.folder.glob("*-input"))] == [t.name for t in OURS]
    for trace in OURS:
        assert (rig.folder / trace.name).read_bytes() == trace.read_bytes()
        # Unpacked, since builds of zlib compress differently.
        packed = (rig.folder / f"{name_of(trace)}-expected-output.gz").read_bytes()
        assert gzip.decompress(packed) == expected_output(trace)
