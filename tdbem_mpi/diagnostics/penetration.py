"""The warnings about penetration, during and after a run, and the datasets under /overlap.

`penetration_search` finds where bodies enter each other, themselves or a rigid obstacle. This file
decides which of those depths matter, and words the remedy. It also checks whether the faces of a
crack pass through each other where no contact keeps them apart.
"""

from dataclasses import dataclass
from functools import cache
from itertools import chain

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.diagnostics.finished_run import (
    FinishedRun,
    body_label,
    contact_label,
    first_argmax,
    format_coordinates,
    refine_advice,
    toml_string,
)
from tdbem_mpi.diagnostics.penetration_search import Penetrations, PenetrationSearch
from tdbem_mpi.mesh.features import sagittas
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY
from tdbem_mpi.model.case import Body, Contact, OtherBody, Plane
from tdbem_mpi.runtime.parallel import CyclicArray

# The limits on the depth of penetration were chosen by trial. As fractions of the element size:
_NEVER_SERIOUS = 1e-4
_ALWAYS_SERIOUS = 0.05
# Between those two, the limit is a fraction of the bodies' greatest deformation, because a hard
# impact deforms by far less than an element. Sides with a contact get a higher limit, as their
# gap is constrained only in the mean.
_OF_DEFORMATION = 0.3
_OF_DEFORMATION_WITH_CONTACT = 1.0
# That deformation is the greatest until so many steps later, so that an impact's first touch is
# judged by its peak. A resolved impact reaches that in 20 to 100 steps.
_LOOK_AHEAD = 128

# Crack faces may penetrate by the larger of two fractions: of the crack's greatest displacement
# jump, and of the body's greatest deformation. The jump of a crack that stays shut is all error.
_CRACK_OF_JUMP = 0.05
_CRACK_OF_DEFORMATION = 1e-3

# Two bodies in rising order; or a body, and -1 - k for the rigid obstacle of contact k.
_Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class _FirstPenetration:
    """The earliest serious penetration of a body into another body, itself or an obstacle."""

    row: int  # the time step
    body: int
    other: int | Contact  # a body, or the first contact that states a rigid obstacle
    nodes: Ints  # of `body`: the penetrating point is their mean
    element: int | None  # the closest element of the other body
    position: Floats  # of the displaced point
    size: float  # of the elements there
    contact: Contact | None  # the one that should have prevented it, if any


def _max_at_nodes(mesh: Mesh, values: Floats) -> Floats:
    """Return at each node the greatest of the `values` (elements,) of the adjacent elements."""
    greatest = np.full(len(mesh.points), -np.inf)
    np.maximum.at(greatest, mesh.elements, values[:, None])
    return greatest


def _on_elements(mesh: Mesh, elements: Ints, nodes: Ints) -> Bools:
    """Return whether each of the `nodes`, of any shape, belongs to one of the `elements`."""
    member = np.zeros(len(mesh.points), dtype=bool)
    member[mesh.elements[elements]] = True
    return member[nodes]


def _responsible_contacts(run: FinishedRun, found: Penetrations) -> Ints:
    """Return for each penetration the index of a contact that should have prevented it, or -1."""
    bodies = run.case.bodies
    mesh = bodies[found.body].mesh
    indices = np.full(len(found.row), -1)
    for index in run.contacts_of_body[found.body]:
        contact = run.case.contacts[index]
        obstacle = contact.obstacle
        if isinstance(found.other, Contact):
            if contact.body == found.body and obstacle == found.other.obstacle:
                indices[_on_elements(mesh, contact.elements, found.nodes).all(axis=1)] = index
        elif isinstance(obstacle, OtherBody):
            sides = {contact.body: contact.elements, obstacle.body: obstacle.elements}
            if sides.keys() == {found.body, found.other}:
                other = bodies[found.other].mesh
                entered = other.elements[found.element]
                on_other_side = _on_elements(other, sides[found.other], entered).any(axis=1)
                on_side = _on_elements(mesh, sides[found.body], found.nodes).all(axis=1)
                indices[on_side & on_other_side] = index
    return indices


