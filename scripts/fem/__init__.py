"""The problems and meshes of scripts/fem_baseline.py, and its counterpart in 3D."""
