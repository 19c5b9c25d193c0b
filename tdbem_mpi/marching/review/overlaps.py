"""Which overlaps matter, and what to do about them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.conditions import ROUND
from tdbem_mpi.case.problem import Body, Contact, OtherBody, Plane
from tdbem_mpi.geometry.features import bulges
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.outline import WHOLE
from tdbem_mpi.marching.review.overlap_search import Intrusions, Search
from tdbem_mpi.marching.review.run import (
    Run,
    body_label,
    contact_label,
    coordinates,
    first_greatest,
    quoted,
    refinement,
)
from tdbem_mpi.results.dealt import Dealt

_OF_ELEMENT = 0.05
# A hard impact deforms by far less than an element, so an overlap is measured against that too.
# Sides that a table names may overlap a little, as their gap is constrained only in the mean.
_OF_DEFORMATION, _OF_DEFORMATION_IF_NAMED = 0.3, 1.0
_ROUNDING = 1e-4  # of an element


@dataclass(frozen=True, eq=False)
class _Finding:
    """The first overlap of two things that matters."""

    row: int
    body: int
    other: int | Contact
    nodes: Ints  # of `body`
    element: int | None  # of the other body
    place: Floats
    size: float  # of the elements there
    table: Contact | None  # the one that names both sides


def _at_nodes(mesh: Mesh, values: Floats) -> Floats:
    """The greatest value of the elements around each node."""
    found = np.full(len(mesh.points), -np.inf)
    np.maximum.at(found, mesh.elements, values[:, None])
    return found


def _among(mesh: Mesh, elements: Ints, nodes: Ints) -> Bools:
    member = np.zeros(len(mesh.points), dtype=bool)
    member[mesh.elements[elements]] = True
    return member[nodes]


def _tables(run: Run, found: Intrusions) -> Ints:
    """For each entry, the index of a contact that should have prevented it, or -1."""
    bodies, tables = run.case.bodies, np.full(len(found.row), -1)
    mesh = bodies[found.body].mesh
    for index, contact in enumerate(run.case.contacts):
        obstacle = contact.obstacle
        if isinstance(found.other, Contact):
            if contact.body == found.body and obstacle == found.other.obstacle:
                tables[_among(mesh, contact.elements, found.nodes).all(axis=1)] = index
        elif isinstance(obstacle, OtherBody):
            sides = {contact.body: contact.elements, obstacle.body: obstacle.elements}
            if sides.keys() == {found.body, found.other}:
                host = bodies[found.other].mesh
                facing = _among(host, sides[found.other], host.elements[found.element]).any(axis=1)
                tables[_among(mesh, sides[found.body], found.nodes).all(axis=1) & facing] = index
    return tables


def _side(body: Body, nodes: Ints) -> str:
    """What a table should name so as to cover some nodes. No rigid obstacle may meet a support."""
    sides = body.mesh.sides.items() if body.displacements else ()
    name = next((name for name, e in sides if _among(body.mesh, e, nodes).all()), WHOLE)
    return quoted(f"{body.name}.{name}" if body.name else name)


def _remedy(run: Run, found: _Finding) -> str:
    bodies, other = run.case.bodies, found.other
    body = bodies[found.body]
    if other == found.body:
        return "A body has no contact with itself. Widen the gap, or lower the loads."
    if found.table:
        if any(_among(body.mesh, s.elements, found.nodes).any() for s in body.displacements):
            return "A support holds it there. Keep the obstacle clear of the supports."
        at = body.mesh.true_points[found.nodes].mean(axis=0)
        radius = found.size * (2 if run.case.dimension == 2 else 1)  # triangles go by its square
        return (
            f"{contact_label(found.table)} does not resolve it. Halve time.step, and add"
            f" {refinement(body, at, radius, found.size / 4)}."
        )
    sides = [_side(body, found.nodes)]
    if isinstance(other, Contact):
        return (
            "No table names that side for it. Give a [[contact]] with this obstacle"
            f" on = {sides[0]}; or, if the obstacle is not meant to reach there,"
            " state it as a clearance."
        )
    sides.append(_side(bodies[other], bodies[other].mesh.elements[found.element]))
    on, against = sides
    return (
        f"No table names those sides. Add a [[contact]] with on = {on} and against = {against},"
        " in place of any that names a part of both."
    )


def _message(run: Run, found: _Finding, depth: float) -> str:
    bodies, other = run.case.bodies, found.other
    if isinstance(other, Contact):
        kind = "plane" if isinstance(other.obstacle, Plane) else ROUND[run.case.dimension]
        what = f"the {kind} of {contact_label(other)}"
    else:
        what = "itself" if other == found.body else body_label(bodies[other])
    return (
        f"Overlap: {body_label(bodies[found.body])} enters {what} at t ="
        f" {found.row * run.case.step:.4g}, near ({coordinates(found.place, found.size)}), and the"
        f" depth reaches {depth:.3g}. The result is wrong from then on. {_remedy(run, found)}"
    )


class _Judge:
    """Keeps, of this rank's rows, the depths and the first overlap of each pair that matters."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.depth, self.ratio = np.zeros((2, len(run.own("displacement"))))
        self.first: dict[tuple[int, int], _Finding] = {}
        self.deepest: dict[tuple[int, int], float] = {}
        self._bulges = cache(lambda body: bulges(run.case.bodies[body].mesh))
        self._deformations = np.zeros(len(run.case.bodies))
        for body, chunk in ((b, c) for b in range(len(run.case.bodies)) for c in run.chunks()):
            largest = np.abs(run.deformation(body, chunk)).max(initial=0)
            self._deformations[body] = max(self._deformations[body], largest)
        run.comm.Allreduce(MPI.IN_PLACE, self._deformations, MPI.MAX)

    def add(self, found: Intrusions, chunk: slice) -> None:
        run, other = self._run, found.other
        mesh, deformation = run.case.bodies[found.body].mesh, self._deformations[found.body]
        size = _at_nodes(mesh, mesh.diameters)[found.nodes].min(axis=1)
        if not (found.depth > 1e-9 * size).any():
            return
        bulge = _at_nodes(mesh, self._bulges(found.body))[found.nodes].min(axis=1)
        hollow, chords = np.maximum(-bulge, 0), np.abs(bulge)
        if isinstance(other, Contact):
            pair = found.body, -1 - run.case.contacts.index(other)
        else:
            pair = min(found.body, other), max(found.body, other)
            size = np.maximum(size, run.case.bodies[other].mesh.diameters[found.element])
            bulge = self._bulges(other)[found.element]
            hollow, chords = hollow + np.maximum(-bulge, 0), chords + np.abs(bulge)
            deformation = max(deformation, self._deformations[other])
        # The chords of a hollow curve cut into whatever fits it.
        depth = np.where(found.depth > 1e-9 * size, found.depth - 1.1 * hollow, 0)
        np.maximum.at(self.depth[chunk], found.row, depth)
        np.maximum.at(self.ratio[chunk], found.row, depth / size)

        tables = _tables(run, found)
        named = _OF_DEFORMATION_IF_NAMED * deformation + chords
        allowed = np.where(tables < 0, _OF_DEFORMATION * deformation, named)
        serious = depth > np.clip(allowed, _ROUNDING * size, _OF_ELEMENT * size)
        if not serious.any():
            return
        self.deepest[pair] = max(self.deepest.get(pair, 0), depth[serious].max())
        earliest = found.row[serious].min()
        row = int(run.rows_of(chunk)[earliest])
        if pair not in self.first or row < self.first[pair].row:
            i = first_greatest(depth * (serious & (found.row == earliest)))
            u = run.own("displacement")[chunk][earliest, run.nodes(found.body)]
            self.first[pair] = _Finding(
                row,
                found.body,
                other,
                found.nodes[i],
                None if found.element is None else int(found.element[i]),
                (mesh.true_points + u)[found.nodes[i]].mean(axis=0),
                float(size[i]),
                run.case.contacts[tables[i]] if tables[i] >= 0 else None,
            )


def review_overlaps(run: Run) -> tuple[dict[str, Dealt], list[str]]:
    """Collective. The datasets of /overlap, and the warnings."""
    search, judge, comm = Search(run), _Judge(run), run.comm
    for chunk in run.chunks():
        for found in search.intrusions(chunk):
            if found.row.size:
                judge.add(found, chunk)
    deepest: dict[tuple[int, int], float] = {}
    for pair, depth in (item for own in comm.allgather(judge.deepest) for item in own.items()):
        deepest[pair] = max(depth, deepest.get(pair, 0))
    own = [(f.row, pair, _message(run, f, deepest[pair])) for pair, f in judge.first.items()]
    first: dict[tuple[int, int], str] = {}
    for _, pair, message in sorted(item for items in comm.allgather(own) for item in items):
        first.setdefault(pair, message)
    rows = run.case.steps + 1
    histories = {"overlap/depth": judge.depth, "overlap/ratio": judge.ratio}
    return {name: Dealt(own, rows, comm) for name, own in histories.items()}, list(first.values())
