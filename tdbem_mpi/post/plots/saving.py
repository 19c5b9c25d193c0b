"""Figures as files, the same whatever the user's Matplotlib settings."""

import io
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from tdbem_mpi.post.files import replacing
from tdbem_mpi.post.plots.fonts import add_fallback_fonts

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
