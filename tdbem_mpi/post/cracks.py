"""What exports, plots and studies ask of a result's cracks."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Part, Result, row_blocks
from tdbem_mpi.mesh.mesh import Mesh

_RUPTURING = 1e-3  # of the largest slip rate; the default threshold


@dataclass(frozen=True, eq=False)
class Crack:
    result: Result
    name: str
    index: int  # in /cracks/group
    nodes: slice  # its rows of /mesh/points
    mesh: Mesh  # of this crack alone, with nodes that count from its first

    @cached_property
    def normals(self) -> Floats:
        """(nodes, d): the crack's own, which point to the face whose displacement counts plus."""
        sums = np.zeros(self.mesh.points.shape)
        np.subtract.at(sums, self.mesh.elements, self.mesh.normals[:, None])
        return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True))

    def opening(self, rows: int | slice | Ints) -> Floats:
        """(..., nodes)"""
        jump = self.result.displacement[rows, self.nodes]
        return np.asarray(np.einsum("...nd,nd->...n", jump, self.normals))

    def slip(self, rows: int | slice | Ints) -> Floats:
        """(..., nodes, d): the part of the jump along the crack."""
        jump = self.result.displacement[rows, self.nodes]
        return np.asarray(jump - self.opening(rows)[..., None] * self.normals)

    def measure(self, kind: str, rows: int | slice | Ints) -> Floats:
        """(..., nodes): the `opening`, or the `slip`: in 2D along the line, in 3D its size."""
        if kind == "opening":
            return self.opening(rows)
        if self.mesh.dimension == 3:
            return _sizes(self.slip(rows))
        return np.asarray((self.slip(rows) * self.normals[:, ::-1] * [1, -1]).sum(axis=-1))

    @cached_property
    def peaks(self) -> dict[str, Floats]:
        """The largest magnitude of each `measure`, at each time."""
        kinds = "opening", "slip"
        blocks = [
            [abs(self.measure(kind, rows)).max(axis=1) for kind in kinds]
            for rows in row_blocks(self.result.displacement)
        ]
        return dict(zip(kinds, np.hstack(blocks), strict=True))

    @property
    def main_kind(self) -> str:
        return max(self.peaks, key=lambda kind: self.peaks[kind].max())

    def _slip_rates(self) -> Iterator[tuple[Floats, Floats]]:
        """For some steps at a time, their middles and the rates (steps, nodes)."""
        for rows in row_blocks(self.result.displacement):
            wider = slice(max(rows.start - 1, 0), rows.stop)
            time = self.result.time[wider]
            if len(time) > 1:
                rates = _sizes(np.diff(self.slip(wider), axis=0)) / np.diff(time)[:, None]
                yield (time[1:] + time[:-1]) / 2, rates

    def default_threshold(self) -> float:
        """A slip that is only rounding beside the opening, or none at all, never passes it."""
        rate = max((rates.max() for _, rates in self._slip_rates()), default=0.0)
        noise = 1e-6 * self.peaks["opening"].max() / (self.result.time[-1] or 1.0)
        return float(max(_RUPTURING * rate, noise))

    def rupture_times(self, threshold: float) -> Floats:
        """(nodes,): the middle of the first step with a higher slip rate, or else NaN."""
        times = np.full(len(self.normals), np.nan)
        for middles, rates in self._slip_rates():
            passed = rates > threshold
            times = np.fmin(times, np.where(passed.any(axis=0), middles[passed.argmax(0)], np.nan))
        return times

    @cached_property
    def tips(self) -> Ints:
        """Its rows of /cracks/nodes."""
        return np.flatnonzero(self.result["cracks/group"] == self.index)

    def intensities(self) -> dict[str, Floats]:
        """K (N + 1, modes), by the end of a column's name.

        In 2D that of each tip. In 3D the largest along the front: of mode I, and of the other
        modes' magnitudes.
        """
        factors = self.result["cracks/intensity"][:, self.tips]
        if self.mesh.dimension == 3:
            factors[..., 1:] = abs(factors[..., 1:])
            return {"": factors.max(axis=1)}
        nodes = self.result["cracks/nodes"][self.tips, 0] - self.nodes.start
        ends = np.where(np.isin(nodes, self.mesh.elements[:, 0]), "_start", "_end")
        return dict(zip(ends.tolist(), factors.swapaxes(0, 1), strict=True))


def _sizes(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("...d,...d->...", vectors, vectors)))


def _alone(part: Part, elements: Ints) -> tuple[slice, Mesh]:
    corners = part.body.mesh.elements[elements]
    mesh = part.body.mesh
    first = int(corners.min())
    stop = int(corners.max()) + 1
    nodes = slice(part.nodes.start + first, part.nodes.start + stop)
    return nodes, Mesh(mesh.points[first:stop], corners - first, {}, bounded=False)


@lru_cache(maxsize=1)  # their peaks take a pass through the whole history
def cracks(result: Result) -> list[Crack]:
    names = json.loads(result._attributes.get("cracks", "[]"))
    found = [_alone(part, own) for part in result._parts for own in part.body.mesh.cracks.values()]
    return [Crack(result, names[index], index, *own) for index, own in enumerate(found)]


def required_cracks(result: Result, request: str) -> list[Crack]:
    if not (found := cracks(result)):
        raise CaseError(f"{request}: the result has no cracks. Add a [[crack]] to the case.")
    return found


def crack_nodes(result: Result) -> Ints:
    """Those of all bodies, as rows of /mesh/points."""
    return np.flatnonzero(np.concatenate([part.body.mesh.crack_nodes for part in result._parts]))


def has_boundary(result: Result) -> bool:
    """The whole plane and all of space have none."""
    return any(len(part.body.mesh.boundary.elements) for part in result._parts)
