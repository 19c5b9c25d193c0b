"""The representation formula for one body of triangles, summed over some of them.

The integral over one triangle, which is bisected toward each point, and its sum over lags.
"""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim3.moments import make_rules
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.rigid_body import RigidShape, rigid_modes
from tdbem_mpi.model.case import Body, Material
from tdbem_mpi.post.interior.kernels_3d import GROUPS, OUTPUTS, PAD, Output, Work, add_source
from tdbem_mpi.runtime.compiled import inner, kernel

DENSITIES = 3 * GROUPS
_SIZES, _RULES = (table[2] for table in make_rules())  # on triangles, with 3, 6 and 12 points
# For each rule: the longest edge over the distance and in steps of the S front, and the share of
# that edge which a point stands for. A triangle holds no wave too short for the last rule.
_NEARNESS = (0.27, 0.57, 0.97)
_STEPS = (3.3, 4.9, math.inf)
_SPACING = (0.4, 0.27, 0.18)
_DEEPEST = 160  # bisections


@njit(fastmath=True)
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@inner
def _measure(patch: Floats) -> tuple[int, float, float]:
    """The corner at which the longest edge starts, its length, and the centre's distance."""
    longest = 0
    size = 0.0
    distance = 0.0
    for k in range(3):
        square = 0.0
        for axis in range(3):
            square += (patch[(k + 1) % 3, axis] - patch[k, axis]) ** 2
        if square > size * (1 + 1e-6):  # rounding must not choose among equal edges
            longest = k
            size = square
        distance += (patch[0, k] + patch[1, k] + patch[2, k]) ** 2
    return longest, math.sqrt(size), math.sqrt(distance) / 3


@inner
def _bisect(stack: Floats, top: int, edge: int) -> None:
    """Replace the patch on top by its two halves."""
    end = (edge + 1) % 3
    for column in range(6):
        for k in range(3):
            stack[top + 1, k, column] = stack[top, k, column]
        middle = (stack[top, edge, column] + stack[top, end, column]) / 2
        stack[top, edge, column] = stack[top + 1, end, column] = middle
    stack[top, 0, 6] = stack[top + 1, 0, 6] = stack[top, 0, 6] / 2


@inner
def _integrate(
    work: Work, output: Output, a: float, normal: Floats, stack: Floats, source: Floats
) -> tuple[int, int]:
    """Fill `work.block` from the triangle in `stack[0]`, and return the range of its places.

    Each corner of a patch (3, 7) holds x - y and the shape functions; the first, the area too.
    """
    top = 0
    first = len(work.block)
    stop = 0
    while top >= 0:
        patch = stack[top]
        edge, size, distance = _measure(patch)
        if size > _NEARNESS[2] * distance and top < _DEEPEST:
            _bisect(stack, top, edge)
            top += 1
            continue
        level = 0
        while level < 2 and size > min(_NEARNESS[level] * distance, _STEPS[level]):
            level += 1
        for g in range(_SIZES[level]):
            for column in range(6):
                source[column] = 0.0
                for k in range(3):
                    source[column] += _RULES[level, g, k] * patch[k, column]
            r = math.sqrt(source[0] ** 2 + source[1] ** 2 + source[2] ** 2)
            for axis in range(3):
                source[axis] /= r
            weight = _RULES[level, g, 3] * patch[0, 6]
            blur = size * _SPACING[level]
            low, high = add_source(work, output, a, r, source, normal, source[3:], weight, blur)
            first = min(first, low)
            stop = max(stop, high)
        top -= 1
    return first, stop


@kernel
def integrate_triangle(
    points: Floats,
    chosen: Ints,
    corners: Floats,
    normal: Floats,
    area: float,
    slowness: float,
    reach: float,
    output: Output,
    past: Floats,
    steps: Ints,
    steady: Floats,
    totals: Floats,
) -> None:
    """Add one triangle's share to the totals of the `chosen` points, all within `reach` of it.

    past:   (N + 2) DENSITIES values, from time N + 1 back to time 0
    steady: (count, DENSITIES), densities that have always been the same
    totals: (points, components, steps + count)
    """
    lags = int(reach) + 2 * PAD + 1
    width = 3 * output.components
    work = Work(np.zeros((3, 3, lags)), np.zeros((6, width)), np.zeros((lags, GROUPS, width)))
    stack = np.zeros((_DEEPEST + 1, 3, 7))
    source = np.zeros(6)
    row = np.zeros(lags * DENSITIES)
    static = np.zeros(DENSITIES)
    for p in chosen:
        for k in range(3):
            for axis in range(3):
                stack[0, k, axis] = points[p, axis] - corners[k, axis]
                stack[0, k, 3 + axis] = k == axis
        stack[0, 0, 6] = area
        first, stop = _integrate(work, output, slowness, normal, stack, source)
        for component in range(output.components):
            for density in range(DENSITIES):
                group = density // 3
                column = 3 * component + density % 3
                static[density] = 0.0
                for i in range(first, stop):
                    row[(i - first) * DENSITIES + density] = work.block[i, group, column]
                    static[density] += work.block[i, group, column]
                    work.block[i, group, column] = 0.0
            for t, step in enumerate(steps):
                start = len(past) - (step + 1 - (first - PAD)) * DENSITIES
                count = min((stop - first) * DENSITIES, len(past) - start)
                if count > 0:
                    totals[p, component, t] += _dot(row[:count], past[start:])
            for k in range(len(steady)):
                totals[p, component, len(steps) + k] += _dot(static, steady[k])


