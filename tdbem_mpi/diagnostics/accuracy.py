"""The estimate of a run's accuracy, and the warning that gives the h and the step that would do.

The time steps damp a wave, and the mesh makes it too fast. Both errors grow with the frequency, and
with the time for which the wave has travelled. So the computed displacement of a few points is
passed once more through these errors, frequency by frequency, and its change is the estimate. To
that comes the excess stiffness of the mesh, from the kinks of the displacement between elements.
docs/theory/accuracy.md derives the formulas.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.bem.dofs import elements_with_traction
from tdbem_mpi.diagnostics import boundary_norms
from tdbem_mpi.diagnostics.energy_guard import WORK_DATASET
from tdbem_mpi.diagnostics.finished_run import BodyHistory, FinishedRun, body_label, first_argmax
from tdbem_mpi.model.case import Body, Case, Clearance, CrackFaces
from tdbem_mpi.runtime.messages import body_key
from tdbem_mpi.runtime.parallel import CyclicArray


class ErrorLaws(NamedTuple):
    """The leading errors of a discretisation, with theta = omega dt and the wavenumber k."""

    step_order: int  # the power of theta in the next two
    dashpot: float  # the steps act as a dashpot on the boundary, of this many times rho c
    smoothing: float  # the amplitude that a wave loses at once, where it meets the boundary
    mesh_order: int  # the power of k h in the next
    dispersion: float  # the relative excess of a Rayleigh wave's frequency
    interpolation_order: int  # the power of k h in the error between the nodes
    kink_energy: float  # twice the excess energy, over the stiffness times `kink_forms`
    rim_energy: float  # the same at a punch's edge, over a nodal force squared per plate modulus


# Linear in space and time. The dispersion is that of the discrete Rayleigh wave, with Poisson's
# ratio 1/4. The kinks' energy is that of the parabolas that a linear interpolation cuts off.
# The rim's is that of a square-root singularity whose edge is misplaced by half an element.
_LAWS = ErrorLaws(
    step_order=2,
    dashpot=1 / 24,
    smoothing=1 / 12,
    mesh_order=3,
    dispersion=2.7e-3,
    interpolation_order=2,
    kink_energy=1.202 / (4 * math.pi**3),  # zeta(3) / (4 pi^3)
    rim_energy=math.pi / 4,
)

# A Rayleigh wave with Poisson's ratio 1/4: its speed over cS, and the fraction of its surface's
# squared velocity that is normal. A layer that moves as the surface does has the wave's energy if
# it is so many cS / omega deep; the discrete wave without traction unknowns acts as a thinner one.
_RAYLEIGH_SPEED = 0.92
_RAYLEIGH_NORMAL_FRACTION = 0.68
_RAYLEIGH_DEPTH = 2.0
_RAYLEIGH_DEPTH_WITHOUT_TRACTION = 1.2

_MAX_ERROR = 0.04  # a larger estimate draws the warning
_ADVISED_ERROR = 0.015  # from the steps, and again from the mesh
_ADVISED_STIFFNESS = 0.025  # more is allowed here, since it may fall only as h does
_MAX_REGAINED = 1.0  # the logarithm of a lost amplitude; beyond it, what is left is mostly noise
_REFINEMENTS = [0.8**power for power in range(25)]  # the factors on h and on the step to advise
_SAMPLED_NODES = 24  # of a body; a long run gets fewer, down to a quarter
_VALUES = 2**20  # rows times columns that are transformed at once; it bounds the work arrays
# An error is relative to at least this fraction of the largest displacement among a body's sampled
# points; at the sampled nodes of a bounded body, to all of it.
# Waves that spread in an unbounded body are much weaker at a far probe, and still matter.
_FLOOR = 0.2
_FAR_PROBE_FLOOR = 1e-4
_ONSET = off_round(0.3, 0.0037)  # a wave has arrived when the speed is this fraction of its peak
_SLOW_SAMPLES = 9  # times at which a slow response is examined, where its peak is not known
# Of a static displacement. The 3D quadrature's errors deform a body by up to a tenth of this.
_ONLY_MOVED = 0.01
_AT_REST = 1e-4  # a body that moves by less than this fraction of another's motion is not judged


class Observed(NamedTuple):
    """The motion of some points of one body. The probes come first."""

    history: Floats  # (rows, points, d): the displacement, less free flight if that is smaller
    sizes: Floats  # (points,): the largest distance from the start in that history
    onsets: Ints  # (points,): the step in which a wave arrives
    variances: Floats  # (points,): of an element's corners about the point, along one direction
    probes: int


class Norm(NamedTuple):
    """A squared norm of the motion of a body's boundary."""

    power: Floats  # (frequencies,): of the displacement's increments; it is never 0
    jumps: Floats  # (steps - 1,): of the velocity's jump from each step to the next


