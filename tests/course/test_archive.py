"""libjbod-course.a, linked as a lab's Makefile does, against a model of the course's object."""

import hashlib
import os
import random
import re

import pytest

from editions import KNOWN, commands_of, encode, lab
from harness import BUILD, MIB, SOURCE, run

pytestmark = pytest.mark.plain
ARCHIVE = BUILD / "libjbod-course.a"
FIXTURES = {"within_block": (256, 16), "across_blocks": (327928, 16),
            "three_blocks": (528383, 258), "across_disks": (917496, 16)}
COSTS = {"mount": 1000, "unmount": 1000, "disk": 500, "block": 50, "read": 100, "write": 200}


@pytest.fixture(scope="module")
def tester(tmp_path_factory):
    program = tmp_path_factory.mktemp("course") / "tester"
    run("cc", "-o", program, SOURCE / "tests/course/tester.c", ARCHIVE, "-lcrypto")

    def call(lines, check=True, **variables):
        inherited = {key: value for key, value in os.environ.items() if "JBOD_" not in key}
        return run(program, input="".join(f"{line}\n" for line in lines), check=check,
                   env=inherited | variables)
    return call


def lines_of(ops):
    return [f"op {op} {7 if has_block else -1}" for op, has_block in ops]


class Model:
    """Each method returns what the tester prints."""

    def __init__(self, dialect):
        self.info5 = dialect.startswith("info5")
        self.bytes = bytearray(MIB)
        self.mounted = self.permitted = self.filled = False
        self.disk = self.block = self.error = self.cost = 0

    def refusal(self, command):
        causes = [(6, command == "unknown"),
                  (2, command == "mount" and self.mounted),
                  (3, command == "unmount" and not self.mounted),
                  (1, command in ("disk", "block", "read", "write") and not self.mounted),
                  (11, command == "grant" and self.permitted),
                  (12, command in ("revoke", "write") and self.info5 and not self.permitted),
                  (9, command == "read" and self.block > 255),
                  (10, command == "write" and self.block > 255)]
        return next((code for code, applies in causes if applies), 0)

    def signature(self, disk, block):
        digest = hashlib.sha1(self.bytes[(disk * 256 + block) * 256:][:256]).digest()[:15]
        return f"SIG(disk,block) {disk:2} {block:3} : {''.join(f'{b:#04x} ' for b in digest)}\n"

    def op(self, command, disk, block, byte):
        self.cost += COSTS.get(command, 0)
        data, at = bytes([byte]) * 256, (self.disk * 256 + self.block) * 256
        if error := self.refusal(command):
            self.error = error
            return f"-1 {error} {data.hex()}\n"
        if command == "mount":
            self.bytes, self.disk, self.block, self.filled = bytearray(MIB), 0, 0, False
        elif command == "disk":
            self.disk, self.block = disk, 0
        elif command == "block":
            self.block = block
        elif command == "read":
            data = self.bytes[at:at + 256]
        elif command == "write":
            self.bytes[at:at + 256] = data
        self.block += command in ("read", "write")
        self.mounted = {"mount": True, "unmount": False}.get(command, self.mounted)
        self.permitted = {"grant": True, "revoke": False}.get(command, self.permitted)
        printed = self.signature(disk, block) if command == "sign" else ""
        return f"{printed}0 {self.error} {data.hex()}\n"

    def init(self):
        for index, byte in {0: 0xaa, 1: 0xbb, 2: 0xcc, 15 * 256 - 1: 0xee, 15 * 256: 0xff}.items():
            self.bytes[index * 256:index * 256 + 256] = bytes([byte]) * 256
        self.filled = True
        return ""

    def fill(self, number):
        at, size = list(FIXTURES.values())[number]
        size = 256 if number == 0 and self.filled and not self.info5 else size
        return self.bytes[at:at + size].ljust(260, b"\x5a").hex() + "\n"


