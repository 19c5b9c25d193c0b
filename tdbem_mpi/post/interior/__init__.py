"""Displacement, velocity and stress inside the bodies, from the boundary data of a result.

They follow from the representation formula u = V psi - K u, with the retarded single-layer and
double-layer potentials of the boundary's traction psi and displacement u.

- `boundary_history` gives each rank u and psi on its elements.
- `potential_2d`, `potential_3d` evaluate that formula, with `kernels_2d` and `kernels_3d`.
- `fields` adds the initial state, rigid-body motion, incident waves and prestress.
- `boundary_layer` mends the stress within half an element of the boundary.
- `probes` gives the fields at the user's points, `grids` makes points that fill a body, and
  `energy` integrates over those.
"""

from tdbem_mpi.post.interior.fields import Fields
from tdbem_mpi.post.interior.probes import interior_fields

__all__ = ["Fields", "interior_fields"]
