"""The plain NumPy version of V, K and W reproduces the stored blocks."""

import numpy as np
import reference_operators as reference
from problems import DATA


def stored_and_plain(name, order):
    stored = dict(np.load(DATA / f"{name}.npz"))
    material = reference.Material(*(float(stored[key]) for key in reference.Material._fields))
    mesh = stored["points"], stored["elements"]
    plain = reference.toeplitz_blocks(*mesh, float(stored["dt"]), material, len(stored["V"]), order)
    return [stored[key] for key in "VKW"], plain


def error(found, exact):
    return np.abs(found - exact).max() / np.abs(exact).max()


def test_it_reproduces_the_stored_pentagon():
    stored, plain = stored_and_plain("pentagon", 61)
    assert max(map(error, plain, stored)) < 1e-6


def test_it_reproduces_the_stored_octahedron():
    """The stored blocks are themselves good to 8e-4."""
    stored, (v, k, w) = stored_and_plain("octahedron", 16)
    constant = reference.constant_tractions(8, 3)
    assert max(map(error, (constant.T @ v @ constant, constant.T @ k, w), stored)) < 2e-3
