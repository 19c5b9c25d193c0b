"""Displacement, velocity and stress inside the bodies, from the boundary data of a result."""

from tdbem_mpi.post.interior.fields import Fields, interior_fields

__all__ = ["Fields", "interior_fields"]
