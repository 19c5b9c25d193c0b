"""A 2D body that reaches far beyond the waves of its run needs no tables for those distances."""

import tracemalloc

from mpi4py import MPI

from tdbem_mpi import load_case
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.history.store import plan_stores
from tdbem_mpi.bem.history.tiled import TiledStorePlan


def test_the_assembly_takes_the_predicted_memory_and_no_table_for_the_whole_absorber():
    geometry = {"shape": "half-plane", "from": -5, "to": 5, "h": 0.5, "absorber": 400}
    case = load_case(
        {
            "material": {"density": 1, "cp": 2, "cs": 1.1},
            "geometry": geometry,
            "crack": [{"name": "fault", "points": [[0, 0], [2, -3]], "h": 0.25}],
            "time": {"end": 10, "step": 0.125},
        }
    )
    dofs = make_dof_map(case)
    [plan] = plan_stores(dofs, case.steps, case.method)
    assert isinstance(plan, TiledStorePlan)
    pairs = element_pairs(plan.space, case.method.quadrature)
    plan.assemble(MPI.COMM_SELF)  # loads the kernels
    tracemalloc.start()
    plan.assemble(MPI.COMM_SELF)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 0.75 < (sum(plan.memory()) + plan.assembly_bytes(1)) / peak < 1.25
    assert peak < 0.3 * pairs.band_bytes((0, 800 / 0.25), case.steps)
