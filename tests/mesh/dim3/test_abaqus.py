"""Abaqus and CalculiX decks: which faces a name means, and what is said of all that is not read."""

import pytest
from solid_files import read, refused, side_areas, volume

from tdbem_mpi import CaseError, load_case
from tdbem_mpi.mesh.io import read_mesh_file

# A bar of three unit bricks along x. Faces S1 and S2 are its sections, and S3 lies in z = 0.
SECTION = (0, 0), (1, 0), (1, 1), (0, 1)
NODES = "*Node\n" + "".join(
    f"{4 * x + k}, {x}., {y}., {z}.\n" for x in range(4) for k, (y, z) in enumerate(SECTION, 1)
)


def brick(number, kind="C3D8R", options="", spare=""):
    nodes = ", ".join(str(4 * number - 3 + k) for k in range(8))
    return f"*Element, type={kind}{options}\n{number}, {nodes}{spare}\n"


BAR = NODES + brick(1) + brick(2) + brick(3)
ENDS = "*Surface, name=a\n1, S1\n*Surface, name=b\n3, S2\n"


def assembly(in_part, in_assembly, instance="Bar-1"):
    return (
        f"*Part, name=Bar\n{BAR}{in_part}*End Part\n*Assembly, name=Assembly\n"
        f"*Instance, name={instance}, part=Bar\n*End Instance\n{in_assembly}*End Assembly\n"
    )


def areas(deck):
    return side_areas(read(deck, "a.inp"))


def volume_and_warnings(deck, region=None):
    warnings = []
    return volume(read(deck, "a.inp", region, warnings=warnings)), " | ".join(warnings)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("*Nset, nset=s,\n generate\n1, 4, 1", 1),
        ("*Nset,\nnset=s,\n1, 2, 3, 4", 1),
        ("*Nset, nset=s, generate\n13, 99999999999", 1),
        ("*Nset, nset=s, elset=e\n*Elset, elset=e\n1", 5),
        ("*Surface, name=s\ne, S3\n*Elset, elset=e\n1, 2", 2),
        ("*Surface, name=s\n,", 14),
        (ENDS + "*Surface, name=s, combine=UNION\na, b", 2),
        (ENDS + "*Surface, name=c\n1,\n*Surface, name=s, combine=DIFFERENCE\nc, a", 4),
        (ENDS + "*Surface, name=c\n1,\n*Surface, name=s, combine=intersection\nc, a", 1),
        ('*Elset, elset="x, y"\n1\n*Surface, name=s\n"x, y", S1', 1),
    ],
)
def test_each_way_to_define_a_side(text, area):
    assert areas(BAR + text)["s"] == pytest.approx(area)


def test_a_set_may_stand_before_its_elements():
    deck = NODES + brick(1) + "*Elset, elset=e\n1, 2\n" + brick(2) + "*Surface, name=s\ne, S3"
    assert areas(deck)["s"] == pytest.approx(2)


def test_sets_that_list_each_other_twice_do_not_grow():
    chain = "".join(f"*Nset, nset=a{k + 1}\na{k}, a{k}\n" for k in range(16))
    raw = read_mesh_file(f"{BAR}*Nset, nset=a0\n1, 2, 3\n{chain}".encode(), "a.inp", "geometry")
    assert raw.sets.node_sets["a16"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "in_assembly",
    ["*Nset, nset=S, instance=Bar-1\n1, 2, 3, 4\n", "*Surface, name=S\nBar-1.1, S1\n"],
)
@pytest.mark.parametrize(
    "in_part", ["*Nset, nset=S, generate\n1, 16\n", "*Surface, name=S\n1,\n2,\n3,\n"]
)
def test_a_name_of_the_assembly_is_not_merged_with_that_of_a_part(in_part, in_assembly):
    assert areas(assembly(in_part, in_assembly)) == pytest.approx({"S": 1, "Bar-1.S": 14})


def test_a_case_may_use_a_long_name_and_is_told_why_a_side_is_not_understood(tmp_path):
    (tmp_path / "a.inp").write_text(assembly(ENDS, "*Surface, name=c, crop\nBar-1.a\n"))

    def loaded_area(side):
        tables = {
            "material": {"density": 1, "cp": 2, "cs": 1},
            "geometry": {"shape": "mesh", "file": str(tmp_path / "a.inp")},
            "time": {"end": 1},
            "boundary": [{"on": side, "pressure": 1}],
        }
        (body,) = load_case(tables).bodies
        return body.mesh.measures[body.tractions[0].elements].sum()

    assert loaded_area("BAR-1.a") == pytest.approx(1)
    with pytest.raises(CaseError, match=r"'c' is not understood.*option CROP"):
        loaded_area("c")


def test_regions_have_scopes_too():
    deck = assembly("*Elset, elset=S\n1, 2\n", "*Elset, elset=S, instance=Bar-1\n3\n")
    assert volume(read(deck, "a.inp", "S")) == pytest.approx(1)
    assert volume(read(deck, "a.inp", "Bar-1.S")) == pytest.approx(2)