class Norms(NamedTuple):
    """The norms of boundary_norms.py, for one body."""

    normal: Norm
    tangential: Norm
    strain: Norm
    traction: Norm
    kinks: Norm


class Signals(NamedTuple):
    """The displacement of some points of one body, and what each frequency suffers on its way."""

    spectrum: NDArray[np.complex128]  # (frequencies, points, d): of the relative increments
    smoothing: Floats  # (frequencies, 1): the amplitude lost at once
    damping: Floats  # (frequencies, points): the amplitude lost at the greatest age, as a logarithm
    phase: Floats  # (frequencies, points): the phase error at the greatest age
    # (frequencies, points): the logarithm of the factor that comes from interpolating linearly
    # between the nodes, in the shape of the body or at a probe
    interpolation: NDArray[np.complex128]
    ages: Floats  # (steps, 1, 1): the age of the waves at each time, over the greatest

    def _change(self, fractions: NDArray[np.inexact[Any]]) -> Floats:
        """Return the change (steps, points, d) if these `fractions` of each frequency are added."""
        increments = np.fft.irfft(self.spectrum * fractions[..., None], axis=0)
        change = np.cumsum(increments, axis=0)
        return np.asarray((change - change.mean(axis=0))[: len(self.ages)])

    def step_error(self, factor: float = 1.0) -> float:
        """Return the error that the time step causes, if it is multiplied by `factor`."""
        scale = factor**_LAWS.step_order
        at_once = self._change(np.expm1(-scale * self.smoothing))
        # A shorter step brings back waves that the present one has damped, and errs on them too.
        regained = np.exp(np.minimum((1 - scale) * self.damping, _MAX_REGAINED))
        on_the_way = self._change(regained * np.expm1(-scale * self.damping))
        return _largest(at_once + self.ages * on_the_way)

    def mesh_error(self, factor: float = 1.0) -> float:
        """Return the error that the mesh causes, if its elements shrink by `factor`."""
        shift = 1j * factor**_LAWS.mesh_order * self.phase
        between = factor**_LAWS.interpolation_order * self.interpolation
        return _largest(self.ages * self._change(np.expm1(shift + between)))


class Estimate(NamedTuple):
    """The relative errors of one body's displacement."""

    body: int
    stiffness: float  # from the mesh's excess stiffness
    damping: float = 0.0  # from what the time steps take from the waves
    rebound: float = 0.0  # from what they take from an impact
    waves: float = 0.0  # from the mesh's phase error
    faceting: float = 0.0  # from the flat elements that stand for a curved cavity
    # The factors that would do, found only if the error is too large.
    step_factor: float = 1.0  # on the time step
    size_factor: float = 1.0  # on the size of the largest elements

    @property
    def steps(self) -> float:
        return max(self.damping, self.rebound)

    @property
    def mesh(self) -> float:
        return max(self.waves, self.stiffness, self.faceting)

    @property
    def error(self) -> float:
        """The whole error. Damping and a shift of phase are orthogonal."""
        return math.hypot(self.steps, self.mesh)


class Deformation(NamedTuple):
    """The energy that has gone into strain and waves, in all bodies."""

    history: Floats  # (rows,): from the recorded work, without static starts and incident waves
    static: Floats  # (bodies,): at t = 0
    rows: list[int]  # the time steps at which the mesh's stiffness is judged; none without energy
    peak: float  # the energy that its excess is compared with


def _largest(vectors: Floats) -> float:
    return math.sqrt((vectors**2).sum(axis=-1).max())


