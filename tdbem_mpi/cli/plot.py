"""`tdbem plot`"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from tdbem_mpi.arrays import Ints
from tdbem_mpi.cli.plot_options import (
    JUMPS,
    MAPS,
    SIDE_BY_SIDE,
    SNAPSHOTS,
    add_arguments,
    chosen_kind,
    is_animated,
)
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.cracks import has_boundary, required_cracks
from tdbem_mpi.post.files import check_suffix, check_target
from tdbem_mpi.post.frames import FRAMES, nearest_step, spread_steps
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.grid import grid_fields
from tdbem_mpi.post.interior.probes import probe_fields
from tdbem_mpi.post.interior.space.grid import Cut
from tdbem_mpi.post.plots.cracks import draw_jump, draw_rupture, intensity_panels, intensity_report
from tdbem_mpi.post.plots.figures import PANELS, arrange, mapped_contacts, overview
from tdbem_mpi.post.plots.histories import draw_energy, draw_probe_stress, probe_values
from tdbem_mpi.post.plots.measures import MEASURES
from tdbem_mpi.post.plots.peaks import boundary_peak, contact_report, peak_of
from tdbem_mpi.post.plots.saving import house_style, save_animation, save_figure
from tdbem_mpi.post.plots.scene import Scene
from tdbem_mpi.post.plots.shapes import shape_snapshots, stress_snapshots
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.solid.contact_maps import contact_maps
from tdbem_mpi.post.plots.solid.crack_maps import jump_maps, rupture_maps
from tdbem_mpi.post.plots.solid.cut import CutScene
from tdbem_mpi.post.plots.solid.overview import solid_overview
from tdbem_mpi.post.plots.solid.shaded import Shaded
from tdbem_mpi.post.reading import reading
from tdbem_mpi.post.stress import COMPONENTS
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import Comm, on_root

__all__ = ["add_arguments", "run"]


def _steps(options: argparse.Namespace, result: Result, side_by_side: bool) -> Ints:
    if options.time is not None:
        return np.array([nearest_step(result, options.time)])
    if not side_by_side:
        return spread_steps(result, options.frames or FRAMES)
    count = options.frames or SIDE_BY_SIDE
    return spread_steps(result, count + 1)[-count:]  # nothing has moved at the first time


def _inner_stress(
    result: Result, options: argparse.Namespace, steps: Ints, comm: Comm
) -> Callable[[], Snapshots]:
    """Every rank calls, to share the fields. The picture is left to one."""
    names, measure = ("displacement", "stress"), MEASURES[options.component or "mises"]
    if options.cut:
        cut = CutScene(result, steps, options.zoom, Cut(*options.cut))
        interior = grid_fields(result, steps, comm, names, on_root(comm, cut.grids))
        return partial(cut.snapshots, interior, measure)
    scene = Scene(result, steps, options.zoom, filled=True)
    interior = grid_fields(result, steps, comm, names, on_root(comm, scene.grids))
    return partial(stress_snapshots, scene, interior, measure)


def _of_boundary(
    result: Result, options: argparse.Namespace, kind: str, steps: Ints, animated: bool
) -> Snapshots:
    if result._dimension == 2:
        return shape_snapshots(Scene(result, steps, options.zoom))
    asked = steps if animated or options.frames or options.time is not None else None
    if kind in MAPS:
        return contact_maps(result, mapped_contacts(result), kind, asked, options.zoom)
    if kind in JUMPS:
        return jump_maps(required_cracks(result, f"--kind {kind}"), kind, asked, options.zoom)
    if kind == "stress" and not has_boundary(result):
        raise CaseError("all of space has no boundary to show the stress on. Add --cut, as in y=0.")
    shaded = Shaded(result, steps, options.zoom, options.view)
    if kind == "stress":
        shaded.colour_by_stress(MEASURES[options.component or "mises"])
    elif kind == "displacement" and has_boundary(result):
        shaded.colour_by_displacement()
    return shaded.snapshots()


def _plot_snapshots(
    result: Result, options: argparse.Namespace, kind: str, path: Path, comm: Comm
) -> list[str]:
    steps = _steps(options, result, not is_animated(path))
    make: Callable[[], Snapshots]
    if kind == "stress" and (result._dimension == 2 or options.cut):
        make = _inner_stress(result, options, steps, comm)
    else:
        make = partial(_of_boundary, result, options, kind, steps, is_animated(path))

    def draw() -> list[str]:
        snapshots = make()
        if is_animated(path):
            save_animation(path, snapshots.frames())
        else:
            save_figure(path, snapshots.figure())
        if kind != "stress" or not snapshots.key:
            return []
        measure = MEASURES[options.component or "mises"]
        lines = [f"peak {measure.label} in the picture: {snapshots.key.peak}"]
        if has_boundary(result):
            peak = boundary_peak(result, measure)
            lines.append(f"peak {measure.label} on the boundary, at any time: {peak}")
        return lines

    return on_root(comm, draw)


def _plot_probe_stress(result: Result, component: str | None, path: Path, comm: Comm) -> list[str]:
    if not result.probes:
        raise CaseError(
            "the result has no probes. Add a [[probe]] to the case, or use --kind stress."
        )
    fields = probe_fields(result, np.arange(len(result.time)), comm)
    names = [component] if component else [*COMPONENTS[result._dimension], "mises"]
    measures = [MEASURES[name] for name in names]
    panels = [partial(draw_probe_stress, result=result, fields=fields, measure=m) for m in measures]
    on_root(comm, lambda: save_figure(path, arrange(panels)))
    values, places = probe_values(result, fields, measures[-1]), result["probes/at"]
    return [
        f"peak {measures[-1].label} of {name}: {peak_of(values[:, [i]], result.time, places[[i]])}"
        for i, name in enumerate(result.probes)
    ]


def _figure(result: Result, options: argparse.Namespace, kind: str) -> Figure:
    if kind == "intensity":
        return arrange(intensity_panels(result))
    if kind in (*JUMPS, "rupture"):
        shown = required_cracks(result, f"--kind {kind}")
        if result._dimension == 3:
            return rupture_maps(shown, options.threshold, options.zoom).figure()
        draw: Callable[..., None] = partial(draw_jump, kind=kind)
        if kind == "rupture":
            draw = partial(draw_rupture, threshold=options.threshold)
        return arrange([partial(draw, crack=crack) for crack in shown])
    if kind != "overview":
        return arrange(PANELS[kind](result))
    if result._dimension == 2:
        return arrange(overview(result, options.zoom))
    return solid_overview(result, options.zoom, options.view)


def _plot(result: Result, options: argparse.Namespace, path: Path, comm: Comm) -> list[str]:
    """Every rank calls. Returns the peaks, as lines to print."""
    kind, lines = chosen_kind(options, path, result._dimension), []
    if kind in SNAPSHOTS[result._dimension]:
        lines = _plot_snapshots(result, options, kind, path, comm)
    elif kind == "probe-stress":
        lines = _plot_probe_stress(result, options.component, path, comm)
    elif kind == "energy":
        energy = energy_balance(result, _steps(options, result, side_by_side=False), comm)
        panel = partial(draw_energy, result=result, energy=energy)
        on_root(comm, lambda: save_figure(path, arrange([panel])))
    else:
        on_root(comm, lambda: save_figure(path, _figure(result, options, kind)))
    if kind in ("overview", "force", "pressure"):
        lines += contact_report(result)
    if kind in ("overview", "intensity"):
        lines += intensity_report(result)
    return lines


def run(options: argparse.Namespace) -> None:
    comm = MPI.COMM_WORLD
    path = options.output or options.result.parent / (options.result.stem + ".png")
    check_suffix(path, (".png", ".pdf", ".gif"))
    on_root(comm, lambda: check_target(path, options.result))
    with reading(options.result, comm) as result, house_style():
        lines = _plot(result, options, path, comm)
    for line in lines if comm.rank == 0 else ():
        print("".join(c if c.isprintable() else " " for c in line))
