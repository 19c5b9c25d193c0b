"""`tdbem`, held inside a write: its second checkpoint is complete, but has no name yet.

Usage: held_run.py FOLDER ARGUMENT...
It creates FOLDER/held when it has got there, and goes on once FOLDER/go exists.
"""

import os
import sys
from pathlib import Path

from processes import wait_until

from tdbem_mpi.cli import main


def hold_before_renaming(event, arguments):
    if event != "os.rename" or held.exists():
        return
    target = os.fspath(arguments[1])
    if target.endswith(".checkpoint") and os.path.exists(target):
        held.touch()
        wait_until(go.exists, "the test")


if __name__ == "__main__":
    held = Path(sys.argv[1], "held")
    go = Path(sys.argv[1], "go")
    sys.addaudithook(hold_before_renaming)
    sys.exit(main(sys.argv[2:]))
