"""Refinement studies: solve on nested meshes, then measure errors and orders. Private."""
