import pytest

from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.casefile.source import example_names
from tdbem_mpi.cli import main


def test_the_list_describes_every_example(capsys):
    assert main(["example"]) == 0
    rows = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()]
    assert [name for name, _ in rows] == example_names()
    assert all(summary.endswith(".") for _, summary in rows)


@pytest.mark.parametrize("name", example_names())
def test_a_printed_example_loads_in_any_folder(name, tmp_path, capsys):
    assert main(["example", name.upper()]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out)
    case = load_case(tmp_path / "mine.toml")
    assert case.document == load_case(name).document
    assert case.warnings == ()


def test_other_files_and_unknown_names(capsys):
    assert main(["example", "steel-part.geo"]) == 0
    assert 'Physical Curve("hole")' in capsys.readouterr().out
    assert main(["example", "slit1"]) == 2
    assert "Did you mean 'slit-1'?" in capsys.readouterr().err
