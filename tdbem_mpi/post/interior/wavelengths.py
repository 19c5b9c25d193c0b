"""The waves that a result holds, and how fine an interior grid must be to show them.

Every wave in a body comes from its boundary or its cracks, or meets them. So the spectrum of the
velocity there tells the frequencies inside, before any interior field has been computed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, StoredBody, row_blocks, stored_run
from tdbem_mpi.post.tractions import absorbing_elements

POINTS_PER_WAVELENGTH = 6  # linear interpolation then misses a crest by at most 13%
FEWEST_PER_WAVELENGTH = 3  # with fewer, a picture shows beats; with under 2, a longer wave
# This fraction of the velocity's power lies at the frequencies that a grid should show. A sharp
# front has some at all frequencies.
_SHOWN_POWER = 0.95
_NEGLIGIBLE = 1e-6  # a strain under this fraction of displacement over size is rounding error
_ELEMENTS_PER_WAVELENGTH = 3  # the mesh carries no shorter wave, so that is noise
_SAMPLED_VALUES = 2**21  # nodes times steps of which the spectrum is taken, to bound the memory
_FEWEST_SAMPLED_NODES = 32

# What a default grid may cost, in all bodies together. Each of these is about a minute on a
# core, or some hundreds of MB.
_DEFAULT_POINTS = 60_000
_DEFAULT_VALUES = 3_000_000  # points times frames
# By dimension, the pairs of a point and an element; and the frames that cost as much again.
_DEFAULT_PAIRS = {2: 1.6e7, 3: 4e6}
_FRAMES_THAT_DOUBLE = 30
# What --resolution may ask for, in one body: about 3 GB each.
_MAX_POINTS = 1_000_000
_MAX_VALUES = 20_000_000


class Waves(NamedTuple):
    """The waves in one body. Both numbers are infinite if there are none."""

    wavelength: float  # of the shortest S wave that matters
    period: float  # at the median frequency of the velocity's power


def _sampled_velocity(result: Result, body: StoredBody) -> tuple[Floats, Floats]:
    """Return the velocity (N, nodes, d) of some of a body's nodes, and their weights, of sum 1."""
    mesh = body.mesh
    shown = ~absorbing_elements(result, body)
    measures = np.bincount(
        mesh.elements[shown].ravel(), mesh.measures[shown].repeat(mesh.dimension)
    )
    nodes = np.flatnonzero(measures)
    count = max(_SAMPLED_VALUES // len(result.time), _FEWEST_SAMPLED_NODES)
    nodes = nodes[:: -(-len(nodes) // count)]
    history = result.displacement[:, body.nodes]
    displacement = np.concatenate([history[rows][:, nodes] for rows in row_blocks(history)])
    velocity = np.diff(displacement, axis=0) / (result.time[1] - result.time[0])
    return velocity, measures[nodes] / measures[nodes].sum()


def _period_at(fraction: float, velocity: Floats, weights: Floats, duration: float) -> float:
    """Return the period down to which a `velocity` (N, nodes, d) has a `fraction` of its power.

    The nodes have these `weights`, and the N steps this `duration`. A steady velocity is left out.
    """
    power = (abs(fft.rfft(velocity, axis=0)[1:]) ** 2).sum(axis=2) @ weights
    cumulative = power.cumsum()
    return duration / (1 + int(cumulative.searchsorted(fraction * cumulative[-1])))


def find_waves(result: Result, body: StoredBody) -> Waves:
    """Return the wavelength and the period of the waves in a body, over the whole run."""
    if len(result.time) < 3:
        return Waves(math.inf, math.inf)
    mesh = body.mesh
    velocity, weights = _sampled_velocity(result, body)
    velocity -= velocity.mean(axis=0)
    relative = velocity
    if mesh.bounded:  # a translation is no wave
        relative = velocity - (weights @ velocity)[:, None]
    # Compare the waves' strain with the largest that the displacement could mean.
    strain = abs(relative).max() / body.material.cs
    size = np.ptp(mesh.points, axis=0).max()
    if strain <= _NEGLIGIBLE * stored_run(result).largest_displacement.max() / size:
        return Waves(math.inf, math.inf)
    duration = float(result.time[-1])
    shortest = body.material.cs * _period_at(_SHOWN_POWER, relative, weights, duration)
    carried = _ELEMENTS_PER_WAVELENGTH * float(np.median(mesh.diameters))
    return Waves(max(shortest, carried), _period_at(0.5, velocity, weights, duration))


@dataclass(frozen=True)
class GridDemand:
    """What a grid is asked for, beyond the detail that suits the body's shape and mesh."""

    wavelength: float = math.inf  # that it should show
    affordable: float = math.inf  # the most points that it may take for that
    resolution: int | None = None  # in place of both, the user's points along its longer side
    frames: int = 1  # the times at which its fields will be held

    def spacing(self, default: float, box: Floats, measure: float) -> float:
        """Return the spacing of a grid in a `box` (its low and high corner).

        The grid has this `measure`: its area or volume. `default` is its spacing without waves.
        """

        def spacing_of(points: float) -> float:
            return float((measure / points) ** (1 / box.shape[1]))

        if self.resolution is None:
            wanted = self.wavelength / POINTS_PER_WAVELENGTH
            return min(default, max(wanted, spacing_of(self.affordable)))
        length = float(np.ptp(box, axis=0).max())
        finest = spacing_of(min(_MAX_POINTS, _MAX_VALUES / self.frames))
        if length / (self.resolution - 1) < finest:
            raise CaseError(
                f"--resolution {self.resolution}: such a grid takes too much memory. Choose at "
                f"most {int(length / finest) + 1}; a smaller window or fewer frames allow more."
            )
        return length / (self.resolution - 1)


NO_DEMAND = GridDemand()


def grid_demands(result: Result, frames: int, resolution: int | None) -> list[GridDemand]:
    """Return what each body's grid is asked for, to show so many `frames`.

    `resolution` is the user's number of points along a grid's longer side, if there is one.
    """
    run = stored_run(result)
    pairs = _DEFAULT_PAIRS[run.dimension] / (1 + frames / _FRAMES_THAT_DOUBLE)
    demands = []
    for body in run.bodies:
        points = min(_DEFAULT_POINTS, _DEFAULT_VALUES / frames, pairs / len(body.mesh.elements))
        wavelength = find_waves(result, body).wavelength
        demands.append(GridDemand(wavelength, points / len(run.bodies), resolution, frames))
    return demands