def _density_maps(mesh: Mesh, unit: float) -> Floats:
    """(elements, 9, 12): from u at the corners to -2 D u and to u itself, in scaled units.

    The Guenter derivative is D u = grad (n . u) - n div u, within the triangle.
    """
    corners = mesh.points[mesh.elements]
    normals = mesh.normals
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    gradients = np.cross(normals[:, None], opposite) / (2 * mesh.measures[:, None, None])
    dyads = np.einsum("ej,eci->ecji", normals, gradients)
    guenter = (dyads - dyads.swapaxes(2, 3)).reshape(-1, 9, 3)
    return np.dstack([-2 * guenter, np.broadcast_to(np.eye(9) / unit, (len(corners), 9, 9))])


class Potential:
    """A body's boundary data about some points, in units of its density, cS and the `step`.

    `u` (N + 2, nodes, 3) and `psi` (N + 2, elements, 1, 3) are those at the times 0 to N + 1.
    """

    def __init__(self, body: Body, step: float, u: Floats, psi: Floats, points: Floats) -> None:
        self._mesh = body.mesh
        self._step = step
        self._points = points
        self._unit = body.material.cs * step
        self._mu = body.material.density * body.material.cs**2
        self._cp = body.material.cp / body.material.cs
        self._u = u
        self._psi = psi[:, :, 0]
        self._maps = _density_maps(body.mesh, self._unit)
        # A body that has been crossed by a wave may have moved far more than it is strained.
        crossed = self._cp * self._unit * len(u) > np.ptp(body.mesh.points, axis=0).max()
        self._shape = RigidShape(body.mesh) if body.mesh.bounded and crossed else None

    def _sum(self, elements: range, steps: Ints, name: str) -> Floats:
        """(points, components, steps and then the rigid motions), in scaled units."""
        mesh = self._mesh
        output = OUTPUTS[name]
        points = self._points / self._unit
        modes = self._shape.modes if self._shape else np.zeros((len(mesh.points), 3, 0))
        modes = modes[mesh.elements].reshape(len(mesh.elements), 9, -1).swapaxes(1, 2)
        steady = np.zeros((*modes.shape[:2], DENSITIES))
        steady[..., 3:] = modes @ self._maps
        totals = np.zeros((len(points), output.components, len(steps) + steady.shape[1]))
        horizon = np.inf if self._shape else self._cp * (steps.max() + 2)
        for element in elements:
            nodes = mesh.elements[element]
            normal = mesh.normals[element]
            corners = mesh.points[nodes] / self._unit
            size = mesh.diameters[element] / self._unit
            distances = np.linalg.norm(points - corners[0], axis=1)
            chosen = np.flatnonzero(distances - size < horizon)
            if not len(chosen):
                continue
            moved = self._u[:, nodes].reshape(-1, 9) @ self._maps[element]
            history = np.hstack([self._psi[:, element] / self._mu, moved])
            if name == "velocity":
                history = np.diff(history, axis=0, prepend=0)
            integrate_triangle(
                points,
                chosen,
                corners,
                normal,
                mesh.measures[element] / self._unit**2,
                1 / self._cp,
                distances[chosen].max() + size,
                output,
                history[::-1].ravel(),
                steps,
                steady[element],
                totals,
            )
        return totals

    def _field(self, elements: range, steps: Ints, name: str) -> Floats:
        """(steps, points, components). The rules' error on the body's rigid motion is taken off."""
        sums, errors = np.split(self._sum(elements, steps, name), [len(steps)], axis=2)
        if shape := self._shape:
            if name != "stress" and 0 in elements:
                errors -= rigid_modes(self._points - shape.centre) / self._unit
            motion = np.tensordot(self._u, shape.fit)
            if name == "velocity":
                motion = np.gradient(motion, axis=0)
            sums -= errors @ motion[steps].T
        values = sums.transpose(2, 0, 1)
        if name != "stress":
            return np.asarray(values * self._unit / (self._step if name == "velocity" else 1.0))
        swelling = values[..., :3].sum(axis=2, keepdims=True) * [1, 1, 1, 0, 0, 0]
        return np.asarray(self._mu * (2 * values + (self._cp**2 - 2) * swelling))

    def evaluate(self, elements: range, steps: Ints, names: Sequence[str]) -> dict[str, Floats]:
        """The elements' share of the named fields, each (steps, points, components)."""
        return {name: self._field(elements, steps, name) for name in names}


def static_values(body: Body, u: Floats, psi: Floats, points: Floats) -> Floats:
    """(points, 9): the displacement and the stress, from `u` (nodes, 3) and `psi` (elements, 1, 3).

    They are those of constant data, with a step in which the waves cross everything.
    """
    size = np.ptp(np.vstack([body.mesh.points, points]), axis=0).max()
    step = 10 * size / body.material.cs
    potential = Potential(body, step, np.stack([u] * 4), np.stack([psi] * 4), points)
    fields = potential.evaluate(range(len(psi)), np.array([2]), ("displacement", "stress"))
    return np.asarray(np.dstack(list(fields.values()))[0])


def compile_kernels() -> None:
    """Compile the numba functions, or load them from the cache."""
    triangle = Mesh(np.eye(3), np.array([[0, 1, 2]]), {}, bounded=False)
    body = Body("", Material(1.0, 2.0, 1.0), triangle)
    static_values(body, np.zeros((3, 3)), np.zeros((1, 1, 3)), np.zeros((1, 3)))
