"""Displacement, velocity and stress on the boundary, from its traction and its stretch."""

from tdbem_mpi.post.boundary.fields import BoundaryFields

__all__ = ["BoundaryFields"]
