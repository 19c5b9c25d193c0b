"""Extracting from a 3D mesh the boundary of one body, or the surface of one crack.

A mesh may hold several bodies, cavities and cracks. `choose_body` selects the faces that the case
means, checks their surface, and orients it outward. Faults raise `MeshError`. The entry point is
`boundary.py`.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.mesh import surface_3d, topology
from tdbem_mpi.mesh.faces_3d import FaceMesh, Region, boundary_rows, merge_nodes, triangulate
from tdbem_mpi.mesh.io.raw_mesh import NONE, Finding, MeshError, concatenated, listing
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY
from tdbem_mpi.mesh.parts_3d import connected_volumes, separate_parts
from tdbem_mpi.mesh.proximity import bounding_diagonal
from tdbem_mpi.mesh.surface_3d import Triangulation
from tdbem_mpi.runtime.messages import brief, format_point, match_name, suggest

_MAX_REGIONS_TRIED = 40  # that a refusal tests, to offer the closed ones; it bounds the time
# Rounded coordinates can spoil a surface if their step is over this fraction of the body's size,
# beyond which seams are not closed. They distort it if it is over this fraction of the median edge.
_ROUNDING_OF_SIZE = 1e-4
_ROUNDING_OF_EDGE = 0.05


class BodySurface(NamedTuple):
    """The checked boundary of one body, with its normals pointing out of the body."""

    surface: Triangulation
    # With its nodes merged, so that their numbers are those of the surface. Its `short_names` are
    # only those that mean the same side of this body as the long name, which the surface omits.
    mesh: FaceMesh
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


def _closed_regions(mesh: FaceMesh, rows: Ints) -> list[str]:
    """Return the names of the regions that form a closed surface from only some faces of `rows`."""
    names = []
    for region in _short_named(mesh.regions)[:_MAX_REGIONS_TRIED]:
        own = np.intersect1d(region.rows, rows)
        if own.size and own.size < np.unique(rows).size and not region.fault:
            with suppress(MeshError):
                surface_3d.check_closed(triangulate(merge_nodes(mesh, own), own, False))
                names.append(region.name)
    return list(dict.fromkeys(names))


def _several_bodies_error(choices: list[str], contact: MeshError | None = None) -> MeshError:
    """Ask for a region. `contact` is the fault that the bodies give if they are taken as one."""
    problem = "holds several bodies, which are apart or only touch"
    if contact:
        problem = f"holds several bodies, and as one it {contact.problem}. The bodies are"
    return MeshError(
        f"{problem}: {listing(choices)}. To choose one, "
        f'give region = "{choices[0]}" or another. To make one body of them, unite them (in Gmsh, '
        "with BooleanUnion).",
        "region",
        array_remedy=f'Give each body its own cells, or choose one with region = "{choices[0]}".',
    )


def _short_named(regions: Sequence[Region]) -> list[Region]:
    """Return the regions to offer in a message: not "Part-1.Set-1", if there is a "Part-1"."""
    names = {region.name for region in regions}
    return [r for r in regions if "." not in r.name or r.name.partition(".")[0] not in names]


def _check_joined(mesh: FaceMesh, rows: Ints) -> None:
    """Refuse differently named volumes among the faces `rows`, if no common face joins them."""
    pieces = connected_volumes(mesh, rows)
    if len(pieces) < 2:
        return
    piece_of = np.full(len(mesh.faces), NONE)
    for number, own in enumerate(pieces):
        piece_of[own] = number
    sizes = np.array([len(own) for own in pieces])
    names = {}
    for region in _short_named(mesh.regions):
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
            "single exterior. Set region to the name of the surface that bounds the cavity, or"
            ' remove domain = "exterior".',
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


def _part_names(mesh: FaceMesh, parts: list[Ints]) -> list[str]:
    """Return a name for each part: a region that has exactly its faces, or else "body N"."""
    labels = topology.face_labels(mesh.faces)
    uses = Counter(region.name for region in mesh.regions)
    names = {
        np.unique(labels[region.rows]).tobytes(): region.name
        for region in reversed(mesh.regions)
        if uses[region.name] == 1
    }
    return [
        names.get(np.unique(labels[rows]).tobytes(), f"body {number}")
        for number, rows in enumerate(parts, 1)
    ]


def _doubled_node_findings(mesh: FaceMesh, merged: FaceMesh, rows: Ints) -> Iterator[Finding]:
    """Report the faces between volume cells that merging closed, unless a crack opens them again.

    `merged` is `mesh` with its coincident nodes merged, and `rows` are the body's faces.
    """
    closed = np.setdiff1d(boundary_rows(mesh, rows), boundary_rows(merged, rows))
    labels = topology.face_labels(np.concatenate([merged.faces[closed], merged.cracks]))
    closed = closed[~np.isin(labels[: closed.size], labels[closed.size :])]
    if closed.size:
        point = mesh.points[mesh.faces[closed[0], 0]]
        parts = len(separate_parts(mesh, merged, rows))
        yield Finding(
            "joined_parts" if parts > 1 else "doubled_nodes", {"point": point, "count": parts}
        )


def _loose_surface_findings(mesh: FaceMesh) -> Iterator[Finding]:
    """Report surface cells that bound no volume, except shells, which are reported by type."""
    labels = topology.face_labels(mesh.faces)
    loose = np.flatnonzero(~np.isin(labels, labels[mesh.owners != NONE]))
    loose = np.setdiff1d(loose, concatenated(own.rows for own in mesh.traits.get("shell", ())))
    if loose.size:
        point = mesh.points[mesh.faces[loose[0], 0]]
        yield Finding("loose_surfaces", {"count": loose.size, "point": point})


def _trait_findings(mesh: FaceMesh, rows: Ints) -> Iterator[Finding]:
    """Report fluids, interfaces, shells and differing materials among the body's faces `rows`."""
    in_body = np.zeros(len(mesh.faces), dtype=bool)
    in_body[rows] = True
    for kind, regions in mesh.traits.items():
        names = list(dict.fromkeys(own.name for own in regions if in_body[own.rows].any()))
        if len(names) > (1 if kind == "material" else 0):
            yield Finding(kind, {"names": names})


