"""`tdbem check`"""

import argparse
import sys

from mpi4py import MPI

from tdbem_mpi.cli.case_options import add_case_arguments, read_case
from tdbem_mpi.runtime.parallel import shared_errors


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)


def run(options: argparse.Namespace) -> None:
    comm = MPI.COMM_WORLD
    case = read_case(options, comm)
    from tdbem_mpi.contact.points import make_points
    from tdbem_mpi.marching.memory import memory_need, shortage, size_text
    from tdbem_mpi.marching.unknowns import make_unknowns

    with shared_errors(comm):
        unknowns = make_unknowns(case)
    need = memory_need(case, unknowns, comm)
    problem = shortage(need, comm)
    with shared_errors(comm):
        points = "not counted" if problem else make_points(case).count
    if comm.rank:
        return
    print(f"case:            {case.source}")
    print(f"elements:        {len(unknowns.traction)}")
    print(f"unknowns:        {unknowns.size} a step")
    print(f"contact points:  {points}")
    print(f"steps:           {case.steps} of {case.step:g}")
    print(f"memory:          {size_text(need.total(comm.size))} on {comm.size} rank(s)")
    print(f"each added rank: {size_text(need.total(2) - need.total(1))}")
    for notice in (*case.notices, *([f"here {problem}"] if problem else [])):
        print(f"warning: {notice}", file=sys.stderr)
