"""The result of a run, in the user's units."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Body, Case, Material
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.results.hdf5 import FilePath, import_h5py, opened_with_stream, write
from tdbem_mpi.results.mapped import mapped_or_read, row_peaks
from tdbem_mpi.results.migration import contact_names, missing_rows, stored_case

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm

OPEN, STICK, SLIP = 0, 1, 2


def format_version(case: Case) -> int:
    """The oldest format whose readers understand the result of a case."""
    if any(body.mesh.cracks or body.waves for body in case.bodies):
        return 4
    if case.dimension == 3:
        return 3
    spinning = any(np.any(body.spin) for body in case.bodies)
    return 2 if spinning or case.start == "equilibrium" else 1


@dataclass(frozen=True, eq=False)
class Part:
    """One body of a result: material, mesh and motion, without its loads."""

    body: Body
    nodes: slice  # its rows of /mesh/points
    elements: slice  # its rows of /mesh/elements


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The datasets of a result file, by their path: `result["contact/gap"]`.

    Every history has N + 1 rows. Row n belongs to time n, or to the step that ends there.
    """

    _datasets: Mapping[str, NDArray[Any]]
    _attributes: Mapping[str, Any]
    _comm: "Comm | None" = None

    def __getitem__(self, path: str) -> NDArray[Any]:
        return self._datasets[path.strip("/")]

    def __getstate__(self) -> dict[str, Any]:
        """A communicator cannot be pickled, and means nothing in another process."""
        return vars(self) | {"_comm": None}

    def __contains__(self, path: str) -> bool:
        return path.strip("/") in self._datasets

    @property
    def _dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def time(self) -> Floats:
        """(N + 1,)"""
        return self["time"]

    @property
    def points(self) -> Floats:
        """(nodes, d) in d dimensions, body after body."""
        return self["mesh/points"]

    @property
    def elements(self) -> Ints:
        """(elements, d), rows of `points`."""
        return self["mesh/elements"]

    @property
    def displacement(self) -> Floats:
        """(N + 1, nodes, d)"""
        return self["displacement"]

    @property
    def traction(self) -> Floats:
        """(N + 1, elements, traction_degree + 1, d)"""
        return self["traction"]

    @property
    def work(self) -> Floats:
        """(N + 1,): the accumulated work of all boundary tractions."""
        return self["work"]

    @property
    def contact_force(self) -> Floats:
        """(N + 1, d): the total force on the sides that the contacts name with `on`."""
        return self["contact/force"]

    @property
    def probes(self) -> dict[str, Floats]:
        """The displacement (N + 1, d) of each probe, by name."""
        names = json.loads(self._attributes["probes"])
        return {name: self["probes/displacement"][:, i] for i, name in enumerate(names)}

    @property
    def case(self) -> dict[str, Any]:
        """The resolved case, as tables of plain values."""
        return stored_case(self._attributes["case"])

    @property
    def summary(self) -> dict[str, Any] | None:
        """The contacts' and bodies' main figures, and the warnings. None for a checkpoint."""
        text = self._attributes.get("summary")
        return None if text is None else dict(json.loads(text))

    def save(self, path: FilePath, comm: "Comm | None" = None) -> None:
        """Write an HDF5 file. Every rank of `comm` (default: the solve's, or the world) calls."""
        write(path, self._datasets, self._attributes, comm or self._comm)

    @cached_property
    def _largest(self) -> Floats:
        """(N + 1,): the largest component of the displacement."""
        return row_peaks(self.displacement)

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        parts = []
        for entry in json.loads(self._attributes["bodies"]):
            nodes, elements = slice(*entry["nodes"]), slice(*entry["elements"])
            sides = {name: np.array(e, dtype=np.int64) for name, e in entry["sides"].items()}
            local = self.elements[elements] - nodes.start
            cracks = {name: sides[name] for name in entry.get("cracks", ())}
            mouths = np.array(entry.get("mouths", ()), dtype=np.int64).reshape(-1, 3)
            mesh = Mesh(self.points[nodes], local, sides, entry["bounded"], None, cracks, mouths)
            material = Material(entry["density"], entry["cp"], entry["cs"], entry["plane"])
            velocity, gravity = tuple(entry["velocity"]), tuple(entry["gravity"])
            body = Body(
                entry["name"], material, mesh, velocity, gravity, spin=entry.get("spin", 0.0)
            )
            body = body.bearing(entry.get("borne_gravity", np.zeros(mesh.dimension)))
            parts.append(Part(body, nodes, elements))
        return tuple(parts)


def _read(path: FilePath, values: Callable[[IO[bytes], Any], NDArray[Any]]) -> Result:
    datasets: dict[str, NDArray[Any]] = {}

    def read(name: str, item: Any) -> None:
        if isinstance(item, import_h5py().Dataset):
            datasets[name] = values(stream, item)

    with opened_with_stream(path) as (file, stream):
        file.visititems(read)
        attributes = dict(file.attrs, contacts=contact_names(file.attrs))
        return Result(datasets | missing_rows(file, slice(None)), attributes)


def open_result(path: FilePath) -> Result:
    """Read a result or a checkpoint into memory. Any rank may call this on its own."""
    return _read(path, lambda _, dataset: np.asarray(dataset[()]))


def map_result(path: FilePath) -> Result:
    """Like `open_result`, but large histories stay in the file."""
    return _read(path, mapped_or_read)