def _surface_findings(mesh: FaceMesh, surface: Triangulation) -> Iterator[Finding]:
    """Report coordinates with too few digits, and a side "boundary" that is only a part of it."""
    step, certain = mesh.rounding
    if certain and step > _ROUNDING_OF_EDGE * np.median(surface_3d.edge_lengths(surface.corners)):
        yield Finding("rounded", {"step": step})
    name = match_name(WHOLE_BOUNDARY, surface.names)
    if name is not None:
        member = surface.in_side[:, surface.names.index(name)]
        if member.any() and not member.all():
            fraction = surface.areas[member].sum() / surface.areas.sum()
            yield Finding("partial_boundary", {"name": name, "fraction": fraction})


def _without_long_names(surface: Triangulation, mesh: FaceMesh) -> tuple[Triangulation, FaceMesh]:
    """Drop each side "Part-1.Top" that equals the side "Top", and keep its name as a synonym."""
    masks = dict(zip(surface.names, surface.in_side.T, strict=True))
    same = {
        long: short
        for long, short in mesh.short_names.items()
        if {long, short} <= masks.keys()
        and masks[long].any()
        and (masks[long] == masks[short]).all()
    }
    keep = [k for k, name in enumerate(surface.names) if name not in same]
    names = tuple(surface.names[k] for k in keep)
    surface = replace(surface, names=names, in_side=surface.in_side[:, keep])
    return surface, replace(mesh, short_names=same)


def _parts(mesh: FaceMesh) -> list[Ints]:
    """Return the faces of each body in a mesh, in the order of "body 1", "body 2" and so on."""
    rows = _rows_of_region(mesh.default_region)
    return separate_parts(mesh, merge_nodes(mesh, rows), rows)


def _parts_among(mesh: FaceMesh, rows: Ints) -> list[str]:
    """Return the names of the bodies that have some of the faces `rows`, if there are several."""
    try:
        parts = _parts(mesh)
    except MeshError:
        return []
    chosen = np.zeros(len(mesh.faces), dtype=bool)
    chosen[rows] = True
    named = zip(_part_names(mesh, parts), parts, strict=True)
    names = [name for name, own in named if chosen[own].any()]
    return names if len(names) > 1 else []


def _unknown_region_error(word: str, mesh: FaceMesh) -> MeshError:
    """List the regions that can be a body: the parts, the volumes and the closed surfaces."""
    names = _parts_among(mesh, mesh.default_region.rows)
    regions = _short_named(mesh.regions)
    volumes = [region.name for region in regions if (mesh.owners[region.rows] != NONE).any()]
    if volumes:
        names += [*volumes, *_closed_regions(mesh, np.arange(len(mesh.faces)))]
    else:
        names += [region.name for region in regions]
    advice = suggest(word, names) if names else "It holds one body, so remove the key."
    return MeshError(f"has no volume, surface or solid {brief(word)}. {advice}", "region")


def _numbered_part(mesh: FaceMesh, word: str) -> Region:
    """Return the part that `word` names as "body 2", or just as "2"."""
    number = word.strip().casefold().removeprefix("body").strip()
    parts = _parts(mesh) if number.isdecimal() else []
    if number not in map(str, range(1, len(parts) + 1)):
        raise _unknown_region_error(word, mesh)
    return mesh.default_region._replace(name=word, rows=parts[int(number) - 1])


