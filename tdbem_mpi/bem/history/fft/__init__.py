"""Flat regular meshes, whose blocks are Toeplitz in space too: Fourier transforms apply them."""
