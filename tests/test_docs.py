"""The manual's commands, cases and Python run as they are printed, and its links lead somewhere."""

import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path

import h5py
import pytest
from processes import execute

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "tests/data/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# The pages that are run, and some of the files that each must write.
OUTPUTS = {
    "docs/reference/sweeps.md": ["bounces/sweep.csv"],
    "README.md": ["impact.h5", "impact.png", "impact.csv"],
    "docs/guides/first-impact.md": ["lug.gif", "lug.xdmf", "lug-study/study.csv"],
    "docs/guides/3d-parts.md": ["part.png", "part.xdmf", "ball.toml"],
    "docs/guides/waves-and-cracks.md": ["tunnel.png", "tunnel.csv", "quake.h5", "fault.csv"],
    "docs/guides/clusters.md": ["square.h5", "submitted"],
    "docs/reference/commands.md": ["square-2.h5"],
    "docs/reference/meshes.md": ["strip.h5"],
    "docs/reference/python.md": ["ramp.h5"],
}


def mock_cluster(folder):
    """Return the environment of a login node whose `sbatch` only records what is submitted.

    tests/test_jobs.py runs the jobs themselves.
    """
    (folder / "jobs").symlink_to(ROOT / "jobs")
    sbatch = folder / "sbatch"
    sbatch.write_text('#!/bin/sh\necho "$@" >> submitted\necho 1\n')
    sbatch.chmod(0o755)
    site = folder / "site.sh"
    site.write_text((ROOT / "jobs/site.sh").read_text() + "TDBEM=tdbem\n")
    path = f"{folder}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    return dict(os.environ, PATH=path, TDBEM_SITE=str(site))


@pytest.mark.parametrize("page", OUTPUTS)
def test_a_page_runs_from_top_to_bottom(tmp_path, page):
    if page.endswith("3d-parts.md") and not find_spec("gmsh"):
        pytest.skip("needs Gmsh")
    environment = mock_cluster(tmp_path)
    for language, text in BLOCK.findall((ROOT / page).read_text()):
        if name := re.match(r"# (\S+\.toml)\n", text):
            (tmp_path / name[1]).write_text(text)
        elif language in ("sh", "python") and "scripts/" not in text:  # those run the tests
            command = ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
            done = execute(command, cwd=tmp_path, env=environment)
            assert done.returncode == 0, f"{text}\n{done.stderr}"
    assert all((tmp_path / name).stat().st_size for name in OUTPUTS[page])


def test_every_guide_but_the_installation_is_run():
    guides = {f"docs/guides/{page.name}" for page in ROOT.glob("docs/guides/*.md")}
    assert guides - set(OUTPUTS) == {"docs/guides/install.md"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "sample", sorted(ROOT.glob("tests/data/format-*.h5")), ids=lambda p: p.name
)
def test_every_dataset_and_attribute_of_a_stored_result_is_described(sample):
    page = (ROOT / "docs/reference/results.md").read_text()
    described = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", page))))
    paths = []
    with h5py.File(sample) as file:
        file.visit(paths.append)
        names = {name for path in paths for name in path.split("/") if not name.isdigit()}
        assert names | set(file.attrs) <= described
