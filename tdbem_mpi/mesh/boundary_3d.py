"""Which faces of a model are one body, and that body's boundary, checked and facing outward.

The open surfaces of a file that are cracks, and the file without them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.mesh import checks, topology
from tdbem_mpi.mesh.io.raw_mesh import NONE, FileError, Model, Region, joined, listing
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.surface_3d import Surface, outer_rows, surface_of, welded
from tdbem_mpi.runtime.messages import brief, format_point, match_name, suggest

_MOST_TRIED = 40  # regions, in the search for the choices to offer


class Body(NamedTuple):
    surface: Surface
    model: Model  # welded, so that its nodes are the surface's
    remarks: list[str]  # for the user; they follow the file's name


def _find_region(model: Model, word: str) -> Region | None:
    """By name, or else by number. A volume comes before a surface of the same name or number."""
    named = [region for region in model.regions if region.name != str(region.number)]
    name = match_name(word, dict.fromkeys(region.name for region in named))
    found = [region for region in named if region.name == name]
    found = found or [r for r in model.regions if str(r.number) == word.strip()][:1]
    if not found:
        return None
    return found[0]._replace(rows=joined([region.rows for region in found]))


def _rows_of(region: Region) -> Ints:
    if region.fault:
        raise FileError(region.fault)
    if not region.rows.size:
        raise FileError(
            f"has no elements in {brief(region.name)}. Check what that group holds, and save the "
            "mesh as version 4.1.",
            "region",
        )
    return region.rows


def _pieces(model: Model, rows: Ints) -> list[Ints]:
    """The rows of volumes, split where they share no face: the file joins nothing there."""
    rows = np.unique(rows[model.owners[rows] != NONE])
    if not rows.size:
        return []
    links = [
        topology.equal_pairs(own)
        for own in (model.owners[rows], topology.face_labels(model.faces[rows]))
    ]
    labels = topology.components(len(rows), *map(np.concatenate, zip(*links, strict=True)))
    return np.split(rows[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def _closed_regions(model: Model, rows: Ints) -> list[str]:
    """The names of the regions that are a part of these faces, and closed on their own."""
    names = []
    for region in model.regions[:_MOST_TRIED]:
        own = np.intersect1d(region.rows, rows)
        if own.size and own.size < np.unique(rows).size and not region.fault:
            with suppress(FileError):
                checks.check_closed(surface_of(welded(model, own), own, False))
                names.append(region.name)
    return list(dict.fromkeys(names))


def _several(choices: list[str]) -> FileError:
    return FileError(
        f"holds several bodies, which are apart or only touch: {listing(choices)}. To choose one, "
        f'give region = "{choices[0]}" or another. To make one body of them, unite them (in Gmsh, '
        "with BooleanUnion).",
        "region",
    )


def _check_joined(model: Model, rows: Ints) -> None:
    """Volumes of different names are one body only if they share faces, and not if they touch."""
    pieces = _pieces(model, rows)
    if len(pieces) < 2:
        return
    piece_of = np.full(len(model.faces), NONE)
    for number, own in enumerate(pieces):
        piece_of[own] = number
    sizes = np.array([len(own) for own in pieces])
    names = {}
    for region in model.regions:
        held = piece_of[np.unique(region.rows)]
        counts = np.bincount(held[held != NONE], minlength=len(pieces))
        if 0 < np.count_nonzero(counts) < len(pieces):
            names[region.name] = bool((counts == sizes)[counts > 0].all())
    if names:  # those that are whole pieces, if there are enough of them to choose from
        whole = [name for name in names if names[name]]
        raise _several(whole if len(whole) > 1 else list(names))


def _checked(model: Model, rows: Ints, curved: bool) -> tuple[Surface, Ints]:
    surface = surface_of(model, rows, curved)
    checks.check_closed(surface)
    checks.check_manifold(surface)
    checks.check_uncrossed(surface)
    return checks.oriented(surface)


def _outward(surface: Surface, labels: Ints, exterior: bool) -> list[Surface]:
    """The bodies: each outer shell with its cavities. Or the one space around all the shells."""
    around = checks.enclosing(surface, labels)
    depths = np.array([len(outer) for outer in around])
    if exterior and depths.any():
        raise FileError(
            f"has one closed surface within another, at "
            f"{format_point(surface.corners[depths[labels].argmax(), 0])}, so it has no single exterior. "
            'Name the cavity as region, or remove domain = "exterior".'
        )
    cavity = (depths % 2 == 1) | exterior
    wrong = (np.bincount(labels, checks.cone_volumes(surface.corners)) < 0) != cavity
    triangles = np.where(wrong[labels, None], surface.triangles[:, ::-1], surface.triangles)
    surface = replace(surface, triangles=triangles)
    if exterior:
        return [surface]
    hosts = [max(o, key=depths.__getitem__) if cavity[k] else k for k, o in enumerate(around)]
    return [surface.part(np.array(hosts)[labels] == host) for host in np.flatnonzero(~cavity)]


def _labels(bodies: list[Surface], model: Model) -> list[str]:
    """For each body, the name of a side that is all of it and no more, or else its ordinal."""
    regions = {region.name for region in model.regions}
    touched = np.sum([body.members.any(axis=0) for body in bodies], axis=0)
    labels = []
    for number, body in enumerate(bodies, 1):
        own = [body.names[k] for k in np.flatnonzero(body.members.all(axis=0) & (touched == 1))]
        labels.append(next((name for name in own if name in regions), f"body {number}"))
    return labels


def _remarks(model: Model, merged: Model, rows: Ints, whole: bool) -> list[str]:
    remarks: list[str] = []
    if (model.owners[rows] == NONE).all():
        return remarks
    closed = np.setdiff1d(outer_rows(model, rows), outer_rows(merged, rows))
    for row in closed[:1]:
        remarks.append(
            f"has doubled nodes inside the body, as at {format_point(model.points[model.faces[row, 0]])}. "
            "They are merged, so a crack there is closed."
        )
    if whole:
        labels = topology.face_labels(model.faces)
        loose = np.flatnonzero(~np.isin(labels, labels[model.owners != NONE]))
        for row in loose[:1]:
            remarks.append(
                f"has {loose.size} surface elements that bound no volume, as at "
                f"{format_point(model.points[model.faces[row, 0]])}. They are ignored."
            )
    return remarks


def _unknown(word: str, model: Model, labels: list[str]) -> FileError:
    names = [*(labels if len(labels) > 1 else ()), *(region.name for region in model.regions)]
    advice = suggest(word, names) if names else "It holds one body, so remove the key."
    return FileError(f"has no volume, surface or solid {brief(word)}. {advice}", "region")


def choose_body(model: Model, word: str | None, exterior: bool, curved: bool = True) -> Body:
    """`word` names a region, or else the place of a body among those that are apart."""
    region = None if word is None else _find_region(model, word)
    rows = _rows_of(region or model.whole)
    number = (word or "").strip().casefold().removeprefix("body").strip()
    counted = region is None and word is not None
    if counted and not number.isdecimal():
        raise _unknown(word or "", model, [])
    if word is None and not exterior:
        _check_joined(model, rows)
    merged = welded(model, rows)
    try:
        bodies = _outward(*_checked(merged, rows, curved), exterior and not counted)
    except FileError as error:
        if region is None and (closed := _closed_regions(model, rows)):
            advice = f"To use a closed part alone, name it as region: {listing(closed)}."
            raise FileError(f"{error} {advice}") from None
        raise
    if counted:
        if number not in map(str, range(1, len(bodies) + 1)):
            raise _unknown(word or "", model, _labels(bodies, model))
        bodies = _outward(*checks.oriented(bodies[int(number) - 1]), exterior)
    if len(bodies) > 1 and region is None:
        raise _several(_labels(bodies, model))
    if len(bodies) > 1:
        first, second = (format_point(body.corners[0, 0]) for body in bodies[:2])
        raise FileError(
            f"has {len(bodies)} bodies in {brief(word)}, as at {first} and {second}. Give each a "
            'group of its own, or give region = "body 1" for the first in the file, and so on.',
            "region",
        )
    return Body(bodies[0], merged, _remarks(model, merged, rows, word is None))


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
    checks.check_manifold(surface)
    checks.check_uncrossed(surface)
    surface, pieces = checks.oriented(surface)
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
    labels = topology.face_labels(model.faces)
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
