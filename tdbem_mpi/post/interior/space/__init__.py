"""The representation formula and the grids in three dimensions."""
