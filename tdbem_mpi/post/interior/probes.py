"""The fields at the probes."""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.post.interior.fields import NAMES, Fields, body_fields, point_fields, zero_fields
from tdbem_mpi.post.interior.layer import foot_points, off_cracks
from tdbem_mpi.post.stress import von_mises
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import Comm


def _places(result: Result, body: int, probes: Ints) -> Floats:
    """A probe on a curve lies beside the straight elements, so it moves onto the nearest."""
    mesh, at = result._parts[body].body.mesh, result["probes/at"][probes]
    return np.where(result["probes/inside"][probes, None], at, foot_points(mesh, nearest(mesh, at)))


def _of_body(result: Result, body: int, steps: Ints, comm: Comm) -> dict[str, Floats]:
    """A probe on a crack gets the jump and its rate, and the mean stress of the two faces."""
    part, probes = result._parts[body], np.flatnonzero(result["probes/body"] == body)
    mesh, places = part.body.mesh, _places(result, body, probes)
    behind = off_cracks(mesh, places, side=-1)
    on_crack = (behind != places).any(axis=1)
    fields = zero_fields(steps, places, NAMES)
    for name, values in point_fields(result, part, places[~on_crack], steps, comm, NAMES).items():
        fields[name][:, ~on_crack] = values
    if on_crack.any():
        faces = np.vstack([places[on_crack], behind[on_crack]])
        stress = point_fields(result, part, faces, steps, comm, ["stress"])["stress"]
        fields["stress"][:, on_crack] = np.mean(np.split(stress, 2, axis=1), axis=0)
        jump = result["probes/displacement"][:, probes[on_crack]]
        fields["displacement"][:, on_crack] = jump[steps]
        rate = np.gradient(jump, result.time, axis=0) if len(jump) > 1 else 0 * jump
        fields["velocity"][:, on_crack] = rate[steps] * (steps > 0)[:, None, None]
    return fields | {"von_mises": von_mises(fields["stress"], part.body.material)}


def probe_fields(result: Result, steps: Ints, comm: Comm) -> Fields:
    """The fields at all the probes, of which there must be one. Every rank calls."""
    bodies = result["probes/body"]
    pieces = [_of_body(result, body, steps, comm) for body in np.unique(bodies)]
    order = np.argsort(np.argsort(bodies, kind="stable"))
    joined = {name: np.hstack([piece[name] for piece in pieces])[:, order] for name in pieces[0]}
    return Fields(result.time[steps], **joined)


def with_interior_probes(result: Result, comm: Comm) -> Result:
    """Fill in the displacements of such probes if they are all zero, as in a checkpoint."""
    values = result["probes/displacement"].copy()
    inside, steps = result["probes/inside"] == 1, np.arange(len(result.time))
    if not values[:, inside].any():
        for body in np.unique(result["probes/body"][inside]):
            held = inside & (result["probes/body"] == body)
            part, at = result._parts[body], result["probes/at"][held]
            fields = body_fields(result, part, at, steps, comm, ["displacement"])
            values[:, held] = fields["displacement"]
    return replace(result, _datasets={**result._datasets, "probes/displacement": values})
