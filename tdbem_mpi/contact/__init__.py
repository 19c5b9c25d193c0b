"""Contact: constraints and their search, contact laws, solvers, and the contact step. Private.

Begin with step.py, and with partition.py for what each rank owns. A contact law that has a file of
its own is registered by importing it here.
"""

import tdbem_mpi.contact.slip_weakening  # noqa: F401
