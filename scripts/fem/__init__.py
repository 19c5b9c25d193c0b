"""The problems and meshes of scripts/fem_baseline.py."""
