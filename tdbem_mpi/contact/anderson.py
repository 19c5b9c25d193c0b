"""Anderson's acceleration of a fixed-point iteration whose vectors the ranks share."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.parallel import Comm

_MEMORY = 8  # steps
_SETBACK = 3.0  # times the least residual so far; a worse extrapolation is dropped


def fixed_point(
    update: Callable[[Floats], Floats], start: Floats, tolerance: float, limit: int, comm: Comm
) -> tuple[Floats, int] | None:
    """Collective. An image under `update` that is nearly its own, and the number of updates.

    Each iterate combines the last images so that their residuals cancel as far as they can. That
    assumes a linear map. Where a kink spoils it, plain steps go on from the best image, twice as
    many each time.
    """
    changes, moves = np.empty((2, _MEMORY, start.size))  # of the residual, and of the image
    gram, z = np.zeros((_MEMORY, _MEMORY)), start
    last = best = last_residual = start
    least, known, plain, pause = np.inf, -1, 0, 1
    for count in range(1, limit + 1):
        image = update(z)
        residual = image - z
        slot, used = known % _MEMORY, min(known + 1, _MEMORY)
        if used:
            np.subtract(residual, last_residual, out=changes[slot])
            np.subtract(image, last, out=moves[slot])
        recent = changes[:used]
        squares = residual @ residual, image @ image
        sums = np.concatenate([squares, recent @ residual, recent @ changes[slot]])
        comm.Allreduce(MPI.IN_PLACE, sums)
        if sums[0] <= tolerance**2 * sums[1] < np.inf:
            return image, count
        if used > 1 and not sums[0] < _SETBACK**2 * least:
            z, known, least, plain, pause = best, -1, np.inf, pause, 2 * pause
            continue
        if not np.isfinite(sums[0]):
            return None
        if sums[0] < least:
            best, least = image, sums[0]
        z, last, last_residual = image, image, residual
        known, plain = (-1, plain - 1) if plain else (known + 1, 0)
        if used:
            gram[slot, :used] = gram[:used, slot] = sums[2 + used :]
            matrix = gram[:used, :used] + np.diag(1e-10 * gram.diagonal()[:used] + 1e-300)
            z = image - np.linalg.solve(matrix, sums[2 : 2 + used]) @ moves[:used]
    return None
