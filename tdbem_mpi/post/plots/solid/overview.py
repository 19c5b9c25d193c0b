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
    """The shape at its main step and the busiest contact's pressure, above the histories."""
    shape, panels = Shaded(result, np.array([main_step(result)]), zoom, angles), _histories(result)
    if not contacts(result):
        shape.colour_by_displacement()
    pictures = [shape.snapshots()]
    if contacts(result):
        pictures.append(contact_maps(result, [busiest(result)], "pressure", None, None))
    columns = 3 if len(panels) in (3, 5, 6) else 2
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(11.0, 4.6 + 2.5 * rows), layout="constrained")
    above, below = map(
        figure.add_subfigure, figure.add_gridspec(2, height_ratios=[4.6, 2.5 * rows])
    )
    for index, picture in enumerate(pictures):
        axes = above.add_subplot(1, len(pictures), index + 1)
        picture.draw(axes, 0)
        if picture.key:
            picture.key.add_to([axes])
    for index, panel in enumerate(panels):
        panel(below.add_subplot(rows, columns, index + 1))
    return figure
