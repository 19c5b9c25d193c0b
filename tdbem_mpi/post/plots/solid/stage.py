"""What a picture of bodies in space shows."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.places import digits_among
from tdbem_mpi.post.boundary.traction import absorbing, real_boundary
from tdbem_mpi.post.plots.staging import Staging, check_window, extent, small_subject
from tdbem_mpi.results.result import Result


def bounds(points: Floats) -> Floats:
    """Two corners of the box around `points` (..., d)."""
    points = points.reshape(-1, points.shape[-1])
    return np.array([points.min(axis=0), points.max(axis=0)])


def spans(box: Floats, names: str) -> str:
    digits, rows = digits_among(box), zip(names, *box, strict=True)
    return ", ".join(f"{name} from {a:.{digits}g} to {b:.{digits}g}" for name, a, b in rows)


class Stage(Staging):
    """A half-space's absorbers are left out. `zoom` holds two corners of a window or a box."""

    def __init__(
        self, result: Result, steps: Ints, zoom: Floats | None, filled: bool = False
    ) -> None:
        parts = result._parts
        self.real = [~absorbing(result, part) for part in parts]  # each body's elements to show
        self.outer = [real_boundary(result, part) for part in parts]  # the same, but for its cracks
        used = [
            np.unique(result.elements[part.elements][real])
            for part, real in zip(parts, self.real, strict=True)
        ]
        shown = [result.points[nodes] for nodes in used]
        grounds = [own for own, part in zip(shown, parts, strict=True) if part.body.mesh.rim.size]
        subject = small_subject(result, grounds)
        self.close = subject is not None
        nodes, size = subject or (np.concatenate(used), max(map(extent, shown)))
        if zoom is not None:
            size = extent(zoom)
            check_window(size, max(map(extent, shown)))
        super().__init__(result, steps, size, filled)
        self.subject = self.all_nodes()[:, nodes].reshape(-1, 3)  # as drawn, at all the steps

    def missed(self, axes: list[int]) -> CaseError:
        found = spans(bounds(self.subject)[:, axes], "".join("xyz"[axis] for axis in axes))
        return CaseError(
            "--zoom: no body is in this window at the times shown. It is in the picture's "
            f"coordinates, in which the bodies span {found}."
        )
