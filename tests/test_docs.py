"""The manual's commands, cases and Python run as they are printed."""

import os
import re
import sys
from pathlib import Path

import pytest
from processes import execute

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("README.md", ["block.h5", "block.png", "block.csv"]),
        ("docs/tutorial.md", ["lug.gif", "lug.xdmf", "lug-study/study.csv"]),
        ("docs/waves.md", ["tunnel.png", "tunnel.csv", "quake.h5"]),
        ("docs/running.md", ["square.h5", "ramp.h5"]),
        ("docs/postprocessing.md", ["overview.png", "waves.gif", "part.xdmf"]),
    ],
)
def test_a_page_runs_from_top_to_bottom(tmp_path, page, made):
    environment = dict(os.environ, PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    for language, text in BLOCK.findall((ROOT / page).read_text()):
        if name := re.match(r"# (\S+\.toml)\n", text):
            (tmp_path / name[1]).write_text(text)
        elif language in ("sh", "python") and "scripts/" not in text:  # those run the tests
            command = ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
            done = execute(command, cwd=tmp_path, env=environment)
            assert done.returncode == 0, f"{text}\n{done.stderr}"
    assert all((tmp_path / name).stat().st_size for name in made)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
