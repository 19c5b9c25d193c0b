"""The datasets of /cracks.

The rule that turns the jump at the first two nodes behind a tip into a stress intensity factor.

Linear elements cannot follow the square root at a tip. The Galerkin solution is wrong there, by
a share that depends on the ratios of the elements and does not fall with their size. So the rule is
not made exact for the true jump, but for the Galerkin solution on the same nodes: that of a
straight crack at rest under a uniform and a linear load, whose factors are known.

The peaks of K: as plain values, and as lines of text.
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

_GROWTH = 1.2  # of the model's elements beyond the given ones
# The load with K = 0 acts on a crack no longer than this, in units of the second node's depth.
# On a longer one, the small error of the far elements would swamp its jump of order r^(3/2).
_LOCAL = 20
_FAR = 100  # pairs of elements so many lengths apart count as points


def _model(depths: Floats, half: float) -> Floats:
    """The nodes of a crack from 0 to 2, with the given `depths` behind both tips."""
    nodes = [0.0, *(depths / half)]
    while (size := _GROWTH * (nodes[-1] - nodes[-2])) < 1 - nodes[-1]:
        nodes.append(nodes[-1] + size)
    left = np.array(nodes)
    left = left[left < 1 - 0.3 * np.diff(left, prepend=0)]
    return np.concatenate([left, [1.0], 2 - left[::-1]])


def _stiffness(nodes: Floats) -> Floats:
    """W_ij = -1/pi times the double integral of log|x - y| N_i'(x) N_j'(y), for the inner nodes."""
    sizes = np.diff(nodes)
    middles = (nodes[1:] + nodes[:-1]) / 2
    r = abs(nodes[:, None] - nodes)
    primitive = r**2 * (0.75 - np.log(np.where(r > 0, r, 1)) / 2)
    means = np.diff(np.diff(primitive, axis=0), axis=1) / np.outer(sizes, sizes)
    apart = abs(middles[:, None] - middles)
    far = apart > _FAR * np.add.outer(sizes, sizes)  # there the differences would cancel
    means[far] = np.log(apart[far])
    return np.asarray(-np.diff(np.diff(means, axis=0), axis=1) / np.pi)


def _solutions(depths: Floats, half: float) -> Floats:
    """The model's jumps at its first nodes, (2, nodes): where K = M, and where K = 0."""
    nodes = _model(depths, half)
    sizes = np.diff(nodes)
    shares = (sizes[1:] + sizes[:-1]) / 2
    centroids = (nodes[:-2] + nodes[1:-1] + nodes[2:]) / 3
    # At x = 0 the load 1 gives K = sqrt(pi), and the load x gives half of that.
    loads = np.column_stack([shares, shares * (centroids - 0.5)])
    jumps = 2 * np.sqrt(half / np.pi) * np.linalg.solve(_stiffness(nodes), loads)
    return np.asarray(jumps[:2].T)


@lru_cache(maxsize=64)  # the tips of a regular front are mostly alike
def _unit_rule(ratios: tuple[float, ...]) -> Floats:
    depths = np.array(ratios)
    singular = _solutions(depths, 1.0)[0]
    if len(depths) < 2 or depths[1] > 1.01:
        return np.array([1 / singular[0], 0.0])
    regular = _solutions(depths, min(1.0, _LOCAL * depths[1]))[1]
    return np.linalg.solve([singular, regular], [1.0, 0.0])


def tip_rule(depths: Floats, half: float) -> Floats:
    """The weights w (2,) of K = M sum(w_i jump_i), where jump = 4 K sqrt(r / (2 pi)) / M.

    `depths` are the rising distances of the nodes from the tip, on a crack of half-length `half`.
    Where only one node lies on this side of the middle, the rule reads that one alone.
    """
    ratios = tuple(float(f"{ratio:.11e}") for ratio in depths / half)
    return np.asarray(_unit_rule(ratios) / np.sqrt(half))


MODES = "I", "II", "III"
Peaks = Mapping[str, Mapping[str, Mapping[str, Any]]]  # by crack, and by mode as "k1"


def find_peaks(dataset: Callable[[str], NDArray[Any]], names: Sequence[str]) -> Peaks:
    """For mode I the largest value, and for the others that of largest magnitude."""
    places = dataset("mesh/points")[dataset("cracks/nodes")].mean(axis=1)
    peaks: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in names}
    for index, name in enumerate(names):
        tips = np.flatnonzero(dataset("cracks/group") == index)
        for mode in range(places.shape[1] if len(tips) else 0):
            values = dataset("cracks/intensity")[:, tips, mode]
            sizes = abs(values) if mode else values
            near_top = sizes >= sizes.max() - 1e-6 * abs(sizes.max())  # rounding must not choose
            row, tip = np.unravel_index(near_top.argmax(), sizes.shape)
            peaks[name][f"k{mode + 1}"] = {
                "peak": float(values[row, tip]),
                "time": float(dataset("time")[row]),
                "at": places[tips[tip]].tolist(),
            }
    return peaks


