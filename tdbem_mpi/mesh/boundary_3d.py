"""Extracting from a 3D mesh the boundary of one body, or the surface of one crack.

A mesh may hold several bodies, cavities and cracks. `choose_body` selects the faces that the case
means, checks their surface, and orients it outward. Faults raise `MeshError`. The entry point is
`boundary.py`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.mesh import surface_3d, topology
from tdbem_mpi.mesh.faces_3d import FaceMesh, Region, boundary_rows, merge_nodes, triangulate
from tdbem_mpi.mesh.io.raw_mesh import NONE, Finding, MeshError, concatenated, listing
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.surface_3d import Triangulation
from tdbem_mpi.runtime.messages import brief, format_point, match_name, suggest

_MAX_REGIONS_TRIED = (
    40  # regions that a refusal tests, to offer the closed ones; it bounds the time
)


class BodySurface(NamedTuple):
    """The checked boundary of one body, with its normals pointing out of the body."""

    surface: Triangulation
    mesh: FaceMesh  # with its nodes merged, so that their numbers are those of the surface
    findings: list[Finding]


def _find_region(mesh: FaceMesh, word: str) -> Region | None:
    """Return the region whose name, or else whose number, is `word`; or None.

    A volume is preferred to a surface of the same name or number.
    """
    named = [region for region in mesh.regions if region.name != str(region.number)]
    name = match_name(word, dict.fromkeys(region.name for region in named))
    found = [region for region in named if region.name == name]
    found = found or [r for r in mesh.regions if str(r.number) == word.strip()][:1]
    if not found:
        return None
    return found[0]._replace(rows=concatenated([region.rows for region in found]))


def _rows_of_region(region: Region) -> Ints:
    """Return the faces of a region, or refuse it if it is empty or incomplete."""
    if region.fault:
        raise MeshError(region.fault)
    if not region.rows.size:
        raise MeshError(
            f"has no elements in {brief(region.name)}. Check what that group holds, and save the "
            "mesh as version 4.1.",
            "region",
        )
    return region.rows


def _connected_volumes(mesh: FaceMesh, rows: Ints) -> list[Ints]:
    """Split the faces `rows` into the sets of volumes that are connected through shared faces."""
    rows = np.unique(rows[mesh.owners[rows] != NONE])
    if not rows.size:
        return []
    links = [
        topology.equal_pairs(own)
        for own in (mesh.owners[rows], topology.face_labels(mesh.faces[rows]))
    ]
    labels = topology.components(len(rows), *map(np.concatenate, zip(*links, strict=True)))
    return np.split(rows[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def _closed_regions(mesh: FaceMesh, rows: Ints) -> list[str]:
    """Return the names of the regions that form a closed surface from only some faces of `rows`."""
    names = []
    for region in mesh.regions[:_MAX_REGIONS_TRIED]:
        own = np.intersect1d(region.rows, rows)
        if own.size and own.size < np.unique(rows).size and not region.fault:
            with suppress(MeshError):
                surface_3d.check_closed(triangulate(merge_nodes(mesh, own), own, False))
                names.append(region.name)
    return list(dict.fromkeys(names))


def _several_bodies_error(choices: list[str]) -> MeshError:
    return MeshError(
        f"holds several bodies, which are apart or only touch: {listing(choices)}. To choose one, "
        f'give region = "{choices[0]}" or another. To make one body of them, unite them (in Gmsh, '
        "with BooleanUnion).",
        "region",
        array_remedy=f'Give each body its own cells, or choose one with region = "{choices[0]}".',
    )


def _check_joined(mesh: FaceMesh, rows: Ints) -> None:
    """Refuse differently named volumes among the faces `rows`, if no common face joins them."""
    pieces = _connected_volumes(mesh, rows)
    if len(pieces) < 2:
        return
    piece_of = np.full(len(mesh.faces), NONE)
    for number, own in enumerate(pieces):
        piece_of[own] = number
    sizes = np.array([len(own) for own in pieces])
    names = {}
    for region in mesh.regions:
        held = piece_of[np.unique(region.rows)]
        counts = np.bincount(held[held != NONE], minlength=len(pieces))
        if 0 < np.count_nonzero(counts) < len(pieces):
            names[region.name] = bool((counts == sizes)[counts > 0].all())
    if names:  # offer the regions that consist of entire pieces, if there are at least two
        whole = [name for name in names if names[name]]
        raise _several_bodies_error(whole if len(whole) > 1 else list(names))


def _checked_surface(mesh: FaceMesh, rows: Ints, curved: bool) -> tuple[Triangulation, Ints]:
    """Return the checked boundary of the faces `rows`, and each triangle's connected component.

    With `curved`, each higher-order face is split into four, through the middles of its edges.
    """
    surface = triangulate(mesh, rows, curved)
    surface_3d.check_closed(surface)
    surface_3d.check_manifold(surface)
    surface_3d.check_no_crossing(surface)
    return surface_3d.oriented(surface)


def _outward_bodies(surface: Triangulation, shells: Ints, exterior: bool) -> list[Triangulation]:
    """Return the bodies of a closed surface, with normals that point out of the material.

    `shells` is the shell, or connected component, of each triangle. Each body is an outer shell
    with its cavities. If `exterior`, the one body lies around all shells.
    """
    around = surface_3d.enclosing_shells(surface, shells)
    depths = np.array([len(outer) for outer in around])
    if exterior and depths.any():
        raise MeshError(
            "has one closed surface within another, at "
            f"{format_point(surface.corners[depths[shells].argmax(), 0])}, so it has no "
            'single exterior. Name the cavity as region, or remove domain = "exterior".',
            array_remedy='Give only the cells of the cavities, or remove domain = "exterior".',
        )
    cavity = (depths % 2 == 1) | exterior
    reversed_shells = (np.bincount(shells, surface_3d.cone_volumes(surface.corners)) < 0) != cavity
    triangles = np.where(
        reversed_shells[shells, None], surface.triangles[:, ::-1], surface.triangles
    )
    surface = replace(surface, triangles=triangles)
    if exterior:
        return [surface]
    outer_shells = [
        max(o, key=depths.__getitem__) if cavity[k] else k for k, o in enumerate(around)
    ]
    return [
        surface.part(np.array(outer_shells)[shells] == outer) for outer in np.flatnonzero(~cavity)
    ]


def _body_names(bodies: list[Triangulation], mesh: FaceMesh) -> list[str]:
    """Return a name for each body: a region that is exactly its boundary, or else "body N"."""
    regions = {region.name for region in mesh.regions}
    touched = np.sum([body.in_side.any(axis=0) for body in bodies], axis=0)
    labels = []
    for number, body in enumerate(bodies, 1):
        own = [body.names[k] for k in np.flatnonzero(body.in_side.all(axis=0) & (touched == 1))]
        labels.append(next((name for name in own if name in regions), f"body {number}"))
    return labels


def _findings(mesh: FaceMesh, merged: FaceMesh, rows: Ints, no_region: bool) -> list[Finding]:
    """Report duplicate nodes between volume cells, and surface cells that bound no volume.

    `merged` is `mesh` with its coincident nodes merged, and `rows` are the body's faces. Surface
    cells are reported only if `no_region`: if the case names no region.
    """
    findings: list[Finding] = []
    if (mesh.owners[rows] == NONE).all():
        return findings
    closed = np.setdiff1d(boundary_rows(mesh, rows), boundary_rows(merged, rows))
    if closed.size:
        findings.append(Finding("doubled_nodes", {"point": mesh.points[mesh.faces[closed[0], 0]]}))
    if no_region:
        labels = topology.face_labels(mesh.faces)
        loose = np.flatnonzero(~np.isin(labels, labels[mesh.owners != NONE]))
        if loose.size:
            point = mesh.points[mesh.faces[loose[0], 0]]
            findings.append(Finding("loose_surfaces", {"count": loose.size, "point": point}))
    return findings


def _unknown_region_error(word: str, mesh: FaceMesh, labels: list[str]) -> MeshError:
    names = [*(labels if len(labels) > 1 else ()), *(region.name for region in mesh.regions)]
    advice = suggest(word, names) if names else "It holds one body, so remove the key."
    return MeshError(f"has no volume, surface or solid {brief(word)}. {advice}", "region")


def choose_body(
    mesh: FaceMesh, word: str | None, exterior: bool, curved: bool = True
) -> BodySurface:
    """Return the boundary of the one body in `mesh` that the case means.

    `word` is the case's `region`: the name or number of a region, "body N" for the Nth separate
    body, or None if the mesh holds only one. With `exterior`, the body is the space around the
    surfaces. With `curved`, each higher-order face is split into four, at the middles of its edges.
    """
    region = None if word is None else _find_region(mesh, word)
    rows = _rows_of_region(region or mesh.default_region)
    number = (word or "").strip().casefold().removeprefix("body").strip()
    by_ordinal = region is None and word is not None  # as in region = "body 2"
    if by_ordinal and not number.isdecimal():
        raise _unknown_region_error(word or "", mesh, [])
    if word is None and not exterior:
        _check_joined(mesh, rows)
    merged = merge_nodes(mesh, rows)
    try:
        bodies = _outward_bodies(
            *_checked_surface(merged, rows, curved), exterior and not by_ordinal
        )
    except MeshError as error:
        closed = _closed_regions(mesh, rows) if region is None else []
        if closed:
            advice = f"To use a closed part alone, name it as region: {listing(closed)}."
            raise MeshError(f"{error} {advice}") from None
        raise
    if by_ordinal:
        if number not in map(str, range(1, len(bodies) + 1)):
            raise _unknown_region_error(word or "", mesh, _body_names(bodies, mesh))
        bodies = _outward_bodies(*surface_3d.oriented(bodies[int(number) - 1]), exterior)
    if len(bodies) > 1 and region is None:
        raise _several_bodies_error(_body_names(bodies, mesh))
    if len(bodies) > 1:
        first, second = (format_point(body.corners[0, 0]) for body in bodies[:2])
        raise MeshError(
            f"has {len(bodies)} bodies in {brief(word)}, as at {first} and {second}. Give each a "
            'group of its own, or give region = "body 1" for the first in the file, and so on.',
            "region",
        )
    return BodySurface(bodies[0], merged, _findings(mesh, merged, rows, word is None))


def _rows_of_sides(mesh: FaceMesh, names: Sequence[str]) -> Ints:
    """Return the faces of the sides with these names or numbers."""
    numbers = {str(own.number): own.name for own in mesh.regions if own.name in mesh.sides}
    parts = []
    for word in names:
        name = match_name(word, mesh.sides) or numbers.get(word.strip())
        if name is None:
            advice = "Put the crack in a Physical Surface."
            advice = suggest(word, mesh.sides) if mesh.sides else advice
            raise MeshError(f"has no surface {brief(word)}. {advice}", "surface")
        if not mesh.sides[name].size:
            raise MeshError(
                f"has no elements in {brief(word)}. Mesh it, and save as version 4.1.", "surface"
            )
        parts.append(mesh.sides[name])
    return concatenated(parts)


def crack_surface(mesh: FaceMesh, names: Sequence[str] | None) -> Mesh:
    """Return the sides `names`, or the whole mesh if None, as one connected open surface.

    All its triangles are oriented as the first one is.
    """
    rows = mesh.default_region.rows if names is None else _rows_of_sides(mesh, names)
    surface = triangulate(merge_nodes(mesh, rows), rows, curved=True)
    surface_3d.check_manifold(surface)
    surface_3d.check_no_crossing(surface)
    surface, pieces = surface_3d.oriented(surface)
    if pieces.any():
        first, second = (surface.format_point(surface.corners[k, 0]) for k in (0, pieces.argmax()))
        raise MeshError(
            f"has several pieces for this crack, as at {first} and {second}. Give each a surface"
            " and a [[crack]] of its own.",
            "surface",
            array_remedy="Give each piece a [[crack]] of its own.",
        )
    surface = surface.compact()
    crack = Mesh(surface.points, surface.triangles, {}, bounded=False)
    if not crack.rim.size:
        raise MeshError(
            f"has a closed surface for this crack, through {surface.format_point(crack.points[0])}."
            " Give an open one.",
            "surface",
        )
    return crack


def without_cracks(mesh: FaceMesh, names: Sequence[str]) -> FaceMesh:
    """Return the mesh without the surface cells of the sides `names`, which are cracks.

    The faces of volume cells stay, also where a crack lies on them.
    """
    if not names:
        return mesh
    labels = topology.face_labels(mesh.faces)
    keep = (mesh.owners != NONE) | ~np.isin(labels, labels[_rows_of_sides(mesh, names)])
    if not keep.any():
        raise MeshError(
            'holds nothing but cracks. For an infinite body, set shape = "space".', "shape"
        )
    numbers = np.cumsum(keep) - 1

    def renumbered(rows: Ints) -> Ints:
        return np.asarray(numbers[rows[keep[rows]]])

    def part(region: Region) -> Region:
        return region._replace(rows=renumbered(region.rows))

    return replace(
        mesh,
        faces=mesh.faces[keep],
        owners=mesh.owners[keep],
        default_region=part(mesh.default_region),
        regions=[part(region) for region in mesh.regions],
        sides={name: renumbered(rows) for name, rows in mesh.sides.items()},
    )
