"""The datasets of /cracks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.problem import Case, Material
from tdbem_mpi.results.intensity.calibration import tip_rule
from tdbem_mpi.results.intensity.fronts import front_tips
from tdbem_mpi.results.intensity.tips import Tip, line_tips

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


class Intensities:
    """K follows from one row of the stored histories alone, so a resumed run gives the same."""

    def __init__(self, case: Case, contact_nodes: Ints) -> None:
        self.cracks = find_cracks(case)
        d, tips = case.dimension, [tip for crack in self.cracks for tip in crack.tips]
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
