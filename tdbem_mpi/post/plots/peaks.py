"""The largest values with their time and place, which a clipped colour scale would hide."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.places import place_among
from tdbem_mpi.post.boundary import BoundaryFields
from tdbem_mpi.post.boundary.traction import real_boundary
from tdbem_mpi.post.contacts import contact_name, contacts, pressure_peaks
from tdbem_mpi.post.plots.measures import Measure
from tdbem_mpi.results.result import Result


@dataclass(frozen=True, eq=False)
class Peak:
    value: float
    time: float
    place: str  # a reference position
    body: str = ""

    def __str__(self) -> str:
        owner = f" in {self.body}" if self.body else ""
        return f"{self.value:.4g} at t = {self.time:.4g}, {self.place}{owner}"


def peak_of(values: Floats, time: Floats, places: Floats, body: str = "") -> Peak:
    """The value of largest magnitude among `values` (times, places), with its sign."""
    row, column = np.unravel_index(abs(values).argmax(), values.shape)
    place = place_among(places[column], places)
    return Peak(float(values[row, column]), float(time[row]), place, body)


def highest(peaks: Iterable[Peak]) -> Peak:
    return max(peaks, key=lambda peak: abs(peak.value))


def boundary_values(result: Result, measure: Measure) -> Iterator[tuple[Ints, Floats, Floats, str]]:
    """Of all boundaries, without the absorbers of open ground: some steps at a time, the values
    (steps, places), those places, and the body's name.
    """
    for part in result._parts:
        body, boundary = part.body, BoundaryFields(result, part)
        real = real_boundary(result, part)
        places = body.mesh.points[body.mesh.elements[real].ravel()]
        for batch in boundary.batches(np.arange(len(result.time))):
            values = measure.of(boundary.at_ends("stress", batch)[:, real], body.material)
            yield batch, values.reshape(len(batch), -1), places, body.name


def boundary_peak(result: Result, measure: Measure) -> Peak:
    return highest(
        peak_of(values, result.time[steps], places, body)
        for steps, values, places, body in boundary_values(result, measure)
    )


def contact_places(result: Result, points: Ints) -> Floats:
    return np.asarray(result.points[result["contact/nodes"][points]].mean(axis=1))


def pressure_peak(result: Result, contact: int) -> Peak:
    points = np.flatnonzero(result["contact/group"] == contact)
    step = pressure_peaks(result, points).argmax(keepdims=True)
    pressure = result["contact/pressure"][np.ix_(step, points)]
    return peak_of(pressure, result.time[step], contact_places(result, points))


def contact_report(result: Result) -> list[str]:
    """A line for each contact."""
    lines = []
    for contact in contacts(result):
        force = np.linalg.norm(result["contacts/force"][:, contact], axis=1)
        found = (
            f"peak force {force.max():.4g} at t = {result.time[force.argmax()]:.4g}; "
            f"peak pressure {pressure_peak(result, contact)}"
        )
        lines.append(f"contact {contact_name(result, contact)}: {found if force.any() else 'open'}")
    return lines
