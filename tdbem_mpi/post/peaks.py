"""The peaks of stress, pressure, force and stress intensity, with when and where they occur.

`tdbem plot` prints them and puts them in titles, since a clipped colour scale would hide them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.fracture.intensity import find_peaks, peak_lines
from tdbem_mpi.io.result import Result, row_blocks, stored_run
from tdbem_mpi.post.boundary_fields import BoundaryFields
from tdbem_mpi.post.cracks import StoredCrack, stored_cracks
from tdbem_mpi.post.stress import StressMeasure
from tdbem_mpi.post.tractions import physical_boundary
from tdbem_mpi.runtime.messages import format_point_among


@dataclass(frozen=True, eq=False)
class Peak:
    """The value of largest magnitude of some field, with its sign, time and position."""

    value: float
    time: float
    position: str  # the reference position, formatted
    body: str = ""

    def __str__(self) -> str:
        in_body = f" in {self.body}" if self.body else ""
        return f"{self.value:.4g} at t = {self.time:.4g}, {self.position}{in_body}"


def peak_of(values: Floats, time: Floats, points: Floats, body: str = "") -> Peak:
    """Return the peak of `values` (times, points), which belong to `points` (points, d)."""
    row, column = np.unravel_index(abs(values).argmax(), values.shape)
    position = format_point_among(points[column], points)
    return Peak(float(values[row, column]), float(time[row]), position, body)


def highest(peaks: Iterable[Peak]) -> Peak:
    """Return the peak of largest magnitude."""
    return max(peaks, key=lambda peak: abs(peak.value))


class BoundaryValues(NamedTuple):
    """A measure of the stress on one body's boundary, for a batch of steps."""

    steps: Ints
    values: Floats  # (steps, points)
    points: Floats  # (points, d): the nodes of each element
    body: str


def boundary_stresses(result: Result, measure: StressMeasure) -> Iterator[BoundaryValues]:
    """Yield a measure of the stress on all boundaries at all times, without absorbing layers."""
    for body in stored_run(result).bodies:
        boundary = BoundaryFields(result, body)
        elements = physical_boundary(result, body)
        points = body.mesh.points[body.mesh.elements[elements].ravel()]
        for batch in boundary.batches(np.arange(len(result.time))):
            stress = boundary.at_element_nodes("stress", batch)[:, elements]
            values = measure.of(stress, body.material).reshape(len(batch), -1)
            yield BoundaryValues(batch, values, points, body.name)


def boundary_peak(result: Result, measure: StressMeasure) -> Peak:
    """Return the peak of a measure of the stress, over all boundaries and all times."""
    return highest(
        peak_of(batch.values, result.time[batch.steps], batch.points, batch.body)
        for batch in boundary_stresses(result, measure)
    )


def contact_positions(result: Result, points: Ints) -> Floats:
    """Return the reference positions (points, d) of some contact points."""
    return np.asarray(result.points[result["contact/nodes"][points]].mean(axis=1))


def largest_pressures(result: Result, points: Ints) -> Floats:
    """Return the largest pressure (N + 1,) among some contact points, at each time."""
    pressure = result["contact/pressure"]
    return np.concatenate([pressure[rows, points].max(axis=1) for rows in row_blocks(pressure)])


def pressure_peak(result: Result, contact: int) -> Peak:
    """Return the peak of one contact's pressure, over its points and all times."""
    points = stored_run(result).contact_points(contact)
    step = largest_pressures(result, points).argmax(keepdims=True)
    pressure = result["contact/pressure"][np.ix_(step, points)]
    return peak_of(pressure, result.time[step], contact_positions(result, points))


def jump_peak(crack: StoredCrack, kind: str) -> Peak:
    """Return the peak of a crack's "opening" or "slip", over its nodes and all times."""
    step = crack.peaks[kind].argmax(keepdims=True)
    return peak_of(crack.scalar_jump(kind, step), crack.result.time[step], crack.mesh.points)


def contact_report(result: Result) -> list[str]:
    """Return a line of text for each contact, with its peak force and peak pressure."""
    run = stored_run(result)
    lines = []
    for contact in run.contacts:
        force = np.linalg.norm(result["contacts/force"][:, contact], axis=1)
        text = "open"
        if force.any():
            text = (
                f"peak force {force.max():.4g} at t = {result.time[force.argmax()]:.4g}; "
                f"peak pressure {pressure_peak(result, contact)}"
            )
        lines.append(f"contact {run.contact_names[contact]}: {text}")
    return lines


def intensity_report(result: Result) -> list[str]:
    """Return lines of text with the peaks of the cracks' stress intensity factors."""
    names = [crack.name for crack in stored_cracks(result)]
    if not names:
        return []
    peaks = find_peaks(result.__getitem__, names)
    return list(peak_lines(peaks, result.points[stored_run(result).crack_nodes]))
