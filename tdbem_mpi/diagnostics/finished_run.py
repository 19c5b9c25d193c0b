"""What the checks after a run share: access to its recorded histories, and common wording."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.fracture.intensity import CrackTips, find_crack_tips
from tdbem_mpi.mesh.rigid_body import RigidShape
from tdbem_mpi.model.case import Body, Case, Contact, sides_of
from tdbem_mpi.runtime.parallel import Comm, CyclicArray, exchange

_VALUES = 2**20  # displacement values in one chunk of rows; it bounds the checks' work arrays


class Note(str):
    """A message that a check yields for information: it goes to the notes, not the warnings."""


class BodyHistory(NamedTuple):
    """The histories on one body. Their communicator holds the ranks that examine it together."""

    body: int
    displacement: CyclicArray  # (rows, nodes, d)
    traction: CyclicArray  # (rows, elements, shape functions, d)


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """A case with the datasets of its completed run, named as in the result file.

    A history has one row for each of the times 0 to N dt. Its rows are distributed cyclically: rank
    r of p owns rows r, r + p, r + 2p, and so on.
    """

    case: Case
    datasets: Mapping[str, Any]  # plain arrays, and histories as `CyclicArray`
    shapes: list[RigidShape | None]  # each body's inertia and rigid-body modes; None if unbounded
    comm: Comm
    static_forces: Floats | None = None  # (nodes, d): those in equilibrium at t = 0, if any
    _gathered: dict[str, NDArray[Any]] = field(default_factory=dict)

    def gathered(self, name: str) -> NDArray[Any]:
        """Collective. Return all of a small dataset on every rank. It is gathered only once."""
        if name not in self._gathered:
            data = self.datasets[name]
            self._gathered[name] = data.gathered() if isinstance(data, CyclicArray) else data
        return self._gathered[name]

    def owned_rows(self, name: str) -> NDArray[Any]:
        """Return the rows of a history that this rank owns."""
        return np.asarray(self.datasets[name].local)

    def row(self, name: str, row: int) -> NDArray[Any]:
        """Collective. Return one row of a history on every rank."""
        return np.asarray(self.datasets[name].row(row))

    def owned_row(self, name: str, row: int) -> NDArray[Any]:
        """Return one row of a history, by its number in the whole. This rank must own it."""
        return np.asarray(self.owned_rows(name)[row // self.comm.size])

    def body_histories(self) -> Iterator[BodyHistory]:
        """Collective. Yield the histories of the bodies that this rank is to examine.

        All ranks get a large body, each with its own rows. A small body goes whole to one rank. So
        the caller may communicate in the loop only through the history that it was given.
        """
        comm = self.comm
        rows = self.case.steps + 1
        counts = [len(body.mesh.elements) for body in self.case.bodies]
        starts = np.cumsum([0, *counts])

        def owned(body: int) -> tuple[Floats, Floats]:
            displacement = self.owned_rows("displacement")[:, self.nodes(body)]
            return displacement, self.owned_rows("traction")[:, starts[body] : starts[body + 1]]

        is_small = 2 * comm.size * np.array(counts) <= starts[-1]  # half a rank's share, or less
        for body in np.flatnonzero(~is_small).tolist():
            yield BodyHistory(body, *(CyclicArray(part, rows, comm) for part in owned(body)))
        small = np.flatnonzero(is_small).tolist()
        for first in range(0, len(small), comm.size):
            bodies = small[first : first + comm.size]
            nothing = [np.zeros(0)] * (comm.size - len(bodies))
            whole = []
            for parts in zip(*map(owned, bodies), strict=True):
                received = exchange([*parts, *nothing], comm)
                whole.append(CyclicArray(_interleaved(received), rows, MPI.COMM_SELF))
            if comm.rank < len(bodies):
                yield BodyHistory(bodies[comm.rank], *whole)

    def chunks(self) -> list[slice]:
        """Return slices that cut the owned rows into chunks small enough to process at once.

        All ranks get the same slices, so the last one may be empty on some.
        """
        rows, nodes, d = self.datasets["displacement"].shape
        length = max(_VALUES // (nodes * d), 16)
        most_owned = -(-rows // self.comm.size)
        return [slice(i, i + length) for i in range(0, most_owned, length)]

    def row_numbers(self, chunk: slice) -> Ints:
        """Return the numbers, in the complete history, of a chunk of the owned rows."""
        rows = range(self.comm.rank, self.case.steps + 1, self.comm.size)[chunk]
        return np.arange(rows.start, rows.stop, rows.step)

    def nodes(self, body: int) -> slice:
        """Return the range of a body's nodes among the nodes of all bodies."""
        return slice(*self.case.node_starts[body : body + 2])

    def deformation(self, body: int, chunk: slice) -> Floats:
        """Return a body's displacement (rows, nodes, d) minus its best-fitting rigid-body motion.

        `chunk` selects among the owned rows. An unbounded body has no rigid-body motion.
        """
        u = self.owned_rows("displacement")[chunk, self.nodes(body)]
        shape = self.shapes[body]
        if shape is None:
            return u
        return np.asarray(u - np.tensordot(np.tensordot(u, shape.fit), shape.modes, (1, 2)))

    @cached_property
    def contacts_of_body(self) -> list[list[int]]:
        """For each body, the indices of the contacts in which it takes part."""
        contacts: list[list[int]] = [[] for _ in self.case.bodies]
        for index, contact in enumerate(self.case.contacts):
            for body in {side.body for side in sides_of(contact)}:
                contacts[body].append(index)
        return contacts

    @cached_property
    def cracks(self) -> list[CrackTips]:
        """The cracks of all bodies with their tips, in the order of the dataset cracks/group."""
        return find_crack_tips(self.case) if "cracks/intensity" in self.datasets else []


