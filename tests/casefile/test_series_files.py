"""Records as instruments and programs write them, and the remedies that refusals give."""

import re
import tomllib

import numpy as np
import pytest
from model_cases import load_field, refusal, square

from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.casefile.series import cells, read_series

TIMES, VALUES = [0, 0.5, 1], [0, 2, 4]  # both rise, so only the names tell them apart
ROWS = "0,0\n0.5,2\n1,4\n"
SWAPPED = "0,0\n2,0.5\n4,1\n"
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nX_Columns\tNo\nTime\t10:15:02.5\n"
    "***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t3\t3\t\nDate\t2024/05/17\t2024/05/17\t\n"
    "X_Dimension\tTime\tTime\t\nX0\t0.0E+0\t2.5E-1\t\nDelta_X\t0.500000\t0.250000\t\n"
    "***End_of_Header***\t\t\t\nX_Value\tforce\tstrain\tComment\n"
    "\t0.000000\t7.0\tfirst run\n\t2.000000\t8.0\n\t4.000000\t9.0\n"
)
PEER = "Made-up record\nDAY 1, SITE A, 090\nUNITS OF G\n{}\n  .0000E+00  .2000E+01\n  .4000E+01\n"


def read(text, **keys):
    record = read_series(text.encode(), schema.Series(file="load.csv", **keys), "key")
    return record.times.tolist(), record.values.tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "load.csv"


def case_with(path, text, **keys):
    path.write_text(text)
    return square(boundary={"on": "top", "pressure": {"file": str(path), **keys}})


@pytest.mark.parametrize(
    "name",
    [
        *("time_s", "Time (ms)", "Zeit", "t[s]", "TimeStamp", "Elapsed time", "t/ms", "Temps (s)"),
        *("Messzeit", "seconds", "時間", "Time.s", "x (\N{MICRO SIGN}s)", "T", "Tiempo"),
    ],
)
def test_a_column_of_times_is_found_by_its_name(name):
    assert read(f"a,{name}\n{SWAPPED}") == read(f"{name},a\n{ROWS}") == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("# force time\n" + SWAPPED.replace(",", " "), {}),
        ("# force,time\n" + SWAPPED, {}),
        ("Force (N) Time (s)\n" + SWAPPED.replace(",", " "), {}),
        ("a,b\nN,s\n" + SWAPPED, {}),
        ("T,time\n" + SWAPPED, {}),
        ("v (m/s),t\n" + SWAPPED, {}),
        ("Points,2,Gain,10\ntime,force\n" + ROWS, {}),
        ("3,10\ntime,force\n" + ROWS, {}),
        ("2024,5,17\n3\nforce,time\nN,s\n" + SWAPPED, {}),
        ("Time,10:15\nRate,2\nforce,Zeit\n" + SWAPPED, {}),
        ("Points,3\n" + ROWS, {}),
        ("Drop test\n" + ROWS, {}),
        ("Test 7 of 12\n" + ROWS.replace(",", " "), {}),
        ("time,force,Start,Step\ns,N,0,1\n" + ROWS, {}),
        ("time,force,Start,Step\ns,N,0,1\n" + ROWS, {"column": "force"}),
        ("time,strain\ns,1\n" + ROWS, {"column": "strain"}),
        ("time,force\n0.001 s,1000 N\n" + ROWS, {}),
        ("time,force\n-,-\n" + ROWS, {"column": "force"}),
        ("force,\n0.0,\n2.0,\n4.0,\n", {"interval": 0.5}),
        ("time,101\n" + ROWS, {}),
        ("x-axis,1\nsecond,Volt\n" + ROWS, {}),
        ("X,CH1,Start,Increment,\nSequence,Volt,0.0e+00,5.0e-01\n0,0.0,\n1,2.0,\n2,4.0,\n", {}),
        ("Length,3,,0,0,\nInterval,0.5,,0.5,2,\n,,,1,4,\n", {"time": 4, "column": 5}),
        ('t,f,remark\n0,0,start\n0.5,2\n1,4,"a, b"\n', {}),
        ("0,0 0,0\n0,5 2,0\n1,0 4,0\n", {}),
        ("0,\t0\n0.5,\t2\n1,\t4\n", {}),
        ("0.0D+00 0.0d0\n5.0D-01 0.2D+01\n1.0D+00 4.0D+00\n", {}),
        (LABVIEW, {"column": "force"}),
        (LABVIEW.replace(".", ","), {"column": "force"}),
        (LABVIEW.replace("\t", ","), {"column": 2}),
        ("Delta_X\t0.5\nX_Value\tforce\n\t0\n\t2\n\t4\n", {}),
        ("Delta_X\t9\nX_Value\tforce\tComment\n" + ROWS.replace(",", "\t"), {}),
        (PEER.format("NPTS=    3, DT=   .5000 SEC"), {}),
        (PEER.format("    3    0.5000    NPTS, DT"), {}),
        (PEER.format("NPTS= 3, DT= 9 SEC"), {"interval": 0.5}),
        ("NPTS= 3, DT= .5 SEC\n0.0 2.0 4.0 0.0 0.0\n", {}),
        ("0\n2\n4\n", {"interval": 0.5}),
        ("Applied force (N)\n0\n2\n4\n", {"interval": 0.5}),
        ("force\n0,0\n2,0\n4,0\n", {"interval": 0.5, "decimal": ","}),
        ("0 2\n4\n", {"interval": 0.5}),
        ("0.0,2.0,\n4.0,\n", {"interval": 0.5}),
        ("time,f\n10:15:00,0\n10:15:01,2\n10:15:02,4\n", {"interval": 0.5, "column": "f"}),
    ],
)
def test_layouts_of_one_record(text, keys):
    assert read(text, **keys) == (TIMES, VALUES)


