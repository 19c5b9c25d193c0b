"""`python -m tdbem_mpi` is the `tdbem` command."""

import sys

from tdbem_mpi.cli import main

sys.exit(main())
