"""The largest values with their time and place, which a clipped colour scale would hide.

The numbers that a plot can show of a stress, by the names that `--component` takes.

Users' names as labels.

Colour scales, and the bars that explain them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.result import Result
from tdbem_mpi.model.case import Material
from tdbem_mpi.post.boundary_fields import BoundaryFields, real_boundary
from tdbem_mpi.post.contacts import contact_name, contacts, pressure_peaks
from tdbem_mpi.post.stress import COMPONENTS, as_tensors, von_mises
from tdbem_mpi.runtime.messages import format_point_among


class Measure(NamedTuple):
    label: str
    of: Callable[[Floats, Material], Floats]  # from stresses (..., components)
    signed: bool = True


def _largest_principal(stress: Floats, _: Material) -> Floats:
    return np.linalg.eigvalsh(as_tensors(stress))[..., -1]


def _component(name: str) -> Measure:
    row, column = map("xyz".index, name)
    return Measure(f"stress {name}", lambda stress, _: as_tensors(stress)[..., row, column])


MEASURES = {
    "mises": Measure("von Mises stress", von_mises, signed=False),
    **{name: _component(name) for name in COMPONENTS[3]},
    "principal": Measure("largest principal stress", _largest_principal),
}


def plain(text: str, most: int = 28) -> str:
    """Text that Matplotlib shows as it stands, on one line and not as mathtext."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def contact_title(result: Result, contact: int) -> str:
    """A contact's name, or else its index and its sides."""
    name = contact_name(result, contact)
    return f"{name}: {contact_label(result, contact)}" if name == str(contact) else plain(name)


def contact_label(result: Result, contact: int) -> str:
    """The sides that a contact names with `on`."""
    on = result.case["contact"][contact]["on"]
    return plain(", ".join(map(str, on)) if isinstance(on, list) else str(on))


def time_axis(axes: Axes, result: Result) -> None:
    axes.set_xlabel("time $t$")
    axes.locator_params("x", steps=[1, 2, 5, 10])  # the further digit of 2.5 makes labels collide
    if len(result.time) > 1:
        axes.set_xlim(result.time[0], result.time[-1])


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
    place = format_point_among(places[column], places)
    return Peak(float(values[row, column]), float(time[row]), place, body)


def highest(peaks: Iterable[Peak]) -> Peak:
    return max(peaks, key=lambda peak: abs(peak.value))


def boundary_values(result: Result, measure: Measure) -> Iterator[tuple[Ints, Floats, Floats, str]]:
    """Of all boundaries, without the absorbers of open ground: some steps at a time, the values
    (steps, places), those places, and the body's name.
    """
    for part in result._parts:
        body = part.body
        boundary = BoundaryFields(result, part)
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


_KEPT = 0.995  # the share of a frame's area that a scale of stress must cover


class Key(NamedTuple):
    colours: ScalarMappable
    label: str = ""
    extend: str = "neither"
    peak: Peak | None = None  # for the heading
    names: Sequence[str] = ()  # of the values 0, 1, ...

    def add_to(self, panels: Sequence[Axes], aspect: float = 20) -> None:
        style = {"extend": self.extend, "label": self.label, "aspect": aspect}
        bar = panels[0].figure.colorbar(self.colours, ax=list(panels), **style)  # type: ignore[arg-type]
        if self.names:
            bar.set_ticks(range(len(self.names)), labels=self.names)


def pressure_key(peak: float) -> Key:
    return Key(ScalarMappable(Normalize(0, peak or 1.0), "YlOrRd"), "contact pressure")


def friction_key() -> Key:
    colours = ListedColormap(["white", "#1f3b73", "#f2a65a"])
    return Key(ScalarMappable(Normalize(-0.5, 2.5), colours), names=("open", "stick", "slip"))


def _covering(sizes: Floats, areas: Floats) -> float:
    """The least value that the `sizes` at some points stay under on most of their `areas`."""
    if not areas.any():
        return 0.0
    order = np.argsort(sizes)
    covered = np.cumsum(areas[order])
    return float(sizes[order[np.searchsorted(covered, _KEPT * covered[-1])]])


def stress_key(measure: Measure, values: Floats, areas: Floats, peak: Peak) -> Key:
    """One scale for `values` (frames, points), which stand for `areas` of the same shape.

    It leaves out the highest values, which singular corners would set.
    """
    top = max(map(_covering, abs(values), areas)) or abs(peak.value) or 1.0
    if measure.signed:
        return Key(ScalarMappable(Normalize(-top, top), "RdBu_r"), measure.label, "both", peak)
    return Key(ScalarMappable(Normalize(0, top), "viridis"), measure.label, "max", peak)