def _side_to_name(body: Body, nodes: Ints) -> str:
    """Return the quoted name of a side that a new contact could use to cover some nodes.

    That is the whole boundary, unless the body has supports, which no rigid obstacle may touch.
    Then it is the first side that contains all the nodes, if there is one.
    """
    sides = body.mesh.sides.items() if body.displacements else ()
    covering = (name for name, elements in sides if _on_elements(body.mesh, elements, nodes).all())
    name = next(covering, WHOLE_BOUNDARY)
    return toml_string(f"{body.name}.{name}" if body.name else name)


def _remedy(run: FinishedRun, first: _FirstPenetration) -> str:
    """Return the sentences that give the cause of a penetration, and what to change in the case."""
    bodies = run.case.bodies
    body = bodies[first.body]
    other = first.other
    if other == first.body:
        return "Contact of a body with itself is not modelled. Widen the gap, or lower the loads."
    if first.contact:
        if any(_on_elements(body.mesh, s.elements, first.nodes).any() for s in body.displacements):
            return (
                "A prescribed displacement holds the body there, so contact cannot push it back."
                " Keep the obstacle clear of the supports."
            )
        at = body.mesh.true_points[first.nodes].mean(axis=0)
        # In 3D the number of added elements grows with the square of the radius.
        radius = 2 * first.size if run.case.dimension == 2 else first.size
        return (
            f"{contact_label(first.contact)} covers this place, but the mesh or the time step is"
            " too coarse for it. Halve time.step, and add"
            f" {refine_advice(body, at, radius, first.size / 4)}."
        )
    on = _side_to_name(body, first.nodes)
    if isinstance(other, Contact):
        return (
            "No contact is defined between that side and this obstacle. Add a [[contact]] with this"
            f" obstacle and on = {on}; or, if the obstacle is not meant to reach there, state it as"
            " a clearance."
        )
    against = _side_to_name(bodies[other], bodies[other].mesh.elements[first.element])
    return (
        f"No contact is defined between those sides. Add a [[contact]] with on = {on} and against ="
        f" {against}, in place of any that covers only parts of these two sides."
    )


def _warning(run: FinishedRun, first: _FirstPenetration, greatest_depth: float) -> str:
    """Return the warning for one pair of bodies, or for a body and an obstacle."""
    bodies = run.case.bodies
    other = first.other
    if isinstance(other, Contact):
        round_kind = "circle" if run.case.dimension == 2 else "sphere"
        kind = "plane" if isinstance(other.obstacle, Plane) else round_kind
        entered = f"the {kind} of {contact_label(other)}"
    else:
        entered = "itself" if other == first.body else body_label(bodies[other])
    return (
        f"Overlap: {body_label(bodies[first.body])} penetrates {entered} at t ="
        f" {first.row * run.case.step:.4g}, near"
        f" ({format_coordinates(first.position, first.size)}), and"
        f" the depth reaches {greatest_depth:.3g}."
        " The result is wrong from then on."
        f" {_remedy(run, first)}"
    )


