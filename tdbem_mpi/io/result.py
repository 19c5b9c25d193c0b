"""The result of a run, in the user's units.

Large histories that stay in their file, and are read as they are used.
"""

import json
import mmap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.hdf5 import FilePath, import_h5py, opened_with_stream, write
from tdbem_mpi.io.migration import contact_names, missing_rows, stored_case
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Body, Case, Material

_LARGE = 2**26  # bytes of a dataset that is worth leaving in the file
_BLOCK = 2**22  # bytes of the rows that are looked at together


def mapped_or_read(stream: IO[bytes], dataset: Any) -> NDArray[Any]:
    """An h5py dataset of the open file `stream`. One that is mapped cannot be changed."""
    if dataset.nbytes > _LARGE and (offset := dataset.id.get_offset()) is not None:
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        with suppress(OSError):  # some file systems cannot map
            pages = mmap.mmap(
                stream.fileno(),
                skipped + dataset.nbytes,
                access=mmap.ACCESS_READ,
                offset=offset - skipped,
            )
            return np.ndarray(dataset.shape, dataset.dtype, pages, skipped)
    return np.asarray(dataset[()])


def release(datasets: Iterable[NDArray[Any]]) -> None:
    """Let what has been read of the mapped ones leave the memory."""
    for dataset in datasets:
        if isinstance(dataset.base, mmap.mmap):
            dataset.base.madvise(mmap.MADV_DONTNEED)


def row_blocks(history: NDArray[Any]) -> Iterator[slice]:
    """Cuts a history into blocks of rows. If it is mapped, each leaves the memory after its use."""
    length = max(_BLOCK // max(history[:1].nbytes, 1), 1)
    for first in range(0, len(history), length):
        yield slice(first, min(first + length, len(history)))
        release([history])


def row_peaks(history: NDArray[Any]) -> NDArray[Any]:
    """The largest magnitude in each row."""
    axes = tuple(range(1, history.ndim))
    return np.concatenate([abs(history[rows]).max(axes, initial=0) for rows in row_blocks(history)])


if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm

OPEN = 0
STICK = 1
SLIP = 2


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
            nodes = slice(*entry["nodes"])
            elements = slice(*entry["elements"])
            sides = {name: np.array(e, dtype=np.int64) for name, e in entry["sides"].items()}
            local = self.elements[elements] - nodes.start
            cracks = {name: sides[name] for name in entry.get("cracks", ())}
            mouths = np.array(entry.get("mouths", ()), dtype=np.int64).reshape(-1, 3)
            mesh = Mesh(self.points[nodes], local, sides, entry["bounded"], None, cracks, mouths)
            material = Material(entry["density"], entry["cp"], entry["cs"], entry["plane"])
            velocity = tuple(entry["velocity"])
            gravity = tuple(entry["gravity"])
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
