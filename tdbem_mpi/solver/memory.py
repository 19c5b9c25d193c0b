"""The memory that a run will need, and the remedy for a shortage.

Nothing here starts MPI, so `tdbem check` makes the same prediction as the run.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history import Memory, StorePlan
from tdbem_mpi.bem.history.store import blocks_memory, plan_stores
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.memory import available_memory, size_text
from tdbem_mpi.runtime.messages import body_key
from tdbem_mpi.solver.contact_cost import contact_memory
from tdbem_mpi.solver.static_memory import static_start_memory

# A long block of steps spreads the cost of evaluating formulas; a short one keeps its arrays small.
_MAX_STEPS_PER_BLOCK = 128
_MIN_STEPS_PER_BLOCK = 16
_VALUES_PER_BLOCK = 2_000_000  # steps times dofs

_PROGRAM_BYTES = 250e6  # Python, the libraries and the compiled kernels, on each rank
_SAFETY_FACTOR = 1.08  # for the estimate's own error


@dataclass(frozen=True, eq=False)
class MemoryEstimate:
    """What a run's peak memory is predicted from, in bytes."""

    plans: Sequence[StorePlan]  # for the stores and the first block
    static: Memory  # of the static start, which is freed before the blocks are assembled
    contact: Memory  # during the steps
    results: float  # the recorded time histories; divided among the ranks

    def of_one_rank(self, ranks: int) -> float:
        """Return the memory of the fullest of so many `ranks`, without the program itself."""
        blocks = blocks_memory(self.plans, ranks)
        static = self.static.distributed / ranks + self.static.per_rank
        steps = (self.results + self.contact.distributed) / ranks + self.contact.per_rank
        return max(static, blocks.assembly, blocks.steps + steps)

    def total(self, ranks: int) -> float:
        """Return the memory of all `ranks` together, if each is given that of the fullest."""
        return ranks * (self.of_one_rank(ranks) + _PROGRAM_BYTES)


def steps_per_block(dofs: DofMap) -> int:
    """Return how many steps have their loads evaluated, and their results recorded, together."""
    return int(np.clip(_VALUES_PER_BLOCK // dofs.size, _MIN_STEPS_PER_BLOCK, _MAX_STEPS_PER_BLOCK))


def _results_bytes(case: Case, dofs: DofMap, contact_points: int) -> float:
    """Predict the memory of the recorded time histories, and of one block of steps in progress."""
    d = case.dimension
    field_values = dofs.displacement.size + dofs.traction.size + d * len(case.probes)
    per_step = 8 * (field_values + (3 * d + 0.6) * contact_points + 8)
    return (case.steps + 1 + 5 * min(case.steps, steps_per_block(dofs))) * per_step


def estimate_memory(
    case: Case, dofs: DofMap, plans: Sequence[StorePlan] | None = None
) -> MemoryEstimate:
    """Predict a run's peak memory.

    `plans` say how each body's Toeplitz blocks are stored. They are made here if not given.
    """
    plans = plans or plan_stores(dofs, case.steps, case.method)
    static = static_start_memory(case, dofs) if case.start == "equilibrium" else Memory(0.0, 0.0)
    distributed, per_rank = contact_memory(case, dofs, plans)
    points = sum(contact.elements.size // (case.dimension - 1) + 1 for contact in case.contacts)
    results = _results_bytes(case, dofs, points)
    # Interior probes need a copy of their body's histories, distributed by elements.
    probed = [dofs.spaces[probe.body] for probe in case.probes if probe.element is None]
    copied = max((1.5 * s.displacement.size + s.traction.size for s in probed), default=0)
    results += 8 * case.steps * copied
    if case.method.solver == "uzawa-spacetime":  # it holds the compliance at every lag
        components = case.dimension if any(contact.friction for contact in case.contacts) else 1
        distributed += 16 * case.steps * (components * points) ** 2
        per_rank += 8 * case.steps * (3 * dofs.size + 30 * points)
    return MemoryEstimate(plans, static, Memory(distributed, per_rank), results)


def _remedy(case: Case, dofs: DofMap, need: MemoryEstimate) -> str:
    """Return the advice that would cut the memory most, as a sentence without its full stop."""
    if 2 * need.results > need.of_one_rank(1):
        return "The stored time histories take most of it. Lower time.end or raise time.step"
    largest = int(np.argmax([plan.memory().distributed for plan in need.plans]))
    body = case.bodies[largest]
    plan = need.plans[largest]
    key = body_key(body.name, "geometry")
    steps_to_cross = np.median(dofs.spaces[largest].mesh.diameters)  # in units of cP dt
    if steps_to_cross > 3:
        return (
            f"A wave takes {steps_to_cross:.0f} steps to cross an element of {key}. Raise"
            f" time.step, up to {case.step * steps_to_cross:.2g}"
        )
    table = (case.document["bodies"][body.name] if body.name else case.document)["geometry"]
    gain = f"elements of twice the size divide the memory by about {2**plan.memory_exponent}"
    if body.mesh.crack_elements.mean() > 0.5:
        name = max(body.mesh.cracks, key=lambda name: body.mesh.cracks[name].size)
        return f"Raise h of the crack '{name}' ({gain})"
    if plan.is_lattice and body.dashpots is not None and np.mean(body.dashpots > 0) > 0.75:
        return f"Shorten {key}.absorber, which has most of the elements, or raise {key}.h"
    if "elements" in table:
        return f"Lower {key}.elements ({gain})"
    if body.subdivided or case.dimension == 3:
        return f"Raise {key}.h ({gain})"
    if "cells" in table:
        return f"Give a mesh with fewer {key}.cells ({gain}; {key}.h only splits them)"
    if "file" in table:
        return f"Mesh '{table['file']}' with larger elements ({gain}; {key}.h only splits them)"
    return f"Give fewer {key}.points ({gain}; {key}.h only splits the sides)"


def memory_shortage(
    case: Case, dofs: DofMap, need: MemoryEstimate, ranks: int, here: int
) -> str | None:
    """Return a message if the run cannot fit in this compute node's memory, or else None.

    The run has `ranks` MPI ranks in all, and `here` of them are on this node.
    """
    available, limit = available_memory(here)
    if _SAFETY_FACTOR * here * need.of_one_rank(ranks) <= available:
        return None
    return (
        f"the run needs about {size_text(need.total(ranks))} of memory on {ranks}"
        f" rank(s), but {limit} leaves {size_text(max(available, 0))} for the {here} rank(s)"
        f" of this node. {_remedy(case, dofs, need)}, or ask for more memory or more nodes."
    )
