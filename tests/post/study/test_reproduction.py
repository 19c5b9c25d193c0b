"""scripts/reproduce_paper.py in its quick mode."""

import re
import sys
from pathlib import Path

import pytest
from processes import execute

ROOT = Path(__file__).parents[3]
SLOPES = {
    ("Example 1: L2", "symmetric"): 1.5,
    ("Example 1: L2", "non-symmetric"): 1.5,
    ("Example 1: squared energy", "symmetric"): 1,
    ("Example 2, Test 1", "symmetric"): 1,
    ("Example 2, Test 1", "non-symmetric"): 1,
    ("Example 3, Test 1", "symmetric"): 1,
    ("Example 3, Test 2", "symmetric"): 1,
}


def cells(folder, title, label):
    section = (folder / "tables.md").read_text().split(f"## {title}")[1]
    row = next(line for line in section.splitlines() if line.startswith(f"| {label}"))
    return row.split("|")[2:-1]


def test_it_gives_the_papers_figures_slopes_and_constant_work(tmp_path_factory):
    """One test, or each worker would run the script for itself."""
    folder = tmp_path_factory.mktemp("a paper")
    command = [sys.executable, ROOT / "scripts/reproduce_paper.py", "--quick", "-o", folder]
    done = execute(command, cwd=folder)
    assert done.returncode == 0, done.stderr

    named = set(re.findall(r"[\w-]+\.png", (ROOT / "docs/verification/checks.md").read_text()))
    assert named == {path.name for path in folder.glob("*.png")}

    slopes = {row: float(cells(folder, *row)[-1]) for row in SLOPES}
    assert slopes == pytest.approx(SLOPES, abs=0.2)

    work, spread, _ = map(float, cells(folder, "Example 3, bounces", "paper's method"))
    assert work == pytest.approx(0.009, rel=2e-3)
    assert spread < 1e-4
