"""The reference pages on cases show real input, and describe every key of the schema."""

import re
import tomllib
from pathlib import Path

import pytest

from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.load import load_case, parse_overrides

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
PAGE = "".join(
    (REFERENCE / f"{name}.md").read_text() for name in ("case-keys", "formulas", "meshes")
)


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


FIRST = tomllib.loads(blocks("toml")[0])


@pytest.mark.parametrize("index", range(len(blocks("toml"))))
def test_toml_blocks(index, tmp_path, monkeypatch):
    """A fragment borrows the required tables from the first block."""
    monkeypatch.chdir(tmp_path)
    Path("load.csv").write_text(blocks("csv")[0])
    tables = tomllib.loads(blocks("toml")[index])
    required = () if "bodies" in tables else ("material", "geometry", "time")
    case = load_case({**{name: FIRST[name] for name in required}, **tables})
    assert case.warnings == ()
    conditions = sum(len(body.tractions + body.displacements) for body in case.bodies)
    assert conditions == len(tables.get("boundary", ()))
    assert len(case.contacts) == len(tables.get("contact", ()))


@pytest.mark.parametrize("setting", re.findall(r"^\| `([\w.]+=.*?)` \|", PAGE, re.MULTILINE))
def test_settings(setting):
    start = {"contact.0.friction.coulomb": 0.1}
    changed = load_case(FIRST, {**start, **parse_overrides([setting])})
    assert changed.document != load_case(FIRST, start).document


def test_a_callable_stands_for_a_formula():
    page = (REFERENCE / "python.md").read_text()
    names = {}
    exec(re.search(r"## Cases\n.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["case"].bodies[0].tractions[0].components[1](0, 0, 2) == pytest.approx(-0.2)


def test_every_key_is_described():
    tables = (
        t for t in vars(schema).values() if isinstance(t, type) and issubclass(t, schema.Table)
    )
    keys = {key.removesuffix("_") for table in tables for key in table.model_fields}
    assert keys <= set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", PAGE))))
