"""Which panels make up each `--kind` of `tdbem plot` that covers the whole run, and their layout.

The default kind is the overview, which picks what matters most in the result at hand.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, row_peaks, stored_run
from tdbem_mpi.post.cracks import StoredCrack, required_cracks, stored_cracks
from tdbem_mpi.post.plots import histories, space_time
from tdbem_mpi.post.plots.bodies_2d import Scene2D, draw_shape
from tdbem_mpi.post.plots.bodies_3d import ShadedScene
from tdbem_mpi.post.plots.maps_3d import contact_maps, jump_maps, rupture_maps
from tdbem_mpi.post.plots.saving import Snapshots

_LOG = logging.getLogger("tdbem_mpi")
_MAX_PANELS = 24  # of contacts or cracks in one figure; more would be too small to read
_MAX_FORCE_PANELS = 7  # with more contacts than this, their forces are drawn in one panel
_NEGLIGIBLE = 0.02  # in 3D, a component of the probes under this fraction of the largest

Panel = Callable[[Axes], None]  # it draws into the Axes that it is given


def arrange(panels: Sequence[Panel]) -> Figure:
    """Return a figure of the panels: up to three in one column, more in two."""
    columns = 1 if len(panels) < 4 else 2
    rows = -(-len(panels) // columns)
    size = (6.5 if columns == 1 else 10.0, max(2.9 * rows, 4.0))
    figure = Figure(figsize=size, layout="constrained")
    for index, panel in enumerate(panels):
        panel(figure.add_subplot(rows, columns, index + 1))
    return figure


def _component_panels(draw: Callable[..., None], result: Result) -> list[Panel]:
    """Return a panel for each coordinate axis, drawn by `draw(axes, result, component)`."""
    return [partial(draw, result=result, component=k) for k in range(stored_run(result).dimension)]


def _probe_panels(result: Result) -> list[Panel]:
    """Return a panel for each component of the probes' displacement."""
    if not result.probes:
        raise CaseError(
            "the result has no probes. Add a [[probe]] to the case, or use --kind displacement."
        )
    return _component_panels(histories.draw_probes, result)


def _shown_contacts(result: Result) -> list[int]:
    """Return the contacts that transmit a force at some time or, if none does, all of them."""
    contacts = stored_run(result).contacts
    return [c for c in contacts if result["contacts/force"][:, c].any()] or contacts


def _largest_few(peaks: Floats, noun: str, measure: str) -> Ints:
    """Return the indices, in order, of as many of the highest `peaks` as a figure has panels for.

    Warn if that leaves some out. They are the peaks of this `measure`, of things named by `noun`.
    """
    if len(peaks) > _MAX_PANELS:
        _LOG.warning(
            "the figure shows %d of the %d %s: those with the largest %s. An XDMF export has all.",
            _MAX_PANELS,
            len(peaks),
            noun,
            measure,
        )
    return np.sort(np.argsort(-peaks, kind="stable")[:_MAX_PANELS])


def panel_cracks(result: Result, flag: str) -> list[StoredCrack]:
    """Return the cracks that get a panel each. If there are none, refuse the option `flag`."""
    cracks = required_cracks(result, flag)
    jumps = np.array([row_peaks(result.displacement[:, crack.nodes]).max() for crack in cracks])
    return [cracks[index] for index in _largest_few(jumps, "cracks", "jump")]


def panel_contacts(result: Result) -> list[int]:
    """Return the contacts whose pressure or friction is to be drawn. Refuse if there are none."""
    contacts = _shown_contacts(result)
    if not contacts:
        raise CaseError("the result has no contact. Choose another --kind, such as displacement.")
    forces = np.linalg.norm(result["contacts/force"][:, contacts], axis=2).max(axis=0)
    return [contacts[index] for index in _largest_few(forces, "contacts", "force")]


def _contact_panels(draw: Callable[..., None], result: Result) -> list[Panel]:
    """Return a panel for each contact that is shown, drawn by `draw(axes, result, contact)`."""
    return [partial(draw, result=result, contact=contact) for contact in panel_contacts(result)]


