"""The checks of a case before its run, and the index of all warnings."""

from pathlib import Path

from problems import box

from tdbem_mpi import diagnostics, load_case
from tdbem_mpi.diagnostics.before_run import check_case

MATERIAL = {"density": 1, "cp": 2, "cs": 1}


def test_the_index_names_every_file_of_checks():
    names = {path.name for path in Path(diagnostics.__file__).parent.glob("[a-z]*.py")}
    assert {name for name in names if f" {name} " not in diagnostics.__doc__} == set()


def test_warnings_name_the_tables_of_the_second_body():
    """The checks see only the `Case`, in which each body numbers its own cracks."""
    bodies = {
        "a": {"material": MATERIAL, "geometry": box(2, 1, 0.25)},
        "b": {"material": MATERIAL, "geometry": box(2, 1, 0.25, (0, 2))},
    }
    cracks = [
        {"name": "deep", "body": "a", "points": [[0.5, 0.5], [1.5, 0.5]]},
        {"name": "shallow", "body": "b", "points": [[0.5, 2.95], [1.5, 2.95]]},
    ]
    probes = [
        {"name": "far", "body": "a", "at": [1, 0.25]},
        {"name": "near", "body": "b", "at": [1, 2.9499]},
    ]
    case = load_case({"bodies": bodies, "crack": cracks, "probe": probes, "time": {"end": 1}})
    ligament, probe = case.warnings
    assert ligament.startswith("crack[1]: ")
    assert "within 0.05 of the boundary" in ligament
    assert "[[bodies.b.geometry.refine]]" in ligament
    assert probe.startswith("probe[1].at: the probe 'near' lies 0.0001 beside a crack")
    assert probe.endswith("move it to (1, 2.95).")
    assert check_case(case) == [ligament, probe]
