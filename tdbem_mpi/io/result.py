"""The result of a run, in the user's units, and how it is read from a file.

`Result` is the public face: datasets by their path. Each of its names is a promise to users, so
what only this package needs (the bodies with their meshes, the names of contacts and cracks) is on
`StoredRun`, which `stored_run(result)` returns. Post-processing uses these two and nothing else.

`open_result` reads a whole file into memory. `map_result` leaves large histories in the file as
memory maps, and `row_blocks` passes through such a history in bounded memory.
"""

import json
import mmap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.hdf5 import FilePath, all_datasets, opened, opened_with_stream, verify, write
from tdbem_mpi.io.integrity import CHECKSUMS, check_contents
from tdbem_mpi.io.migration import contact_names, missing_rows, stored_case
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import Body, Case, Material

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm

# The values of /contact/state.
OPEN = 0
STICK = 1
SLIP = 2

_MAPPED_BYTES = 2**26  # `map_result` leaves a larger dataset in the file
_ROW_BLOCK_BYTES = 2**22  # of one of the `row_blocks`: more memory, against more calls of NumPy


def format_version(case: Case) -> int:
    """Return the oldest file format whose readers understand the result of this case."""
    if any(body.mesh.cracks or body.waves for body in case.bodies):
        return 4
    if case.dimension == 3:
        return 3
    spinning = any(np.any(body.spin) for body in case.bodies)
    return 2 if spinning or case.start == "equilibrium" else 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The datasets of a result file, by their path: `result["contact/gap"]`.

    For N steps, each history has N + 1 rows. Row n belongs to `time[n]`, or the step ending there.
    """

    _datasets: Mapping[str, NDArray[Any]]
    _attributes: Mapping[str, Any]
    _comm: "Comm | None" = None

    def __getitem__(self, path: str) -> NDArray[Any]:
        return self._datasets[path.strip("/")]

    def __contains__(self, path: str) -> bool:
        return path.strip("/") in self._datasets

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the data only: a communicator means nothing in another process."""
        return {"_datasets": self._datasets, "_attributes": self._attributes, "_comm": None}

    @property
    def time(self) -> Floats:
        """The times (N + 1,) of the rows of every history."""
        return self["time"]

    @property
    def points(self) -> Floats:
        """The reference positions (nodes, d) of the nodes in d dimensions, body after body."""
        return self["mesh/points"]

    @property
    def elements(self) -> Ints:
        """The nodes (elements, d) of each boundary element, as rows of `points`."""
        return self["mesh/elements"]

    @property
    def displacement(self) -> Floats:
        """The displacement (N + 1, nodes, d); at the nodes of a crack, the displacement jump."""
        return self["displacement"]

    @property
    def traction(self) -> Floats:
        """The boundary traction (N + 1, elements, traction_degree + 1, d) in each step."""
        return self["traction"]

    @property
    def work(self) -> Floats:
        """The accumulated work (N + 1,) of all boundary tractions."""
        return self["work"]

    @property
    def contact_force(self) -> Floats:
        """The total contact force (N + 1, d) on the slave sides, which the case key `on` names."""
        return self["contact/force"]

    @property
    def probes(self) -> dict[str, Floats]:
        """The displacement (N + 1, d) of each probe, by name."""
        names = json.loads(self._attributes["probes"])
        return {name: self["probes/displacement"][:, i] for i, name in enumerate(names)}

    @property
    def case(self) -> dict[str, Any]:
        """The case with its defaults filled in, as tables of plain values."""
        return stored_case(self._attributes["case"])

    @property
    def summary(self) -> dict[str, Any] | None:
        """The contacts' and bodies' main figures, and the warnings. None for a checkpoint."""
        text = self._attributes.get("summary")
        return None if text is None else dict(json.loads(text))

    def save(self, path: FilePath, comm: "Comm | None" = None) -> None:
        """Write the result to an HDF5 file. Every rank of `comm` must call this.

        `comm` defaults to the communicator of the solve, or to MPI.COMM_WORLD if there is none.
        """
        write(path, self._datasets, self._attributes, comm or self._comm)

    @cached_property
    def _stored_run(self) -> "StoredRun":
        return StoredRun(self._datasets, self._attributes, self._comm)