def _gathered(history: CyclicArray, owned: Floats) -> Floats:
    """Collective. Return all rows of what each rank has computed from its rows of a `history`."""
    return CyclicArray(np.ascontiguousarray(owned), history.rows, history.comm).gathered()


def _padded_length(steps: int) -> int:
    """Return a number, a little over `steps` at most, for which a Fourier transform is fast."""
    return min(odd << (-(-steps // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def _spectrum(history: Floats) -> NDArray[np.complex128]:
    """Return the Fourier transform of a history's increments, mirrored in time to have no jump."""
    increments = np.diff(history, axis=0)
    padding = _padded_length(len(increments)) - len(increments)
    padded = np.concatenate([increments, increments[::-1][:padding]])
    return np.fft.rfft(np.concatenate([padded, padded[::-1]]), axis=0)


def _frequencies(case: Case) -> Floats:
    """Return the angular frequencies of a `_spectrum`."""
    length = _padded_length(case.steps)
    return np.arange(length + 1) * math.pi / (length * case.step)


def _norm(case: Case, values: CyclicArray, forms: boundary_norms.LocalForms) -> Norm:
    """Collective. Return a norm of the history of a displacement or of a traction."""
    nodes = math.prod(values.shape[1:-1])
    u = values.local.reshape(len(values.local), nodes * case.dimension)
    sketch = forms.sketch(nodes)
    width = max(_VALUES // case.steps, 1)
    power = np.full(_frequencies(case).size, np.finfo(float).tiny ** 0.25)
    jumps = np.zeros(case.steps - 1)
    for first in range(0, sketch.shape[1], width):
        history = _gathered(values, u @ sketch[:, first : first + width])
        spectrum = _spectrum(history)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
        jumps += (np.diff(history, 2, axis=0) ** 2).sum(axis=1)
    # A history and its mirror image cancel at about every other frequency, where a ratio of two
    # norms would be noise.
    power = np.convolve(power, [0.25, 0.5, 0.25])[1:-1]
    return Norm(power, jumps / case.step**2)


def _boundary_norms(case: Case, history: BodyHistory, kinks: boundary_norms.LocalForms) -> Norms:
    """Collective. Return the norms of a bounded body's motion. `kinks` are its `_kink_forms`."""
    boundary = case.bodies[history.body].mesh.boundary
    u = history.displacement
    normal, tangential = boundary_norms.displacement_forms(boundary)
    traction = boundary_norms.traction_forms(boundary, history.traction.shape[2])
    return Norms(
        normal=_norm(case, u, normal),
        tangential=_norm(case, u, tangential),
        strain=_norm(case, u, boundary_norms.strain_forms(boundary)),
        traction=_norm(case, history.traction, traction),
        kinks=_norm(case, u, kinks),
    )


def _onsets(history: Floats) -> Ints:
    """Return the step in which a wave arrives at each point of a `history` (rows, points, d)."""
    speeds = np.linalg.norm(np.diff(history, axis=0), axis=2)
    return np.asarray(np.argmax(speeds >= _ONSET * speeds.max(axis=0), axis=0))


def _free_elements(body: Body) -> Bools:
    """Return which elements of a body lie outside its absorbing layer."""
    if body.dashpots is None:
        return np.ones(len(body.mesh.elements), dtype=bool)
    return np.asarray(body.dashpots == 0)


def _plate_modulus(body: Body) -> float:
    """Return E / (1 - nu^2)."""
    material = body.material
    return 4 * material.density * material.cs**2 * (1 - (material.cs / material.cp) ** 2)


def _kink_forms(case: Case, index: int) -> boundary_norms.LocalForms:
    """Return the forms of twice the strain energy that a body's mesh has in excess.

    The elements beside a point force are left out, since the exact energy is infinite there.
    """
    body = case.bodies[index]
    mesh = body.mesh
    counted = _free_elements(body)
    for force in body.forces:
        beside = np.isin(mesh.elements, force.nodes).any(axis=1)
        counted &= ~np.isin(mesh.elements, mesh.elements[beside]).any(axis=1)
    # The stiffness of a crack per wavenumber. With traction unknowns it is that of a half-space.
    stiffness = _plate_modulus(body) / 4 * (1 + elements_with_traction(case, index))
    rollers = np.zeros(len(mesh.elements), dtype=bool)
    for support in body.displacements:
        rollers[support.elements] |= any(part is None for part in support.components)
    return boundary_norms.kink_forms(mesh, _LAWS.kink_energy * stiffness * counted, rollers)


def _damping_rate(case: Case, body: Body, normal_fraction: Floats | float, depth: Floats) -> Floats:
    """Return the rate at which the steps lower the amplitude of each frequency.

    `normal_fraction` of the boundary's squared velocity is normal to it. The wave has the energy
    of a layer of this `depth` that moves with the boundary.
    """
    speed = normal_fraction * body.material.cp + (1 - normal_fraction) * body.material.cs
    theta = _frequencies(case) * case.step
    return np.asarray(_LAWS.dashpot * theta**_LAWS.step_order * speed / (2 * depth))


def _rayleigh_depth(case: Case, index: int) -> Floats:
    """Return the depth, by frequency, of the layer that has a discrete Rayleigh wave's energy."""
    body = case.bodies[index]
    solved = elements_with_traction(case, index)
    depths = np.where(solved, _RAYLEIGH_DEPTH, _RAYLEIGH_DEPTH_WITHOUT_TRACTION)
    depth = np.average(depths, weights=body.mesh.measures * _free_elements(body))
    omega = _frequencies(case)
    return np.asarray(depth * body.material.cs / np.maximum(omega, omega[1]))


def _surface_wave_rates(case: Case, index: int) -> tuple[Floats, Floats]:
    """Return the rates of damping and of phase error, by frequency, of a Rayleigh wave."""
    body = case.bodies[index]
    omega = _frequencies(case)
    sizes = body.mesh.sizes[_free_elements(body)]
    areas = body.mesh.measures[_free_elements(body)]
    power = _LAWS.mesh_order
    wavenumbers = omega / (_RAYLEIGH_SPEED * body.material.cs)
    excess = _LAWS.dispersion * wavenumbers**power * np.average(sizes**power, weights=areas)
    damping = _damping_rate(case, body, _RAYLEIGH_NORMAL_FRACTION, _rayleigh_depth(case, index))
    return damping, omega * excess


def _vibration_rates(
    case: Case, index: int, volume: float, norms: Norms
) -> tuple[Floats, Floats, Floats]:
    """Return a bounded body's rates, by frequency, of damping and of two phase errors.

    The first two are Rayleigh's quotients of the shape in which the body vibrates at each
    frequency. The third comes from the volume that flat elements cut off a curved body. Motion that
    is slower than the body's own vibration follows the loads, and accumulates less error.
    """
    body = case.bodies[index]
    material = body.material
    boundary = body.mesh.boundary
    normal, tangential, strain, traction, excess = (norm.power for norm in norms)
    omega = _frequencies(case)
    # A wave whose trace on the boundary is as long as a P wave fills the body. One as short as a
    # Rayleigh wave keeps to a layer.
    squared_slowness = strain / tangential / np.maximum(omega, omega[1]) ** 2
    slownesses = np.array([1 / material.cp, 1 / (_RAYLEIGH_SPEED * material.cs)])
    in_layer = np.interp(squared_slowness, slownesses**2, [0, 1])
    depth = 1 / np.maximum(
        boundary.measures.sum() / volume, in_layer / _rayleigh_depth(case, index)
    )
    kinetic = material.density * omega**2 * (normal + tangential) * depth
    # The strain energy is at least that of a plate in bending, with this strain on its faces.
    # Simple shear does not stretch the boundary, and shows only in the traction.
    density = np.maximum(
        _plate_modulus(body) * strain, traction / material.density / material.cs**2
    )
    energy = np.maximum(kinetic, density * depth / 3)
    resonant = kinetic / energy
    damping = _damping_rate(case, body, normal / (normal + tangential), depth)
    shrinkage = abs(boundary_norms.missing_volume(boundary)) / (case.dimension * volume)
    return (
        resonant * damping,
        resonant * omega * excess / (2 * energy),
        resonant * omega * shrinkage,
    )


def _excursions(history: Floats) -> Floats:
    """Return the largest distance (points,) of each point of a `history` from its start."""
    return np.asarray(np.sqrt(((history - history[0]) ** 2).sum(axis=2).max(axis=0)))


def _observe(case: Case, history: BodyHistory) -> Observed:
    """Collective. Return the motion of a body's probes on the boundary, and of sampled nodes."""
    index = history.body
    body = case.bodies[index]
    mesh = body.mesh
    free = np.unique(mesh.elements[_free_elements(body)])
    count = np.clip(_VALUES // case.steps, _SAMPLED_NODES // 4, _SAMPLED_NODES)
    sampled = free[np.linspace(0, free.size - 1, min(count, free.size)).astype(int)]
    probes = [probe for probe in case.probes if probe.body == index and probe.element is not None]
    nodes = np.concatenate([*(mesh.elements[probe.element] for probe in probes), sampled])
    d = case.dimension
    barycentric = np.reshape([probe.barycentric for probe in probes], (len(probes), d, 1))

    def at_points(nodal: Floats) -> Floats:
        corners = nodal[:, : len(probes) * d].reshape(len(nodal), len(probes), d, d)
        return np.hstack([(corners * barycentric).sum(axis=2), nodal[:, len(probes) * d :]])

    total = _gathered(history.displacement, at_points(history.displacement.local[:, nodes]))
    free_flight = case.rigid_body_motion(case.time, nodes + case.node_starts[index])
    disturbance = total - at_points(free_flight)
    motion = np.where((_excursions(total) < _excursions(disturbance))[:, None], total, disturbance)
    sizes = _excursions(motion)
    variances = np.zeros(sizes.size)
    for number, weights in enumerate(barycentric[..., 0]):
        corners = mesh.points[nodes[number * d : (number + 1) * d]]
        variances[number] = weights @ ((corners - weights @ corners) ** 2).sum(axis=1) / (d - 1)
    return Observed(motion, sizes, _onsets(disturbance), variances, len(probes))


def _has_probes_inside(case: Case, index: int) -> bool:
    return any(probe.body == index and probe.element is None for probe in case.probes)


def _signals(run: FinishedRun, index: int, observed: Observed, norms: Norms | None) -> Signals:
    """Return the signals by which a body is judged. An unbounded body has no `norms`.

    They are its probes on the boundary. The sampled nodes stand in if it has none, or if it also
    has probes inside.
    """
    case = run.case
    shape = run.shapes[index]
    points, sizes, onsets, variances, probes = observed
    omega = _frequencies(case)
    floors = np.full(sizes.size, _FLOOR * sizes.max())
    first = onsets[sizes >= floors].min()
    if shape is None or norms is None:
        floors[:probes] = _FAR_PROBE_FLOOR * sizes.max()
        damping, phase = _surface_wave_rates(case, index)
        travel_times = np.maximum(onsets - first, 0) * case.step
        ages = np.ones(case.steps)
        speed = _RAYLEIGH_SPEED * case.bodies[index].material.cs
        # A wave that arrives everywhere at once has a long trace, and loses nothing between nodes.
        squared_delays = np.minimum(variances / speed**2, travel_times**2)
        interpolation = np.outer(omega**2 / 2 + 0j, -squared_delays)
    else:
        floors[probes:] = sizes.max()
        damping, phase, from_volume = _vibration_rates(case, index, shape.mass[0, 0], norms)
        travel_times = np.full(sizes.size, (case.steps - first) * case.step)
        ages = np.maximum(np.arange(1, case.steps + 1) - first, 0) / (case.steps - first)
        interpolation = np.outer(1j * from_volume, travel_times)
    judged = slice(probes if probes and not _has_probes_inside(case, index) else None)
    return Signals(
        spectrum=_spectrum((points / np.maximum(sizes, floors)[:, None])[:, judged]),
        smoothing=_LAWS.smoothing * (omega[:, None] * case.step) ** _LAWS.step_order,
        damping=np.outer(damping, travel_times[judged]),
        phase=np.outer(phase, travel_times[judged]),
        interpolation=interpolation[:, judged],
        ages=ages[:, None, None],
    )


def _recorded_energy(run: FinishedRun) -> Floats:
    """Collective. Return the part (rows,) of the recorded work that is not rigid-body energy."""
    case = run.case
    energy = run.gathered("work").copy()
    for index, (body, shape) in enumerate(zip(case.bodies, run.shapes, strict=True)):
        if shape is None:
            continue
        rigid = run.gathered("bodies/rigid_energy")[:, index]
        weight = body.material.density * shape.mass[0, 0] * np.array(body.gravity)
        power = run.gathered("bodies/velocity")[:, index] @ weight
        energy += (np.cumsum(power) - (power + power[0]) / 2) * case.step
        energy += rigid[0] if body.displacements else rigid[0] - rigid
    return energy


def _static_energies(run: FinishedRun) -> Floats:
    """Collective. Return each body's strain energy at t = 0, by Clapeyron's theorem.

    Without the rigid-body motion in the displacement, the weight does next to no work. A body that
    is only moved gets 0, and not the energy of the quadrature's errors.
    """
    energies = np.zeros(len(run.case.bodies))
    if run.static_forces is not None and run.comm.rank == 0:  # it owns the first row
        for index in range(energies.size):
            nodes = run.nodes(index)
            deformation = run.deformation(index, slice(1))[0]
            moved = np.abs(run.owned_row("displacement", 0)[nodes]).max()
            if np.abs(deformation).max() > _ONLY_MOVED * moved:
                energies[index] = abs(np.vdot(run.static_forces[nodes], deformation)) / 2
    return np.asarray(run.comm.bcast(energies))


def _deformation(run: FinishedRun) -> Deformation:
    """Collective. Return the energy of deformation, and when it peaks."""
    case = run.case
    history = _recorded_energy(run)
    static = _static_energies(run)
    if case.start == "rest" and not any(body.waves for body in case.bodies):
        rows = [first_argmax(history)]
        peak = history[rows[0]]
    else:  # the guard counts the work of incident waves, and the work on the change from the start
        rows = np.linspace(0, case.steps, _SLOW_SAMPLES).astype(int).tolist()
        peak = static.sum() + run.gathered(WORK_DATASET)[1, -1]
    noise = _AT_REST**2 * run.gathered("bodies/rigid_energy").max()
    return Deformation(history, static, rows if peak > noise else [], float(peak))


def _rim_energies(run: FinishedRun, row: int) -> Floats:
    """Collective. Return twice the error of each body's energy that the edges of punches cause.

    Only an obstacle that is given as a clearance can have an edge. The mesh places the rim of the
    contact only to within an element, which matters unless the pressure falls to 0 there.
    """
    case = run.case
    energies = np.zeros(len(case.bodies))
    for index, contact in enumerate(case.contacts):
        if not isinstance(contact.obstacle, Clearance) or isinstance(contact.obstacle, CrackFaces):
            continue
        body = case.bodies[contact.body]
        own = run.gathered("contact/group") == index
        forces = (run.row("contact/pressure", row) * run.gathered("contact/weight"))[own]
        nodes = run.gathered("contact/nodes")[own] - case.node_starts[contact.body]
        shares = np.repeat(forces / case.dimension, case.dimension)
        nodal = np.bincount(nodes.ravel(), shares, len(body.mesh.points))
        elements = body.mesh.elements[contact.elements]
        partly_open = (nodal[elements] <= 0).any(axis=1)
        lengths = np.zeros(nodal.size)  # of the rim at each node; in 2D, the unit thickness
        sizes = body.mesh.sizes[contact.elements[partly_open], None]
        np.maximum.at(lengths, elements[partly_open], sizes ** (case.dimension - 2))
        squares = nodal[lengths > 0] ** 2 / lengths[lengths > 0]
        energies[contact.body] += _LAWS.rim_energy * squares.sum() / _plate_modulus(body)
    return energies


def _kink_energy(
    u: CyclicArray, kinks: boundary_norms.LocalForms, rows: list[int], prestrained: bool
) -> float:
    """Collective. Return twice the excess energy of a body's mesh, with the displacement `u`.

    That is the greatest excess of the change from the start until one of the `rows`. If the body is
    `prestrained`, that of the start is added.
    """
    start = u.row(0)
    changes = [kinks.squared_norm(u.row(row) - start) for row in rows]
    return (kinks.squared_norm(start) if prestrained else 0.0) + max(changes)


def _faceting_error(case: Case, index: int) -> float:
    """Return the error of an unbounded body whose flat elements make a curved cavity too small.

    The wall's motion is off as the cavity's radius is, and what it radiates as its volume is.
    """
    boundary = case.bodies[index].mesh.boundary
    if not boundary.elements.size:
        return 0.0
    power = case.dimension if _has_probes_inside(case, index) else 1
    return power * boundary_norms.size_error(boundary)


def _rebound_sensitivity(run: FinishedRun, energy: Floats) -> float:
    """Collective. Return the relative error of the rebound speeds, per unit of lost energy.

    It is one over twice the rigid-body energy. Where loads supply more `energy` of deformation than
    that, the rebound's share of a loss is smaller.
    """
    free = [not body.displacements for body in run.case.bodies]
    rigid = run.gathered("bodies/rigid_energy")[:, free].sum(axis=1).max()
    if run.case.start != "rest" or not rigid:
        return 0.0
    return float(rigid / (2 * max(rigid, energy.max()) ** 2))


def _loss_in_contact(run: FinishedRun, index: int, norms: Norms, closed: Bools) -> float:
    """Return the energy that a bounded body loses to the steps in which a contact is `closed`.

    A jump of the velocity loses the kinetic energy of a layer that is as deep as a wave gets in a
    twelfth of a step. In a very long step, that layer is the whole body.
    """
    body = run.case.bodies[index]
    shape = run.shapes[index]
    assert shape is not None
    whole = shape.mass[0, 0] / body.mesh.boundary.measures.sum()
    loss = 0.0
    for speed, norm in ((body.material.cp, norms.normal), (body.material.cs, norms.tangential)):
        depth = min(2 * _LAWS.dashpot * speed * run.case.step, whole)
        loss += body.material.density * depth * norm.jumps[closed[:-1] | closed[1:]].sum() / 2
    return float(loss)


def estimate_accuracy(run: FinishedRun) -> list[Estimate]:
    """Collective. Return the estimate of each body."""
    case = run.case
    displacement = run.owned_rows("displacement")
    largest = max(displacement.max(initial=0), -displacement.min(initial=0))
    largest = run.comm.allreduce(largest, MPI.MAX)
    deformation = _deformation(run)
    rims = np.zeros(len(case.bodies))
    for row in deformation.rows:
        rims = np.maximum(rims, _rim_energies(run, row))
    sensitivity = _rebound_sensitivity(run, deformation.history)
    pressed = run.gathered("contacts/pressed")[1:]
    estimates = []
    for history in run.body_histories():
        index = history.body
        kinks = _kink_forms(case, index)
        stiffness = 0.0
        if deformation.rows:
            prestrained = deformation.static[index] > 0
            excess = _kink_energy(history.displacement, kinks, deformation.rows, prestrained)
            stiffness = float((excess + rims[index]) / (2 * deformation.peak))
        estimate = Estimate(index, stiffness)
        observed = _observe(case, history)
        if observed.sizes.max() > _AT_REST * largest:
            closed = pressed[:, run.contacts_of_body[index]].any(axis=1)
            norms = None
            if case.bodies[index].mesh.bounded:
                norms = _boundary_norms(case, history, kinks)
                loss = _loss_in_contact(run, index, norms, closed)
                estimate = estimate._replace(rebound=sensitivity * loss)
            else:
                estimate = estimate._replace(faceting=_faceting_error(case, index))
            signals = _signals(run, index, observed, norms)
            estimate = _with_wave_errors(estimate, signals, touches=closed.any())
        if history.displacement.comm.rank == 0:
            estimates.append(estimate)
    return sorted(chain.from_iterable(run.comm.allgather(estimates)))


def accuracy_figures(estimates: list[Estimate]) -> dict[str, float]:
    """Return the summary's entry: the largest relative errors among the bodies."""
    return {
        name: round(max((getattr(each, name) for each in estimates), default=0.0), 5)
        for name in ("error", "steps", "mesh")
    }


def _sufficient_factor(error: Callable[[float], float]) -> float:
    """Return a factor on h or on the step for which `error(factor)` is within the advised one."""
    index = bisect_left(_REFINEMENTS[:-1], True, key=lambda factor: error(factor) <= _ADVISED_ERROR)
    return _REFINEMENTS[index]


def _proportional_factor(error: float, advised: float = _ADVISED_ERROR) -> float:
    """Return the same for an `error` of first order, as at a sharp edge or a wave front."""
    return advised / max(error, advised)


def _with_wave_errors(estimate: Estimate, signals: Signals, touches: bool) -> Estimate:
    """Return an `estimate` with the errors of the body's `signals`, and the factors that would do.

    If the body `touches` something, contact puts kinks into the histories. Their error then falls
    with the step at an order between 1 and 2.
    """
    estimate = estimate._replace(damping=signals.step_error(), waves=signals.mesh_error())
    if estimate.error <= _MAX_ERROR:
        return estimate
    factor = _sufficient_factor(signals.step_error)
    if touches:
        factor = min(factor, math.sqrt(factor * _proportional_factor(estimate.damping)))
    for_faceting = math.sqrt(_proportional_factor(estimate.faceting))  # it is of second order
    return estimate._replace(
        step_factor=min(factor, _proportional_factor(estimate.rebound)),
        size_factor=min(_sufficient_factor(signals.mesh_error), for_faceting),
    )


def _two_digits(value: float) -> str:
    """Round to two digits, and write 120 rather than 1.2e+02."""
    return f"{float(f'{value:.2g}'):g}"


def _size_settings(case: Case, estimate: Estimate) -> Iterator[str]:
    """Yield the element sizes that a body, its cracks and its refinement zones need.

    Waves need the largest elements to shrink. An excess stiffness needs all to shrink, and so does
    an impact's wave front, if it would cross no element in the advised step.
    """
    body = case.bodies[estimate.body]
    mesh = body.mesh
    for_stiffness = _proportional_factor(estimate.stiffness, _ADVISED_STIFFNESS)
    front = _proportional_factor(estimate.rebound) * case.step * body.material.cp
    for_rebound = front / mesh.sizes.min() if estimate.rebound > _ADVISED_ERROR else 1.0
    for_all = min(for_stiffness, for_rebound)
    factor = min(estimate.size_factor, for_all)
    geometry = (case.document["bodies"][body.name] if body.name else case.document)["geometry"]
    boundary = np.flatnonzero(_free_elements(body) & ~mesh.crack_elements)
    tables = [(body_key(body.name, "geometry"), geometry, boundary)]
    for number, crack in enumerate(case.document.get("crack", ())):
        if crack["name"] in mesh.cracks:
            tables.append((f"crack[{number}]", crack, mesh.cracks[crack["name"]]))
    for key, table, elements in tables:
        if factor == 1 or not elements.size:
            continue
        present = min(table.get("h") or mesh.sizes[elements].max(), mesh.diameters[elements].max())
        replaced = f" in place of {key}.elements" if table.get("elements") else ""
        yield f"{key}.h = {_two_digits(factor * present)}{replaced}"
        for number, hole in enumerate(table.get("holes") or ()):
            if hole.get("elements"):
                yield f"{key}.holes[{number}].elements = {math.ceil(hole['elements'] / factor)}"
        for number, zone in enumerate(table.get("refine") or ()):
            size = min(for_all * zone["h"], factor * present)
            if size < zone["h"]:
                yield f"{key}.refine[{number}].h = {_two_digits(size)}"


def inaccurate_solution(case: Case, estimates: list[Estimate]) -> Iterator[str]:
    """Warn if the estimated error is too large, with the h and the step that would do."""
    failing = [each for each in estimates if each.error > _MAX_ERROR]
    if not failing:
        return
    worst = failing[first_argmax(np.array([each.error for each in failing]))]
    settings = [setting for each in failing for setting in _size_settings(case, each)]
    step_factor = min(each.step_factor for each in failing)
    if step_factor < 1:
        settings.append(f"time.step = {_two_digits(step_factor * case.step)}")
    label = body_label(case.bodies[worst.body])
    yield (
        f"Accuracy: the motion of {label} is off by roughly {worst.error:.0%}, and"
        f" may be off by more: {worst.steps:.0%} from what the time steps have damped, and"
        f" {worst.mesh:.0%} from what the mesh has not resolved. Set {' and '.join(settings)}."
    )