def _force_panels(result: Result, max_panels: int = _MAX_FORCE_PANELS) -> list[Panel]:
    """Return a panel for each contact's force, and then one for the work.

    With more than `max_panels` contacts, all forces are drawn in one panel.
    """
    contacts = _shown_contacts(result)
    panels: list[Panel]
    if len(contacts) > max_panels:
        panels = [partial(histories.draw_force_magnitudes, result=result, contacts=contacts)]
    else:
        panels = [partial(histories.draw_force, result=result, contact=c) for c in contacts]
    return [*panels, partial(histories.draw_work, result=result)]


def intensity_panels(result: Result) -> list[Panel]:
    """Return a panel for each mode of the stress intensity factor K.

    In 3D, each is followed by a diagram along the front of the crack that has the largest K.
    """
    cracks = required_cracks(result, "--kind intensity")
    factors = abs(result["cracks/intensity"])
    crack = max(cracks, key=lambda crack: factors[:, crack.tips].max(initial=0))
    d = stored_run(result).dimension
    panels: list[Panel] = []
    for mode in range(d):
        panels.append(partial(histories.draw_intensity, result=result, mode=mode))
        if d == 3:
            panels.append(partial(space_time.draw_front_intensity, crack=crack, mode=mode))
    return panels


def _main_crack(result: Result) -> StoredCrack:
    """Return the crack with the largest displacement jump."""
    return max(stored_cracks(result), key=lambda crack: crack.peaks[crack.dominant_kind].max())


def _main_contact(result: Result) -> int:
    """Return the contact with the largest impulse, leaving out those between crack faces."""
    impulses = np.linalg.norm(result["contacts/force"], axis=2).sum(axis=0)
    return max(stored_run(result).boundary_contacts, key=lambda contact: impulses[contact])


def _main_step(result: Result) -> int:
    """Return the step of the largest crack jump, contact force or displacement.

    The first of these three that is not always zero decides.
    """
    jumps = [peaks for crack in stored_cracks(result) for peaks in crack.peaks.values()]
    if np.any(jumps):
        return int(np.max(jumps, axis=0).argmax())
    forces = np.linalg.norm(result["contacts/force"], axis=2).sum(axis=1)
    if forces.any():
        return int(forces.argmax())
    return int(stored_run(result).largest_displacement.argmax())


def overview_force_panels(result: Result) -> list[Panel]:
    """Return the overview's panels of the contact force, if a boundary has contact, and the work.

    Incident waves do no work on the boundary. If nothing else does, the largest stress on the
    boundary takes the place of the work.
    """
    run = stored_run(result)
    if run.boundary_contacts:
        return _force_panels(result, max_panels=1)
    if result.work.any() or not run.has_waves:
        return [partial(histories.draw_work, result=result)]
    return [partial(histories.draw_boundary_stress, result=result)] if run.has_boundary else []


def overview_2d(
    result: Result, zoom: Floats | None = None, magnify: float | None = None
) -> list[Panel]:
    """Return the panels of a 2D overview: the shape at `_main_step`, and the main histories.

    `zoom` holds the lower left and upper right corner of the window on the shape, and `magnify`
    is the user's factor on its displacements.
    """
    step = _main_step(result)
    scene = Scene2D(result, np.array([step]), zoom, magnify=magnify)
    panels: list[Panel] = [partial(draw_shape, scene=scene, step=step)]
    if stored_cracks(result):
        crack = _main_crack(result)
        panels.append(partial(space_time.draw_jump, crack=crack, kind=crack.dominant_kind))
        panels.append(partial(histories.draw_intensity, result=result))
    if result.probes:
        motion = _probe_panels(result)
    elif stored_cracks(result):
        motion = []
    else:
        motion = _component_panels(space_time.draw_displacement, result)
    if not stored_run(result).boundary_contacts:
        return [*panels, *overview_force_panels(result), *motion]
    pressure = partial(space_time.draw_pressure, result=result, contact=_main_contact(result))
    return [*panels, pressure, *motion, *overview_force_panels(result)]


