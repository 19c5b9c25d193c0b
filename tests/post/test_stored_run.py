"""The package's own view of a result."""

import pickle
import re
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
from exact_results import HOLE, MATERIAL, SQUARE, make_result, polygon
from mpi4py import MPI

import tdbem_mpi.post
from tdbem_mpi import Result
from tdbem_mpi.io.result import stored_run, with_dataset


def two_squares():
    """Bodies of 4 and of 8 elements, whose displacements at three times are t and -2 t."""
    time = np.arange(3.0)
    bodies = []
    for name, mesh, speed in (("a", polygon(1, HOLE), 1), ("b", polygon(0.5, SQUARE), -2)):
        u = speed * time[:, None, None] * np.ones(mesh.points.shape)
        bodies.append((mesh, MATERIAL, u, np.zeros_like(u)[:, :, None], {"name": name}))
    return make_result(time, *bodies)


def test_each_body_knows_its_rows_and_numbers_its_own_nodes():
    run = stored_run(two_squares())
    body = run.bodies[1]
    assert (body.index, body.name, body.material) == (1, "b", MATERIAL)
    assert body.nodes == body.elements == slice(4, 12)
    np.testing.assert_array_equal(body.mesh.elements, polygon(0.5, SQUARE).elements)
    np.testing.assert_array_equal(run.largest_displacement, [0, 2, 4])
    assert (run.dimension, run.has_boundary, run.has_waves) == (2, True, False)
    assert run.contacts == run.boundary_contacts == run.crack_names == []


def test_the_view_is_made_once_and_never_outlives_its_data():
    result = two_squares()
    assert stored_run(result) is stored_run(result)
    assert stored_run(result).largest_displacement[-1] == 4
    doubled = with_dataset(result, "displacement", 2 * result.displacement)
    assert stored_run(doubled).largest_displacement[-1] == 8
    reference = weakref.ref(result)
    del result
    assert reference() is None  # at once, with no garbage collection


def test_a_result_with_a_view_is_pickled_without_its_communicator():
    result = replace(two_squares(), _comm=MPI.COMM_SELF)
    assert stored_run(result).comm is MPI.COMM_SELF
    copy = pickle.loads(pickle.dumps(result))
    assert stored_run(copy).comm is None
    assert [body.name for body in stored_run(copy).bodies] == ["a", "b"]


def test_the_public_names_of_a_result_are_the_documented_ones():
    names = "case contact_force displacement elements points probes save summary time traction work"
    assert [name for name in dir(Result) if not name.startswith("_")] == names.split()


def test_post_uses_no_private_attribute_of_a_result():
    for path in Path(tdbem_mpi.post.__file__).parent.rglob("*.py"):
        assert not re.search(r"result\._[a-z]", path.read_text()), path.name
