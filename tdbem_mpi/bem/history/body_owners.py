"""Which bodies are divided among all ranks, and which rank holds each of the others whole.

A rank pays for some calls in every step for each body of which it has a part, however small the
part is. So many small bodies are dealt out whole: the store, and the factors of the first block.
This starts no MPI.
"""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.history import StorePlan

ALL_RANKS = -1  # the owner of a body that is divided
_CALLS_WORK = 3e5  # the calls of one store in one step take as long as so many multiplications
_WORK_ERROR = 0.5  # of `StorePlan.work`, relative; it unbalances only the bodies that are whole
_MAX_DIVIDED_PER_RANK = 8  # the bodies that are left are then small beside a rank's load


def deal_in_order(work: Floats, ranks: int) -> Ints:
    """Return a rank for each item, such that consecutive items fill the ranks with equal `work`."""
    middles = np.cumsum(work) - work / 2
    return np.asarray(ranks * middles / work.sum(), dtype=np.int64)


def _slowest_rank(work: Floats, owners: Ints, ranks: int) -> float:
    """Predict the most work that any rank has in a step, if the bodies have these `owners`."""
    is_whole = owners != ALL_RANKS
    divided = work[~is_whole] / ranks + _CALLS_WORK
    whole = np.bincount(owners[is_whole], work[is_whole] + _CALLS_WORK, ranks)
    return float(divided.sum() + whole.max() + _WORK_ERROR * work[is_whole].max(initial=0))


def body_owners(plans: Sequence[StorePlan], ranks: int) -> Ints:
    """Return the rank that holds each body, or ALL_RANKS.

    The largest bodies are divided: as many as makes the slowest rank quickest. The others are dealt
    in order, like the dofs, so that few of their dofs lie on another rank.
    """
    best = np.full(len(plans), ALL_RANKS)
    if ranks == 1 or len(plans) == 1:
        return best
    work = np.array([plan.work() for plan in plans])
    can_be_whole = np.flatnonzero([not plan.is_lattice for plan in plans])
    largest_first = can_be_whole[np.argsort(-work[can_be_whole], kind="stable")]
    candidates = [best]
    for divided in range(min(largest_first.size, _MAX_DIVIDED_PER_RANK * ranks)):
        whole = np.sort(largest_first[divided:])
        owners = best.copy()
        owners[whole] = deal_in_order(work[whole] + _CALLS_WORK, ranks)
        candidates.append(owners)
    return min(candidates, key=lambda owners: _slowest_rank(work, owners, ranks))
