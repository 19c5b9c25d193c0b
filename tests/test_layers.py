"""Imports run one way, and only a few folders know the dimension."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import tdbem_mpi

PACKAGE = Path(tdbem_mpi.__file__).parent
ORDER = (
    "_version arrays errors runtime mesh model fracture bem contact io diagnostics casefile solver"
    " post api many cli"
)
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__main__" and path != PACKAGE / "__init__.py"
}


def imports(path):
    """Also those inside functions."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name[10:] for name in names if name.startswith("tdbem_mpi.")} & SOURCES.keys()


GRAPH = {name: imports(path) for name, path in SOURCES.items()}


def layer(name):
    return ORDER.split().index(name.split(".")[0])


def test_no_layer_imports_a_later_one():
    assert [(a, b) for a in GRAPH for b in GRAPH[a] if layer(b) > layer(a)] == []


def test_no_modules_import_each_other():
    graph = {a: {b for b in GRAPH[a] if not a.startswith(f"{b}.")} for a in GRAPH}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_contact_sees_no_bem_and_post_no_solver():
    banned = {"contact": {"bem"}, "io": {"bem"}, "post": {"solver", "contact"}}
    pairs = [(a.split(".")[0], b.split(".")[0]) for a in GRAPH for b in GRAPH[a]]
    assert [(a, b) for a, b in pairs if b in banned.get(a, ())] == []


def test_the_time_loop_and_the_results_know_nothing_of_2d():
    for name, path in SOURCES.items():
        if name.split(".")[0] in ("solver", "io"):
            assert not any(".dim2" in f".{other}" for other in GRAPH[name]), name
            assert "1j" not in path.read_text(), name


def test_the_architecture_page_names_only_what_exists():
    page = (PACKAGE.parent / "docs" / "code" / "architecture.md").read_text()
    assert re.findall(r"^\| `([a-z]+)` \|", page, re.MULTILINE) == ORDER.split()[3:-3]
    for path in re.findall(r"`([\w/]+\.py)`", page):
        assert (PACKAGE.parent / path if path.startswith("tests") else PACKAGE / path).is_file()
    sources = [*SOURCES.values(), PACKAGE.parent / "tests" / "support" / "reference_operators.py"]
    code = "\n".join(path.read_text() for path in sources)
    defined = set(re.findall(r"(?:def|class) (\w+)", code))
    names = re.findall(r"`([A-Z]\w*[a-z]\w*(?:\.\w+)?|[a-z]+_[a-z_]+)`", page)
    assert {part for name in names for part in name.split(".")} - defined == {"IndexError"}
