"""The job scripts, with stand-ins for sbatch and tdbem. scripts/check_slurm.sh uses real ones."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from processes import execute

JOBS = Path(__file__).parents[1] / "jobs"
AWKWARD = 'boundary[1].traction=[0, "-2 * H(t - 1)"] # $(touch made) `touch made` ; * it\'s'

RECORD = f"""#!{sys.executable} -S
import json, os, subprocess, sys
arguments, calls = sys.argv[1:], sys.argv[0] + ".calls"
with open(calls, "a") as file:
    print(json.dumps(arguments), file=file)
"""
SBATCH = """
script = next(i for i, word in enumerate(arguments) if not word.startswith("--"))
options = dict(word.partition("=")[::2] for word in arguments[:script])
for task in range(int(options.get("--array", "0-0").split("-")[1]) + 1):
    variables = {"SLURM_ARRAY_TASK_ID": str(task), "SLURM_NTASKS": options["--ntasks"]}
    subprocess.run(["bash", *arguments[script:]], env=os.environ | variables, stdout=sys.stderr)
print(f"{100 + len(open(calls).readlines())};cluster")
"""
TDBEM = """
if arguments[1] == "bad.toml":
    sys.exit(2)
if arguments[0] == "run":
    if "slow" in arguments and os.environ["SLURM_NTASKS"] == "4":
        sys.exit(75)
    open(arguments[arguments.index("-o") + 1], "w").close()
