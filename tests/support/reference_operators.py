"""V, K and W in plain NumPy: slow, short, and independent of the package.

This is the method's formulas typed out. The package evaluates the same forms by other quadratures.
A block of lag l is the second difference in time of a double integral over the boundary,

    V(l) = dd V[1],    K(l) = dd K / dt,    W(l) = dd W / dt^2,

with dd X(l) = X((l + 1) dt) - 2 X(l dt) + X((l - 1) dt), and X = 0 up to the time 0. With the
kernels G[k], gamma and g of `Kernels`, the Guenter derivative D and mu = rho cS^2,

    V[k](a, b) = II a . G[k] b
    B[k](a, u) = II a . (gamma_P[k] (n_y . u) e + gamma_S[k] (n_y x u) x e)
    K(a, u)    = B[2](a, u) + 2 mu V[2](a, D u)
    W(v, u)    = -rho II (g_P[1] (n_x . v)(n_y . u) + g_S[1] (n_x x v) . (n_y x u))
                 - mu II g_S[3] curl v curl u
                 + 2 mu (B[3](D v, u) + B[3](D u, v)) + 4 mu^2 V[3](D v, D u)

These hold in 2D too, where the curl vanishes. Displacements are linear and continuous. Tractions
are linear on each element and discontinuous; `constant_tractions` restricts them.
"""

from itertools import product
from math import factorial
from typing import NamedTuple

import numpy as np

POLAR_POINTS = 5  # along each edge of a triangle, and along each piece of a ray


class Material(NamedTuple):
    density: float
    cp: float
    cs: float


class Kernels(NamedTuple):
    """At some distances and one time. Each is a dict by k, the number of integrations in time."""

    a: dict  # the fundamental solution is G[k] = a I + b e e^T
    b: dict
    g_p: dict  # the fundamental solutions of the scalar wave equations
    g_s: dict
    gamma_p: dict  # minus their derivatives by r
    gamma_s: dict


def kernels_2d(r, t, material):
    def wave(c):
        """g[k], gamma[k], and the part of G[k] that multiplies 2 e e^T - I, for one speed."""
        front = c * t
        q = np.sqrt(np.maximum(front**2 - r**2, 0))
        log = np.where(r < front, np.log((front + q) / r), 0)
        f = {1: log, 2: front * log - q, 3: (front**2 / 2 + r**2 / 4) * log - 3 * front * q / 4}
        e = {2: q / r, 3: (front * q - r**2 * log) / (2 * r)}
        d = {
            1: front * q / r**2,
            2: q**3 / (3 * r**2),
            3: front * q * (2 * front**2 - 5 * r**2) / (24 * r**2) + r**2 * log / 8,
        }
        # Behind both fronts the parts in 1/r^2 cancel between the waves, so leave them out.
        regular = {
            1: -front / (front + q),
            2: -(front**2 / (front + q) + q) / 3,
            3: -(front**3) / (12 * (front + q)) - 5 * front * q / 24 + r**2 * log / 8,
        }
        d = {k: np.where(r < material.cs * t, regular[k], d[k]) for k in d}
        return ({k: term[k] / (2 * np.pi * c ** (k - 1)) for k in term} for term in (f, e, d))

    rho, cp, cs = material
    g_p, gamma_p, d_p = wave(cp)
    g_s, gamma_s, d_s = wave(cs)
    b = {k: (d_p[k] / cp**2 - d_s[k] / cs**2) / rho for k in (1, 2, 3)}
    a = {k: (g_p[k] / cp**2 + g_s[k] / cs**2) / (2 * rho) - b[k] / 2 for k in (1, 2, 3)}
    return Kernels(a, b, g_p, g_s, gamma_p, gamma_s)


def kernels_3d(r, t, material):
    def ramp(k, delay):
        """The k-fold integral of an impulse that comes after `delay`."""
        return np.where(t > delay, (t - delay) ** (k - 1) / factorial(k - 1), 0)

    def wave(c):
        g = {k: ramp(k, r / c) / (4 * np.pi * r) for k in (1, 2, 3)}
        return g, {k: g[k] / r + g[k - 1] / c for k in (2, 3)}

    rho, cp, cs = material
    g_p, gamma_p = wave(cp)
    g_s, gamma_s = wave(cs)
    # Stokes's near field is the integral of s ramp(k, s) between the two arrivals.
    start = r / cp
    length = np.maximum(np.minimum(t, r / cs) - start, 0)
    s, weights = gauss(2)
    s = start + length * s[:, None]
    near = {k: length * (weights @ (s * ramp(k, s))) / (4 * np.pi * r**3) for k in (1, 2, 3)}
    a = {k: (g_s[k] / cs**2 - near[k]) / rho for k in near}
    b = {k: (3 * near[k] + g_p[k] / cp**2 - g_s[k] / cs**2) / rho for k in near}
    return Kernels(a, b, g_p, g_s, gamma_p, gamma_s)


