"""What a picture of bodies in the plane shows."""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.places import digits_among
from tdbem_mpi.post.interior.cells import Grid
from tdbem_mpi.post.interior.incident import has_waves
from tdbem_mpi.post.interior.layer import foot_points
from tdbem_mpi.post.interior.plane.grid import make_grid, window
from tdbem_mpi.post.plots.staging import Staging, check_window, extent, small_subject
from tdbem_mpi.results.result import Result


class Scene(Staging):
    """`zoom` holds two corners of the view."""

    def __init__(
        self, result: Result, steps: Ints, zoom: Floats | None = None, filled: bool = False
    ) -> None:
        meshes = [part.body.mesh for part in result._parts]
        subject = small_subject(result, [mesh.points for mesh in meshes if mesh.rim.size])
        if zoom is not None:
            size = extent(zoom)
        else:
            size = subject[1] if subject else max(extent(mesh.points) for mesh in meshes)
        super().__init__(result, steps, size, filled)
        self._close = zoom is not None or subject is not None or has_waves(result)
        self.view = self._default_view(subject) if zoom is None else zoom
        if zoom is not None:
            self._check_zoom()

    def _default_view(self, subject: tuple[Ints, float] | None) -> Floats:
        """Two corners of a view that holds the bodies at all the steps, or their `subject`."""
        shown = self.all_nodes()
        shown = (shown if subject is None else shown[:, subject[0]]).reshape(-1, 2)
        corners = [shown.min(axis=0), shown.max(axis=0)]
        for body, part in enumerate(self.result._parts):
            mesh = part.body.mesh
            if subject and mesh.rim.size:
                mesh = mesh.boundary
                below = nearest(mesh, np.array(corners[:2]))
                inward, along = -mesh.normals[below.element], mesh.tangents[below.element]
                feet = self.place(body, foot_points(mesh, below), 0)
                for side in (-0.3, 0.3):
                    corners += list(feet + self.size * (0.6 * inward + side * along))
            elif not mesh.bounded:
                corners += list(self.place(body, window(mesh), 0))
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
        return np.array([low - 0.08 * self.size, high + 0.08 * self.size])

    def _box(self, body: int) -> Floats | None:
        mesh = self.result._parts[body].body.mesh
        nodes = self.nodes(body, self.steps)
        moves = nodes - mesh.points
        if mesh.bounded:
            seen = (nodes.max(axis=1) > self.view[0]) & (nodes.min(axis=1) < self.view[1])
            moves = moves[seen.all(axis=1)]
            if not len(moves):
                return np.array([mesh.points[0], mesh.points[0] + mesh.lengths.max()])
        slack = 0.04 * self.size  # the coarse triangles beyond the box must stay out of sight
        low = self.view[0] - moves.max(axis=(0, 1)) - slack
        high = self.view[1] - moves.min(axis=(0, 1)) + slack
        if not mesh.bounded:
            return np.array([low - self.sway, high + self.sway])
        whole = window(mesh)
        box = np.clip([low, high], whole[0], whole[1])
        return None if (box == whole).all() else np.asarray(box)

    def boxes(self) -> list[Floats | None]:
        """For each body, the reference positions that come into view. None means all of them."""
        return [self._box(body) if self._close else None for body in range(len(self._shifts))]

    def grids(self) -> list[Grid]:
        boxes = zip(self.result._parts, self.boxes(), strict=True)
        return [make_grid(part.body.mesh, box) for part, box in boxes]

    def _shows_a_body(self) -> bool:
        """Whether some of a body is in or next to the view at one of the steps."""
        lines = np.linspace(self.view[0], self.view[1], 9).T
        samples = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
        for step in self.steps:
            for body, part in enumerate(self.result._parts):
                mesh = replace(part.body.mesh, points=self.nodes(body, step))
                if nearest(mesh, samples).depth.max() > -self.size / 11:  # half a cell's diagonal
                    return True
        return False

    def _check_zoom(self) -> None:
        check_window(self.size, extent(self.result.points))
        if not self._shows_a_body():
            nodes = self.all_nodes().reshape(-1, 2)
            box, digits = (*nodes.min(axis=0), *nodes.max(axis=0)), digits_among(nodes)
            x0, y0, x1, y1 = (f"{x:.{digits}g}" for x in box)
            raise CaseError(
                "--zoom: no body is in this window at the times shown. It is in the picture's "
                f"coordinates, in which the boundaries span x from {x0} to {x1} "
                f"and y from {y0} to {y1}."
            )
