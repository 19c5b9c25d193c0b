"""Stress intensity factors K, from the displacement jump at the first two nodes behind a tip.

At the distance r behind a tip, the exact jump is 4 K sqrt(r / (2 pi)) / M, with a modulus M for
each mode. Linear elements cannot follow that square root. The Galerkin solution is off there, by a
fraction that depends on the ratios of the element sizes, and does not fall with refinement. So the
rule for K is calibrated on the Galerkin solution, and not on the exact jump: that of a straight,
static *model crack* with the same nodes, under a uniform and a linear load whose K are known.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.fracture.tips import Tip, front_tips, line_tips
from tdbem_mpi.model.case import Case, Material
from tdbem_mpi.runtime.messages import format_point_among

MODES = "I", "II", "III"
Peaks = Mapping[str, Mapping[str, Mapping[str, Any]]]  # by crack name, then by mode, such as "k1"

_MODEL_GROWTH = 1.2  # the size ratio of the model crack's elements, beyond the copied ones
# The load with K = 0 acts on a model crack of at most this half-length, in units of the second
# node's depth. On a longer one, the error of the far elements would swamp its jump of order r^1.5.
_MAX_REGULAR_LENGTH = 20
_FAR_PAIR = 100  # two elements that are this many times their lengths apart count as points
_ZERO_JUMP = 1e-6  # relative to K: a smaller first-node term is the contact solver's tolerance


# The calibration of the rule for K


def _model_nodes(depths: Floats, half: float) -> Floats:
    """Return the nodes, on [0, 2], of the straight model crack that calibrates the rule for K.

    It copies the real crack's nodes at the distances `depths` behind a tip, divided by that crack's
    half-length `half`. It is symmetric, and its elements grow from there toward the middle.
    """
    nodes = [0.0, *(depths / half)]
    size = _MODEL_GROWTH * (nodes[-1] - nodes[-2])
    while size < 1 - nodes[-1]:
        nodes.append(nodes[-1] + size)
        size = _MODEL_GROWTH * (nodes[-1] - nodes[-2])
    left = np.array(nodes)
    left = left[left < 1 - 0.3 * np.diff(left, prepend=0)]
    return np.concatenate([left, [1.0], 2 - left[::-1]])


def _model_stiffness(nodes: Floats) -> Floats:
    """Return the hypersingular matrix W of the model crack, for its inner `nodes`.

    W_ij = -1/pi times the double integral of log|x - y| N_i'(x) N_j'(y).
    """
    sizes = np.diff(nodes)
    middles = (nodes[1:] + nodes[:-1]) / 2
    r = abs(nodes[:, None] - nodes)
    primitive = r**2 * (0.75 - np.log(np.where(r > 0, r, 1)) / 2)
    means = np.diff(np.diff(primitive, axis=0), axis=1) / np.outer(sizes, sizes)
    apart = abs(middles[:, None] - middles)
    far = apart > _FAR_PAIR * np.add.outer(sizes, sizes)  # there the differences would cancel
    means[far] = np.log(apart[far])
    return np.asarray(-np.diff(np.diff(means, axis=0), axis=1) / np.pi)


def _model_jumps(depths: Floats, half: float) -> Floats:
    """Return the model crack's displacement jumps (2 loads, 2 nodes) just behind its tip.

    Under the first load K equals the modulus M of `_moduli`, and under the second K is 0. `depths`
    and `half` are as in `tip_rule`.
    """
    nodes = _model_nodes(depths, half)
    sizes = np.diff(nodes)
    nodal_lengths = (sizes[1:] + sizes[:-1]) / 2
    centroids = (nodes[:-2] + nodes[1:-1] + nodes[2:]) / 3
    # At x = 0 the load 1 gives K = sqrt(pi), and the load x gives half of that.
    loads = np.column_stack([nodal_lengths, nodal_lengths * (centroids - 0.5)])
    jumps = 2 * np.sqrt(half / np.pi) * np.linalg.solve(_model_stiffness(nodes), loads)
    return np.asarray(jumps[:2].T)


@lru_cache(maxsize=64)  # the tips of a regular front are mostly alike
def _unit_rule(ratios: tuple[float, ...]) -> Floats:
    """Return the weights of `tip_rule` for a half-length of 1. `ratios` is depths / half."""
    depths = np.array(ratios)
    singular = _model_jumps(depths, 1.0)[0]
    if len(depths) < 2 or depths[1] > 1.01:
        return np.array([1 / singular[0], 0.0])
    regular = _model_jumps(depths, min(1.0, _MAX_REGULAR_LENGTH * depths[1]))[1]
    return np.linalg.solve([singular, regular], [1.0, 0.0])


def tip_rule(depths: Floats, half: float) -> Floats:
    """Return the weights w (2,) of K = M (w_1 jump_1 + w_2 jump_2), for the nodes behind a tip.

    `depths` are the increasing distances of the nodes from the tip, on a crack of half-length
    `half`. If only one node lies between the tip and the crack's middle, w_2 is 0. The jumps are
    the displacement jumps at the first two nodes, and M is the modulus from `_moduli`.
    """
    ratios = tuple(float(f"{ratio:.11e}") for ratio in depths / half)
    return np.asarray(_unit_rule(ratios) / np.sqrt(half))


# K in a run


class CrackTips(NamedTuple):
    """The tips of one crack, and how to sample the displacement jump behind them."""

    name: str
    body: int  # its index in the case
    tips: list[Tip]
    samples: sp.csr_matrix  # (2 * tips, body's nodes): gives the jumps at two depths of each tip


def find_crack_tips(case: Case) -> list[CrackTips]:
    """Return the tips of every crack of every body."""
    find_tips = line_tips if case.dimension == 2 else front_tips
    return [
        CrackTips(name, index, *find_tips(body.mesh, elements))
        for index, body in enumerate(case.bodies)
        for name, elements in body.mesh.cracks.items()
    ]


def _moduli(material: Material) -> Floats:
    """Return the modulus M of jump = 4 K sqrt(r / (2 pi)) / M for modes I, II and III.

    In modes I and II it is mu / (1 - nu) under plane strain, and mu (1 + nu) under plane stress.
    """
    mu = material.density * material.cs**2
    in_plane = 2 * mu * (1 - (material.cs / material.cp) ** 2)
    return np.array([in_plane, in_plane, mu])


def _constrained_modes(case: Case, crack: CrackTips) -> Iterator[Bools]:
    """Yield a mask (d,) for each tip: the modes that contact of the crack faces can suppress.

    Contact constrains the opening, and with friction the sliding modes too.
    """
    constrained = np.zeros(case.bodies[crack.body].mesh.elements.shape, dtype=bool)
    for contact in case.contacts:
        if contact.body == crack.body:
            constrained[contact.elements, 0] = True
            if contact.friction:
                constrained[contact.elements, 1:] = True
    return (constrained[tip.element] for tip in crack.tips)


def _among_all_nodes(case: Case, crack: CrackTips) -> sp.csr_matrix:
    """Return `crack.samples`, padded with zeros to have a column for each node of every body."""
    start, total = case.node_starts[[crack.body, -1]]
    return crack.samples @ sp.eye(crack.samples.shape[1], total, start, format="csr")


class IntensityFactors:
    """Computes the stress intensity factors K at all crack tips of a case.

    `fixed` holds the result's datasets under /cracks that do not depend on time. K at one time
    needs only the stored displacement and pressure at that time, so a resumed run gives the same K.
    """

    def __init__(self, case: Case, contact_nodes: Ints) -> None:
        """`contact_nodes` holds the nodes of each contact point, as /contact/nodes does."""
        self.cracks = find_crack_tips(case)
        d = case.dimension
        tips = [tip for crack in self.cracks for tip in crack.tips]
        group = np.repeat(np.arange(len(self.cracks)), [len(crack.tips) for crack in self.cracks])
        bodies = np.array([crack.body for crack in self.cracks])[group]
        starts = case.node_starts[bodies]
        self._frames = np.reshape([tip.frame for tip in tips], (-1, d, d))
        self._moduli = np.array([_moduli(body.material)[:d] for body in case.bodies])[bodies]
        constrained = [modes for crack in self.cracks for modes in _constrained_modes(case, crack)]
        self._constrained = np.array(constrained, dtype=bool).reshape(-1, d)
        nodes = np.array([tip.nodes for tip in tips], np.int64).reshape(-1, d - 1)
        self.fixed: dict[str, NDArray[Any]] = {
            "cracks/group": group,
            "cracks/nodes": nodes + starts[:, None],
            "cracks/frame": self._frames,
        }
        samples = sp.vstack([_among_all_nodes(case, crack) for crack in self.cracks], "csr")
        # Two rows for each tip: the rule for K, and the term of the first node alone.
        weights = np.zeros((len(tips), 2, 2))
        for own, tip in zip(weights, tips, strict=True):
            own[0] = tip_rule(tip.depths, tip.half)
            own[1, 0] = abs(own[0, 0])
        blocks = weights, np.arange(len(tips)), np.arange(len(tips) + 1)
        terms = sp.bsr_matrix(blocks, (2 * len(tips),) * 2).tocsr() @ samples
        self._used = np.unique(terms.indices)
        self._terms = terms[:, self._used]
        # For each tip, a contact point at the node just behind it, or -1.
        point = np.full(case.node_starts[-1], -1)
        point[contact_nodes] = np.arange(len(contact_nodes))[:, None]
        self._points = point[np.ravel(samples[::2].argmax(axis=1))]

    def of(self, displacement: Floats, pressure: Floats) -> Floats:
        """Return K (times, tips, modes) from /displacement and /contact/pressure at some times."""
        count, _, d = displacement.shape
        behind = displacement[:, self._used].swapaxes(0, 1).reshape(len(self._used), count * d)
        sums = (self._terms @ behind).reshape(len(self._frames), 2, count, d)
        rule, first = np.einsum("tksd,tmd->kstm", sums, self._frames)
        # Where the faces are closed or stuck at the tip but not further in, the rule overshoots.
        # K is 0 there.
        closed = rule * first <= _ZERO_JUMP * rule**2
        closed[..., 0] |= rule[..., 0] < 0
        touching = self._points >= 0
        closed[:, touching, 0] |= pressure[:, self._points[touching]] > 0
        return np.where(closed & self._constrained, 0.0, self._moduli * rule)


# The peaks of K


def find_peaks(dataset: Callable[[str], NDArray[Any]], names: Sequence[str]) -> Peaks:
    """Return the peak of K, with its time and position, for each crack in `names` and each mode.

    The peak is the largest value in mode I, and the value of largest magnitude in the other modes.
    `dataset` returns a dataset of the result by its name.
    """
    positions = dataset("mesh/points")[dataset("cracks/nodes")].mean(axis=1)
    peaks: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in names}
    for index, name in enumerate(names):
        tips = np.flatnonzero(dataset("cracks/group") == index)
        if not tips.size:
            continue
        for mode in range(positions.shape[1]):
            values = dataset("cracks/intensity")[:, tips, mode]
            sizes = abs(values) if mode else values
            near_top = sizes >= sizes.max() - 1e-6 * abs(sizes.max())  # rounding must not choose
            row, tip = np.unravel_index(near_top.argmax(), sizes.shape)
            peaks[name][f"k{mode + 1}"] = {
                "peak": float(values[row, tip]),
                "time": float(dataset("time")[row]),
                "at": positions[tips[tip]].tolist(),
            }
    return peaks


def significant_peaks(peaks: Peaks) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    """Yield the crack, the mode and the peak, except for peaks that are only rounding errors."""
    for name, modes in peaks.items():
        scale = max((abs(mode["peak"]) for mode in modes.values()), default=0.0)
        for key, mode in modes.items():
            if abs(mode["peak"]) > 1e-6 * scale:
                yield name, key, mode


def peak_lines(peaks: Peaks, points: Floats) -> Iterator[str]:
    """Yield a summary line for each peak of K. The cracks' `points` set the printed digits."""
    for name, key, mode in significant_peaks(peaks):
        place = format_point_among(np.array(mode["at"]), points)
        found = f"{mode['peak']:.4g} at t = {mode['time']:.4g}, {place}"
        yield f"crack {name}: peak K_{MODES[int(key[1]) - 1]} {found}"
    for name, modes in peaks.items():
        if modes and not any(mode["peak"] for mode in modes.values()):
            yield f"crack {name}: K never rises above 0"
