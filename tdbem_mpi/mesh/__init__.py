"""Boundary meshes in 2D and 3D. Private, and without MPI.

- `mesh.py` has `Mesh`, the segments or triangles on which a body is solved.
- `io/` turns a mesh file, or a user's arrays, into a `RawMesh`: nodes, cells and named groups.
- `boundary.py` turns a `RawMesh` into a checked and oriented boundary, or into a crack.
- `generate/` meshes the built-in shapes, and refines any mesh.
- `proximity.py` finds the closest point of a mesh.
"""
