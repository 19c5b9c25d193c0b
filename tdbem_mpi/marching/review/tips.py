"""The stress intensity factors in the summary, and the tips at which they cannot be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.marching.review.run import Run, coordinates, first_greatest
from tdbem_mpi.results.intensity.factors import Crack, find_cracks
from tdbem_mpi.results.intensity.fronts import Tip

_MODES = "I", "II", "III"
_FEWEST = 4  # rows of nodes between a tip and the middle of its crack
_CLEAR = 3  # times the second row's depth, within which nothing may disturb the tip's own field
_KINK = np.radians(20)
_NOTCH = np.radians(30)  # a front that turns inward by more has a corner


def _place(mesh: Mesh, tip: Tip) -> Floats:
    return np.asarray(mesh.points[tip.nodes].mean(axis=0))


def _disturbance(mesh: Mesh, crack: Crack, tip: Tip, centres: KDTree) -> str | None:
    if len(tip.depths) < _FEWEST or tip.depths[_FEWEST - 1] > 1.01 * tip.half:
        return "the crack has too few elements. Lower its h, or raise its grading"
    near = np.array(centres.query_ball_point(_place(mesh, tip), _CLEAR * tip.depths[1]), np.int64)
    own = mesh.cracks[crack.side]
    if ((near < own[0]) | (near > own[-1])).any():
        return "another crack or the boundary is too near. Raise the crack's grading"
    if (mesh.normals[near] @ mesh.normals[tip.element] < np.cos(_KINK)).any():
        return "the crack turns sharply just behind it. Raise its grading"
    return None


def _notch(mesh: Mesh, tips: list[Tip]) -> Tip | None:
    """An edge of a front that ends in a re-entrant corner."""
    for tip, following in zip(tips, tips[1:] + tips[:1], strict=True):
        if mesh.dimension == 3 and tip.nodes[1] == following.nodes[0]:
            edge = np.diff(mesh.points[following.nodes], axis=0)[0]
            if edge @ tip.frame[1] > np.sin(_NOTCH) * np.linalg.norm(edge):
                return tip
    return None


def _doubts(mesh: Mesh, crack: Crack) -> Iterator[str]:
    """At most one of each kind."""

    def doubt(tip: Tip, reason: str) -> str:
        place = coordinates(_place(mesh, tip), mesh.sizes[tip.element])
        return f"crack '{crack.name}': K cannot be trusted at ({place}): {reason}."

    if not crack.tips and np.isin(mesh.elements[mesh.cracks[crack.side]], mesh.tips).any():
        yield f"crack '{crack.name}' has no node inside its front, and cannot open. Lower its h."
    centres = KDTree(mesh.points[mesh.elements].mean(axis=1))
    reasons = {_disturbance(mesh, crack, tip, centres): tip for tip in reversed(crack.tips)}
    yield from (doubt(tip, reason) for reason, tip in reasons.items() if reason)
    if tip := _notch(mesh, crack.tips):
        yield doubt(tip, "it is infinite where the front has an inward corner. Round the corner")


def _peaks(run: Run, columns: Any) -> dict[str, Any]:
    """For each mode its value of largest magnitude; for mode I, its largest value."""
    factors, peaks = run.whole("cracks/intensity")[:, columns], {}
    points, nodes = run.whole("mesh/points"), run.whole("cracks/nodes")[columns]
    for mode, values in enumerate(np.moveaxis(factors, -1, 0) if factors.size else ()):
        row, tip = divmod(first_greatest((abs(values) if mode else values).ravel()), len(nodes))
        peaks[f"k{mode + 1}"] = {
            "peak": float(values[row, tip]),
            "time": row * run.case.step,
            "at": points[nodes[tip]].mean(axis=0).tolist(),
        }
    return peaks


def review_tips(run: Run) -> tuple[dict[str, Any], list[str]]:
    """Collective. The peaks of each crack, by its name, and the warnings."""
    peaks, warnings = {}, []
    for index, crack in enumerate(find_cracks(run.case)):
        peaks[crack.name] = _peaks(run, run.whole("cracks/group") == index)
        warnings += _doubts(run.case.bodies[crack.body].mesh, crack)
    return peaks, warnings


def tip_lines(peaks: dict[str, Any]) -> Iterator[str]:
    """A mode that is only rounding beside the others is left out."""
    for name, modes in peaks.items():
        scale = max((abs(mode["peak"]) for mode in modes.values()), default=0.0)
        for label, mode in zip(_MODES, modes.values(), strict=False):
            if abs(mode["peak"]) > 1e-6 * scale:
                place = coordinates(mode["at"], 0.1 * max(map(abs, mode["at"])) or 1.0)
                yield (
                    f"  crack {name}: peak K_{label} {mode['peak']:.4g} at t = {mode['time']:.4g},"
                    f" ({place})"
                )
        if modes and not scale:
            yield f"  crack {name}: K stays 0"