def gauss(count):
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def tanh_sinh(count):
    """A rule on [0, 1] for integrands with roots or logarithms at the ends."""
    w, step = np.linspace(-2.7, 2.7, count, retstep=True)
    phase = np.pi / 2 * np.sinh(w)
    return (1 + np.tanh(phase)) / 2, step * np.pi / 4 * np.cosh(w) / np.cosh(phase) ** 2


def composite(breaks, rule):
    """Points and weights (..., points) on [0, 1], which is cut at `breaks` (..., count)."""
    zero = np.zeros((*breaks.shape[:-1], 1))
    ends = np.sort(np.concatenate([zero, np.clip(breaks, 0, 1), zero + 1], axis=-1))
    widths = np.diff(ends)[..., None]
    shape = (*breaks.shape[:-1], -1)
    return (ends[..., :-1, None] + widths * rule[0]).reshape(shape), (widths * rule[1]).reshape(
        shape
    )


class Element:
    """A segment with the body on its left, or a triangle that is anticlockwise from outside."""

    def __init__(self, corners):
        self.corners = corners
        edges = corners[1:] - corners[0]
        normal = np.cross(*edges) if len(edges) == 2 else np.array([edges[0, 1], -edges[0, 0]])
        self.normal = n = normal / np.linalg.norm(normal)
        self.size = np.linalg.norm(normal) / len(edges)
        gradients = np.linalg.pinv(edges).T
        self.gradients = np.vstack([-gradients.sum(axis=0), gradients])  # of the shape functions
        # For u = phi_a e_j: (D u)_i is guenter[a, i, j], and curl u is curl[a, j].
        self.guenter = np.array([np.outer(g, n) - np.outer(n, g) for g in self.gradients])
        self.curl = np.cross(n, self.gradients) if len(edges) == 2 else np.zeros((2, 2))

    def shape_functions(self, points):
        return np.eye(len(self.corners))[0] + (points - self.corners[0]) @ self.gradients.T


def crossings(segment, centres, radii):
    """Where circles about `centres` (count, 2) cut the line of a segment, and the centres' feet."""
    offsets = centres - segment.corners[0]
    foot = (offsets @ segment.gradients[1])[:, None]
    height = (offsets @ segment.normal)[:, None]
    half = np.sqrt(np.maximum(np.square(radii) - height**2, 0)) / segment.size
    return np.hstack([foot, foot - half, foot + half])


def points_2d(at_x, at_y, fronts, order):
    """Points x, y and weights on two segments. Both integrals are cut where a front is met."""
    heights = (at_x.corners - at_y.corners[0]) @ at_y.normal
    slope = heights[1] - heights[0]
    tangencies = (np.r_[fronts, -fronts] - heights[0]) / slope if abs(slope) > 1e-12 else []
    breaks = np.r_[crossings(at_x, at_y.corners, fronts).ravel(), tangencies]
    s, outer = composite(
        np.unique(breaks[(breaks > 1e-12) & (breaks < 1 - 1e-12)]), tanh_sinh(order)
    )
    x = at_x.corners[0] + s[:, None] * (at_x.corners[1] - at_x.corners[0])
    t, inner = composite(crossings(at_y, x, fronts), tanh_sinh(order))
    y = at_y.corners[0] + t[..., None] * (at_y.corners[1] - at_y.corners[0])
    return x[:, None], y, at_x.size * at_y.size * outer[:, None] * inner


def points_3d(at_x, at_y, fronts, order):
    """Points x, y and weights on two triangles: Gauss points in x, and polar coordinates in y.

    The triangle at y is the signed sum of three, between its edges and the foot of x.
    """
    s, weights = gauss(order)
    a, b, c = at_x.corners
    x = (a + s[:, None, None] * (b - a + s[:, None] * (c - b))).reshape(-1, 1, 3)
    outer = (2 * at_x.size * np.outer(s * weights, weights)).reshape(-1, 1, 1, 1)
    height = (x - at_y.corners[0]) @ at_y.normal
    foot = x - height[..., None] * at_y.normal

    edges = np.roll(at_y.corners, -1, axis=0) - at_y.corners
    lengths = np.linalg.norm(edges, axis=1)
    tangents = edges / lengths[:, None]
    outward = np.cross(tangents, at_y.normal)
    gap = ((at_y.corners - foot) * outward).sum(axis=2)  # (x, edges); negative beyond the edge
    start = ((at_y.corners - foot) * tangents).sum(axis=2)
    scale = np.hypot(gap, height)
    low, high = np.arcsinh([start / scale, (start + lengths) / scale])[..., None]
    w, angular = gauss(POLAR_POINTS)
    w = low + (high - low) * w  # the position along an edge is scale * sinh(w)
    angular = (gap * scale)[..., None] * np.cosh(w) * (high - low) * angular
    rays = (gap[..., None] * outward)[:, :, None] + (scale[..., None] * np.sinh(w))[
        ..., None
    ] * tangents[:, None]

    in_plane = np.sqrt(np.maximum(fronts**2 - height**2, 0))[:, None, None]
    p, radial = composite(
        in_plane / np.linalg.norm(rays, axis=3, keepdims=True), gauss(POLAR_POINTS)
    )
    y = foot[:, None, None] + p[..., None] * rays[..., None, :]
    return x[:, None, None], y, outer * angular[..., None] * p * radial


