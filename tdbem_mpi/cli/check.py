"""`tdbem check`: validate a case, and print its size and its predicted memory.

It starts no MPI, which some sites forbid on a login node.
"""

import argparse
import sys

from tdbem_mpi.cli.common import add_case_arguments, read_case
from tdbem_mpi.runtime.launcher import launched
from tdbem_mpi.runtime.memory import size_text
from tdbem_mpi.runtime.petsc_build import check_installed_petsc


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)


def run(options: argparse.Namespace) -> None:
    """Print the report, once, for as many ranks as the launcher started."""
    ranks, rank = launched()
    if rank:
        return
    case = read_case(options)
    check_installed_petsc()
    # These imports are slow, and a case that is refused does not need them.
    from tdbem_mpi.bem.dofs import make_dof_map
    from tdbem_mpi.contact.obstacle import recorded_points
    from tdbem_mpi.solver.memory import estimate_memory, memory_shortage

    dofs = make_dof_map(case)
    need = estimate_memory(case, dofs)
    shortage = memory_shortage(case, dofs, need, ranks, here=ranks)
    warnings = list(case.warnings)
    if shortage:
        warnings.append(f"on this machine {shortage}")
        points = "not counted"
    else:
        points = str(sum(recorded_points(case, contact).count for contact in case.contacts))
    print(f"case:            {case.source}")
    print(f"elements:        {len(dofs.traction)}")
    print(f"unknowns:        {dofs.size} a step")
    print(f"contact points:  {points}")
    print(f"steps:           {case.steps} of {case.step:g}")
    print(f"memory:          {size_text(need.total(ranks))} on {ranks} rank(s)")
    print(f"each added rank: {size_text(need.total(2) - need.total(1))}")
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
