"""Mesh generators for the built-in shapes, and the refinement of any mesh.

2D: subdivision.py divides an outline into elements, and refinement_2d.py refines it locally.
3D: flat_shapes.py and spheres.py place triangles by the size field of sizing.py, and
refinement_3d.py splits the triangles of an existing mesh.
"""