class PenetrationCheck:
    """Searches the steps of a run for penetration as they are recorded, and keeps what is serious.

    The findings do not depend on how often `advance` is called.
    """

    def __init__(self, run: FinishedRun) -> None:
        """The `run` has histories of full length, whose later rows may yet have to be filled."""
        rows = len(run.owned_rows("displacement"))
        self._run = run
        self._search = PenetrationSearch(run)
        self._sagittas = cache(lambda body: sagittas(run.case.bodies[body].mesh))
        self._depth = np.zeros(rows)  # the greatest in each of this rank's rows
        self._ratio = np.zeros(rows)  # the greatest depth over the local element size
        self._first: dict[_Pair, _FirstPenetration] = {}
        self._deepest: dict[_Pair, float] = {}  # of the serious penetrations
        # Each body's greatest displacement up to each step, once rigid-body motion is removed.
        self._deformations = np.zeros((len(run.case.bodies), run.case.steps + 1))
        self._measured = 0  # how many of this rank's rows those include
        self._searched = 0  # how many rows each rank has searched

    def advance(self, step: int) -> None:
        """Collective. Take in the steps up to `step`, and judge those that can now be judged."""
        run = self._run
        self._measure_deformations(step)
        if step == run.case.steps:
            stop = run.chunks()[-1].stop
        else:
            stop = max(step + 1 - _LOOK_AHEAD, 0) // run.comm.size
        for chunk in self._chunks(self._searched, stop):
            for found in self._search.penetrations(chunk):
                if found.row.size:
                    self._add(found, chunk)
        self._searched = stop

    def _chunks(self, start: int, stop: int) -> list[slice]:
        """Return the parts of the run's chunks that lie between two of this rank's rows."""
        parts = [slice(max(c.start, start), min(c.stop, stop)) for c in self._run.chunks()]
        return [part for part in parts if part.start < part.stop]

    def _measure_deformations(self, step: int) -> None:
        """Collective. Extend the bodies' greatest deformations up to `step`."""
        run = self._run
        recorded = len(range(run.comm.rank, step + 1, run.comm.size))
        for chunk in self._chunks(self._measured, recorded):
            for body, greatest in enumerate(self._deformations):
                deformation = np.abs(run.deformation(body, chunk))
                greatest[run.row_numbers(chunk)] = deformation.max(axis=(1, 2), initial=0)
        self._measured = recorded
        run.comm.Allreduce(MPI.IN_PLACE, self._deformations, MPI.MAX)
        self._deformations = np.maximum.accumulate(self._deformations, axis=1)

    def _add(self, found: Penetrations, chunk: slice) -> None:
        """Record the penetrations `found` for one pair of bodies, or for a body and an obstacle.

        `chunk` is the slice of this rank's time steps that was searched.
        """
        run = self._run
        other = found.other
        mesh = run.case.bodies[found.body].mesh
        size = _max_at_nodes(mesh, mesh.diameters)[found.nodes].min(axis=1)
        if not (found.depth > 1e-9 * size).any():
            return
        later = np.minimum(run.row_numbers(chunk)[found.row] + _LOOK_AHEAD, run.case.steps)
        deformation = self._deformations[found.body, later]
        heights = [_max_at_nodes(mesh, self._sagittas(found.body))[found.nodes].min(axis=1)]
        if isinstance(other, Contact):
            pair = found.body, -1 - run.case.contacts.index(other)
        else:
            pair = min(found.body, other), max(found.body, other)
            size = np.maximum(size, run.case.bodies[other].mesh.diameters[found.element])
            deformation = np.maximum(deformation, self._deformations[other, later])
            heights.append(self._sagittas(other)[found.element])

        # The flat elements of a concave surface cut into whatever fits it. That is no penetration.
        concavity = sum(np.maximum(-height, 0) for height in heights)
        depth = np.where(found.depth > 1e-9 * size, found.depth - 1.1 * concavity, 0)
        np.maximum.at(self._depth[chunk], found.row, depth)
        np.maximum.at(self._ratio[chunk], found.row, depth / size)

        contacts = _responsible_contacts(run, found)
        faceting = sum(np.abs(height) for height in heights)
        with_contact = _OF_DEFORMATION_WITH_CONTACT * deformation + faceting
        limit = np.where(contacts < 0, _OF_DEFORMATION * deformation, with_contact)
        serious = depth > np.clip(limit, _NEVER_SERIOUS * size, _ALWAYS_SERIOUS * size)
        if not serious.any():
            return
        self._deepest[pair] = max(self._deepest.get(pair, 0), depth[serious].max())
        earliest = found.row[serious].min()
        row = int(run.row_numbers(chunk)[earliest])
        if pair not in self._first or row < self._first[pair].row:
            i = first_argmax(np.where(serious & (found.row == earliest), depth, 0.0))
            u = run.owned_rows("displacement")[chunk][earliest, run.nodes(found.body)]
            self._first[pair] = _FirstPenetration(
                row=row,
                body=found.body,
                other=other,
                nodes=found.nodes[i],
                element=None if found.element is None else int(found.element[i]),
                position=(mesh.true_points + u)[found.nodes[i]].mean(axis=0),
                size=float(size[i]),
                contact=run.case.contacts[contacts[i]] if contacts[i] >= 0 else None,
            )

    def warnings(self) -> dict[_Pair, str]:
        """Collective. Return the warnings so far, in the order of time.

        There is one for each pair of bodies, or of a body and an obstacle, that penetrates
        seriously.
        """
        run = self._run
        deepest: dict[_Pair, float] = {}
        for of_rank in run.comm.allgather(self._deepest):
            for pair, depth in of_rank.items():
                deepest[pair] = max(depth, deepest.get(pair, 0))
        local = [(f.row, pair, _warning(run, f, deepest[pair])) for pair, f in self._first.items()]
        earliest: dict[_Pair, str] = {}
        for _, pair, warning in sorted(chain.from_iterable(run.comm.allgather(local))):
            earliest.setdefault(pair, warning)
        return earliest

    def datasets(self) -> dict[str, CyclicArray]:
        """Return the datasets under /overlap."""
        rows = self._run.case.steps + 1
        return {
            "overlap/depth": CyclicArray(self._depth, rows, self._run.comm),
            "overlap/ratio": CyclicArray(self._ratio, rows, self._run.comm),
        }


