"""The checks of a case before its run, and the index of all warnings."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from problems import box, run

from tdbem_mpi import diagnostics, interior_fields, load_case
from tdbem_mpi.diagnostics.before_run import check_case
from tdbem_mpi.diagnostics.repeats import without_repeats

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


TUNNEL = {
    "material": MATERIAL,
    "geometry": {"shape": "disk", "radius": 1, "elements": 64, "domain": "exterior"},
    "prestress": {"xx": -1e-4, "yy": "-2e-4 + 0*y"},
    "crack": [{"name": "joint", "points": [[8, -1], [10, 1]], "h": 0.5}],
    "contact": [{"on": "joint", "friction": {"coulomb": 0.6}}],
    "time": {"end": 0.1, "start": "equilibrium"},
}


def stated_load(warning, which):
    """Return one of the two [[boundary]] tables that the warning on a prestress advises."""
    on = re.search(r"on = \S+", warning)[0]
    return tomllib.loads(f"{on}\n{re.findall(r'traction = .*?[]]', warning)[which]}")


def test_a_prestress_on_a_free_wall_warns_and_the_remedy_gives_kirschs_stress():
    [warning] = load_case(TUNNEL).warnings
    assert warning.startswith('prestress: it puts a traction of up to 0.0002 on "boundary"')
    assert load_case(TUNNEL | {"boundary": [stated_load(warning, 1)]}).warnings == ()
    result = run(TUNNEL | {"boundary": [stated_load(warning, 0)]})
    assert not any("prestress" in text for text in result.summary["warnings"])
    stress = interior_fields(result, [[1, 0]]).stress[-1, 0]
    assert stress[:2] == pytest.approx([0, 3 * -2e-4 + 1e-4], abs=1e-5)


@pytest.mark.parametrize(
    ("boundary", "named"),
    [
        ([], '["bottom", "top"]'),  # the prestress puts no traction on the left and the right
        ([{"on": "bottom", "displacement": ["free", 0]}], '"top"'),
        ([{"on": "top", "pressure": "1e-3 * t"}, {"on": "bottom", "pressure": 0}], '"top"'),
        ([{"on": ["bottom", "top"], "pressure": "-min(2 * t, 1)"}], None),  # a gradual release
    ],
)
def test_only_the_sides_that_overlook_the_prestress_are_named(boundary, named):
    tables = {"geometry": box(2, 1, 0.25), "prestress": {"yy": -1}, "boundary": boundary}
    crack = {"name": "joint", "points": [[0.5, 0.5], [1.5, 0.5]]}
    case = load_case(TUNNEL | tables | {"crack": [crack], "time": {"end": 1}})
    found = [re.search(" on (.*), which", w)[1] for w in case.warnings if w.startswith("prestress")]
    assert found == ([named] if named else [])


def test_many_warnings_of_one_kind_become_a_few_and_their_count():
    centres = 2.0 * np.arange(30)
    cracks = [{"name": f"c{x:g}", "points": [[x, 0], [x + 1, 0]], "h": 0.25} for x in centres]
    probes = [{"name": f"p{x:g}", "at": [x + 0.5, 1e-3]} for x in centres]
    tables = {"material": MATERIAL, "geometry": {"shape": "plane"}, "time": {"end": 1}}
    *shown, rest = load_case(tables | {"crack": cracks, "probe": probes}).warnings
    assert [text.split(":")[0] for text in shown] == [f"probe[{i}].at" for i in range(3)]
    assert rest.startswith("27 more warnings like the last 3 are left out, for probe[3].at, ")
    assert rest.endswith("..., probe[29].at.")


def test_a_warning_of_another_kind_is_never_left_out():
    many = [f"The body '{name}' turns by {i / 7:.2g} rad." for i, name in enumerate("abcdef")]
    other = "The body 'g' is strained by 0.3."
    rest = "3 more warnings like the last 3 are left out."
    assert without_repeats([*many[:2], other, *many[2:]]) == [*many[:3], rest, other]
    named = without_repeats(f"crack '{name}': too few elements." for name in "abcde")
    assert named[-1].endswith("left out, for crack 'd', crack 'e'.")
    assert without_repeats(many[:4]) == many[:4]
