"""From panels to files: PNG, PDF and animated GIF, the same whatever the Matplotlib settings.

Names from the case may have letters that Matplotlib's own font lacks. Before a figure is saved,
installed fonts are found for those.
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
from tdbem_mpi.post.plots.legends import ColourScale, literal_text

_LOG = logging.getLogger("tdbem_mpi")
_STYLE = {
    "axes.formatter.limits": (-3, 4),
    "axes.titlesize": "medium",
    "legend.fontsize": "small",
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
}
_FRAME_MILLISECONDS = 80  # of an animation
_FONT_ERRORS = (OSError, RuntimeError, ValueError)  # as from a font of coloured bitmaps


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Panels that each show one time: side by side in a figure, or in turn in an animation."""

    draw: Callable[[Axes, int], None]  # draws one of the panels, by its number
    count: int  # of panels
    view: Floats  # the lower left and upper right corner of a panel, for its proportions
    scale: ColourScale | None = None
    panels_per_time: int = 1
    label_height: float = 0.9  # inches of a panel's height, for its title and its axis

    @property
    def aspect(self) -> float:
        """A panel's height over its width."""
        width, height = np.ptp(self.view, axis=0)
        return float(height / width)

    def _empty_figure(self, count: int) -> tuple[Figure, list[Axes]]:
        """Return a figure with `count` empty panels in rows, its colour bar and its heading."""
        aspect = self.aspect
        # As near a landscape page as can be, with few empty cells.
        best = 1.15 * np.sqrt(count * aspect)
        columns = min(range(1, 7), key=lambda n: abs(np.log(n / best)) + 2 * (-count % n) / count)
        rows = -(-count // columns)
        width = min((5.5 if columns == 1 else 8.5) / columns, 5.5 / aspect)
        bar_width = 0.0 if self.scale is None else 1.0
        size = (
            columns * max(width + 0.7, 1.9 if aspect > 1.2 else 2.9) + bar_width,
            rows * (width * aspect + self.label_height) + 0.25 * bar_width,
        )
        figure = Figure(
            figsize=(max(size[0], 4.8 * bar_width), max(size[1], 2.4)), layout="constrained"
        )
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        if self.scale is not None:
            self.scale.add_colour_bar(panels, aspect=20 + 5 * rows)
            if self.scale.peak:
                figure.suptitle(literal_text(f"peak {self.scale.peak}", 90), size="medium")
        return figure, panels

    def figure(self) -> Figure:
        """Return one figure with all the panels."""
        figure, panels = self._empty_figure(self.count)
        for number, axes in enumerate(panels):
            self.draw(axes, number)
        return figure

    def frames(self) -> Iterator[Figure]:
        """Yield the frames of an animation: one figure, drawn anew for each time."""
        figure, panels = self._empty_figure(self.panels_per_time)
        for first in range(0, self.count, self.panels_per_time):
            for number, axes in enumerate(panels, first):
                drawn = *axes.collections, *axes.patches, *axes.lines, *axes.images, *axes.texts
                for artist in drawn:
                    artist.remove()
                self.draw(axes, number)
            yield figure
            figure.set_layout_engine("none")  # the axes must not move between frames


@contextmanager
def figure_style() -> Iterator[None]:
    """Use our Matplotlib settings in place of the user's. Build and save figures inside this."""
    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        # Saving gives one warning in place of these.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _warn_of_missing_letters(path: Path, letters: set[str]) -> None:
    """Warn that the saved figure shows boxes for these `letters`, if there are any."""
    if letters:
        _LOG.warning(
            "'%s' shows boxes for %s, which no installed font has. Install one that does, such as "
            "Noto (on Debian fonts-noto-core or fonts-noto-cjk), or use other names in the case.",
            path,
            " ".join(sorted(letters)[:20]),
        )


def save_figure(path: Path, figure: Figure) -> None:
    """Write a figure as PNG or PDF, as the path's suffix says."""
    missing = _add_fallback_fonts(figure)
    if layout := figure.get_layout_engine():
        layout.execute(figure)  # axes of a fixed aspect need one more pass than saving gives
    content = io.BytesIO()  # the PDF backend hides a full disk behind an error of its own
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())
    _warn_of_missing_letters(path, missing)


def _gif_frame(figure: Figure) -> Image.Image:
    """Render a figure as an image with a palette of 256 colours."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    return picture.quantize(dither=Image.Dither.NONE)


def save_animation(path: Path, frames: Iterable[Figure]) -> None:
    """Write figures as the frames of a GIF that repeats for ever."""
    missing: set[str] = set()

    def draw(frame: Figure) -> Image.Image:
        missing.update(_add_fallback_fonts(frame))
        return _gif_frame(frame)

    images = map(draw, frames)
    with replacing(path) as scratch:
        options = {"save_all": True, "duration": _FRAME_MILLISECONDS, "loop": 0}
        next(images).save(scratch, "GIF", append_images=images, **options)
    _warn_of_missing_letters(path, missing)


@cache
def _letters_of(path: str) -> frozenset[str]:
    """Return the characters that a font file has; none, if it cannot be used."""
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except _FONT_ERRORS:
        return frozenset()


@cache
def _installed_families() -> dict[str, str]:
    """Return a file of each installed font family, with regular and sans-serif fonts first."""
    manager = font_manager.fontManager
    # Matplotlib's stored list lacks the fonts that were installed after it was made.
    known = {font.fname for font in manager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with suppress(*_FONT_ERRORS):
            manager.addfont(path)
    upright = [font for font in manager.ttflist if font.style == "normal"]
    # Last Resort has a box for every letter, and TeX's fonts have symbols in the letters' places.
    usable = [
        font for font in upright if not font.name.startswith(("Last Resort", "cm", "STIXNon"))
    ]
    files: dict[str, str] = {}
    for font in sorted(usable, key=lambda font: (font.weight != 400, "Sans" not in font.name)):
        files.setdefault(font.name, font.fname)
    return files


def _add_fallback_fonts(figure: Figure) -> set[str]:
    """Give each text the installed fonts that it needs. Return the letters that no font has."""
    missing: set[str] = set()
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        available = _letters_of(font_manager.findfont(text.get_fontproperties()))
        lacking = set(text.get_text()) - available - {"\n"}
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