@dataclass(frozen=True, eq=False)
class StoredBody:
    """One body of a result, and where its nodes and elements lie in the datasets."""

    index: int  # among the result's bodies
    model: Body  # its material, mesh, initial motion and gravity, but no loads or supports
    nodes: slice  # its rows of /mesh/points
    elements: slice  # its rows of /mesh/elements

    @property
    def name(self) -> str:
        """The body's name. The one body of a case without a `bodies` table has the name ""."""
        return self.model.name

    @property
    def mesh(self) -> Mesh:
        """The body's reference mesh, with its nodes and elements numbered from 0."""
        return self.model.mesh

    @property
    def material(self) -> Material:
        return self.model.material


class StoredRun:
    """A result's bodies, contacts, cracks and supports, for internal use. See `stored_run`."""

    # It does not refer to its `Result`, since a cycle would delay the freeing of the histories.
    def __init__(
        self,
        datasets: Mapping[str, NDArray[Any]],
        attributes: Mapping[str, Any],
        comm: "Comm | None",
    ) -> None:
        self._datasets = datasets
        self._attributes = attributes
        self.comm = comm  # the communicator of the solve; None if the result comes from a file

    @property
    def dimension(self) -> int:
        return int(self._datasets["mesh/points"].shape[1])

    @cached_property
    def bodies(self) -> tuple[StoredBody, ...]:
        """The bodies, in the order of the case."""
        entries = json.loads(self._attributes["bodies"])
        return tuple(self._decode_body(index, entry) for index, entry in enumerate(entries))

    def _decode_body(self, index: int, entry: Mapping[str, Any]) -> StoredBody:
        """Rebuild a body from its entry in the file's `bodies` attribute."""
        nodes = slice(*entry["nodes"])
        elements = slice(*entry["elements"])
        sides = {name: np.array(side, dtype=np.int64) for name, side in entry["sides"].items()}
        mesh = Mesh(
            points=self._datasets["mesh/points"][nodes],
            elements=self._datasets["mesh/elements"][elements] - nodes.start,
            sides=sides,
            bounded=entry["bounded"],
            cracks={name: sides[name] for name in entry.get("cracks", ())},
            mouths=np.array(entry.get("mouths", ()), dtype=np.int64).reshape(-1, 3),
        )
        model = Body(
            name=entry["name"],
            material=Material(entry["density"], entry["cp"], entry["cs"], entry["plane"]),
            mesh=mesh,
            velocity=tuple(entry["velocity"]),
            gravity=tuple(entry["gravity"]),
            spin=entry.get("spin", 0.0),
        )
        model = model.with_balanced_gravity(entry.get("borne_gravity", np.zeros(mesh.dimension)))
        return StoredBody(index, model, nodes, elements)

    @property
    def has_boundary(self) -> bool:
        """Whether any body has a boundary. A full plane or full space has only cracks."""
        return any(len(body.mesh.boundary.elements) for body in self.bodies)

    @property
    def has_waves(self) -> bool:
        """Whether the case has an incident plane wave."""
        return "waves/0/body" in self._datasets

    def _names(self, attribute: str) -> list[str]:
        return list(json.loads(self._attributes.get(attribute, "[]")))

    @property
    def contact_names(self) -> list[str]:
        """The name of each contact. An unnamed contact is called by its index."""
        return self._names("contacts")

    @property
    def crack_names(self) -> list[str]:
        """The name of each crack, body after body."""
        return self._names("cracks")

    @property
    def support_names(self) -> list[str]:
        """The name of each side with a Dirichlet condition, in the order of /supports/force."""
        return self._names("supports")

    @property
    def crack_nodes(self) -> Ints:
        """The nodes of all cracks, as rows of /mesh/points."""
        return np.flatnonzero(np.concatenate([body.mesh.crack_nodes for body in self.bodies]))

    @property
    def contacts(self) -> list[int]:
        """The indices of the contacts that have contact points."""
        return np.unique(self._datasets.get("contact/group", [])).tolist()

    @property
    def boundary_contacts(self) -> list[int]:
        """The indices of the contacts on boundaries, leaving out those between crack faces."""
        if not self.contacts:
            return []
        on_cracks = np.isin(self._datasets["contact/nodes"][:, 0], self.crack_nodes)
        return np.unique(self._datasets["contact/group"][~on_cracks]).tolist()

    def contact_points(self, contact: int) -> Ints:
        """Return the indices of one contact's points in the datasets of /contact."""
        return np.flatnonzero(self._datasets["contact/group"] == contact)

    @cached_property
    def largest_displacement(self) -> Floats:
        """The largest magnitude (N + 1,) of any displacement component at each time."""
        return row_peaks(self._datasets["displacement"])

    def release_memory(self) -> None:
        """Drop from memory what has been read of the memory-mapped datasets."""
        _release_pages(self._datasets.values())


