"""Cracks: open lines and surfaces inside a body, whose nodes hold the displacement jump.

crack_mesh.py adds cracks to the mesh of a body. tips.py samples the displacement jump behind each
tip or front, and intensity.py turns those samples into stress intensity factors.
"""
