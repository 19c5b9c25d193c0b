"""The assembly that serves one case, or all cases that have the same `assembly_key`."""

from contextlib import ExitStack
from functools import cached_property

from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.history.store import plan_stores
from tdbem_mpi.contact.compliance import ResponseCache
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import event
from tdbem_mpi.solver.system import PoincareSteklov


class Operators:
    """The dofs, the Toeplitz blocks and the first block's solver. Every method is collective."""

    def __init__(self, case: Case, comm: Comm, cleanup: ExitStack) -> None:
        """Number the dofs and plan the stores. The PETSc objects live until `cleanup` closes."""
        self.comm = comm
        self.steps = case.steps
        self.method = case.method
        # The cached responses of the contact compliance, for each set of contact nodes.
        self.responses: dict[bytes, ResponseCache] = {}
        self._cleanup = cleanup
        with shared_errors(comm):
            self.dofs = make_dof_map(case)
            self.plans = plan_stores(self.dofs, self.steps, self.method)

    @cached_property
    def system(self) -> PoincareSteklov:
        """The system. It is assembled on first use, so that a static start can come before."""
        with event("Assembly"):
            return PoincareSteklov(
                self.dofs, self.steps, self.method, self.comm, self._cleanup, self.plans
            )

    def system_at_rest(self) -> PoincareSteklov:
        """Return the `system` before its first step, with nothing left of an earlier case."""
        system = self.system
        if system.step:
            system.reset()
        system.x.zeroEntries()
        return system