def stored_run(result: Result) -> StoredRun:
    """Return a result's bodies, contacts, cracks and supports, which are decoded only once."""
    return result._stored_run


def with_dataset(result: Result, path: str, values: NDArray[Any]) -> Result:
    """Return a result that has `values` at `path`, and shares its other datasets with `result`."""
    return replace(result, _datasets={**result._datasets, path: values})


def open_result(path: FilePath) -> Result:
    """Read a result or a checkpoint into memory. Any rank may call this on its own.

    Raise CaseError if the file is missing or damaged.
    """
    with opened(path) as file:
        datasets = {name: np.asarray(data[()]) for name, data in all_datasets(file).items()}
        check_contents(path, dict(file.attrs), datasets)
        return _as_result(file, datasets)


def map_result(path: FilePath, verified: bool = False) -> Result:
    """Open a result or a checkpoint, leaving large histories in the file as read-only maps.

    The file is first read once for damage, unless the caller has `verified` it.
    """
    if not verified:
        verify(path)
    with opened_with_stream(path) as (file, stream):
        datasets = {name: _map_if_large(stream, data) for name, data in all_datasets(file).items()}
        return _as_result(file, datasets)


def _as_result(file: Any, datasets: dict[str, NDArray[Any]]) -> Result:
    """Return the result with the `datasets` of an open h5py file, and what an older file lacks."""
    attributes = dict(file.attrs, contacts=contact_names(file.attrs))
    attributes.pop(CHECKSUMS, None)
    return Result(datasets | missing_rows(file, slice(None)), attributes)


def _map_if_large(stream: IO[bytes], dataset: Any) -> NDArray[Any]:
    """Return an h5py dataset of the open file `stream`, as a memory map if it is large."""
    offset = dataset.id.get_offset() if dataset.nbytes > _MAPPED_BYTES else None
    if offset is not None:
        padding = offset % mmap.ALLOCATIONGRANULARITY
        with suppress(OSError):  # some file systems cannot map
            pages = mmap.mmap(
                stream.fileno(),
                padding + dataset.nbytes,
                access=mmap.ACCESS_READ,
                offset=offset - padding,
            )
            return np.ndarray(dataset.shape, dataset.dtype, pages, padding)
    return np.asarray(dataset[()])


def _release_pages(datasets: Iterable[NDArray[Any]]) -> None:
    """Tell the operating system that the pages of the memory-mapped datasets may be dropped."""
    for dataset in datasets:
        if isinstance(dataset.base, mmap.mmap):
            dataset.base.madvise(mmap.MADV_DONTNEED)


def row_blocks(history: NDArray[Any]) -> Iterator[slice]:
    """Yield slices of a history's rows, about 4 MB each. Mapped pages are released after each."""
    length = max(_ROW_BLOCK_BYTES // max(history[:1].nbytes, 1), 1)
    for first in range(0, len(history), length):
        yield slice(first, min(first + length, len(history)))
        _release_pages([history])


def row_peaks(history: NDArray[Any]) -> NDArray[Any]:
    """Return the largest magnitude in each row of a history."""
    axes = tuple(range(1, history.ndim))
    return np.concatenate([abs(history[rows]).max(axes, initial=0) for rows in row_blocks(history)])
