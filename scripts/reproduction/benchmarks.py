"""Problems with exact solutions, in the paper's discretisation and in the default one."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from reproduction.drawing import EXACT, by_step, error_curves, panels
from reproduction.slopes import listed
from reproduction.workspace import METHODS, Settings, Workspace
from tdbem_mpi import Result
from tdbem_mpi.arrays import Floats


@dataclass(frozen=True)
class Bar:
    """A bar with Poisson ratio 0, whose exact floor pressure is a sum of linear pulses."""

    title: str
    example: str
    settings: Settings
    width: float
    sizes: tuple[float, ...]  # h of each level
    pulses: tuple[tuple[float, float, float, float], ...]  # start, end, and the pressure at each

    def mean_pressure(self, time: Floats) -> Floats:
        """Return the exact pressure's mean over the step that ends at each time."""
        impulse = np.zeros_like(time)
        for start, end, first, last in self.pulses:
            elapsed = np.clip(time, start, end) - start
            impulse += elapsed * (first + (last - first) * elapsed / (2 * (end - start)))
        return np.r_[0, np.diff(impulse) / np.diff(time)]

    def pressure(self, result: Result) -> Floats:
        return result.contact_force[:, 1] / self.width

    def error(self, result: Result) -> float:
        exact = self.mean_pressure(result.time)
        return float(abs(self.pressure(result) - exact).sum() / exact.sum())


BARS = [
    Bar(
        "Square on a floor", "square-1", {"time.end": 4}, 1, (0.1, 0.05, 0.025), ((1, 3, 0.2, 0.2),)
    ),
    Bar("Bar impact", "bar-impact", {}, 2, (1, 0.5, 0.25), ((1 / 2, 7 / 6, 300, 300),)),
    # The lower floor delays the impact by 1/8, 1/4 and 1/2 of a step on the three levels.
    Bar(
        "Bar impact between steps",
        "bar-impact",
        {"contact.0.plane.offset": -1 / 24},
        2,
        (1, 0.5, 0.25),
        ((1 / 2 + 1 / 240, 7 / 6 + 1 / 240, 300, 300),),
    ),
    Bar(
        "Bar bounce",
        "bar-bounce",
        {},
        2,
        (0.5, 0.25, 0.125),
        ((1, 5 / 3, 300, 500), (11 / 3, 13 / 3, 500, 300)),
    ),
]
# 2 mu u_r / (p a) at cP t / a, from the Laplace transform 1 / (s (1 + 3 s K0(s) / (2 K1(s)))).
CAVITY = {0.5: 0.315403, 1: 0.583966, 2: 0.958325, 4: 1.191099, 8: 1.044892}
CAVITY_SCALE = 2 / 3 / 0.01  # 2 mu / (p a) of the example


def _bars(space: Workspace) -> None:
    figure, axes = panels(2, 2)
    rows = []
    for bar, panel in zip(BARS, axes, strict=True):
        sizes = bar.sizes[:1] if space.quick else bar.sizes
        rows.append([bar.title, listed(sizes, "g")])
        for label, method in METHODS.items():
            settings = {**method, **bar.settings}
            results = [space.solve(bar.example, settings | {"geometry.h": h}) for h in sizes]
            rows[-1].append(listed([bar.error(result) for result in results], ".2%"))
            finest = results[-1]
            by_step(panel, finest, bar.pressure(finest), label=label, linewidth=1)
        by_step(panel, finest, bar.mean_pressure(finest.time), label="exact", **EXACT)
        panel.set(xlabel="t", ylabel="floor pressure", title=f"{bar.title}, h = {sizes[-1]:g}")
    axes[0].legend(loc="center", fontsize="small")
    space.save(figure, "benchmark-bars")
    space.table("Floor pressure: relative L1 error in time", ["", "h", *METHODS], rows)


def _cavity(space: Workspace) -> None:
    counts = (32, 64) if space.quick else (32, 64, 128, 256)
    times = list(CAVITY)
    exact = np.array(list(CAVITY.values()))
    errors = []
    for count in counts:
        result = space.solve("cavity", {"geometry.elements": count, "probe.1": None})
        radial = CAVITY_SCALE * result.probes["wall"][:, 0]
        errors.append(float(abs(CubicSpline(result.time, radial)(times) - exact).max()))
    figure, (left, right) = panels(1, 2)
    left.plot(result.time, radial, label=f"{counts[-1]} elements")
    left.plot(times, exact, "ko", fillstyle="none", label="exact")
    left.set(xlabel="$c_P t / a$", ylabel=r"$2 \mu u_r / (p a)$", title="Cavity")
    left.legend()
    error_curves(right, [2 * np.pi / count for count in counts], {"default method": errors}, 2)
    right.set_ylabel("largest error at the five times")
    space.save(figure, "benchmark-cavity")
    rows = [[listed(counts, "d"), listed(errors, ".1e")]]
    space.table("Cavity", ["Elements", "Largest error"], rows)


def reproduce(space: Workspace) -> None:
    _bars(space)
    _cavity(space)
