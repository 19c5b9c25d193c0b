"""Figures as files, the same whatever the user's Matplotlib settings.

Fonts for the letters of users' names that Matplotlib's own font lacks.

Pictures at several times: side by side in one figure, or as the frames of an animation.
"""

import io
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.plots.legends import Key, plain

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


@dataclass(frozen=True, eq=False)
class Snapshots:
    draw: Callable[[Axes, int], None]  # one of the panels, by its number
    count: int
    view: Floats  # two corners, for a panel's proportions
    key: Key | None = None
    together: int = 1  # the number of panels that show one time
    lettering: float = 0.9  # inches of a panel's height, for its title and its axis

    def _layout(self, count: int) -> tuple[Figure, list[Axes]]:
        slope = float(np.divide(*np.ptp(self.view, axis=0)[::-1]))
        # As near a landscape page as can be, with few empty places.
        best = 1.15 * np.sqrt(count * slope)
        columns = min(range(1, 7), key=lambda n: abs(np.log(n / best)) + 2 * (-count % n) / count)
        rows = -(-count // columns)
        width = min((5.5 if columns == 1 else 8.5) / columns, 5.5 / slope)
        bar = 0.0 if self.key is None else 1.0
        size = (
            columns * max(width + 0.7, 1.9 if slope > 1.2 else 2.9) + bar,
            rows * (width * slope + self.lettering) + 0.25 * bar,
        )
        figure = Figure(figsize=(max(size[0], 4.8 * bar), max(size[1], 2.4)), layout="constrained")
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        if self.key is not None:
            self.key.add_to(panels, aspect=20 + 5 * rows)
            if self.key.peak:
                figure.suptitle(plain(f"peak {self.key.peak}", 90), size="medium")
        return figure, panels

    def figure(self) -> Figure:
        figure, panels = self._layout(self.count)
        for number, axes in enumerate(panels):
            self.draw(axes, number)
        return figure

    def frames(self) -> Iterator[Figure]:
        """The same figure again and again, showing each time in turn."""
        figure, panels = self._layout(self.together)
        for first in range(0, self.count, self.together):
            for number, axes in enumerate(panels, first):
                drawn = *axes.collections, *axes.patches, *axes.lines, *axes.images, *axes.texts
                for artist in drawn:
                    artist.remove()
                self.draw(axes, number)
            yield figure
            figure.set_layout_engine("none")  # the axes must not move between frames


_LOG = logging.getLogger("tdbem_mpi")
_STYLE = {
    "axes.formatter.limits": (-3, 4),
    "axes.titlesize": "medium",
    "legend.fontsize": "small",
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
}
_FRAME_MILLISECONDS = 80


@contextmanager
def house_style() -> Iterator[None]:
    """Build and save figures inside this."""
    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        # Saving gives one notice in place of these.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _report_boxes(path: Path, letters: set[str]) -> None:
    if letters:
        _LOG.warning(
            "'%s' shows boxes for %s, which no installed font has. Install one that does, such as "
            "Noto (on Debian fonts-noto-core or fonts-noto-cjk), or use other names in the case.",
            path,
            " ".join(sorted(letters)[:20]),
        )


def save_figure(path: Path, figure: Figure) -> None:
    missing = add_fallback_fonts(figure)
    if layout := figure.get_layout_engine():
        layout.execute(figure)  # axes of a fixed aspect need one round more than saving gives
    content = io.BytesIO()  # the PDF backend hides a full disk behind an error of its own
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())
    _report_boxes(path, missing)


def _image(figure: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    return picture.quantize(dither=Image.Dither.NONE)


def save_animation(path: Path, frames: Iterable[Figure]) -> None:
    missing: set[str] = set()

    def draw(frame: Figure) -> Image.Image:
        missing.update(add_fallback_fonts(frame))
        return _image(frame)

    images = map(draw, frames)
    with replacing(path) as scratch:
        options = {"save_all": True, "duration": _FRAME_MILLISECONDS, "loop": 0}
        next(images).save(scratch, "GIF", append_images=images, **options)
    _report_boxes(path, missing)
