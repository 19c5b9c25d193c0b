"""The memory that a run will need, and the memory that it may have."""

import math
import resource
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from tdbem_mpi.case.problem import Case
from tdbem_mpi.errors import CaseError
from tdbem_mpi.marching.history import SLACK
from tdbem_mpi.marching.unknowns import Unknowns
from tdbem_mpi.operators.circulant import mode_tiles
from tdbem_mpi.operators.plane.radial import ACCURACIES
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.symmetry import find_sectors
from tdbem_mpi.operators.tiling import Tiles, make_clusters, make_tiles
from tdbem_mpi.runtime.parallel import Comm, on_root, shared_errors

_PROGRAM = 240e6  # Python, the libraries and the compiled kernels, on each rank
_SAMPLE = 4000  # tiles; a larger plan is estimated from as many


@dataclass(frozen=True)
class Need:
    """Bytes."""

    blocks: float  # shared among the ranks
    results: float  # shared among the ranks
    each: float  # on every rank

    def total(self, ranks: int) -> float:
        return self.blocks + self.results + ranks * (self.each + _PROGRAM)


def size_text(count: float) -> str:
    for unit, name in ((1e15, "PB"), (1e12, "TB"), (1e9, "GB")):
        if count >= unit:
            return f"{count / unit:.1f} {name}"
    return f"{count / 1e6:.0f} MB"


def _sampled_tiles(space: Space, steps: int, tolerance: float) -> tuple[Tiles, float]:
    """Some of the tiles, and how many each stands for."""
    sectors = find_sectors(space)
    if sectors:
        return mode_tiles(space, sectors, steps, tolerance), 1.0
    clusters = make_clusters(space)
    count = clusters.sizes.size
    total = count * (count + 1) // 2
    if total <= _SAMPLE:
        rows, columns = np.triu_indices(count)
    else:
        rows, columns = np.sort(np.random.default_rng(0).integers(count, size=(2, _SAMPLE)), axis=0)
        columns[0] = rows[0]  # keeps one tile that even the shortest run reaches
    return make_tiles(space, clusters, (rows, columns), steps, tolerance), total / rows.size


def _operator_words(space: Space, case: Case) -> tuple[float, float]:
    """Numbers in a body's blocks, and in the tables and windows that each rank needs for it."""
    tiles, multiple = _sampled_tiles(space, case.steps, case.method.compression)
    rows = 12 * space.size * (tiles.rows == tiles.columns).all()  # modes start from whole rows
    table, stops = 0.0, np.unique(tiles.stop)
    for stop in stops:
        group = tiles[np.flatnonzero(tiles.stop == stop)]
        cells = 30 + (group.farthest.max() - group.nearest.min()) * (1 + 1 / space.cs)
        terms = ACCURACIES[case.method.quadrature].terms
        table = max(table, (12 * cells * terms + 20000 + rows) * group.depth.max())
    windows = space.size * (stops.max() + SLACK + 1700 + 40 * stops.size)
    first_block = 8 * tiles.entries[tiles.first == 0].sum() * multiple
    return float(tiles.entries @ tiles.depth * multiple), table + windows + first_block


def memory_need(case: Case, unknowns: Unknowns, comm: Comm) -> Need:
    """Collective."""
    blocks, each = on_root(
        comm, lambda: np.sum([_operator_words(space, case) for space in unknowns.spaces], axis=0)
    )
    points = sum(contact.elements.size + 1 for contact in case.contacts)
    row = unknowns.entries + unknowns.traction.size + 4.2 * points + 2 * len(case.probes) + 8
    results = (case.steps + 1) * row
    if any(probe.element is None for probe in case.probes):
        each += 2 * results
    if case.method.solver == "uzawa-spacetime":
        width = 1 + any(contact.friction for contact in case.contacts)
        blocks += 2 * case.steps * (width * points) ** 2
        each += case.steps * (3 * unknowns.size + 30 * points)
    return Need(8 * blocks, 8 * results, 8 * each)


def _fields(path: Path) -> dict[str, float]:
    lines = (line.replace(":", " ").split() for line in path.read_text().splitlines())
    return {words[0]: float(words[1]) for words in lines if words[1:2] and words[1].isdigit()}


def cgroup_room(membership: Path, root: Path) -> float:
    """The least room left in this process's memory cgroups (v1 or v2) and their ancestors."""
    room = math.inf
    for line in membership.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            top, limit, used = root, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            top, limit, used = root / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        for part in (Path(group), *Path(group).parents):
            folder, taken = top / part.relative_to("/"), 0.0
            with suppress(OSError):  # the file cache is left out: it gives way
                taken = _fields(folder / "memory.stat").get(used, 0)
            with suppress(OSError, ValueError):
                room = min(room, float((folder / limit).read_text()) - taken)
    return room


def memory_room(ranks_here: int) -> tuple[float, str]:
    """The bytes that this node's ranks may still take, and what limits them."""
    limits = [(math.inf, "")]
    with suppress(OSError, KeyError):
        limits.append((1024 * _fields(Path("/proc/meminfo"))["MemAvailable"], "free memory"))
    with suppress(OSError, ValueError):
        room = cgroup_room(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
        limits.append((room, "the job's cgroup limit"))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        with suppress(OSError, KeyError):
            taken = 1024 * _fields(Path("/proc/self/status"))["VmSize"]
            limits.append((ranks_here * (address_space - taken), "ulimit -v"))
    return min(limits)


def shortage(need: Need, comm: Comm) -> str | None:
    """Collective. Why the run cannot fit on this rank's node, and what to change; or None."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = node.size
    node.Free()
    room, limit = memory_room(here)
    if here * ((need.blocks + need.results) / comm.size + need.each) <= room:
        return None
    remedy = "Raise geometry.h (doubling it divides the memory by about 8) or time.step"
    if need.results > need.blocks:
        remedy = "The stored histories take most of it. Lower time.end or raise time.step"
    return (
        f"the run needs about {size_text(need.total(comm.size))} of memory on {comm.size}"
        f" rank(s), but {limit} leaves {size_text(max(room, 0))} for the {here} rank(s)"
        f" of this node. {remedy}, or ask for more memory or more nodes."
    )


def require_memory(case: Case, unknowns: Unknowns, comm: Comm) -> None:
    """Collective. Refuse a run that cannot fit, before it allocates."""
    problem = shortage(memory_need(case, unknowns, comm), comm)
    with shared_errors(comm):
        if problem:
            raise CaseError(f"{case.source}: {problem}")
