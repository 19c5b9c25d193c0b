"""Weak dashpots that keep a closed 3D surface passive at frequencies that its mesh cannot carry.

At a resonance of the volume that it encloses, a closed surface radiates nothing. Only the damping
of the time steps then covers the error of the quadrature. If an S wave takes many steps to cross an
element, as in rubber or with a short step, that damping is too weak: where the S wavelength is
about half an element, the error reaches 15% of the radiation impedance.

So such an element gets a thin layer of the body's material, under 2% of its size, which is tied
to it by a dashpot. In a slow motion the layer follows, and takes no energy. It lags, and damps,
only where the S wavelength is below an element. In W the layer is a mass behind the dashpot. In V
it is a spring beside the dashpot, which obeys the same equation with traction for velocity. The
blocks are assembled for the remaining density, so that a bounded body keeps its total mass.
"""

import numpy as np

from tdbem_mpi.arrays import Floats, off_round
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import mass_properties

# Chosen by trial, to keep the bodies of scripts/check_passivity.py passive.
# An element that an S wave crosses in fewer steps than this has no layer.
_RESOLVED_STEPS = off_round(2.4, 0.03)
_THICKNESS = 0.016  # of the layer, over the element's size beyond those steps
_VISCOSITY = 0.2  # the dashpot's traction against a unit velocity, over density * cS
_MAX_VOLUME_FRACTION = 0.25  # of the body, for a wall that is far thinner than its elements


def layer_thickness(mesh: Mesh, s_step: float) -> Floats:
    """Return the thickness of the layer on each element; on most bodies it is zero.

    `s_step` is the distance that an S wave travels in a time step.
    """
    thickness = np.zeros(len(mesh.elements))
    if mesh.dimension == 2 or mesh.rim.size:
        return thickness
    beyond = np.maximum(mesh.sizes - _RESOLVED_STEPS * s_step, 0)
    thickness[~mesh.crack_elements] = _THICKNESS * beyond[~mesh.crack_elements]
    return thickness / max(1, volume_fraction(mesh, thickness) / _MAX_VOLUME_FRACTION)


def volume_fraction(mesh: Mesh, thickness: Floats) -> float:
    """Return the volume of a layer of this `thickness` (elements,), over that of the body."""
    if not mesh.bounded or not thickness.any():
        return 0.0
    return float(thickness @ mesh.measures / mass_properties(mesh.boundary).volume)


def layer_dashpots(space: FunctionSpace, thickness: Floats) -> tuple[Floats, Floats]:
    """Return the `damping` and the `relaxation` of each dof, by the backward Euler rule.

    With the dof's value x and the layer's last value w, the layer adds damping * (x - w) to the
    dof's equation, and w then changes by relaxation * (x - w). `thickness` (elements,) is in the
    units of `space`, and stands for a mass at the density of the blocks.
    """
    mesh = space.mesh
    cs = space.cs
    viscosity = np.where(thickness > 0, _VISCOSITY * cs, 0)
    # Inertia and viscosity of each dof. The last column collects the components without a dof.
    totals = np.zeros((2, space.size + 1))
    for total, per_area in zip(totals, (thickness, viscosity), strict=True):
        nodal = space.displacement_element.lumped_mass(per_area * mesh.measures)
        np.add.at(total, space.displacement[mesh.elements], -nodal[..., None])
        total[space.traction] = (per_area * mesh.measures / cs**2)[:, None, None]
    inertia, viscous = totals[:, :-1]
    relaxation = np.divide(viscous, viscous + inertia, np.zeros(space.size), where=inertia != 0)
    return inertia * relaxation, relaxation


class DashpotHistory:
    """The state of the layers, and their part of the history sum, on one rank's dofs."""

    def __init__(self, damping: Floats, relaxation: Floats) -> None:
        """`damping` and `relaxation` are this rank's rows of those of the `DofMap`."""
        self._rows = np.flatnonzero(relaxation)
        self._damping = damping[self._rows]
        self._relaxation = relaxation[self._rows]
        self.reset()

    def reset(self) -> None:
        """Go back to before the first step."""
        self._layer_values = np.zeros(self._rows.size)  # in the last step

    def add(self, last: Floats, out: Floats) -> None:
        """Record the last step's dofs, and add the layers' part to the history sum `out`."""
        self._layer_values += self._relaxation * (last[self._rows] - self._layer_values)
        out[self._rows] -= self._damping * self._layer_values
