import numpy as np
import pytest
from model_cases import load_field, refusal, square

from tdbem_mpi.casefile.load import load_case

CLEAN = "t,force\n0,0\n0.5,1250.5\n1,-2\n"
SEMICOLONS = "t;force\n0;0\n0,5;1250,5\n1;-2\n"


@pytest.fixture
def series(tmp_path):
    def write(text, encoding="utf-8", **keys):
        (tmp_path / "load.csv").write_bytes(text.encode(encoding))
        return {"file": str(tmp_path / "load.csv"), **keys}

    return write


@pytest.mark.parametrize("keys", [{}, {"time": "T", "column": "Force"}])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", "   "), "utf-8"),
        (CLEAN.replace("\n", ",\n\n,,\n"), "utf-8"),
        ("# " + CLEAN.replace(",", " "), "utf-8"),
        ("Force\n" + CLEAN, "utf-8"),
        (SEMICOLONS, "utf-8"),
        ("sep=;\nPr\xfcfung 7;\n\n" + SEMICOLONS.replace("1250", "1.250"), "cp1252"),
        ("Drop test, rig 2\n# a remark\n" + CLEAN.replace("1250.5", '"1,250.5"'), "utf-8"),
        ("force, t\n0, 0\n1.2505E+03, .5\n\N{MINUS SIGN}2, 1", "utf-8"),
    ],
)
def test_spellings_of_one_record(series, text, encoding, keys):
    field = load_field(series(text, encoding, **keys))
    assert field(0, 0, np.array([0.25, 0.5, 1])).tolist() == [625.25, 1250.5, -2]


def test_columns_units_and_scales(series):
    text = "n,ms,a,b\n,[ms],[N],[kN]\n1,0,7,0\n2,1000,7,4\n"
    field = load_field(series(text, time="ms", column=4, time_scale=1e-3, scale="10*x"))
    assert field(2, 0, 0.5) == pytest.approx(40)
    assert load_field(series("0 1\n1 3\n"))(0, 0, 0.5) == 2


@pytest.mark.parametrize(("outside", "expected"), [("zero", [0, 1, 3, 0]), ("hold", [1, 1, 3, 3])])
def test_outside_the_record(series, outside, expected):
    field = load_field(series("0.1,1\n0.3,3\n", outside=outside))
    assert field(0, 0, np.array([0, 0.1, 3 * 0.1, 1])).tolist() == expected


@pytest.mark.parametrize(("decimal", "expected"), [(",", 1.25), (".", 1250)])
def test_a_stated_decimal_mark(series, decimal, expected):
    assert load_field(series("t;f\n0;0\n1;1,250\n", decimal=decimal))(0, 0, 1) == expected


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("t;f\n0;0\n1;1,250\n", {}, "'1,250' in line 3, which may be a decimal or a thousand"),
        ("t;f\n0;0,5\n0,5;1.5\n1;1\n", {}, "'1.5' in line 3"),
        ("t,f\n0,0\n0,5,1,5\n1,0\n", {}, "more cells in line 3"),
        ("t,f\n0,0\n0.5,\n1,0\n", {}, "an empty cell in line 3"),
        ("t,f\n0,n/a\n0.5,1\n1,0\n", {}, "'n/a' in line 2"),
        ("t,f\n0,0\n#DIV/0!,1\n1,0\n", {}, "'#DIV/0!' in line 3"),
        ("t (s) a b\n0 0 0\n1 1 2\n", {"time": "t", "column": "a"}, "A number from 1"),
        ("t,f\n0,0\n1,1e999\n", {}, "'1e999' in line 3"),
        ("t,f\n0,0\n1,0\n0.5,0\n", {}, "back in time in line 4"),
        ("t,f\n0,0\n0,1\n0,2\n1,0\n", {}, "more digits"),
        ("t,f\n0,0\n0.5,1\n", {}, "covers t = 0 to 0.5"),
        ("t,a,b\n0,0,0\n1,1,1\n", {}, 'Name one: column = "..."'),
        ("t,f,f\n0,0,0\n1,1,1\n", {"column": "f"}, "several columns 'f'"),
        (CLEAN, {"column": "froce"}, "Did you mean 'force'?"),
        (CLEAN, {"colum": "force"}, "pressure.colum: unknown key. Did you mean 'column'?"),
        (CLEAN, {"file": "missing.csv"}, "pressure.file: there is no file 'missing.csv'"),
        ("", {}, "no rows"),
        ("PK\x03\x04\x14\0\0", {}, "Save it as CSV"),
    ],
)
def test_refusal(series, text, keys, words):
    message = refusal(square(boundary={"on": "top", "pressure": series(text, **keys)}))
    assert "boundary[0].pressure" in message and words in message


def test_the_document_follows_the_content(series):
    def document(text):
        return load_case(square(boundary={"on": "top", "pressure": series(text)})).document

    assert document(CLEAN) == document(CLEAN) != document(CLEAN.replace("-2", "-3"))
