"""The one way from a `RawMesh`, of a file or of arrays, to a checked boundary or crack.

    file or arrays --io/--> RawMesh --checked_boundary--> Outline, and findings to warn of

The work is done by `boundary_2d.py` and `boundary_3d.py`. The 3D modules are imported only when
they are needed, so that a 2D case does not wait for them.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdbem_mpi.mesh import boundary_2d
from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS, check_count
from tdbem_mpi.mesh.io.arrays import has_constant_z
from tdbem_mpi.mesh.io.raw_mesh import LARGEST_COORDINATE, Finding, RawMesh, cell_type, errors_of
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY, Outline, open_polyline, straight_outline

if TYPE_CHECKING:
    from tdbem_mpi.mesh.surface_3d import Triangulation

DRAWINGS = "geo", "step"  # the formats that Gmsh meshes
_TESSELLATIONS = "stl", "obj"  # those whose triangles are made to show a shape, not to compute
_VOLUME_ERROR = 0.02  # a larger relative error in the volume of a generated mesh is reported
_SUGGESTED_TRIANGLES = 1000  # the warning on slivers offers the h that gives about so many


class BodyOptions(NamedTuple):
    """What a case's geometry table says about the body in a mesh."""

    key: str = "geometry"  # of that table, for messages
    region: str | None = None  # the part of the mesh that is the body
    scale: float | None = None  # the factor on the coordinates
    h: float | None = None  # after scaling: the size to which a 3D surface may be remeshed
    exterior: bool = False  # whether the body is the infinite domain around the mesh
    cracks: tuple[str, ...] = ()  # the groups that are cracks, and so no part of the boundary


def dimension_of(raw: RawMesh, region: str | None = None) -> int:
    """Return 2 if a Gmsh mesh has no volume cells and lies in a plane z = constant, or else 3.

    If `region` names a physical surface, only that surface need lie in such a plane.
    """
    if raw.blocks_of(3):
        return 3
    groups = raw.find_groups(2, region) if region is not None else set()
    blocks = [block for block in raw.blocks_of(2) if groups.intersection(block.groups)]
    if groups and not blocks:
        surfaces = [s for s in raw.entities_of(2).values() if groups.intersection(s.groups)]
        curves = {curve for surface in surfaces for curve in surface.boundary}
        blocks = [block for block in raw.blocks_of(1) if block.entity in curves]
    blocks = blocks or raw.blocks_of(1) + raw.blocks_of(2)
    # An empty mesh, or one with coordinates that are not finite, is left to the 2D checks.
    if not blocks:
        return 2
    points = raw.points[np.concatenate([block.nodes.ravel() for block in blocks])]
    if not (np.abs(points) <= LARGEST_COORDINATE).all():
        return 2
    return 2 if has_constant_z(points) else 3


def checked_boundary(
    raw: RawMesh, dimension: int, options: BodyOptions
) -> tuple[Outline, list[Finding]]:
    """Return the closed boundary of one body, with outward normals, and the findings to warn of.

    A finding is a flaw that leaves the mesh usable. A mesh that bounds no body, or several, raises
    `BadKeyError`.
    """
    if dimension == 2:
        outline, findings = boundary_2d.extract_outline(
            raw,
            options.key,
            region=options.region,
            scale=options.scale or 1.0,
            exterior=options.exterior,
            cracks=options.cracks,
        )
    else:
        with errors_of(raw, options.key):
            outline, findings = _boundary_3d(raw, options)
    return outline, [*skipped_findings(raw), *findings]


def skipped_findings(raw: RawMesh) -> list[Finding]:
    """Return a `Finding`, to warn of, for each part of the mesh file that its reader skipped."""
    return [Finding("skipped", {"what": what}) for what in raw.skipped]


def checked_crack(
    raw: RawMesh, dimension: int, groups: list[str] | None, scale: float, table_key: str
) -> Mesh:
    """Return one open curve (2D) or open surface (3D), oriented as its first cell is.

    It consists of the named `groups`, or of the whole mesh if they are None. `table_key` is the
    key of the crack's table, such as "crack[0]".
    """
    if dimension == 2:
        points = scale * boundary_2d.crack_curve(raw, groups, table_key)
        key = raw.key(table_key) if raw.from_arrays else f"{table_key}.curve"
        check_count(len(points), key)
        return open_polyline(points, key)
    from tdbem_mpi.mesh.boundary_3d import crack_surface
    from tdbem_mpi.mesh.faces_3d import faces_of

    with errors_of(raw, table_key):
        return crack_surface(faces_of(raw).scaled(scale), groups)


def corners_only(raw: RawMesh) -> RawMesh:
    """Return the surface cells of a mesh as flat ones, without the nodes inside their edges."""
    blocks = [
        replace(block, cell=cell_type(block.cell.shape), nodes=block.nodes[:, : block.cell.corners])
        for block in raw.blocks_of(2)
    ]
    return replace(raw, blocks=blocks)