def _overview_histories_3d(result: Result) -> list[Panel]:
    """Return the panels of stress intensity, contact force, motion, and peak pressure or work."""
    contacts = stored_run(result).boundary_contacts
    has_cracks = bool(stored_cracks(result))
    forces = overview_force_panels(result)
    panels = forces[:-1]
    last = forces[-1:]
    if has_cracks:
        panels.insert(0, partial(histories.draw_intensity, result=result))
    if result["contacts/force"][:, contacts].any() and not result["contact/dissipation"].any():
        last = [partial(histories.draw_peak_pressure, result=result, contact=_main_contact(result))]
    amplitudes = abs(result["probes/displacement"]).max(axis=(0, 1), initial=0)
    for component in np.flatnonzero(amplitudes > _NEGLIGIBLE * amplitudes.max()):
        panels.append(partial(histories.draw_probes, result=result, component=int(component)))
    if result["bodies/velocity"].any() and contacts:
        panels.append(partial(histories.draw_velocities, result=result))
    elif not amplitudes.any() and not has_cracks:
        panels.append(partial(histories.draw_largest_displacement, result=result))
    return panels + last


def _overview_pictures_3d(
    result: Result, zoom: Floats | None, angles: Sequence[float] | None, magnify: float | None
) -> list[Snapshots]:
    """Return the shaded shape at `_main_step`, and a map of the main crack or contact.

    A single fault in a full space shows its rupture times in place of its shape, unless `zoom`,
    `angles` or `magnify` ask for the shape.
    """
    run = stored_run(result)
    steps = np.array([_main_step(result)])
    scene = partial(ShadedScene, result, steps, zoom, angles, magnify=magnify)
    cracks = stored_cracks(result)
    if cracks:
        crack = _main_crack(result)
        jump = jump_maps([crack], crack.dominant_kind)
        is_alone = len(cracks) == 1 and not run.has_boundary
        asks_for_shape = any(option is not None for option in (zoom, angles, magnify))
        if is_alone and not asks_for_shape and result["contact/dissipation"].any():
            return [jump, rupture_maps([crack])]
        return [scene().snapshots(), jump]
    if run.boundary_contacts:
        shape = scene().snapshots()
        return [shape, contact_maps(result, [_main_contact(result)], "pressure")]
    return [scene(colour_by="displacement").snapshots()]


def overview_3d(
    result: Result,
    zoom: Floats | None,
    angles: Sequence[float] | None,
    magnify: float | None = None,
) -> Figure:
    """Return a 3D overview: the shape, a map of the main crack or contact, and the histories.

    `zoom` holds the lowest and highest corner of the box to show, and `angles` the eye's azimuth
    and elevation in degrees. They apply to the shape only, like the user's factor `magnify`.
    """
    pictures = _overview_pictures_3d(result, zoom, angles, magnify)
    panels = _overview_histories_3d(result)
    if len(pictures) > 1:  # they stand above the histories
        columns = 3 if len(panels) in (3, 5, 6) else min(len(panels), 2)
        rows = -(-len(panels) // columns)
        height = float(np.clip(1.1 + 4 * max(picture.aspect for picture in pictures), 2.6, 4.8))
        figure = Figure(figsize=(11.0, height + 2.5 * rows), layout="constrained")
        halves = figure.add_gridspec(2, 1, height_ratios=[height, 2.5 * rows])
    else:  # one picture stands beside them
        rows = len(panels)
        columns = 1
        figure = Figure(figsize=(11.0, max(5.2, 2.0 * rows)), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=[6, 5])
    for_pictures = figure.add_subfigure(halves[0])
    for_histories = figure.add_subfigure(halves[1])
    for index, picture in enumerate(pictures):
        axes = for_pictures.add_subplot(1, len(pictures), index + 1)
        picture.draw(axes, 0)
        if picture.scale:
            picture.scale.add_colour_bar([axes])
    for index, panel in enumerate(panels):
        panel(for_histories.add_subplot(rows, columns, index + 1))
    return figure


# The panels of each `--kind`. In 3D, only "probes" and "force" are drawn from this table.
PANELS: dict[str, Callable[[Result], list[Panel]]] = {
    "overview": overview_2d,
    "probes": _probe_panels,
    "force": _force_panels,
    "displacement": partial(_component_panels, space_time.draw_displacement),
    "pressure": partial(_contact_panels, space_time.draw_pressure),
    "friction": partial(_contact_panels, space_time.draw_friction),
}
