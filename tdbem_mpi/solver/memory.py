"""The memory that a run will need. Nothing here starts MPI."""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.fft.lattice import find_lattice
from tdbem_mpi.bem.history.memory import first_block_footprint, footprint
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.memory import available_memory, size_text
from tdbem_mpi.runtime.messages import body_key

_LONGEST_STRETCH = 128
_SHORTEST_STRETCH = 16
_STRETCH_VALUES = 2_000_000
_PROGRAM = 250e6  # Python, the libraries and the compiled kernels, on each rank
_RESERVE = 1.08  # for the estimate's own error
_ASSEMBLY = 60  # bytes for each entry of a static matrix


@dataclass(frozen=True)
class MemoryEstimate:
    """Bytes."""

    blocks: float  # shared among the ranks
    results: float  # shared among the ranks
    each: float  # on every rank

    def total(self, ranks: int) -> float:
        return self.blocks + self.results + ranks * (self.each + _PROGRAM)


def steps_per_block(dofs: DofMap) -> int:
    """The steps whose loads are evaluated, and whose results are recorded, together."""
    return int(np.clip(_STRETCH_VALUES // dofs.size, _SHORTEST_STRETCH, _LONGEST_STRETCH))


def _static_need(case: Case, dofs: DofMap) -> tuple[float, float]:
    """Bytes that the ranks share, and bytes on each rank, while they find the equilibrium."""
    entries = []
    for body, space in zip(case.bodies, dofs.spaces, strict=True):
        tractions = np.count_nonzero((space.traction >= 0) | any(body.gravity))
        entries.append(float(space.displacement.size + tractions) ** 2)
    # All bodies keep two dense matrices, and each rank a copy and its factors. One at a time is
    # assembled from lists of entries.
    return 16 * sum(entries) + _ASSEMBLY * max(entries), 16 * sum(entries)


def estimate_memory(case: Case, dofs: DofMap) -> MemoryEstimate:
    blocks, each = np.sum([footprint(s, case.steps, case.method) for s in dofs.spaces], axis=0)
    if case.dimension == 3:
        blocks, each = np.add((blocks, each), first_block_footprint(dofs.spaces))
    if case.start == "equilibrium":  # its matrices are freed before the blocks are assembled
        blocks, each = np.maximum((blocks, each), _static_need(case, dofs))
    d = case.dimension
    points = sum(contact.elements.size // (d - 1) + 1 for contact in case.contacts)
    values = dofs.displacement.size + dofs.traction.size + d * len(case.probes)
    row = 8 * (values + (3 * d + 0.6) * points + 8)
    results = (case.steps + 1 + 5 * min(case.steps, steps_per_block(dofs))) * row
    if any(probe.element is None for probe in case.probes):
        each += 2 * results
    if case.method.solver == "uzawa-spacetime":
        width = d if any(contact.friction for contact in case.contacts) else 1
        blocks += 16 * case.steps * (width * points) ** 2
        each += 8 * case.steps * (3 * dofs.size + 30 * points)
    return MemoryEstimate(blocks, results, each)


def _remedy(case: Case, dofs: DofMap, need: MemoryEstimate) -> str:
    if need.results > need.blocks:
        return "The stored histories take most of it. Lower time.end or raise time.step"
    index = int(np.argmax([footprint(s, case.steps, case.method)[0] for s in dofs.spaces]))
    body = case.bodies[index]
    space = dofs.spaces[index]
    key = body_key(body.name, "geometry")
    crossing = np.median(space.mesh.diameters)
    if crossing > 3:
        return (
            f"A wave takes {crossing:.0f} steps to cross an element of {key}. Raise time.step,"
            f" up to {case.step * crossing:.2g}"
        )
    table = (case.document["bodies"][body.name] if body.name else case.document)["geometry"]
    lattice = find_lattice(space)
    power = case.dimension if lattice else 2 * case.dimension - 2
    gain = f"twice the size divides the memory by about {2**power}"
    if body.mesh.crack_elements.mean() > 0.5:
        name = max(body.mesh.cracks, key=lambda name: body.mesh.cracks[name].size)
        return f"Raise h of the crack '{name}' ({gain})"
    if body.dashpots is not None and np.mean(body.dashpots > 0) > 0.75 and lattice:
        return f"Shorten {key}.absorber, which has most of the elements, or raise {key}.h"
    if "elements" in table:
        return f"Lower {key}.elements ({gain})"
    if body.subdivided or case.dimension == 3:
        return f"Raise {key}.h ({gain})"
    if "file" in table:
        return f"Mesh '{table['file']}' with larger elements ({gain}; {key}.h only splits them)"
    return f"Give fewer {key}.points ({gain}; {key}.h only splits the sides)"


def memory_shortage(
    case: Case, dofs: DofMap, need: MemoryEstimate, ranks: int, here: int
) -> str | None:
    """Why the run cannot fit on this node, which has `here` of the ranks; or None."""
    room, limit = available_memory(here)
    if _RESERVE * here * ((need.blocks + need.results) / ranks + need.each) <= room:
        return None
    return (
        f"the run needs about {size_text(need.total(ranks))} of memory on {ranks}"
        f" rank(s), but {limit} leaves {size_text(max(room, 0))} for the {here} rank(s)"
        f" of this node. {_remedy(case, dofs, need)}, or ask for more memory or more nodes."
    )