def test_each_labview_channel_has_its_own_sampling():
    assert read(LABVIEW, column="strain") == ([0.25, 0.5, 0.75], [7, 8, 9])


def test_fortran_fields():
    text = "0.0E+00-1.0E-03\n1.0E+00 1.0-103\n2.0D+00-0.5-100\n3.000-12.500\n"
    assert read(text) == ([0, 1, 2, 3], [-1e-3, 1e-103, -0.5e-100, -12.5])
    assert read("1.0-103-2.0E-03-103.5\n", interval=1)[1] == [1e-103, -2e-3, -103.5]


@pytest.mark.parametrize(
    ("text", "keys", "words", "remedy"),
    [
        ("a,b\n" + SWAPPED, {}, "time = 2", {"time": 2}),
        ("force,b\n" + SWAPPED, {}, "no single one named as the time", {"time": "b"}),
        ("Applied force Time in s\n" + SWAPPED.replace(",", " "), {}, "time = 2", {"time": 2}),
        (
            "force\n0\n2\n4\n",
            {},
            "no times. Add a column of times, or add inter",
            {"interval": 0.5},
        ),
        ("X_Value\tforce\n\t0\n\t2\n\t4\n", {"column": "force"}, "no times", {"interval": 0.5}),
        ("0.0 2.0 4.0\n2.0 0.0\n", {}, "If it has no times, add interval", {"interval": 0.5}),
        ("0,0\n2,0\n4,0\n", {"interval": 0.5}, 'decimal = ","', {"decimal": ","}),
        ("0,2\n4,0\n", {"interval": 0.5}, 'or "."', {"decimal": "."}),
        ("t,f\n" + ROWS, {"interval": 0.5}, "Remove interval", {"interval": None}),
        (ROWS, {"interval": 0.5}, "remove interval", {"interval": None}),
        (ROWS, {"interval": 0.5, "time": 1}, "Remove one", {"interval": None}),
        ("a,b\n7.0,0\n7,2\n7,4\n", {"interval": 0.5}, "Name one: column", {"column": "b"}),
        ("Delta_X\t0\nX_Value\tf\n\t0\n\t2\n\t4\n", {}, "Add interval", {"interval": 0.5}),
        (
            "time,f\n10:15:00,0\n10:15:01,2\n10:15:02,4\n",
            {},
            "give interval and column",
            {"interval": 0.5, "column": "f"},
        ),
    ],
)
def test_a_remedy_in_the_case_works(path, text, keys, words, remedy):
    assert words in refusal(case_with(path, text, **keys))
    field = load_field({"file": str(path), **keys, **remedy})
    assert field(0, 0, np.array(TIMES)).tolist() == VALUES


@pytest.mark.parametrize(
    ("title", "rows", "keys"),
    [
        ("3,10\n", ROWS, {}),
        ("3 points\n", ROWS.replace(",", " "), {}),
        ("-1 5 trigger gain\n", ROWS.replace(",", " "), {"time": 1, "column": 2}),
        ("3\n", "0\n2\n4\n", {"interval": 0.5}),
        ("2024 5 17\n", "0 2\n4\n", {"interval": 0.5}),
        ("Made-up record\n", "0 2\n4\n", {"interval": 0.5}),
    ],
)
def test_a_title_that_may_be_more_is_refused_until_it_is_marked(path, title, rows, keys):
    assert "put # before it" in refusal(case_with(path, title + rows, **keys))
    assert read(f"# {title}{rows}", **keys) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("0.0E+00 0.0E+00\n1.0E+001.0E-03\n2.0E+00 0.0E+00\n", {}, "line 2: numbers that run"),
        (PEER.format("NPTS= 5, DT= .5 SEC"), {}, "has 3 values, but line 4 says 5"),
        (PEER.format("NPTS= 2, DT= .5 SEC"), {}, "has 3 values, but line 4 says 2"),
        ("f\n0\n2\n\n4\n", {"interval": 0.5}, "no value in line 4"),
        ("f\n0\n2\n4\n#N/A\n", {"interval": 0.5}, "'#N/A' in line 5"),
        ("f\n1.5x\n2\n4\n6\n", {"interval": 0.5}, "'1.5x' in line 2"),
        ("time,force\n0,\n0.5,\n1,\n", {}, "times but no values"),
        ("f\nNaN\n2\n4\n6\n", {"interval": 0.5}, "'NaN' in line 2"),
        ("t,f\n0,0\nn/a,n/a\n0.5,1\n1,0\n", {}, "'n/a' in line 3"),
        ("t,f\nnan,1\n0.5,1\n1,0\n", {}, "'nan' in line 2"),
        ("t,f\n" + ROWS + "t,f\n2,0\n3,0\n", {}, "'t' in line 5"),
        ("0,0\n0,5,1,25\n1,0\n", {"time": 1, "column": 2}, "With decimal commas"),
        ("0,0\n2,0.5\n0,1\n", {}, "times are in column 2"),
    ],
)
def test_refusal(path, text, keys, words):
    assert words in refusal(case_with(path, text, **keys))


