"""The command line of a script that checks the solver in several parts."""

import argparse
import logging
from collections.abc import Callable, Sequence


def run_parts(description: str, checks: Sequence[Callable[[], bool]]) -> int:
    """Run the checks that the command line names, or all, and return the exit status."""
    parts = {check.__name__: check for check in checks}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    selected = parser.parse_args().parts or parts
    if not set(selected) <= set(parts):
        parser.error(f"choose parts from {', '.join(parts)}")
    logging.getLogger("tdbem_mpi").setLevel(logging.ERROR)
    failed = [name for name in selected if not parts[name]()]
    print(f"FAILED: {', '.join(failed)}" if failed else "All within their limits")
    return bool(failed)
