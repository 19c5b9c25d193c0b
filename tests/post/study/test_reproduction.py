"""scripts/reproduce_paper.py in its quick mode."""

import re
import sys
from pathlib import Path

import pytest
from processes import execute

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a paper")
    command = [sys.executable, ROOT / "scripts/reproduce_paper.py", "--quick", "-o", folder]
    done = execute(command, cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder


def cells(folder, title, label):
    section = (folder / "tables.md").read_text().split(f"## {title}")[1]
    return next(line for line in section.splitlines() if line.startswith(f"| {label}")).split("|")[
        2:-1
    ]


def test_it_draws_every_figure_that_the_validation_page_names(folder):
    named = set(re.findall(r"[\w-]+\.png", (ROOT / "docs/validation.md").read_text()))
    assert named == {path.name for path in folder.glob("*.png")}


@pytest.mark.parametrize(
    ("title", "label", "slope"),
    [
        ("Example 1: L2", "symmetric", 1.5),
        ("Example 1: L2", "non-symmetric", 1.5),
        ("Example 1: squared energy", "symmetric", 1),
        ("Example 2, Test 1", "symmetric", 1),
        ("Example 2, Test 1", "non-symmetric", 1),
        ("Example 3, Test 1", "symmetric", 1),
        ("Example 3, Test 2", "symmetric", 1),
    ],
)
def test_the_slopes_are_the_papers(folder, title, label, slope):
    assert float(cells(folder, title, label)[-1]) == pytest.approx(slope, abs=0.2)


def test_the_work_is_constant_after_the_bounces(folder):
    work, spread, _ = map(float, cells(folder, "Example 3, bounces", "paper's method"))
    assert work == pytest.approx(0.009, rel=2e-3)
    assert spread < 1e-4
