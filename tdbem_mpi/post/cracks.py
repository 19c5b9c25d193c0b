"""The cracks of a result: their opening, slip, rupture time and stress intensity factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, StoredBody, row_blocks, stored_run
from tdbem_mpi.mesh.mesh import Mesh

_RUPTURE_FRACTION = 1e-3  # the default slip rate that marks rupture, over the largest slip rate
_ROUNDING = 1e-6  # a slip under this fraction of the largest opening is rounding error

Rows = int | slice | Ints  # of a history


@dataclass(frozen=True, eq=False)
class StoredCrack:
    """One crack of a result. The displacement that is stored at its nodes is the jump across it."""

    result: Result
    name: str
    index: int  # its value in /cracks/group
    nodes: slice  # its rows of /mesh/points
    mesh: Mesh  # of this crack alone, with nodes that count from its first

    @cached_property
    def normals(self) -> Floats:
        """The crack's unit normals (nodes, d), toward the + face of the jump u(+) - u(-)."""
        sums = np.zeros(self.mesh.points.shape)
        np.subtract.at(sums, self.mesh.elements, self.mesh.normals[:, None])
        return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True))

    def opening(self, rows: Rows) -> Floats:
        """Return the normal part (..., nodes) of the jump at the time indices `rows`."""
        jump = self.result.displacement[rows, self.nodes]
        return np.asarray(np.einsum("...nd,nd->...n", jump, self.normals))

    def slip(self, rows: Rows) -> Floats:
        """Return the tangential part (..., nodes, d) of the jump at the time indices `rows`."""
        jump = self.result.displacement[rows, self.nodes]
        return np.asarray(jump - self.opening(rows)[..., None] * self.normals)

    def scalar_jump(self, kind: str, rows: Rows) -> Floats:
        """Return the "opening" or the "slip" (..., nodes).

        `rows` are time indices. Slip has a sign in 2D, and is a magnitude in 3D.
        """
        if kind == "opening":
            return self.opening(rows)
        if self.mesh.dimension == 3:
            return _magnitudes(self.slip(rows))
        return np.asarray((self.slip(rows) * self.normals[:, ::-1] * [1, -1]).sum(axis=-1))

    @cached_property
    def peaks(self) -> dict[str, Floats]:
        """The largest magnitude (N + 1,) on the crack of the "opening" and of the "slip"."""
        kinds = "opening", "slip"
        blocks = [
            [abs(self.scalar_jump(kind, rows)).max(axis=1) for kind in kinds]
            for rows in row_blocks(self.result.displacement)
        ]
        return dict(zip(kinds, np.hstack(blocks), strict=True))

    @property
    def dominant_kind(self) -> str:
        """Whichever of "opening" and "slip" reaches the larger magnitude."""
        return max(self.peaks, key=lambda kind: self.peaks[kind].max())

    def _slip_rates(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield, block by block, the steps' middle times and their slip rates (steps, nodes)."""
        for rows in row_blocks(self.result.displacement):
            overlapping = slice(max(rows.start - 1, 0), rows.stop)
            time = self.result.time[overlapping]
            if len(time) > 1:
                increments = _magnitudes(np.diff(self.slip(overlapping), axis=0))
                yield (time[1:] + time[:-1]) / 2, increments / np.diff(time)[:, None]

    def default_threshold(self) -> float:
        """Return the default slip rate that marks rupture. Rounding errors never exceed it."""
        largest = max((rates.max() for _, rates in self._slip_rates()), default=0.0)
        noise = _ROUNDING * self.peaks["opening"].max() / (self.result.time[-1] or 1.0)
        return float(max(_RUPTURE_FRACTION * largest, noise))

    def rupture_times(self, threshold: float) -> Floats:
        """Return when each node's slip rate first exceeds `threshold`; NaN if it never does."""
        times = np.full(len(self.normals), np.nan)
        for middles, rates in self._slip_rates():
            above = rates > threshold
            times = np.fmin(times, np.where(above.any(axis=0), middles[above.argmax(0)], np.nan))
        return times

    @cached_property
    def tips(self) -> Ints:
        """The crack's rows of /cracks/nodes: its tips in 2D, the edges of its front in 3D."""
        return np.flatnonzero(self.result["cracks/group"] == self.index)

    def intensity_factors(self) -> dict[str, Floats]:
        """Return the stress intensity factors (N + 1, modes), by the suffix of their CSV columns.

        In 2D each tip has an entry, "_start" or "_end". In 3D the one entry "" holds the maxima
        along the front: of K_I, and of the magnitudes of K_II and K_III.
        """
        factors = self.result["cracks/intensity"][:, self.tips]
        if self.mesh.dimension == 3:
            factors[..., 1:] = abs(factors[..., 1:])
            return {"": factors.max(axis=1)}
        nodes = self.result["cracks/nodes"][self.tips, 0] - self.nodes.start
        suffixes = np.where(np.isin(nodes, self.mesh.elements[:, 0]), "_start", "_end")
        return dict(zip(suffixes.tolist(), factors.swapaxes(0, 1), strict=True))


def _magnitudes(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("...d,...d->...", vectors, vectors)))


def _crack_mesh(body: StoredBody, elements: Ints) -> tuple[slice, Mesh]:
    """Return the rows of /mesh/points of the crack with these elements, and a mesh of it alone."""
    element_nodes = body.mesh.elements[elements]
    first = int(element_nodes.min())
    stop = int(element_nodes.max()) + 1
    nodes = slice(body.nodes.start + first, body.nodes.start + stop)
    return nodes, Mesh(body.mesh.points[first:stop], element_nodes - first, {}, bounded=False)


@lru_cache(maxsize=1)  # their `peaks` take a pass through the whole history
def stored_cracks(result: Result) -> list[StoredCrack]:
    """Return the cracks of all bodies of a result."""
    run = stored_run(result)
    names = run.crack_names
    meshes = [
        _crack_mesh(body, crack) for body in run.bodies for crack in body.mesh.cracks.values()
    ]
    return [
        StoredCrack(result, names[index], index, nodes, mesh)
        for index, (nodes, mesh) in enumerate(meshes)
    ]


def required_cracks(result: Result, flag: str) -> list[StoredCrack]:
    """Return the result's cracks. If there are none, refuse the command-line option `flag`."""
    cracks = stored_cracks(result)
    if not cracks:
        raise CaseError(f"{flag}: the result has no cracks. Add a [[crack]] to the case.")
    return cracks
