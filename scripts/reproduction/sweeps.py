"""The space-time Uzawa iteration: its sweeps, and how near it stops to Newton's solution."""

from reproduction import disk, slit, square
from reproduction.workspace import SYMMETRIC, Settings, Workspace
from tdbem_mpi import Result, SolverError
from tdbem_mpi.io.result import stored_run

MAX_SWEEPS = 20_000
# The disk stops soon after its contact does: later multipliers are zero in the solution.
# The example, its coarsest mesh, the paper's tolerance, and the paper's rho for each level.
RUNS: list[tuple[str, Settings, float, list[float]]] = [
    ("slit-1", slit.COARSEST, 1e-5, [1e5] * 2),
    ("slit-2", slit.COARSEST, 1e-5, [1e5] * 2),
    ("square-1", square.COARSEST, 1e-5, [1e2, 1e3, 1e4]),
    ("square-2", square.COARSEST, 1e-5, [1e2, 1e3, 1e4]),
    ("disk", {**disk.COARSEST, "time.end": 0.6}, 1e-4, [1e4] * 2),
]


def _outcome(space: Workspace, name: str, settings: Settings, level: int, newton: Result) -> str:
    try:
        result = space.solve(name, settings, level)
    except SolverError:
        return "no convergence"
    distance = abs(result.displacement - newton.displacement).max() / abs(newton.displacement).max()
    return f"{result['iterations'].max()} ({distance:.0e})"


def reproduce(space: Workspace) -> None:
    rows = []
    for name, coarsest, tolerance, rhos in RUNS:
        settings = {**SYMMETRIC, **coarsest}
        uzawa = settings | {
            "method.solver": "uzawa-spacetime",
            "method.tolerance": tolerance,
            "method.max_iterations": MAX_SWEEPS,
        }
        for level, rho in enumerate(rhos[:1] if space.quick else rhos):
            newton = space.solve(name, settings, level)
            h = stored_run(newton).bodies[0].mesh.lengths.max()
            given = _outcome(space, name, uzawa | {"method.rho": rho}, level, newton)
            estimated = _outcome(space, name, uzawa, level, newton)
            rows.append([name, f"{h:.3g}", f"{rho:.0e}", given, estimated])
    header = ["Example", "h", "Paper's rho", "Sweeps with it", "Sweeps with the estimate"]
    space.table("Uzawa's sweeps (and the displacement's distance from Newton's)", header, rows)
