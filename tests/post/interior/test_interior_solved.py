"""Interior fields of solved cases."""

import numpy as np
import pytest
from mpi4py import MPI

from tdbem_mpi import api, load_case, open_result, solve
from tdbem_mpi.post.interior import interior_fields
from tdbem_mpi.runtime.parallel import CyclicArray


@pytest.mark.parametrize("degree", [0, 1])
def test_plane_wave_example_away_from_the_front(degree):
    h = 0.025
    case = load_case("plane-wave", {"geometry.h": h, "method.traction_degree": degree})
    edge = 0.5 - h / 10
    points = [(x, y) for x in (0, 0.21, edge) for y in (-edge, -0.2, 0.11, edge)]
    fields = interior_fields(solve(case, comm=MPI.COMM_SELF), points)
    t = fields.time[:, None]
    y = np.transpose(points)[1]
    down = t + y - 0.5
    up = t - y - 1.5
    u = np.maximum(down, 0) - np.maximum(up, 0)
    stress = 1.0 * (down > 0) + (up > 0)
    away = (np.minimum(abs(down), abs(up)) > 0.2) & (t < 1.8)
    assert abs(fields.displacement - np.dstack([0 * u, u]))[away].max() < 0.01 * u.max()
    assert abs(fields.stress - np.dstack([0 * u, stress, 0 * u]))[away].max() < 0.03


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("d", [2, 3])
def test_interior_probes_gather_no_history_of_the_boundary(d, common_path, monkeypatch):
    square = {"shape": "polygon", "points": [[0, 0], [1, 0], [1, 1], [0, 1]], "h": 0.5}
    square["sides"] = ["bottom", "right", "top", "left"]
    cube = {"shape": "box", "from": [0, 0, 0], "to": [1, 1, 1], "h": 1}
    at = [0.3, 0.4, 0.6][:d]
    tables = {
        "material": {"density": 1, "young": 1, "poisson": 0.3},
        "geometry": square if d == 2 else cube,
        "motion": {"gravity": [0, -0.01, 0][:d]},
        "boundary": [
            {"on": "bottom", "displacement": [0] * d},
            {"on": "top", "pressure": "0.01 * t"},
        ],
        "probe": [{"name": "inside", "at": at}],
        "time": {"end": 3, "step": 0.5, "start": "equilibrium"},
    }
    gathered = CyclicArray.gathered
    probe_displacement = api.probe_displacement

    def gather_little(history):
        assert history.local[:1].size <= d
        return gathered(history)

    def watched(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(CyclicArray, "gathered", gather_little)
            return probe_displacement(*arguments)

    monkeypatch.setattr(api, "probe_displacement", watched)
    api.run_to_file(load_case(tables), common_path / "out.h5", MPI.COMM_WORLD)
    result = open_result(common_path / "out.h5")
    expected = interior_fields(result, [at], comm=MPI.COMM_SELF).displacement[:, 0]
    assert abs(expected[0]).max() > 1e-3  # the static start
    np.testing.assert_allclose(result.probes["inside"], expected, rtol=0, atol=1e-12)
