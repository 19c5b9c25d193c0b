"""Surfaces of triangles: the boundaries of bodies in three dimensions."""
