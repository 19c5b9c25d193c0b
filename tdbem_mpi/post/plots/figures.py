"""Whole figures of histories and maps, by the names that `tdbem plot --kind` takes."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.plots import histories, spacetime
from tdbem_mpi.post.plots.scene import Scene, contacts
from tdbem_mpi.post.plots.shapes import draw_shape
from tdbem_mpi.results.result import Result

Panel = Callable[[Axes], None]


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
    return [partial(draw, result=result, component=k) for k in (0, 1)]


def _probes(result: Result) -> list[Panel]:
    if not result.probes:
        raise CaseError(
            "the result has no probes. Add a [[probe]] to the case, or use --kind displacement."
        )
    return _components(histories.draw_probes, result)


def _force(result: Result) -> list[Panel]:
    draws = [histories.draw_force] if contacts(result) else []
    return [partial(draw, result=result) for draw in (*draws, histories.draw_work)]


def _each_contact(draw: Callable[..., None], result: Result) -> list[Panel]:
    if not contacts(result):
        raise CaseError("the result has no contact. Choose another --kind, such as displacement.")
    return [partial(draw, result=result, contact=contact) for contact in contacts(result)]


def _overview(result: Result) -> list[Panel]:
    """The shape when the contact force or else the displacement peaks, and the main histories."""
    force = np.hypot(*result.contact_force.T)
    step = int((force if force.any() else abs(result.displacement).max(axis=(1, 2))).argmax())
    panels: list[Panel] = [partial(draw_shape, scene=Scene(result), step=step)]
    if contacts(result):
        impulse = result["contact/pressure"].sum(axis=0) * result["contact/weight"]
        busiest = int(np.bincount(result["contact/group"], impulse).argmax())
        panels.append(partial(spacetime.draw_pressure, result=result, contact=busiest))
    else:
        panels += _force(result)
    draw = histories.draw_probes if result.probes else spacetime.draw_displacement
    return panels + _components(draw, result) + (_force(result) if contacts(result) else [])


PANELS: dict[str, Callable[[Result], list[Panel]]] = {
    "overview": _overview,
    "probes": _probes,
    "force": _force,
    "displacement": partial(_components, spacetime.draw_displacement),
    "pressure": partial(_each_contact, spacetime.draw_pressure),
    "friction": partial(_each_contact, spacetime.draw_friction),
}
