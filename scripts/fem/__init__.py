"""The problems and meshes of scripts/fem_baseline.py, and its counterpart in three dimensions."""