def _explained(error: MeshError, mesh: FaceMesh, rows: Ints, may_choose: bool) -> MeshError:
    """Return the refusal of the faces `rows`, with its likely cause or a way around it.

    `may_choose` says that the case names no region, so that it could choose a sound part.
    """
    points = mesh.points[mesh.faces[rows, :3]].reshape(-1, 3)
    step, certain = mesh.rounding
    coarse = step > _ROUNDING_OF_SIZE * bounding_diagonal(points)
    cause = (
        f"coordinates have too few digits for their distance from the origin, "
        f"{np.abs(points).max():.2g}, and are rounded to {step:.2g}. Move the body to the origin "
        "before you export it, or export more digits."
    )
    if coarse and certain:
        return MeshError(f"{error.problem}. Its {cause}")
    if names := _parts_among(mesh, rows):
        return _several_bodies_error(names, error)
    if may_choose and (closed := _closed_regions(mesh, rows)):
        advice = f"To use a closed part alone, name it as region: {listing(closed)}."
        return MeshError(f"{error} {advice}")
    return MeshError(f"{error} Or perhaps its {cause}") if coarse else error


def _check_count(mesh: FaceMesh, rows: Ints, limit: int) -> None:
    """Refuse a surface mesh of more than `limit` faces, before the slow checks of its shape."""
    if len(rows) <= limit or (mesh.owners[rows] != NONE).any():
        return
    count = len(boundary_rows(mesh, rows))
    if count > limit:
        raise MeshError(
            f"has {count:,} faces, and the limit is {limit:,}. Export a coarser mesh. If it holds "
            "several bodies, choose one with region. An STL or OBJ file is remeshed if you give h.",
            array_remedy="Use a coarser mesh.",
        )


def choose_body(
    mesh: FaceMesh, word: str | None, exterior: bool, curved: bool = True, limit: int | None = None
) -> BodySurface:
    """Return the boundary of the one body in `mesh` that the case means.

    `word` is the case's `region`: the name or number of a region, "body N" for the Nth separate
    body, or None if the mesh holds only one. With `exterior`, the body is the space around the
    surfaces. With `curved`, each higher-order face is split into four, at the middles of its edges.
    A surface of more than `limit` faces is refused at once.
    """
    region = mesh.default_region
    if word is not None:
        region = _find_region(mesh, word) or _numbered_part(mesh, word)
    rows = _rows_of_region(region)
    if limit is not None:
        _check_count(mesh, rows, limit)
    if word is None and not exterior:
        _check_joined(mesh, rows)
    merged = merge_nodes(mesh, rows)
    try:
        bodies = _outward_bodies(*_checked_surface(merged, rows, curved), exterior)
    except MeshError as error:
        raise _explained(error, mesh, rows, word is None) from None
    if len(bodies) > 1:
        names = _parts_among(mesh, rows)
        if names and word is None:
            raise _several_bodies_error(names)
        first, second = (format_point(body.corners[0, 0]) for body in bodies[:2])
        choice = f", or give as region one of {listing(names)}" if names else ""
        raise MeshError(
            f"has {len(bodies)} bodies in {brief(region.name)}, as at {first} and {second}. Give "
            f"each a group of its own{choice}.",
            "region",
        )
    findings = [*_trait_findings(mesh, rows), *_surface_findings(mesh, bodies[0])]
    if region.left_out:
        findings.append(Finding("left_out", {"names": region.left_out}))
    if (mesh.owners[rows] != NONE).any():
        findings += _doubled_node_findings(mesh, merged, rows)
        if word is None:
            findings += _loose_surface_findings(mesh)
    return BodySurface(*_without_long_names(bodies[0], merged), findings)


def _rows_of_sides(mesh: FaceMesh, names: Sequence[str]) -> Ints:
    """Return the faces of the sides with these names or numbers."""
    numbers = {str(own.number): own.name for own in mesh.regions if own.name in mesh.sides}
    parts = []
    for word in names:
        name = match_name(word, mesh.sides) or numbers.get(word.strip())
        if unread := match_name(word, mesh.unread_sides):
            raise MeshError(mesh.unread_sides[unread], "surface")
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
    cracks = _rows_of_sides(mesh, names)
    keep = (mesh.owners != NONE) | ~np.isin(labels, labels[cracks])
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
        cracks=mesh.faces[cracks],
        traits={kind: [part(region) for region in own] for kind, own in mesh.traits.items()},
        default_region=part(mesh.default_region),
        regions=[part(region) for region in mesh.regions],
        sides={name: renumbered(rows) for name, rows in mesh.sides.items()},
    )
