"""The representation formula and the grids in two dimensions."""
