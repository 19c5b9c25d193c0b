"""The open surfaces of a file that are cracks, and the file without them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.solid.files import graphs, shells
from tdbem_mpi.geometry.solid.files.model import NONE, FileError, Model, Region, joined
from tdbem_mpi.geometry.solid.files.surface import surface_of
from tdbem_mpi.geometry.solid.files.welding import welded
from tdbem_mpi.runtime.messages import brief, match_name, suggest


def _rows(model: Model, words: Sequence[str]) -> Ints:
    """The faces of the surfaces with these names or numbers."""
    numbers = {str(own.number): own.name for own in model.regions if own.name in model.sides}
    parts = []
    for word in words:
        name = match_name(word, model.sides) or numbers.get(word.strip())
        if name is None:
            advice = "Put the crack in a Physical Surface."
            advice = suggest(word, model.sides) if model.sides else advice
            raise FileError(f"has no surface {brief(word)}. {advice}", "surface")
        if not model.sides[name].size:
            raise FileError(
                f"has no elements in {brief(word)}. Mesh it, and save as version 4.1.", "surface"
            )
        parts.append(model.sides[name])
    return joined(parts)


def sheet_of(model: Model, words: Sequence[str] | None) -> Mesh:
    """The surfaces that `words` name, or the whole file. All face as the first triangle does."""
    rows = model.whole.rows if words is None else _rows(model, words)
    surface = surface_of(welded(model, rows), rows, curved=True)
    shells.check_manifold(surface)
    shells.check_uncrossed(surface)
    surface, pieces = shells.oriented(surface)
    if pieces.any():
        first, second = (surface.place(surface.corners[k, 0]) for k in (0, pieces.argmax()))
        raise FileError(
            f"has several pieces for this crack, as at {first} and {second}. Give each a surface"
            " and a [[crack]] of its own.",
            "surface",
        )
    surface = surface.compact()
    mesh = Mesh(surface.points, surface.triangles, {}, bounded=False)
    if not mesh.rim.size:
        raise FileError(
            f"has a closed surface for this crack, through {surface.place(mesh.points[0])}. Name"
            " an open one.",
            "surface",
        )
    return mesh


def without_sheets(model: Model, words: Sequence[str]) -> Model:
    """What is left for a body. The faces of its volumes stay, also where a crack lies on them."""
    if not words:
        return model
    labels = graphs.face_labels(model.faces)
    kept = (model.owners != NONE) | ~np.isin(labels, labels[_rows(model, words)])
    if not kept.any():
        raise FileError(
            'holds nothing but cracks. For an endless body, set shape = "space".', "shape"
        )
    numbers = np.cumsum(kept) - 1

    def left(rows: Ints) -> Ints:
        return np.asarray(numbers[rows[kept[rows]]])

    def part(region: Region) -> Region:
        return region._replace(rows=left(region.rows))

    return replace(
        model,
        faces=model.faces[kept],
        owners=model.owners[kept],
        whole=part(model.whole),
        regions=[part(region) for region in model.regions],
        sides={name: left(rows) for name, rows in model.sides.items()},
    )
