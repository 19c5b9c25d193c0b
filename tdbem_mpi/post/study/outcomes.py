"""What an impact is computed for, on each level: peak forces and rebound speeds."""

import json
from collections.abc import Sequence

import numpy as np

from tdbem_mpi.results.result import Result


def _of_level(result: Result) -> dict[str, float]:
    names = json.loads(result._attributes.get("contacts", "[]"))
    if not names:
        return {}
    peaks = np.linalg.norm(result["contacts/force"], axis=2).max(axis=0)
    found = {f"peak_force_{name}": float(peak) for name, peak in zip(names, peaks, strict=True)}
    for index, part in enumerate(result._parts):
        if part.body.mesh.bounded and "bodies/velocity" in result:
            speed = np.linalg.norm(result["bodies/velocity"][-1, index])
            found[f"rebound_speed_{part.body.name or 'body'}"] = float(speed)
    return found


def impact_outcomes(results: Sequence[Result]) -> dict[str, list[float]]:
    """Each contact's largest force, and each bounded body's final speed, if there is contact."""
    levels = [_of_level(result) for result in results]
    shared = [name for name in levels[-1] if all(name in level for level in levels)]
    return {name: [level[name] for level in levels] for name in shared}