def well_shaped_crack(
    raw: RawMesh, crack: Mesh, h: float, h_is_given: bool, table_key: str
) -> tuple[Mesh, list[Finding]]:
    """Return a 3D `crack` of the mesh `raw`, remeshed to `h` if it needs that, and the findings.

    The triangles of an STL or OBJ file only describe a shape. They are replaced if they are slim,
    or far smaller than a given `h`. Those of another mesh may be thin on purpose, along the front,
    and are replaced only if there are slivers and `h` is given.
    """
    from tdbem_mpi.mesh import remeshing

    surface = remeshing.triangulation_of(crack)
    aspect = surface.aspect_ratios.max()
    findings = []
    generated = raw.format in DRAWINGS
    if raw.format in _TESSELLATIONS:
        too_fine = surface.areas.mean() < remeshing.EQUILATERAL_AREA * (h / 2) ** 2
        remesh = aspect > remeshing.GOOD_ASPECT or (h_is_given and too_fine)
    else:
        remesh = h_is_given and not generated and aspect > remeshing.SLIVER_ASPECT
        if remesh:
            findings.append(Finding("remeshed_for_slivers"))
    if remesh:
        with errors_of(raw, table_key):
            crack, remarks = remeshing.remeshed_crack(crack, h)
        findings += remarks
    slivers = _sliver_findings(remeshing.triangulation_of(crack), generated or remesh)
    return crack, findings + slivers


def _boundary_3d(raw: RawMesh, options: BodyOptions) -> tuple[Outline, list[Finding]]:
    """Return the boundary of a 3D body, and the findings on its quality.

    If the element size `options.h` is given, an STL or OBJ surface is remeshed to that size. So is
    a mesh with slivers, unless Gmsh has just made it from a .geo or STEP file.
    """
    from tdbem_mpi.mesh.boundary_3d import choose_body, without_cracks
    from tdbem_mpi.mesh.faces_3d import faces_of
    from tdbem_mpi.mesh.remeshing import SLIVER_ASPECT, mean_sags, remeshed
    from tdbem_mpi.mesh.surface_3d import enclosed_volume

    from_cad = raw.format in DRAWINGS
    tessellated = raw.format in _TESSELLATIONS
    faces = without_cracks(faces_of(raw), options.cracks).scaled(options.scale or 1.0)
    limit = None if options.h else MAX_ELEMENTS  # remeshing may yet bring the count down
    surface, faces, findings = choose_body(
        faces, options.region, options.exterior, curved=not from_cad, limit=limit
    )
    volume = enclosed_volume(surface)
    generated = from_cad
    if from_cad:  # Gmsh's mid-edge nodes lie on the drawing, and so give its volume
        sags = mean_sags(surface, faces.midside_offsets(surface.triangles))
        findings += _volume_findings(volume, volume + float(surface.areas @ sags))
    elif options.h and (tessellated or surface.aspect_ratios.max() > SLIVER_ASPECT):
        surface, remarks = remeshed(surface, options.h, options.exterior)
        generated = True
        if not tessellated:
            findings.append(Finding("remeshed_for_slivers"))
        findings += remarks
        findings += _volume_findings(enclosed_volume(surface), volume)
    if raw.format == "step" and options.scale is None:
        findings.append(Finding("step_in_millimetres", {"size": surface.size}))
    count_key = f"{options.key}.h" if generated else raw.key(options.key)
    check_count(len(surface.triangles), count_key)
    findings += _sliver_findings(surface, generated)

    surface = surface.compact()
    masks = zip(surface.names, surface.in_side.T, strict=True)
    sides = {name: np.flatnonzero(mask) for name, mask in masks if mask.any()}
    sides = sides or {WHOLE_BOUNDARY: np.arange(len(surface.triangles))}
    mesh = Mesh(surface.points, surface.triangles, sides, bounded=not options.exterior)
    unread = {
        name: f"is not understood: {raw.label} {text}" for name, text in faces.unread_sides.items()
    }
    return replace(straight_outline(mesh), numbers=faces.short_names, ignored=unread), findings


def _volume_findings(volume: float, true_volume: float) -> list[Finding]:
    error = volume / true_volume - 1
    return [Finding("wrong_volume", {"error": error})] if abs(error) > _VOLUME_ERROR else []


def _sliver_findings(surface: "Triangulation", generated: bool) -> list[Finding]:
    """Report slivers. `generated` is True if this program had Gmsh make the triangles."""
    from tdbem_mpi.mesh.remeshing import EQUILATERAL_AREA, SLIVER_ASPECT

    ratios = surface.aspect_ratios
    if ratios.max() <= SLIVER_ASPECT:
        return []
    details = {
        "count": np.count_nonzero(ratios > SLIVER_ASPECT),
        "ratio": ratios.max(),
        "point": surface.rounded(surface.corners[ratios.argmax()].mean(axis=0)),
        "h": np.sqrt(surface.areas.sum() / (_SUGGESTED_TRIANGLES * EQUILATERAL_AREA)),
        "triangles": _SUGGESTED_TRIANGLES,
    }
    return [Finding("generated_slivers" if generated else "slivers", details)]
