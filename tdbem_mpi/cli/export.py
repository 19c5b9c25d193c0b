"""`tdbem export`"""

import argparse
from pathlib import Path

from mpi4py import MPI

from tdbem_mpi.errors import CaseError
from tdbem_mpi.post import csv_export
from tdbem_mpi.post.cracks import cracks
from tdbem_mpi.post.csv_export import body_columns, contact_columns
from tdbem_mpi.post.files import FRAMES, check_suffix, check_target, reading, spread_steps
from tdbem_mpi.post.interior.energy import grid_fields
from tdbem_mpi.post.xdmf import data_path, write_xdmf
from tdbem_mpi.runtime.parallel import on_root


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
        help=f"write N evenly spread times (default: all, but {FRAMES} with a grid, with "
        "--energy, and for the XDMF of cracks)",
    )


def run(options: argparse.Namespace) -> None:
    comm = MPI.COMM_WORLD
    path = options.file
    is_csv = check_suffix(path, (".csv", ".xdmf")) == ".csv"
    for flag in ("energy", "bodies", "contacts", "cracks"):
        if getattr(options, flag) and not is_csv:
            raise CaseError(f"{path}: --{flag} adds columns to a table. End the name in .csv.")
    on_root(comm, lambda: check_target(path, options.result))
    if not is_csv:
        on_root(comm, lambda: check_target(data_path(path), options.result))
    with reading(options.result, comm) as result:
        costly = options.energy or (not is_csv and (options.interior or cracks(result)))
        steps = spread_steps(
            result, FRAMES if options.frames is None and costly else options.frames
        )
        if is_csv:
            columns = csv_export.history_columns(result, steps)
            if options.interior:
                columns |= csv_export.probe_columns(result, steps, comm)
            if options.energy:
                columns |= csv_export.energy_columns(result, steps, comm)
            folder = options.result.parent
            if options.bodies:
                motion = on_root(comm, lambda: body_columns(result, steps, folder))
                if shared := sorted(motion.keys() & columns.keys()):
                    raise CaseError(
                        f"--bodies: a probe and a body would share the column {shared[0]!r}."
                        " Export --bodies and --interior to two files."
                    )
                columns |= motion
            if options.contacts:
                columns |= on_root(comm, lambda: contact_columns(result, steps, folder))
            if options.cracks:
                columns |= csv_export.crack_columns(result, steps)
            on_root(comm, lambda: csv_export.write_csv(path, columns))
        else:
            names = ("displacement", "velocity", "stress")
            interior = grid_fields(result, steps, comm, names) if options.interior else []
            on_root(comm, lambda: write_xdmf(path, result, steps, interior))