def pair_forms(at_x, at_y, t, material, order):
    """V[1], K and W of two elements at the time t, each as [node at x, i, node at y, j]."""
    d = len(at_x.normal)
    fronts = t * np.array([material.cs, material.cp])
    x, y, w = (points_2d if d == 2 else points_3d)(at_x, at_y, fronts, order)
    x, y = np.broadcast_arrays(x, y)
    r = np.linalg.norm(x - y, axis=-1)
    needed = (w != 0) & (r > 1e-14 * at_x.size) & (r < fronts[1])
    x, y, w, r = x[needed], y[needed], w[needed], r[needed]
    if at_x is at_y:  # with each pair of points also reversed, the sum is the principal value
        x, y, w, r = np.vstack([x, y]), np.vstack([y, x]), np.r_[w, w] / 2, np.r_[r, r]
    e = (x - y) / r[:, None]
    v = at_x.shape_functions(x)
    u = at_y.shape_functions(y)
    kernels = (kernels_2d if d == 2 else kernels_3d)(r, t, material)
    hats = (w[:, None, None] * v[:, :, None] * u[:, None]).reshape(-1, d * d).T
    identity = np.eye(d)

    def integral(values):
        """Of values (points, ...) times v_a u_b, as [a, b, ...]. A sum over a gives that of 1."""
        return np.tensordot(hats, values, 1).reshape(d, d, *values.shape[1:])

    def single_layer(k):
        dyads = kernels.b[k][:, None, None] * e[:, :, None] * e[:, None]
        return integral(kernels.a[k])[..., None, None] * identity + integral(dyads)

    def normal_part(k, n, e):
        """B[k] as [a, b, i, j], by (n x u) x e = (n . e) u - (e . u) n."""
        p = integral(kernels.gamma_p[k][:, None] * e)
        s = integral(kernels.gamma_s[k][:, None] * e)
        return p[..., None] * n + (s @ n)[..., None, None] * identity - n[:, None] * s[:, :, None]

    mu = material.density * material.cs**2
    n_x, n_y, d_x, d_y = at_x.normal, at_y.normal, at_x.guenter, at_y.guenter
    single = np.einsum("abij->aibj", single_layer(1))
    double = np.einsum("abij->aibj", normal_part(2, n_y, e))
    double = double + 2 * mu * np.einsum("acim,bmj->aibj", single_layer(2), d_y)

    tangential = (n_x @ n_y) * identity - np.outer(n_y, n_x)
    hyper = np.einsum("ab,ij->aibj", integral(kernels.g_p[1]), np.outer(n_x, n_y))
    hyper += np.einsum("ab,ij->aibj", integral(kernels.g_s[1]), tangential)
    hyper *= -material.density
    hyper -= mu * integral(kernels.g_s[3]).sum() * np.einsum("ai,bj->aibj", at_x.curl, at_y.curl)
    hyper += 2 * mu * np.einsum("ami,cbmj->aibj", d_x, normal_part(3, n_y, e))
    hyper += 2 * mu * np.einsum("bmj,acmi->aibj", d_y, normal_part(3, n_x, -e))
    hyper += 4 * mu**2 * np.einsum("ami,cemn,bnj->aibj", d_x, single_layer(3), d_y)
    return single, double, hyper


def toeplitz_blocks(points, elements, dt, material, lags, order):
    """V, K and W for the lags from 0 to `lags` - 1, each as (lags, rows, columns).

    A traction's index runs over elements, their nodes and the components, and a displacement's
    over nodes and components. The quadrature converges as its `order` grows.
    """
    d = points.shape[1]
    geometry = [Element(points[nodes]) for nodes in elements]
    traction = np.arange(elements.size * d).reshape(len(elements), -1)
    displacement = (d * elements[..., None] + np.arange(d)).reshape(len(elements), -1)
    spaces = (traction, traction), (traction, displacement), (displacement, displacement)
    # Matrix n belongs to the time (n - 1) dt.
    operators = [np.zeros((lags + 2, rows.max() + 1, cols.max() + 1)) for rows, cols in spaces]
    for i, j, n in product(range(len(elements)), range(len(elements)), range(1, lags + 1)):
        forms = pair_forms(geometry[i], geometry[j], n * dt, material, order)
        for operator, (rows, cols), form in zip(operators, spaces, forms, strict=True):
            operator[n + 1][np.ix_(rows[i], cols[j])] += form.reshape(d * d, d * d)
    return [np.diff(operator, 2, axis=0) / dt**k for k, operator in enumerate(operators)]


def constant_tractions(elements, d):
    """The matrix that writes tractions that are constant on each of so many elements as linear."""
    return np.kron(np.eye(elements), np.tile(np.eye(d), (d, 1)))
