"""`tdbem check`. It starts no MPI, which some sites forbid on a login node."""

import argparse
import sys

from tdbem_mpi.cli.common import add_case_arguments, read_case
from tdbem_mpi.runtime.launcher import launched
from tdbem_mpi.runtime.memory import size_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)


def run(options: argparse.Namespace) -> None:
    ranks, rank = launched()
    if rank:
        return
    case = read_case(options)
    from tdbem_mpi.bem.dofs import make_dof_map
    from tdbem_mpi.contact.obstacle import recorded_points
    from tdbem_mpi.solver.memory import estimate_memory, memory_shortage

    dofs = make_dof_map(case)
    need = estimate_memory(case, dofs)
    problem = memory_shortage(case, dofs, need, ranks, ranks)
    points = (
        "not counted" if problem else sum(recorded_points(case, c).count for c in case.contacts)
    )
    print(f"case:            {case.source}")
    print(f"elements:        {len(dofs.traction)}")
    print(f"unknowns:        {dofs.size} a step")
    print(f"contact points:  {points}")
    print(f"steps:           {case.steps} of {case.step:g}")
    print(f"memory:          {size_text(need.total(ranks))} on {ranks} rank(s)")
    print(f"each added rank: {size_text(need.total(2) - need.total(1))}")
    for notice in (*case.warnings, *([f"here {problem}"] if problem else [])):
        print(f"warning: {notice}", file=sys.stderr)
