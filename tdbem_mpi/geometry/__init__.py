"""Meshes: shapes, refinement, mesh files and searching. No MPI. Private."""