def random_calls(dialect, model, count):
    """Yields the tester's input lines, each with what it should print."""
    dice = random.Random(dialect)
    places = [divmod(at // 256 + step, 256) for at, _ in FIXTURES.values() for step in (0, 1)]
    commands = commands_of(dialect) + ["unknown"] + ["disk", "block", "read", "write"] * 6
    for _ in range(count):
        disk, block = dice.choice(places + [(dice.randrange(16), dice.randrange(256))])
        roll, command, byte = dice.randrange(100), dice.choice(commands), dice.randrange(256)
        if roll == 0:
            yield "init", model.init()
        elif roll < 9:
            yield f"fill {roll % 4}", model.fill(roll % 4)
        elif roll < 12:
            yield f"sign {disk} {block}", f"{model.signature(disk, block)}0 {model.error}\n"
        else:
            yield (f"op {encode(dialect, command, disk, block)} {byte}",
                   model.op(command, disk, block, byte))


def test_only_the_objects_symbols_are_exported():
    listing = run("nm", "-gP", "--defined-only", ARCHIVE).stdout.splitlines()[1:]
    assert {line.split()[0] for line in listing} == {
        "jbod_operation", "jbod_error", "jbod_error_string", "jbod_sign_block", "jbod_print_cost",
        "jbod_initialize_drives_contents",
        *(f"jbod_fill_block_test_write_{name}" for name in FIXTURES)}


def test_its_one_member_takes_the_objects_place_anywhere_on_the_line(rig):
    run("ar", "x", ARCHIVE, cwd=rig.folder)
    run("cc", "jbod.o", SOURCE / "tests/course/tester.c", "-lcrypto", cwd=rig.folder)
    assert run(rig.folder / "a.out", input="op 0 -1\nop 0 -1\n").stdout == "0 0 \n-1 2 \n"


@pytest.mark.parametrize("dialect", KNOWN + ["info5-3-28-11"])
def test_random_calls_match_the_model(tester, dialect):
    model = Model(dialect)
    lines, printed = zip(*random_calls(dialect, model, 4000))
    result = tester([*lines, "cost"], JBOD_DIALECT=dialect)
    assert result.stdout.splitlines() == "".join(printed).splitlines()
    assert result.stderr == f"Cost: {model.cost}\n"


def test_bad_arguments_fail_with_a_named_error(tester):
    result = tester(["sign 16 0", "sign 0 256", "sign -1 0", "sign 0 -1", "op 0 -1",
                     f"op {4 << 14} -1", f"op {5 << 14} -1", "name 9", "name 12", "name 13"])
    assert result.stdout.split() == [
        *"-1 7 -1 8 -1 7 -1 8 0 8 -1 9 -1 10".split(), "JBOD_BAD_READ",
        "JBOD_WRITE_PERMISSION_ALREADY_REVOKED", "JBOD_UNKNOW_ERROR"]


def test_a_mistyped_dialect_stops_the_program(tester):
    result = tester(["op 0 -1"], check=False, JBOD_DIALECT="len8-12-8")
    assert (result.returncode, result.stdout) == (1, "")
    assert "JBOD_DIALECT: dialect 'len8-12-8' is not" in result.stderr


def test_the_trace_decodes_each_op_and_leaves_stdout_alone(tester):
    steps = [("read",), ("mount",), ("disk", 3), ("block", 0, 255), ("read",), ("write",)]
    lines = [f"op {encode(KNOWN[0], *step)} 1" for step in steps]
    quiet, traced = tester(lines, JBOD_TRACE="0"), tester(lines, JBOD_TRACE="1")
    assert (quiet.stdout, quiet.stderr) == (traced.stdout, "")
    assert tester(lines, JBOD_TRACE="False").stderr == ""
    trace = traced.stderr.splitlines()
    assert len(trace) == len(steps)
    assert trace[0].endswith("failed with JBOD_UNMOUNTED: the JBOD is not mounted")
    assert trace[3] == ("jbod: op 0x0ff0c000 JBOD_SEEK_TO_BLOCK (cmd=3 disk=0 block=255) "
                        "at disk 3 block 0: ok, now at disk 3 block 255")
    assert "at disk 3 block 256: failed with JBOD_BAD_WRITE: the position is past" in trace[5]


@pytest.mark.parametrize("fills_every_field", [False, True])
@pytest.mark.parametrize("spoken", KNOWN)
def test_the_right_dialect_is_named_once_and_only_when_it_differs(tester, spoken,
                                                                  fills_every_field):
    for chosen in KNOWN:
        said = tester(lines_of(lab(spoken, fills_every_field) * 2), JBOD_DIALECT=chosen).stderr
        assert re.findall(r"but do in (.*);", said) == [spoken] * (chosen != spoken), chosen


def test_a_program_that_gives_up_early_hears_of_every_dialect_that_fits(tester):
    said = tester(["op 0 -1", f"op {1 << 12} -1"]).stderr
    assert "do in len8-12-8-0 or len8-12-0-4 or info5-12-8-0 or info5-12-0-4;" in said


def test_a_bug_in_the_right_dialect_is_not_blamed_on_the_dialect(tester):
    assert tester(lines_of(lab(KNOWN[0])[:-1] + [(2 << 26, False), (63 << 14, False)])).stderr == ""
