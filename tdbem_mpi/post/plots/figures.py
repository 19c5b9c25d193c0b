"""Whole figures of histories and maps, by the names that `tdbem plot --kind` takes."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result
from tdbem_mpi.post.contacts import contacts, outer_contacts
from tdbem_mpi.post.cracks import Crack, cracks, has_boundary
from tdbem_mpi.post.interior.fields import has_waves
from tdbem_mpi.post.plots import histories
from tdbem_mpi.post.plots import histories as spacetime
from tdbem_mpi.post.plots.bodies_2d import Scene, draw_shape
from tdbem_mpi.post.plots.cracks import draw_intensity, draw_jump
from tdbem_mpi.post.plots.histories import Panel

_MOST_FORCES = 7  # beyond this many contacts, their forces share one panel


def arrange(panels: Sequence[Panel]) -> Figure:
    """Up to three panels stand in one column, more in two."""
    columns = 1 if len(panels) < 4 else 2
    rows = -(-len(panels) // columns)
    size = (6.5 if columns == 1 else 10.0, max(2.9 * rows, 4.0))
    figure = Figure(figsize=size, layout="constrained")
    for index, panel in enumerate(panels):
        panel(figure.add_subplot(rows, columns, index + 1))
    return figure


def _components(draw: Callable[..., None], result: Result) -> list[Panel]:
    return [partial(draw, result=result, component=k) for k in range(result._dimension)]


def _probes(result: Result) -> list[Panel]:
    if not result.probes:
        raise CaseError(
            "the result has no probes. Add a [[probe]] to the case, or use --kind displacement."
        )
    return _components(histories.draw_probes, result)


def _closing(result: Result) -> list[int]:
    """The contacts that ever press or, if none does, all of them."""
    pressing = [
        contact for contact in contacts(result) if result["contacts/force"][:, contact].any()
    ]
    return pressing or contacts(result)


def force_panels(result: Result, most: int = _MOST_FORCES) -> list[Panel]:
    shown = _closing(result)
    panels: list[Panel] = [partial(histories.draw_force, result=result, contact=c) for c in shown]
    if len(shown) > most:
        panels = [partial(histories.draw_force_sizes, result=result, shown=shown)]
    return [*panels, partial(histories.draw_work, result=result)]


def mapped_contacts(result: Result) -> list[int]:
    if not contacts(result):
        raise CaseError("the result has no contact. Choose another --kind, such as displacement.")
    return _closing(result)


def _each_contact(draw: Callable[..., None], result: Result) -> list[Panel]:
    return [partial(draw, result=result, contact=contact) for contact in mapped_contacts(result)]


def main_crack(result: Result) -> Crack:
    """The one with the largest jump."""
    return max(cracks(result), key=lambda crack: crack.peaks[crack.main_kind].max())


def main_step(result: Result) -> int:
    """When the jump of a crack peaks, or else the contact forces, or else the displacement."""
    forces = np.linalg.norm(result["contacts/force"], axis=2).sum(axis=1)
    jumps = [peaks for crack in cracks(result) for peaks in crack.peaks.values()]
    sizes = np.max(jumps, axis=0) if np.any(jumps) else forces if forces.any() else result._largest
    return int(sizes.argmax())


def busiest(result: Result) -> int:
    impulses = np.linalg.norm(result["contacts/force"], axis=2).sum(axis=0)
    return max(outer_contacts(result), key=lambda contact: impulses[contact])


def main_forces(result: Result) -> list[Panel]:
    """The work, after the contact forces if there are others than those within cracks.

    Waves do no work. Where nothing else does, the stress on the boundary takes its place.
    """
    panels = force_panels(result, most=1)
    if outer_contacts(result):
        return panels
    if result.work.any() or not has_waves(result):
        return panels[-1:]
    return [partial(histories.draw_boundary_stress, result=result)] if has_boundary(result) else []


def overview(result: Result, zoom: Floats | None = None) -> list[Panel]:
    """In the plane: the shape at its main step, and the main histories."""
    step = main_step(result)
    panels: list[Panel] = [
        partial(draw_shape, scene=Scene(result, np.array([step]), zoom), step=step)
    ]
    motion = _probes(result) if result.probes else PANELS["displacement"](result)
    if cracks(result):
        crack = main_crack(result)
        motion = motion if result.probes else []
        panels.append(partial(draw_jump, crack=crack, kind=crack.main_kind))
        panels.append(partial(draw_intensity, result=result))
    if not outer_contacts(result):
        return [*panels, *main_forces(result), *motion]
    pressure = partial(spacetime.draw_pressure, result=result, contact=busiest(result))
    return [*panels, pressure, *motion, *main_forces(result)]


PANELS: dict[str, Callable[[Result], list[Panel]]] = {
    "overview": overview,
    "probes": _probes,
    "force": force_panels,
    "displacement": partial(_components, spacetime.draw_displacement),
    "pressure": partial(_each_contact, spacetime.draw_pressure),
    "friction": partial(_each_contact, spacetime.draw_friction),
}
