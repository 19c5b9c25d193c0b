"""Displacement, velocity and stress inside the bodies, from the boundary data of a result."""

from tdbem_mpi.post.interior.fields import Fields
from tdbem_mpi.post.interior.probes import interior_fields

__all__ = ["Fields", "interior_fields"]