def notable(peaks: Peaks) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    """The crack, the mode and its peak, unless that is only rounding beside the crack's others."""
    for name, modes in peaks.items():
        scale = max((abs(mode["peak"]) for mode in modes.values()), default=0.0)
        yield from (
            (name, k, mode) for k, mode in modes.items() if abs(mode["peak"]) > 1e-6 * scale
        )


def peak_lines(peaks: Peaks, points: Floats) -> Iterator[str]:
    """`points` are the nodes of the cracks."""
    for name, key, mode in notable(peaks):
        place = format_point_among(np.array(mode["at"]), points)
        found = f"{mode['peak']:.4g} at t = {mode['time']:.4g}, {place}"
        yield f"crack {name}: peak K_{MODES[int(key[1]) - 1]} {found}"
    for name, modes in peaks.items():
        if modes and not any(mode["peak"] for mode in modes.values()):
            yield f"crack {name}: K never rises above 0"


_STUCK = 1e-6  # of the rule: a smaller first term is what the contact solver leaves of no jump


class Crack(NamedTuple):
    name: str
    body: int
    tips: list[Tip]
    samples: sp.csr_matrix  # as in `Sampled`


def find_cracks(case: Case) -> list[Crack]:
    find_tips = line_tips if case.dimension == 2 else front_tips
    return [
        Crack(name, index, *find_tips(body.mesh, elements))
        for index, body in enumerate(case.bodies)
        for name, elements in body.mesh.cracks.items()
    ]


def _moduli(material: Material) -> Floats:
    """For each mode, the M of jump = 4 K sqrt(r / (2 pi)) / M.

    In modes I and II it is mu / (1 - nu) under plane strain, and mu (1 + nu) under plane stress.
    """
    mu = material.density * material.cs**2
    in_plane = 2 * mu * (1 - (material.cs / material.cp) ** 2)
    return np.array([in_plane, in_plane, mu])


def _restrained(case: Case, crack: Crack) -> Iterator[Bools]:
    """For each tip, the modes in which the faces behind it can hold each other."""
    held = np.zeros(case.bodies[crack.body].mesh.elements.shape, dtype=bool)
    for contact in case.contacts:
        if contact.body == crack.body:
            held[contact.elements, : None if contact.friction else 1] = True
    return (held[tip.element] for tip in crack.tips)


def _among_all_nodes(case: Case, crack: Crack) -> sp.csr_matrix:
    """Its samples, with a column for each node of every body."""
    start, total = case.node_starts[[crack.body, -1]]
    return crack.samples @ sp.eye(crack.samples.shape[1], total, start, format="csr")


class IntensityFactors:
    """K follows from one row of the stored histories alone, so a resumed run gives the same."""

    def __init__(self, case: Case, contact_nodes: Ints) -> None:
        self.cracks = find_cracks(case)
        d = case.dimension
        tips = [tip for crack in self.cracks for tip in crack.tips]
        group = np.repeat(np.arange(len(self.cracks)), [len(crack.tips) for crack in self.cracks])
        bodies = np.array([crack.body for crack in self.cracks])[group]
        starts = case.node_starts[bodies]
        self._frames = np.reshape([tip.frame for tip in tips], (-1, d, d))
        self._moduli = np.array([_moduli(body.material)[:d] for body in case.bodies])[bodies]
        held = [modes for crack in self.cracks for modes in _restrained(case, crack)]
        self._held = np.array(held, dtype=bool).reshape(-1, d)
        nodes = np.array([tip.nodes for tip in tips], np.int64).reshape(-1, d - 1)
        self.fixed: dict[str, NDArray[Any]] = {
            "cracks/group": group,
            "cracks/nodes": nodes + starts[:, None],
            "cracks/frame": self._frames,
        }
        samples = sp.vstack([_among_all_nodes(case, crack) for crack in self.cracks], "csr")
        # Two rows for each tip: its rule, and the term of its first row of nodes alone.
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
        """(rows, tips, modes), for some rows of /displacement and /contact/pressure."""
        count, _, d = displacement.shape
        behind = displacement[:, self._used].swapaxes(0, 1).reshape(len(self._used), count * d)
        sums = (self._terms @ behind).reshape(len(self._frames), 2, count, d)
        rule, first = np.einsum("tksd,tmd->kstm", sums, self._frames)
        # Where the faces are closed or stuck at the tip but not further in, the rule overshoots.
        shut = rule * first <= _STUCK * rule**2
        shut[..., 0] |= rule[..., 0] < 0
        touching = self._points >= 0
        shut[:, touching, 0] |= pressure[:, self._points[touching]] > 0
        return np.where(shut & self._held, 0.0, self._moduli * rule)