@pytest.mark.parametrize("outside", ["refuse", "zero", "hold"])
@pytest.mark.parametrize(
    ("start", "length", "scale"),
    [(60, 1, 1), (-60, 1, 1), (1, 1, 1), (60, 0.6, 1), (60123, 1000, 1e-3), (1716000000.123, 1, 1)],
)
def test_a_record_that_misses_the_run_is_refused_with_its_offset(
    path, outside, start, length, scale
):
    text = f"time,force\n{start},0\n{start + 0.5 / scale},0.01\n{start + length},0\n"
    keys = {"outside": outside, "time_scale": scale}
    message = refusal(case_with(path, text, **keys))
    for setting in re.findall(r'(?:time_offset = -?[0-9.]*[0-9]|outside = "zero")', message):
        keys |= tomllib.loads(setting)
    assert load_field({"file": str(path), **keys})(0, 0, 0.5) == pytest.approx(0.01, rel=1e-5)


def test_the_offset_comes_after_the_scale(path):
    path.write_text("0\n2\n4\n")
    keys = {"interval": 250, "time_scale": 1e-3, "time_offset": 0.5, "outside": "zero"}
    field = load_field({"file": str(path), **keys})
    assert field(0, 0, np.array([0.25, 0.75, 1])).tolist() == [0, 2, 4]


def test_times_in_another_unit_give_a_warning_until_they_are_scaled(path):
    text = "Time (ms),force\n0,0\n1000,1\n"
    assert "time_scale = 0.001" in load_case(case_with(path, text)).warnings[0]
    assert load_case(case_with(path, text, time_scale=1e-3)).warnings == ()
    assert load_case(case_with(path, text, time_scale=1)).warnings == ()


def test_a_first_value_that_may_be_lost_gives_a_warning(path):
    (warning,) = load_case(case_with(path, "force\n\n0\n2\n4\n", interval=0.5)).warnings
    assert "no value in line 2, so its record starts in line 3" in warning


def test_keys_that_are_not_given_stay_out_of_the_stored_case(path):
    stored = load_case(case_with(path, ROWS)).document["boundary"][0]["pressure"]
    assert set(stored) == {"file", "scale", "time_scale", "outside", "sha256"}


@pytest.mark.parametrize(
    ("separator", "decimal"), [(",", "."), (";", ","), (" ", "."), ("\t", ",")]
)
def test_a_long_record_in_many_pieces(path, monkeypatch, separator, decimal):
    monkeypatch.setattr(cells, "_PIECE_LETTERS", 500)
    times = np.arange(3000) / 8
    values = np.random.default_rng(1).normal(size=3000)
    pairs = zip(times.tolist(), values.tolist(), strict=True)
    rows = [f"{t}{separator}{v}".replace(".", decimal) for t, v in pairs]
    rows[1000:1000] = ["", "# a pause"]
    rows[2000:2000] = [""]
    assert read("\r\n".join(rows)) == (times.tolist(), values.tolist())
    for damage, words in [
        (f"0{separator}0", "back in time in line 2901"),
        (f"400{separator}inf", "'inf' in line 2901"),
        (f"{rows[2900]}{separator}7", "more cells in line 2901"),
    ]:
        assert words in refusal(case_with(path, "\n".join([*rows[:2900], damage, *rows[2901:]])))


@pytest.mark.parametrize("names", ["N-S E-W", "NS EW", "ns ew", "n-s e-w", "N/S U/D", "N_S E_W"])
@pytest.mark.parametrize("rows", [ROWS, "0,0\n0.31,2\n-0.22,4\n"])
def test_compass_directions_are_no_units_of_time(path, names, rows):
    text = f"{names.replace(' ', ',')}\n{rows}"
    column = names.split()[1]
    assert "has values but no times" in refusal(case_with(path, text, column=column))
    assert read(text, column=column, interval=0.5) == (TIMES, VALUES)
    assert read(f"ns,a\n{ROWS}") == read(f"TIME_NS,{column}\n{ROWS}") == (TIMES, VALUES)


def test_a_signal_whose_name_only_hints_at_time_gets_the_advice_of_an_interval(path):
    text = "S,P\n0,0\n0.31,2\n-0.22,1\n"
    assert "add interval" in refusal(case_with(path, text, column="P"))
