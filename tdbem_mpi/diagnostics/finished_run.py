"""A finished run, as the reviews see it, and the wording that they share."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.rigid_body import RigidShape
from tdbem_mpi.model.case import Body, Case, Contact, OtherBody
from tdbem_mpi.runtime.parallel import Comm, CyclicArray

_VALUES = 2**20  # of the displacement, looked at together


@dataclass(frozen=True, eq=False)
class FinishedRun:
    case: Case
    datasets: Mapping[str, Any]  # arrays, and histories that are dealt to the ranks
    shapes: list[RigidShape | None]  # None for an unbounded body
    comm: Comm
    _gathered: dict[str, NDArray[Any]] = field(default_factory=dict)

    def gathered(self, name: str) -> NDArray[Any]:
        """Collective. A small dataset, on every rank."""
        if name not in self._gathered:
            data = self.datasets[name]
            self._gathered[name] = data.gathered() if isinstance(data, CyclicArray) else data
        return self._gathered[name]

    def own(self, name: str) -> NDArray[Any]:
        """This rank's rows of a history."""
        return np.asarray(self.datasets[name].local)

    def row(self, name: str, row: int) -> NDArray[Any]:
        """Collective. One row of a history, on every rank."""
        place, rank = divmod(row, self.comm.size)
        return np.asarray(self.comm.bcast(self.own(name)[place : place + 1], rank)[0])

    def chunks(self) -> list[slice]:
        """Cuts a rank's own rows into parts that take little memory; the same on all ranks."""
        rows, nodes, d = self.datasets["displacement"].shape
        length = max(_VALUES // (nodes * d), 16)
        return [slice(i, i + length) for i in range(0, -(-rows // self.comm.size), length)]

    def rows_of(self, chunk: slice) -> Ints:
        """The numbers that some of this rank's rows have in the whole history."""
        rows = range(self.comm.rank, self.case.steps + 1, self.comm.size)[chunk]
        return np.arange(rows.start, rows.stop, rows.step)

    def nodes(self, body: int) -> slice:
        return slice(*self.case.node_starts[body : body + 2])

    def deformation(self, body: int, chunk: slice) -> Floats:
        """A body's displacement in some own rows, less the rigid motion that is nearest to it."""
        u = self.own("displacement")[chunk, self.nodes(body)]
        shape = self.shapes[body]
        if shape is None:
            return u
        return np.asarray(u - np.tensordot(np.tensordot(u, shape.fit), shape.modes, (1, 2)))


def sides_of(contact: Contact) -> list[Contact | OtherBody]:
    """The sides of bodies that meet in a contact."""
    return [contact, contact.obstacle] if isinstance(contact.obstacle, OtherBody) else [contact]


def first_greatest(values: Floats) -> int:
    """Like argmax, but rounding does not decide between equals."""
    return int(np.argmax(values >= values.max() - 1e-6 * abs(values.max())))


def body_label(body: Body) -> str:
    return f"body '{body.name}'" if body.name else "the body"


def contact_label(contact: Contact) -> str:
    named = contact.key != f"contact[{contact.name}]"
    return f"{contact.key} '{contact.name}'" if named else contact.key


def quoted(text: str) -> str:
    """As a string of TOML."""
    return json.dumps(text, ensure_ascii=False)


def coordinates(point: Floats, precision: float) -> str:
    """As in "0.25, 0", to a few digits of `precision`."""
    decimals = 2 - int(np.floor(np.log10(precision)))
    return ", ".join(f"{round(float(x), decimals) + 0.0:.12g}" for x in point)


def refinement(body: Body, at: Floats, radius: float, h: float) -> str:
    """The table that refines a body around a point."""
    key = "geometry"
    if body.name:
        bare = body.name.isascii() and body.name.replace("_", "").replace("-", "").isalnum()
        key = f"bodies.{body.name if bare else quoted(body.name)}.geometry"
    return f"[[{key}.refine]] with at = [{coordinates(at, h)}], radius = {radius:.2g}, h = {h:.2g}"
