"""The longest stable step of central differences."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from fem.triangles import Array

CFL = 0.98


def stable_step(stiffness: Callable[[Array], Array], inverse_mass: Array) -> float:
    """CFL times 2 / (highest frequency), the frequency estimated by Lanczos iteration.

    `inverse_mass` has an entry for each component of each node.
    """
    s = np.sqrt(inverse_mass)
    operator = LinearOperator((s.size, s.size), lambda v: s * stiffness(s * v), dtype=float)
    start = np.random.default_rng(0).standard_normal(s.size)
    return CFL * 2 / float(eigsh(operator, 1, which="LA", v0=start, tol=1e-2)[0][0]) ** 0.5
