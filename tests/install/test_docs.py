"""The README's commands work, and the manual agrees with the tree."""

import graphlib
import re

import pytest

from harness import BUILD, GIB, SOURCE, run

pytestmark = pytest.mark.plain
PAGES = [SOURCE / "README.md", *sorted(SOURCE.glob("docs/*.md"))]


def test_userspace_commands_of_the_readme(rig):
    blocks = re.findall(r"```sh\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    lines = [line for line in "".join(blocks).splitlines()
             if not line.startswith(("sudo ", "scripts/"))]
    for name in "jbod_server", "jbodctl", "jbod-plugin.so":
        (rig.folder / name).symlink_to(BUILD / name)
    # The namespaces free the fixed ports, and end whatever the commands leave running.
    output = run("unshare", "-rnp", "--kill-child", "bash", "-ec",
                 "\n".join(["ip link set lo up", *lines]), cwd=rig.folder).stdout
    assert f"export-size: {4 * GIB}" in output
    assert f"\n{10 * GIB}\n" in output
    assert "clean" in output and output.count("active") == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], path


def test_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*\]\(docs/(.*)\)", PAGES[0].read_text(), re.MULTILINE)
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_guarantees_name_real_tests():
    named = set(re.findall(r"`(test_\w+)`", (SOURCE / "docs/guarantees.md").read_text()))
    sources = "".join(path.read_text() for path in SOURCE.glob("tests/**/test_*.py"))
    assert named and named <= set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE))


def test_includes_point_down_the_architecture_table():
    table = re.findall(r"^\| `(.*)/` \|", (SOURCE / "docs/architecture.md").read_text(),
                       re.MULTILINE)
    assert sorted(table) == sorted(["plugin", *(f"src/{path.name}" for path in
                                                SOURCE.glob("src/[a-z]*") if path.is_dir())])
    for place, folder in enumerate(table):
        for path in (SOURCE / folder).glob("*.[ch]"):
            for included in re.findall(r'#include "(\w+)/', path.read_text()):
                assert f"src/{included}" in table[place:], f"{path} includes {included}/"


def test_no_files_call_each_other_in_a_circle():
    """The linker's view: which object file needs a symbol that which other defines."""
    sources = [path.relative_to(SOURCE) for path in SOURCE.glob("src/*/*.c")]
    defined, needed = {}, {}
    objects = {str(built): source for folder in {source.parent for source in sources}
               for built in (BUILD / folder).rglob("*.o")
               if (source := folder / f"{built.stem.split('-')[-1]}.c") in sources}
    for line in run("nm", "-AgP", *objects).stdout.splitlines():
        built, symbol = line.split(": ")
        name, kind = symbol.split()[:2]
        names = needed.setdefault(objects[built], set())
        if kind == "U":
            names.add(name)
        else:
            defined[name] = objects[built]
    assert sorted(needed) == sorted(sources)
    graphlib.TopologicalSorter({source: {defined[name] for name in names if name in defined}
                                for source, names in needed.items()}).prepare()