"""


class Cluster:
    def __init__(self, folder):
        self.home = folder / "my 100% runs"
        self.tools = folder / "site tools"
        self.home.mkdir()
        self.jobs = shutil.copytree(JOBS, self.tools / "jobs")
        for name, body in (("sbatch", SBATCH), ("tdbem", TDBEM)):
            (self.tools / name).write_text(RECORD + body)
            (self.tools / name).chmod(0o755)
        with (self.jobs / "site.sh").open("a") as site:
            site.write('TDBEM=$JOBS/../tdbem\nLAUNCHER=(env)\nSBATCH_OPTIONS=("--account=a b")\n')

    def submit(self, script, *arguments):
        variables = os.environ | {"PATH": f"{self.tools}:{os.environ['PATH']}", "TDBEM_SITE": ""}
        command = [self.jobs / script, *arguments]
        return execute(command, cwd=self.home, env=variables)

    def calls(self, name):
        path = self.tools / f"{name}.calls"
        return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


def test_a_run_resumes_asks_for_a_warning_and_keeps_text_as_text(cluster):
    arguments = ["my case.toml", "-o", "new/a b.h5", "--ranks=8", "--set", AWKWARD]
    done = cluster.submit("run.sh", *arguments, "--", "--time=5")
    output = str(cluster.home / "new/a b.h5")
    assert (done.returncode, done.stdout) == (0, "101\n")
    assert cluster.calls("tdbem")[-1] == [
        *("run", "my case.toml", "-o", output, f"--set={AWKWARD}", "--resume")
    ]
    [options] = cluster.calls("sbatch")
    log = output.removesuffix(".h5").replace("%", "%%") + "-%j.log"
    assert {"--signal=USR1@180", "--ntasks=8", f"--output={log}"} <= set(options)
    assert options.index("--account=a b") < options.index("--time=5")  # the last one wins
    assert not (cluster.home / "made").exists()


@pytest.mark.parametrize("site", ["--mem-per-cpu=4G", "--mem-per-cpu 4G"])
def test_the_users_memory_replaces_the_sites(cluster, site):
    with (cluster.jobs / "site.sh").open("a") as file:
        file.write(f"SBATCH_OPTIONS=({site} --mem-bind=local)\n")
    cluster.submit("run.sh", "disk", "-o", "a.h5", "--ranks", "2", "--", "--mem=9G")
    [options] = cluster.calls("sbatch")
    assert [word for word in options if word.startswith(("--mem", "4G"))] == [
        "--mem-bind=local",
        "--mem=9G",
    ]


def test_srun_is_told_to_pass_the_modules_on_and_to_end_with_a_dead_rank(cluster):
    with (cluster.jobs / "site.sh").open("a") as file:
        file.write("SLURM_EXPORT_ENV=NONE\nLAUNCHER=(sh -c 'env | grep ^SLURM_')\n")
    done = cluster.submit("run.sh", "disk", "-o", "a.h5", "--ranks", "2")
    assert {"SLURM_EXPORT_ENV=ALL", "SLURM_KILL_BAD_EXIT=1"} <= set(done.stderr.splitlines())


def test_a_stopped_run_says_how_to_go_on(cluster):
    done = cluster.submit("run.sh", "slow", "-o", "a.h5", "--ranks", "4")
    assert "Submit the same command again" in done.stderr


def test_a_study_is_an_array_and_a_collector_that_waits_for_it(cluster):
    done = cluster.submit("study.sh", "disk", "--levels", "3", "-o", "a study", "--ranks", "2")
    array, collector = cluster.calls("sbatch")
    assert done.stdout == "102\n"
    assert {"--array=0-2", "--ntasks=2"} <= set(array)
    assert {"--dependency=afterany:101", "--ntasks=1"} <= set(collector)
    study = ["study", "disk", "--levels", "3", "-o", str(cluster.home / "a study")]
    levels = [[*study, "--level", str(level)] for level in range(3)]
    assert cluster.calls("tdbem")[1:] == [*levels, [*study, "--collect"]]


def test_a_study_passes_on_what_it_refines(cluster):
    cluster.submit("study.sh", "disk", "--levels=2", "-o", "s", "--ranks=1", "--refine=time")
    check, *calls = cluster.calls("tdbem")
    assert "--refine" not in check
    assert [call[call.index("--refine") + 1] for call in calls] == ["time"] * 3


def test_a_sweep_is_checked_whole_and_is_one_job(cluster):
    varied = ["--vary", AWKWARD, "--vary=time.end=1,2"]
    done = cluster.submit("sweep.sh", "disk", *varied, "-o", "a b", "--ranks=4", "--set", "k=1")
    [options] = cluster.calls("sbatch")
    assert (done.returncode, done.stdout) == (0, "101\n")
    assert {"--signal=USR1@180", "--ntasks=4"} <= set(options)
    sweep = ["sweep", "disk", f"--vary={AWKWARD}", "--vary=time.end=1,2"]
    sweep += ["-o", str(cluster.home / "a b"), "--set=k=1"]
    assert cluster.calls("tdbem") == [[*sweep, "--dry-run"], sweep]
    assert not (cluster.home / "made").exists()


def test_scaling_runs_take_turns_and_a_failed_one_leaves_no_row(cluster):
    (cluster.home / "s").mkdir()
    (cluster.home / "s/ranks-4.seconds").write_text("1 1\n")  # of an earlier study
    done = cluster.submit("scaling.sh", "slow", "-o", "s", "--ranks", "4,2,8")
    assert "The run on 4 ranks did not finish" in done.stderr
    for number, options in enumerate(cluster.calls("sbatch")[1:], start=101):
        assert f"--dependency=afterany:{number}" in options
    header, *rows = (cluster.home / "s/scaling.csv").read_text().splitlines()
    assert header == "ranks,seconds,startup_seconds,speedup,efficiency"
    two, eight = ([float(cell) for cell in row.split(",")] for row in rows)
    assert (two[0], eight[0], two[3:]) == (2, 8, [1, 1])
    assert eight[3:] == pytest.approx([two[1] / eight[1], two[1] / eight[1] / 4], abs=0.006)


def test_scaling_solves_its_own_case_once_before_any_is_timed(cluster):
    cluster.submit("scaling.sh", "ball-drop", "-o", "s", "--ranks", "1,8", "--set", "time.end=1")
    warm_up = cluster.home / "s/warm-up.h5"
    assert cluster.calls("tdbem")[1] == ["run", "ball-drop", "--set=time.end=1", "-o", str(warm_up)]
    assert "--ntasks=8" in cluster.calls("sbatch")[0]
    assert not warm_up.exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run.sh disk -o a.h5", "--ranks are required"),
        ("run.sh disk -o a.h5 --ranks 0", "--ranks must be a positive whole number"),
        ("run.sh disk -o a.h5 --ranks", "--ranks needs a value"),
        ("run.sh disk -o . --ranks 2", "is a folder"),
        ("run.sh disk -o a.h5 --ranks 2 --levels 3", "unknown option --levels"),
        ("run.sh disk -o a.h5 --ranks 2 --time=5", "go after --"),
        ("run.sh bad.toml -o a.h5 --ranks 2", ""),
        ("study.sh disk -o d --ranks 2 --levels 1+1", "--levels must be a positive"),
        ("study.sh disk -o d --ranks 2 --levels 2 --refine h", "both, space or time"),
        ("study.sh disk -o d --ranks 2 --levels 2 --vary k=1,2", "unknown option --vary"),
        ("sweep.sh disk -o d --ranks 2", "--vary is required"),
        ("sweep.sh bad.toml -o d --ranks 2 --vary k=1,2", ""),
        ("scaling.sh disk -o d --ranks 2", "such as 1,2,4"),
    ],
)
def test_a_mistake_submits_nothing(cluster, command, message):
    done = cluster.submit(*command.split())
    assert done.returncode == 2
    assert message in done.stderr
    assert cluster.calls("sbatch") == []
