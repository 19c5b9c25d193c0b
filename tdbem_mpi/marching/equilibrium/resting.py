"""Which bodies bear their weight at the start. The others fall."""

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case.problem import Case
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.marching.equilibrium.preloads import Preloads


def _slack(mesh: Mesh) -> Floats:
    """(nodes,): a gap up to this is a touch. It covers the room between a curve and its chords."""
    turn = np.linalg.norm(mesh.curve_normals - mesh.normals[:, None], axis=2).max(axis=1)
    slack = np.zeros(len(mesh.points))
    np.maximum.at(slack, mesh.elements, (0.26 * turn * mesh.diameters)[:, None])
    return slack + 1e-6 * mesh.diameters.min()


class Resting:
    def __init__(self, case: Case, preloads: Preloads, obstacles: Obstacles) -> None:
        self._obstacles, self._starts = obstacles, case.node_starts[:-1]
        self._body = np.searchsorted(case.node_starts, obstacles.nodes, side="right") - 1
        self._slack = np.concatenate([_slack(body.mesh) for body in case.bodies])[obstacles.nodes]
        # A crack's tips hold nothing, and the forces on its two faces cancel.
        self._outer = outer = ~case.crack_nodes[:, None]
        held, forces = (
            np.logical_or.reduceat(preloads.held & outer, self._starts),
            preloads.forces * outer,
        )
        # (bodies, d): the gravity that no support takes
        self.falling: Floats = np.array([body.gravity for body in case.bodies]) * ~held
        fixed = held.any(axis=1) | [not body.mesh.bounded for body in case.bodies]
        resultant = np.abs(np.add.reduceat(forces, self._starts) * ~held).sum(axis=1)
        total = np.add.reduceat(np.abs(forces), self._starts).sum(axis=1)
        self._anchored = (fixed & ~self.falling.any(axis=1)) | (resultant > 1e-4 * total)
        self._touches: list[tuple[int, int]] = []  # a body, and what it lies on; -1 is an obstacle

    def look(self, displacement: Floats, pushes: Floats) -> None:
        """Note what each body lies on: what it touches below, or anywhere if it is pressed.

        The arrays are for all nodes.
        """
        if not self._obstacles.nodes.size:
            return
        constraints, gaps = self._obstacles.constraints, self._obstacles.gaps(displacement)
        pressed = np.logical_or.reduceat((pushes * self._outer).any(axis=1), self._starts)
        for i in np.flatnonzero(gaps <= 2 * self._slack.max()):
            terms = i, slice(constraints.terms[i])
            nodes, factors = constraints.node[terms], constraints.factor[terms]
            in_crack = not self._outer[self._obstacles.nodes[nodes]].all()
            if in_crack or gaps[i] > np.abs(factors) @ self._slack[nodes]:
                continue
            # 1 for the body that is pushed along the normal, and -1 for the one opposite.
            signs = np.bincount(self._body[nodes], factors, len(self._starts)).round()
            for body in np.flatnonzero(signs):
                gravity = self.falling[body]
                lift = -signs[body] * constraints.frame[i, 0] @ gravity
                if pressed[body] or lift >= 1e-6 * np.linalg.norm(gravity):
                    self._touches.append(
                        (body, max(np.flatnonzero(signs == -signs[body]), default=-1))
                    )

    def bodies(self, released: Bools) -> Bools:
        """Those that a support or a load holds, or that lie on an obstacle or on such a body."""
        resting = np.append(self._anchored & ~released, True)  # the last stands for the obstacles
        for _ in released:
            for body, beneath in set(self._touches):
                resting[body] |= resting[beneath] and not released[body]
        return resting[:-1]