def check_penetration(
    run: FinishedRun, begun: PenetrationCheck | None = None
) -> tuple[dict[str, CyclicArray], list[str]]:
    """Collective. Return the datasets under /overlap, and the warnings about penetration.

    `begun` is a check that has followed this run, and has searched its earlier steps already.
    """
    check = begun or PenetrationCheck(run)
    check.advance(run.case.steps)
    return check.datasets(), list(check.warnings().values())


def _crack_penetration(mesh: Mesh, elements: Ints, u: Floats) -> Floats:
    """Return how far the faces penetrate at the centres of some crack elements, (rows, elements).

    That is the normal component of the displacement jump, which u (rows, nodes, d) holds.
    """
    jumps = u[:, mesh.elements[elements]].mean(axis=2)
    return np.asarray(np.einsum("sed,ed->se", jumps, mesh.normals[elements]))


def _check_crack(run: FinishedRun, body: int, name: str, elements: Ints) -> list[str]:
    """Collective. Return a warning if the faces of a crack penetrate on the given `elements`."""
    mesh = run.case.bodies[body].mesh
    local = run.owned_rows("displacement")[:, run.nodes(body)]
    crack_nodes = np.unique(mesh.elements[mesh.cracks[name]])
    deepest = np.zeros(run.case.steps + 1)
    limit = 0.0
    for chunk in run.chunks():
        deepest[run.row_numbers(chunk)] = _crack_penetration(mesh, elements, local[chunk]).max(
            axis=1
        )
        deformation = np.abs(run.deformation(body, chunk))
        limit = max(limit, _CRACK_OF_JUMP * deformation[:, crack_nodes].max(initial=0))
        limit = max(limit, _CRACK_OF_DEFORMATION * deformation.max(initial=0))
    deepest = run.comm.allreduce(deepest)
    rounding = 1e-12 * mesh.diameters[elements].max()
    serious = deepest > max(run.comm.allreduce(limit, MPI.MAX), rounding)
    if not serious.any():
        return []
    row = int(serious.argmax())
    u = run.row("displacement", row)[None, run.nodes(body)]
    element = elements[first_argmax(_crack_penetration(mesh, elements, u)[0])]
    at = format_coordinates(mesh.points[mesh.elements[element]].mean(axis=0), mesh.sizes[element])
    side = ".".join(filter(None, [run.case.bodies[body].name, name]))
    return [
        f"The faces of crack '{name}' pass through each other at t = {row * run.case.step:.4g},"
        f" near ({at}), and the depth reaches {deepest.max():.3g}. Add a [[contact]] with on ="
        f" {toml_string(side)}; or, if the crack stands for a slit that is wider than that depth,"
        ' give it overlap = "intended".'
    ]


def check_crack_faces(run: FinishedRun) -> list[str]:
    """Collective. Return a warning for each crack whose faces pass through each other.

    Elements with a contact are skipped, and so are cracks with `overlap = "intended"`.
    """
    case = run.case
    warnings = []
    for index, body in enumerate(case.bodies):
        unconstrained = body.mesh.crack_elements.copy()
        for contact in (case.contacts[number] for number in run.contacts_of_body[index]):
            if contact.body == index:
                unconstrained[contact.elements] = False
        for name, elements in body.mesh.cracks.items():
            if name not in case.overlaps_intended and unconstrained[elements].any():
                warnings += _check_crack(run, index, name, elements[unconstrained[elements]])
    return warnings
