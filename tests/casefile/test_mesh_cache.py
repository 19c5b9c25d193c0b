"""Loads that share a cache generate a mesh once, and give the same cases as without it."""

import numpy as np

from tdbem_mpi import load_case
from tdbem_mpi.casefile.load import refine


def test_only_a_changed_geometry_is_meshed_again():
    meshes = {}
    refine("oblique-ball", None, 0, meshes=meshes)
    counts = [len(meshes)]
    for overrides in ({"motion.velocity.0": 0.123}, {"geometry.refine.0.h": 0.15e-3}):
        shared = refine("oblique-ball", overrides, 0, meshes=meshes)
        alone = load_case("oblique-ball", overrides)
        assert np.array_equal(shared.all_points, alone.all_points)
        assert np.array_equal(shared.all_elements, alone.all_elements)
        counts.append(len(meshes))
    assert counts == [1, 1, 2]
