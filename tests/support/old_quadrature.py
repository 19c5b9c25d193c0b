"""A 3D quadrature that is not passive, for tests that need a run to blow up."""

import math
from contextlib import contextmanager
from unittest import mock

import numpy as np

from tdbem_mpi.bem.dim3.rules import ACCURACIES


@contextmanager
def old_quadrature():
    """Within the `with` block, large elements get no stricter rules and no surface dashpots."""
    loose = {
        "default": ACCURACIES["default"]._replace(
            fronts=(6.13, 12.37, math.inf, math.inf), large=math.inf
        ),
        "fine": ACCURACIES["fine"]._replace(large=math.inf),
    }

    def no_layer(mesh, s_step):
        return np.zeros(len(mesh.elements))

    with (
        mock.patch.dict(ACCURACIES, loose),
        mock.patch("tdbem_mpi.bem.dofs.layer_thickness", no_layer),
    ):
        yield
