"""The transform and the lags that a run on a lattice needs, and their memory. It starts no MPI."""

from dataclasses import dataclass

import scipy.fft

from tdbem_mpi.case.problem import Method
from tdbem_mpi.operators.blocks import spatial_tolerance
from tdbem_mpi.operators.lattice.grid import Lattice, Size
from tdbem_mpi.operators.lattice.modes import BURST, window_length
from tdbem_mpi.operators.tiling import tail_start

_EXPONENTIALS = 60  # of a tail, at most
_WORTH_A_TAIL = 300  # lags; fewer are quicker one by one
_TRANSFORMS = 12  # arrays of a step's transforms that exist at once
_VECTORS = 70  # of the unknowns, in the iterations with the first block in space
_SET_UP = 150e6  # bytes on each rank, for a batch of patches or of transforms


@dataclass(frozen=True)
class Plan:
    reach: Size  # of the P front by the last step
    size: Size  # so much padding keeps the images of a periodic grid out of reach
    settled: int
    lags: int  # that are stored one by one
    single: bool  # whether late lags are in single precision


def make_plan(lattice: Lattice, steps: int, compression: float) -> Plan:
    reach, settled = lattice.reach(steps), int(tail_start(lattice.diameter, lattice.cs))
    rows = scipy.fft.next_fast_len(lattice.shape[0] + reach[0])
    columns = scipy.fft.next_fast_len(lattice.shape[1] + reach[1], real=True)
    ends = lattice.dimension == 3 or (bool(compression) and steps > settled + _WORTH_A_TAIL)
    lags = min(settled, steps) if ends else steps
    single = bool(spatial_tolerance(compression, lattice.numbers.size))
    return Plan(reach, (rows, columns), settled, lags, single)


def lattice_footprint(lattice: Lattice, steps: int, method: Method) -> tuple[float, float]:
    """Bytes that the ranks share, and bytes on each rank."""
    plan = make_plan(lattice, steps, method.compression)
    modes = plan.size[0] * (plan.size[1] // 2 + 1)
    tail = _EXPONENTIALS * (lattice.dimension == 2 and plan.lags < steps)
    symbols = 8 * (BURST + tail) + (4 if plan.single else 8) * max(plan.lags - BURST, 0)
    history = 16 * (window_length(plan.lags, steps) + BURST + tail + _TRANSFORMS)
    stored = modes * (len(lattice.terms) * symbols + lattice.channels * history)
    return stored + 8 * _VECTORS * lattice.numbers.size, _SET_UP
