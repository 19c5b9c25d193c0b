"""Meshes: shapes, refinement, mesh files and searching. No MPI. Private.

Surfaces of triangles: the boundaries of bodies in three dimensions.
"""
