"""The fields of a result's plane waves, which add to those that the boundary scatters."""

import itertools
from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.fields import Constant
from tdbem_mpi.case.problem import Wave
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.stress import as_components
from tdbem_mpi.results.result import Part, Result
from tdbem_mpi.runtime.messages import place


def has_waves(result: Result) -> bool:
    return "waves/0/body" in result


def _stored_waves(result: Result, part: Part) -> Iterator[tuple[Wave, float, Floats]]:
    """Each with its interval, and the pulse's means over those."""
    for number in itertools.count():
        group = f"waves/{number}"
        if f"{group}/body" not in result:
            return
        if result._parts[result[f"{group}/body"]].nodes != part.nodes:
            return
        direction, polarization, origin, speed = (result[f"{group}/{n}"] for n in Wave.GEOMETRY)
        wave = Wave(f"wave[{number}]", direction, polarization, origin, float(speed), Constant(0.0))
        yield wave, float(result[f"{group}/interval"]), result[f"{group}/stress"]


def add_incident(
    fields: dict[str, Floats], result: Result, part: Part, points: Floats, steps: Ints
) -> None:
    """Velocity and stress are means over one step about each time; at 0, over the last interval."""
    material, time = part.body.material, result.time[steps, None]
    for wave, interval, means in _stored_waves(result, part):
        clock, impulse = interval * np.arange(means.size + 1), np.r_[0, interval * means.cumsum()]
        half = result.case["time"]["step"] / 2
        before, after = (np.where(time > 0, half, at_start) for at_start in (interval, 0))
        own = time - wave.delay(points)
        for point in points[(own + after).max(axis=0, initial=0) > clock[-1]][:1]:
            raise CaseError(
                f"{place(point)} lies so far upstream that {wave.key} has not been stored for it."
                " Put a probe there, and run the case again."
            )
        if "displacement" in fields:
            shift = np.interp(own, clock, impulse)
            fields["displacement"] += shift[..., None] * wave.velocity(material)
        stress = np.interp(own + after, clock, impulse) - np.interp(own - before, clock, impulse)
        units = {
            "velocity": wave.velocity(material),
            "stress": as_components(wave.tensor(material)),
        }
        for name in units.keys() & fields.keys():
            fields[name] += (stress / (before + after))[..., None] * units[name]
