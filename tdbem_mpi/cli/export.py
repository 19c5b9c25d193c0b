"""`tdbem export`: write a result's histories as CSV, or its fields as XDMF for ParaView."""

import argparse
from pathlib import Path

from mpi4py import MPI

from tdbem_mpi.arrays import Ints
from tdbem_mpi.cli.resolution import add_resolution
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.post import csv_export
from tdbem_mpi.post.aliasing import warn_of_coarse_grids
from tdbem_mpi.post.cracks import stored_cracks
from tdbem_mpi.post.files import (
    DEFAULT_FRAMES,
    check_suffix,
    check_target,
    evenly_spaced_steps,
    reading,
)
from tdbem_mpi.post.interior.fields import FIELD_NAMES, GridFields, grid_fields
from tdbem_mpi.post.interior.grids import body_grid
from tdbem_mpi.post.interior.wavelengths import grid_demands
from tdbem_mpi.post.xdmf import data_path, write_xdmf
from tdbem_mpi.runtime.parallel import Comm, on_root

# VTK's reader takes about 0.5 s for 1000 times, and that grows as their square.
_SLOW_TO_OPEN = 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="OUT.h5", help="the result of a run")
    parser.add_argument("file", type=Path, metavar="FILE", help="ends in .csv or .xdmf")
    parser.add_argument(
        "--interior",
        action="store_true",
        help="add velocity and stress: in CSV at the probes, in XDMF on a grid",
    )
    parser.add_argument(
        "--energy", action="store_true", help="add kinetic, strain and supplied energy to a CSV"
    )
    parser.add_argument(
        "--bodies", action="store_true", help="add each body's velocity, spin and rigid energy"
    )
    parser.add_argument(
        "--contacts",
        action="store_true",
        help="add each contact's force, peak pressure and area, and each support's reaction",
    )
    parser.add_argument(
        "--cracks", action="store_true", help="add each crack's stress intensity factors"
    )
    parser.add_argument(
        "--frames",
        type=int,
        metavar="N",
        help=f"write N evenly spread times (default: all, but {DEFAULT_FRAMES} with a grid, with "
        "--energy, and for the XDMF of cracks)",
    )
    add_resolution(parser)


def run(options: argparse.Namespace) -> None:
    """Check the options, and write the export. Collective."""
    comm = MPI.COMM_WORLD
    path = options.file
    is_csv = check_suffix(path, (".csv", ".xdmf")) == ".csv"
    for flag in ("energy", "bodies", "contacts", "cracks"):
        if getattr(options, flag) and not is_csv:
            raise CaseError(f"{path}: --{flag} adds columns to a table. End the name in .csv.")
    if options.resolution and (is_csv or not options.interior):
        raise CaseError(f"{path}: --resolution is for the grid of an .xdmf file with --interior.")
    on_root(comm, lambda: check_target(path, options.result))
    if not is_csv:
        on_root(comm, lambda: check_target(data_path(path), options.result))
    with reading(options.result, comm) as result:
        frames = options.frames
        is_costly = options.energy if is_csv else options.interior or stored_cracks(result)
        if frames is None and is_costly:
            frames = DEFAULT_FRAMES
        steps = evenly_spaced_steps(result, frames)
        if is_csv:
            columns = _csv_columns(result, options, steps, comm)
            on_root(comm, lambda: csv_export.write_csv(path, columns))
        else:
            interior = (
                _interior(result, steps, options.resolution, comm) if options.interior else []
            )
            on_root(comm, lambda: write_xdmf(path, result, steps, interior))
            if options.frames is None and len(steps) > _SLOW_TO_OPEN and comm.rank == 0:
                print(
                    f"note: ParaView is slow to open {len(steps)} times. --frames N writes fewer."
                )


def _interior(result: Result, steps: Ints, resolution: int | None, comm: Comm) -> GridFields:
    """Return all fields on grids that fill the bodies and follow the wavelength. Collective."""
    demands = on_root(comm, lambda: grid_demands(result, len(steps), resolution))
    grids = [body_grid(result, b, comm, demands[b.index]) for b in stored_run(result).bodies]
    on_root(comm, lambda: warn_of_coarse_grids(grids, demands, can_zoom=False))
    return grid_fields(result, steps, comm, FIELD_NAMES, grids)


def _csv_columns(
    result: Result, options: argparse.Namespace, steps: Ints, comm: Comm
) -> csv_export.Columns:
    """Return the columns that every table has, and those that the flags add. Collective."""
    folder = options.result.parent
    columns = csv_export.history_columns(result, steps)
    if options.interior:
        columns |= csv_export.probe_columns(result, steps, comm)
    if options.energy:
        columns |= csv_export.energy_columns(result, steps, comm)
    if options.bodies:
        motion = on_root(comm, lambda: csv_export.body_columns(result, steps, folder))
        if clashes := sorted(motion.keys() & columns.keys()):
            raise CaseError(
                f"--bodies: a probe and a body would share the column {clashes[0]!r}."
                " Export --bodies and --interior to two files."
            )
        columns |= motion
    if options.contacts:
        columns |= on_root(comm, lambda: csv_export.contact_columns(result, steps, folder))
    if options.cracks:
        columns |= csv_export.crack_columns(result, steps)
    return columns