def _interleaved(by_rank: list[Floats]) -> Floats:
    """Return a complete history, from the rows that each rank owns."""
    history = np.empty((sum(map(len, by_rank)), *by_rank[0].shape[1:]))
    for rank, rows in enumerate(by_rank):
        history[rank :: len(by_rank)] = rows
    return history


def first_argmax(values: Floats) -> int:
    """Return the first index whose value equals the maximum to a relative tolerance of 1e-6.

    Unlike with argmax, rounding errors do not decide between values that are equal by symmetry.
    """
    return int(np.argmax(values >= values.max() - 1e-6 * abs(values.max())))


def body_label(body: Body) -> str:
    """Name a body in a message: "body 'ball'", or "the body" if it has no name."""
    return f"body '{body.name}'" if body.name else "the body"


def contact_label(contact: Contact) -> str:
    """Name a contact in a message: "contact[0]", followed by its name if it was given one."""
    named = contact.key != f"contact[{contact.name}]"
    return f"{contact.key} '{contact.name}'" if named else contact.key


def toml_string(text: str) -> str:
    """Quote and escape a text so that it can be pasted into a case file."""
    return json.dumps(text, ensure_ascii=False)


def format_coordinates(point: Floats, precision: float) -> str:
    """Write a point as in "0.25, 0", rounded to about a hundredth of the length `precision`."""
    decimals = 2 - int(np.floor(np.log10(precision)))
    return ", ".join(f"{round(float(x), decimals) + 0.0:.12g}" for x in point)


def refine_advice(body: Body, at: Floats, radius: float, h: float) -> str:
    """Spell out the [[geometry.refine]] table that refines a body's mesh around a point."""
    key = "geometry"
    if body.name:
        bare = body.name.isascii() and body.name.replace("_", "").replace("-", "").isalnum()
        key = f"bodies.{body.name if bare else toml_string(body.name)}.geometry"
    point = format_coordinates(at, h)
    return f"[[{key}.refine]] with at = [{point}], radius = {radius:.2g}, h = {h:.2g}"
