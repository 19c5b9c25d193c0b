"""What a case is computed for, on each level: peak forces, rebound speeds and peaks of K."""

import json
from collections.abc import Sequence

import numpy as np

from tdbem_mpi.post.contacts import outer_contacts
from tdbem_mpi.results.intensity.peaks import notable
from tdbem_mpi.results.result import Result


def _of_impacts(result: Result) -> dict[str, float]:
    names = json.loads(result._attributes.get("contacts", "[]"))
    if not outer_contacts(result):
        return {}
    peaks = np.linalg.norm(result["contacts/force"], axis=2).max(axis=0)
    found = {f"peak_force_{names[i]}": float(peaks[i]) for i in outer_contacts(result)}
    for index, part in enumerate(result._parts):
        if part.body.mesh.bounded and "bodies/velocity" in result:
            speed = np.linalg.norm(result["bodies/velocity"][-1, index])
            found[f"rebound_speed_{part.body.name or 'body'}"] = float(speed)
    return found


def _of_cracks(result: Result) -> dict[str, float]:
    peaks = notable((result.summary or {}).get("cracks", {}))
    return {f"peak_{mode}_{name}": abs(found["peak"]) for name, mode, found in peaks}


def outcomes_of(results: Sequence[Result]) -> dict[str, list[float]]:
    """Each contact's largest force, and each bounded body's final speed, if there is contact.
    Then each crack's largest K.
    """
    levels = [_of_impacts(result) | _of_cracks(result) for result in results]
    shared = [name for name in levels[-1] if all(name in level for level in levels)]
    return {name: [level[name] for level in levels] for name in shared}
