"""`tdbem doctor`"""

import argparse

from tdbem_mpi.cli import is_root
from tdbem_mpi.runtime.diagnosis import examine


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it under mpirun or srun too. The exit status is 1 if anything is broken."


def run(options: argparse.Namespace) -> int:
    broken = False
    for topic, finding in examine():
        broken |= finding.state == "broken"
        if is_root():
            print(f"{finding.state:<8}{topic:<10}{finding.text}", flush=True)
            if finding.remedy:
                print(f"{'':<18}{finding.remedy}", flush=True)
    # A launcher kills the job when one rank fails, so only the rank that prints may do so.
    return int(broken and is_root())
