"""Names with letters that Matplotlib's own font lacks."""

import warnings

import pytest
from matplotlib.figure import Figure

from tdbem_mpi.post.plots.saving import figure_style, save_animation, save_figure

IN_NO_FONT = "\U0003fffd"  # not assigned in Unicode
IN_STIX = "\N{MATHEMATICAL BOLD SCRIPT CAPITAL A}"  # Matplotlib ships that font too


def labelled(name):
    figure = Figure(figsize=(2, 2))
    axes = figure.add_subplot()
    axes.plot([0, 1], label=name)
    axes.legend()
    return figure


@pytest.mark.parametrize("name", ["a.png", "a.pdf", "a.gif"])
def test_letters_that_no_font_has_give_one_warning(tmp_path, caplog, name):
    with figure_style():
        if name.endswith("gif"):
            save_animation(tmp_path / name, [labelled(IN_NO_FONT), labelled(IN_NO_FONT)])
        else:
            save_figure(tmp_path / name, labelled(f"é{IN_NO_FONT}"))
    (notice,) = caplog.messages
    assert f"shows boxes for {IN_NO_FONT}, which no installed font has" in notice


def test_another_font_is_used_if_it_has_the_letters(tmp_path, caplog):
    with figure_style():
        warnings.filterwarnings("error", "Glyph")
        save_figure(tmp_path / "a.png", labelled(f"probe {IN_STIX}"))
    assert caplog.messages == []
