"""The arguments that name a case."""

import argparse

from tdbem_mpi.case.load import load_case, parse_overrides
from tdbem_mpi.case.problem import Case


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a TOML file, or an example's name")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="replace a key of the case, such as geometry.h=0.025; may be repeated",
    )


def read_case(options: argparse.Namespace) -> Case:
    return load_case(options.case, parse_overrides(options.set))
