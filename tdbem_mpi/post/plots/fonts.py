"""Fonts for the letters of users' names that Matplotlib's own font lacks."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_UNUSABLE = (OSError, RuntimeError, ValueError)  # such as a font of coloured bitmaps


@cache
def _letters_of(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except _UNUSABLE:
        return frozenset()


@cache
def _installed_families() -> dict[str, str]:
    """A file of each family, with regular and sans-serif fonts first."""
    manager = font_manager.fontManager
    # Matplotlib's stored list lacks the fonts that were installed after it was made.
    known = {font.fname for font in manager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with suppress(*_UNUSABLE):
            manager.addfont(path)
    upright = [font for font in manager.ttflist if font.style == "normal"]
    # Last Resort has a box for every letter, and TeX's fonts have symbols in the letters' places.
    true = [font for font in upright if not font.name.startswith(("Last Resort", "cm", "STIXNon"))]
    files: dict[str, str] = {}
    for font in sorted(true, key=lambda font: (font.weight != 400, "Sans" not in font.name)):
        files.setdefault(font.name, font.fname)
    return files


def add_fallback_fonts(figure: Figure) -> set[str]:
    """Give each text the installed fonts that it needs. Returns the letters that none has."""
    missing: set[str] = set()
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        own = _letters_of(font_manager.findfont(text.get_fontproperties()))
        lacking = set(text.get_text()) - own - {"\n"}
        if not lacking:
            continue
        families = list(text.get_fontfamily())
        for family, path in _installed_families().items():
            letters = _letters_of(path)
            if lacking & letters:
                families.append(family)
                lacking -= letters
            if not lacking:
                break
        text.set_fontfamily(list(dict.fromkeys(families)))
        missing |= lacking
    return missing
