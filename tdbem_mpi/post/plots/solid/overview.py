"""The default figure of a result in three dimensions."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.contacts import contacts
from tdbem_mpi.post.plots import histories
from tdbem_mpi.post.plots.figures import Panel, busiest, force_panels, main_step
from tdbem_mpi.post.plots.solid.contact_maps import contact_maps
from tdbem_mpi.post.plots.solid.shaded import Shaded
from tdbem_mpi.results.result import Result

_STILL = 0.02  # a component of the probes under this share of the largest gets no panel


def _histories(result: Result) -> list[Panel]:
    """The contact force, the motion of the probes and the bodies, and the pressure or the work."""
    *panels, last = force_panels(result, most=1)
    if result["contacts/force"].any() and not result["contact/dissipation"].any():
        last = partial(histories.draw_peak_pressure, result=result, contact=busiest(result))
    sizes = abs(result["probes/displacement"]).max(axis=(0, 1), initial=0)
    for component in np.flatnonzero(sizes > _STILL * sizes.max()):
        panels.append(partial(histories.draw_probes, result=result, component=int(component)))
    if result["bodies/velocity"].any() and contacts(result):
        panels.append(partial(histories.draw_velocities, result=result))
    elif not sizes.any():
        panels.append(partial(histories.draw_largest_displacement, result=result))
    return [*panels, last]


def solid_overview(result: Result, zoom: Floats | None, angles: Sequence[float] | None) -> Figure:
    """The shape at its main step, the busiest contact's pressure, and the histories."""
    shape, panels = Shaded(result, np.array([main_step(result)]), zoom, angles), _histories(result)
    if contacts(result):  # two pictures above the histories
        pictures = [shape.snapshots(), contact_maps(result, [busiest(result)], "pressure")]
        columns = 3 if len(panels) in (3, 5, 6) else 2
        rows = -(-len(panels) // columns)
        figure = Figure(figsize=(11.0, 4.8 + 2.5 * rows), layout="constrained")
        halves = figure.add_gridspec(2, 1, height_ratios=[4.8, 2.5 * rows])
    else:  # one picture beside them
        shape.colour_by_displacement()
        pictures, rows, columns = [shape.snapshots()], len(panels), 1
        figure = Figure(figsize=(11.0, max(5.2, 2.0 * rows)), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=[6, 5])
    first, second = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    for index, picture in enumerate(pictures):
        axes = first.add_subplot(1, len(pictures), index + 1)
        picture.draw(axes, 0)
        if picture.key:
            picture.key.add_to([axes])
    for index, panel in enumerate(panels):
        panel(second.add_subplot(rows, columns, index + 1))
    return figure
