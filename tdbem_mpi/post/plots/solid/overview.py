"""The default figure of a result in three dimensions."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.contacts import outer_contacts
from tdbem_mpi.post.cracks import cracks, has_boundary
from tdbem_mpi.post.plots import histories
from tdbem_mpi.post.plots.cracks import draw_intensity
from tdbem_mpi.post.plots.figures import busiest, main_crack, main_forces, main_step
from tdbem_mpi.post.plots.histories import Panel
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.solid.contact_maps import contact_maps
from tdbem_mpi.post.plots.solid.crack_maps import jump_maps, rupture_maps
from tdbem_mpi.post.plots.solid.shaded import Shaded
from tdbem_mpi.results.result import Result

_STILL = 0.02  # a component of the probes under this share of the largest gets no panel


def _histories(result: Result) -> list[Panel]:
    """K, the contact force, the motion of the probes and bodies, and the pressure or the work."""
    forces = main_forces(result)
    panels, last = forces[:-1], forces[-1:]
    touching = outer_contacts(result)
    if cracks(result):
        panels.insert(0, partial(draw_intensity, result=result))
    if result["contacts/force"][:, touching].any() and not result["contact/dissipation"].any():
        last = [partial(histories.draw_peak_pressure, result=result, contact=busiest(result))]
    sizes = abs(result["probes/displacement"]).max(axis=(0, 1), initial=0)
    for component in np.flatnonzero(sizes > _STILL * sizes.max()):
        panels.append(partial(histories.draw_probes, result=result, component=int(component)))
    if result["bodies/velocity"].any() and touching:
        panels.append(partial(histories.draw_velocities, result=result))
    elif not sizes.any() and not cracks(result):
        panels.append(partial(histories.draw_largest_displacement, result=result))
    return panels + last


def _pictures(result: Result, shaded: Callable[[], Shaded], asked: bool) -> list[Snapshots]:
    """A lone fault in all of space shows its rupture for its shape, unless that is `asked` for."""
    if cracks(result):
        crack = main_crack(result)
        jump = jump_maps([crack], crack.main_kind)
        lone = len(cracks(result)) == 1 and not has_boundary(result)
        if lone and not asked and result["contact/dissipation"].any():
            return [jump, rupture_maps([crack])]
        return [shaded().snapshots(), jump]
    shape = shaded()
    if outer_contacts(result):
        return [shape.snapshots(), contact_maps(result, [busiest(result)], "pressure")]
    shape.colour_by_displacement()
    return [shape.snapshots()]


def solid_overview(result: Result, zoom: Floats | None, angles: Sequence[float] | None) -> Figure:
    """The shape at its main step, a map of the main crack or contact, and the histories."""

    def shaded() -> Shaded:
        return Shaded(result, np.array([main_step(result)]), zoom, angles)

    pictures = _pictures(result, shaded, zoom is not None or angles is not None)
    panels = _histories(result)
    if len(pictures) > 1:  # above the histories
        columns = 3 if len(panels) in (3, 5, 6) else min(len(panels), 2)
        rows = -(-len(panels) // columns)
        slope = max(np.divide(*np.ptp(picture.view, axis=0)[::-1]) for picture in pictures)
        height = float(np.clip(1.1 + 4 * slope, 2.6, 4.8))
        figure = Figure(figsize=(11.0, height + 2.5 * rows), layout="constrained")
        halves = figure.add_gridspec(2, 1, height_ratios=[height, 2.5 * rows])
    else:  # one picture beside them
        rows, columns = len(panels), 1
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
