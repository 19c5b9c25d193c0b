"""The warnings about a body's mesh that arise while the case is read.

The mesh layer reports what it notices as `Finding`s, which hold only data. They are worded here.
"""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from tdbem_mpi.mesh.io.raw_mesh import Finding, RawMesh, listing
from tdbem_mpi.runtime.messages import format_point

_SLIVERS = (
    "{count} slivers, up to {ratio:.0f} times as long as they are wide, at {point}. They cost "
    "accuracy and stability."
)
# The text for each kind of finding. {mesh} is the mesh's name, and the rest are its details.
_TEXTS = {
    "skipped": "{mesh} has {what}, which is not read.",
    "doubled_nodes": (
        "{mesh} has doubled nodes inside the body, as at {point}. They are merged, so a crack "
        "there is closed."
    ),
    "partial_boundary": (
        "{mesh} has a side '{name}' that is only {fraction:.0%} of the boundary, so that name "
        "means this part. If you mean all of it, rename the side in the mesh."
    ),
    # 2D
    "unsaved_curves": "{mesh} lists curves that have no elements: {curves}. They bound no cavity.",
    "unknown_unsaved_curves": (
        "{mesh} has only the curves that are in physical groups, and does not tell whether others "
        "bound the body. Save it as version 4.1 to have that checked."
    ),
    "surface_taken_as_hole": (
        "surface {surface} of {mesh} is taken as a hole. If it belongs to the body, mesh the file "
        "with gmsh -2."
    ),
    "interior_curves": (
        "{count} interior curve elements of {mesh} are ignored{groups}. The body is solid across "
        "them, unless a [[crack]] {crack_remedy}."
    ),
    # 3D
    "joined_parts": (
        "{mesh} has {count} parts that touch with doubled nodes, as at {point}. They are merged "
        'into one body, so a crack there is closed. To keep them apart, give region = "body 1" '
        "and so on."
    ),
    "left_out": (
        "{mesh} has {names}, which the body leaves out. If that is meant, name a region that "
        "holds the body alone."
    ),
    "fluid": "{mesh} has fluid elements, {names}, which are taken as the body's elastic solid.",
    "interface": (
        "{mesh} has cohesive or gasket elements, {names}. They are filled with the body's own "
        "material, so the joint is as stiff as the rest and cannot open. To let it open, make each "
        "side a body with its own region, and add a [[contact]]."
    ),
    "shell": (
        "{mesh} has shell elements, {names}, whose thickness is not read. They are taken as the "
        "surface of a filled body. For a hollow one, mesh the wall with solid elements."
    ),
    "material": (
        "{mesh} has several materials in this body: {names}. All of it gets the case's one "
        "material. To keep them apart, make each a body with its own region."
    ),
    "rounded": (
        "{mesh} has too few digits for its distance from the origin. Its coordinates are rounded "
        "to {step:.2g}, which distorts the elements. Move the body to the origin before you export "
        "it, or export more digits."
    ),
    "loose_surfaces": (
        "{mesh} has {count} surface elements that bound no volume, as at {point}. They are ignored."
    ),
    "slivers": (
        "{mesh} has " + _SLIVERS + " Give h to have it remeshed: h = {h:.2g} makes {triangles:,} "
        "triangles or more."
    ),
    "generated_slivers": (
        "{mesh} gives " + _SLIVERS + " Lower h, or take the small feature there out of the drawing."
    ),
    "remeshed_for_slivers": (
        "{mesh} has slivers, so it is remeshed. Without h, its elements are kept."
    ),
    "closed_ledge": "{mesh} has a ledge far narrower than h, {what}. Remeshing closes all such.",
    "remeshed_finer": "{mesh} has details that h is too large for. It is remeshed to {size:.3g}.",
    "wrong_volume": (
        "{mesh} is meshed with {error} volume, since flat triangles stand for its curved faces. "
        "Halving h divides that error by four."
    ),
    "step_in_millimetres": (
        "{mesh} is read in millimetres, whatever its own unit, and so is {size:.3g} across. Give "
        "scale = 0.001 for metres, or scale = 1 for millimetres."
    ),
}


def _text(raw: RawMesh, finding: Finding) -> str:
    """Fill the text of a finding with its details, each in the form that the sentence needs."""
    details = dict(finding.details)
    if "point" in details:
        details["point"] = format_point(details["point"])
    if "names" in details:
        details["names"] = listing(details["names"])
    if finding.kind == "unsaved_curves":
        details["curves"] = listing(details["curves"])
    elif finding.kind == "interior_curves":
        names = ", ".join(f"'{name}'" for name in details["groups"])
        details["groups"] = f", in {names}" if names else ""
        details["crack_remedy"] = "lies there" if raw.from_arrays else "names one as its curve"
    elif finding.kind == "wrong_volume":
        error = details["error"]
        details["error"] = f"{abs(error):.1%} too {'much' if error > 0 else 'little'}"
    return _TEXTS[finding.kind].format(mesh=raw.label, **details)


def mesh_warnings(raw: RawMesh, findings: Iterable[Finding], table_key: str) -> list[str]:
    """Return a warning for each of the `findings`: the oddities noticed in reading a mesh.

    `table_key` names the table of the case file that gives the mesh.
    """
    return [f"{raw.key(table_key)}: {_text(raw, finding)}" for finding in findings]


def unused_zone_warning(zone_key: str, centre: ArrayLike, radius: float) -> str:
    """Return the warning for a refinement zone that reaches no boundary and no crack."""
    return (
        f"{zone_key}: no boundary lies within {radius:g} of {format_point(centre)}, so no element "
        "gets its h. Move it onto the boundary, or raise its radius."
    )


def sphere_count_warning(geometry_key: str, triangles: float) -> str:
    """Return the warning for a sphere that cannot have the requested number of elements."""
    return (
        f"{geometry_key}.elements: a sphere has 20 n^2 triangles, so this one gets {triangles:.0f}."
    )


def sphere_volume_warning(geometry_key: str, missing: float) -> str:
    """Return the warning for a sphere whose mesh lacks the fraction `missing` of its volume."""
    return (
        f"{geometry_key}: the sphere is too closely enclosed to keep its volume, and its triangles "
        f"lack {missing:.2%} of it. Lower h to lose less."
    )