def test_the_name_of_an_instance_may_be_quoted():
    deck = assembly("*Elset, elset=e\n1\n", '*Surface, name=s\n"My bar".e, S1\n', '"My bar"')
    assert areas(deck)["s"] == pytest.approx(1)


def test_surface_elements_define_a_side_better_than_their_nodes():
    faces = "*Element, type=CPS4, elset=s\n11, 1, 2, 6, 5\n12, 4, 3, 7, 8\n"
    assert areas(BAR + faces + "*Nset, nset=s, generate\n1, 8")["s"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("*Surface, name=s, crop\na\n-1,-1,-1, 3,3,3", "option CROP"),
        ("*Surface, name=s, type=SEGMENTS\nSTART, 0, 0", "type SEGMENTS"),
        ("*Surface, name=s\n1, INTERIOR", "face INTERIOR"),
        ("*Surface, name=s\nnothing, S1", "needs 'NOTHING'"),
        ("*Nset, nset=s, input=more.inp", "option INPUT"),
    ],
)
def test_a_side_that_is_not_understood_is_set_aside_with_all_that_builds_on_it(text, words):
    union = "*Surface, name=u, combine=UNION\na, s" if "Surface" in text else "*Nset, nset=u\ns"
    deck = f"{BAR}{ENDS}*Elset, elset=s\n1\n{text}\n{union}"
    assert areas(deck) == pytest.approx({"a": 1, "b": 1})
    unread = read_mesh_file(deck.encode(), "a.inp", "geometry").sets.unread_sides
    assert words in unread["s"]
    assert unread["u"] == unread["s"]


def test_a_region_that_is_not_understood_is_refused_only_if_it_is_chosen():
    deck = BAR + "*Elset, elset=e\n1, nothing"
    assert volume(read(deck, "a.inp")) == pytest.approx(3)
    assert "*Elset in line 24, which needs 'NOTHING'" in refused(deck, "a.inp", "e")


@pytest.mark.parametrize(
    ("last", "size", "words"),
    [
        (brick(3, "AC3D8R"), 2, "AC3D8R elements, which the body leaves out"),
        (brick(3, "CIN3D8"), 2, "CIN3D8 elements, which the body leaves out"),
        (brick(3, "U1"), 2, "U1 elements, which the body leaves out"),
        ("*Element, type=B31\n3, 9, 13\n", 2, "B31 elements"),
        ("*Element, type=B31, elset=b\n3, 1, 9\n*Beam Section, elset=b\n", 2, "B31 elements"),
        ("*Element, type=MASS\n3, 9\n", 2, "MASS elements"),
        ("*Element, type=S4, elset=b\n3, 9, 10, 14, 13\n*Shell Section, elset=b\n", 2, "S4 elem"),
        (brick(3, "COH3D8"), 3, "cohesive or gasket elements, COH3D8"),
        (brick(3, options=", elset=b") + "*Solid Section, elset=b, material=Lead\n", 3, "LEAD"),
    ],
)
def test_what_is_no_part_of_one_solid_is_named_unless_the_region_excludes_it(last, size, words):
    steel = "*Elset, elset=steel\n1, 2\n*Solid Section, elset=steel, material=Steel\n"
    deck = NODES + brick(1) + brick(2) + last + steel + "*Elset, elset=all\n1, 2, 3"
    for region in (None, "all"):
        found, warnings = volume_and_warnings(deck, region)
        assert found == pytest.approx(size)
        assert words in warnings
        assert "|" not in warnings
    assert volume(read(deck, "a.inp", "steel")) == pytest.approx(2)


def test_a_fluid_alone_or_a_closed_shell_is_a_solid_with_a_warning():
    found, warnings = volume_and_warnings(NODES + brick(1, "AC3D8"))
    assert found == pytest.approx(1)
    assert "fluid elements, AC3D8" in warnings
    shell = NODES + "*Element, type=S3R, elset=w\n1, 1, 2, 4\n2, 1, 2, 5\n3, 1, 4, 5\n4, 2, 4, 5\n"
    assert volume(read(shell, "a.inp")) == pytest.approx(1 / 6)
    assert "thickness is not read" in volume_and_warnings(shell + "*Shell Section, elset=w\n1.")[1]


def test_only_keywords_that_change_the_body_are_named():
    harmless = (
        "*Element, type=T3D2\n9, 1, 2\n*Element, type=DCOUP3D\n10, 1\n*Material, name=a\n"
        "*Elastic\n1, 0.3\n*Step\n*Model Change, type=contact pair, remove\n*Boundary\n1, 1, 3\n"
    )
    assert volume(read(BAR + harmless, "a.inp")) == pytest.approx(3)
    assert "*Imperfection in line 24, which is not" in volume_and_warnings(BAR + "*Imperfection")[1]


def test_spare_nodes_are_named_but_never_fill_a_short_line():
    found, warnings = volume_and_warnings(NODES + brick(1, spare=", 1, 2,"))
    assert found == pytest.approx(1)
    assert "more than the 8 nodes of a C3D8R" in warnings
    short = "*Element, type=C3D8\n1, 1, 2, 3, 4, 5, 6, 7,\n2, 5, 6, 7, 8, 9, 10, 11, 12"
    assert "damaged or cut short" in refused(NODES + short, "a.inp")
