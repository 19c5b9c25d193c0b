"""The store of a lattice: a flat regular mesh, such as a half-space or a plane fault.

On a lattice the blocks S(l) are Toeplitz in space too, so Fourier transforms apply them. The
transform of a block is its symbol: one small matrix for each wave vector.

    lattice.py      recognises the grid, and defines the channels in which the symbols are real
    symbols.py      integrates the symbols
    transform.py    the distributed FFT, and the maps between dofs and the grid
    modes.py        the history sum of each wave vector
    first_block.py  S(0): a banded matrix in 2D, and a stencil with its preconditioner in 3D
    store.py        the store and its plan, which put these together
"""
