"""Small cases and Gmsh files for the tests of the model."""

import numpy as np
import pytest

from tdbem_mpi.casefile.load import load_case
from tdbem_mpi.errors import CaseError

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
SIDES = ["bottom", "right", "top", "left"]
MATERIAL = {"density": 1, "cp": 2, "cs": 1}
FLOOR = {"on": "bottom", "plane": {"normal": [0, 1], "offset": 0}}


def polygon(points=SQUARE, **keys):
    return {"shape": "polygon", "points": points, "h": 0.25, **keys}


def square(**tables):
    return {"material": MATERIAL, "geometry": polygon(sides=SIDES), "time": {"end": 1}, **tables}


def two_squares(shift=(0, 1), **tables):
    lower = {"material": MATERIAL, "geometry": polygon(sides=SIDES)}
    upper = {"material": MATERIAL, "geometry": polygon(np.add(SQUARE, shift), sides=SIDES, h=0.2)}
    return {"bodies": {"Lower": lower, "upper": upper}, "time": {"end": 1}, **tables}


def load_field(value):
    """The field that `value` becomes as a traction."""
    case = load_case(square(boundary=[{"on": "top", "traction": [0, value]}]))
    return case.bodies[0].tractions[0].components[1]


def mesh_of(geometry, **tables):
    return load_case(square(geometry=geometry, **tables)).bodies[0].mesh


def area(mesh):
    """Positive if the body lies on the left of its boundary."""
    start, end = mesh.points[mesh.elements.T]
    return np.sum(start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]) / 2


def refusal(source, overrides=None):
    with pytest.raises(CaseError) as caught:
        load_case(source, overrides)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def ring(count, first=0):
    return [[first + i, first + (i + 1) % count] for i in range(count)]


def circle(count, radius):
    angle = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


LINE = 1
TRIANGLE = 2
QUAD = 3
TETRAHEDRON = 4
LINE3 = 8
TRIANGLE6 = 9


def write_gmsh(path, points, entities, names=None, version="4.1", binary=False):
    """Each entity is (element type, cells, physical groups). Returns the geometry table."""
    out = bytearray()

    def text(line):
        out.extend(f"{line}\n".encode())

    def row(*parts):
        """Parts alternate between a NumPy type and its values."""
        arrays = [np.array(v, t).ravel() for t, v in zip(parts[::2], parts[1::2], strict=True)]
        if binary:
            out.extend(b"".join(array.tobytes() for array in arrays))
        else:
            text(" ".join(repr(value) for array in arrays for value in array.tolist()))

    def end(section):
        text("\n" * binary + f"$End{section}")

    points = [[*point, 0][:3] for point in np.asarray(points, float).tolist()]
    dimension = {LINE: 1, LINE3: 1, TETRAHEDRON: 3}
    dims = [dimension.get(kind, 2) for kind, _, _ in entities]
    text(f"$MeshFormat\n{version} {int(binary)} 8")
    if binary:
        row("i4", 1)
    end("MeshFormat")
    if names:
        text(f"$PhysicalNames\n{len(names)}")
        for tag, name in names.items():
            text(f'1 {tag} "{name}"')
        text("$EndPhysicalNames")
    if version == "2.2":
        text(f"$Nodes\n{len(points)}")
        for i, point in enumerate(points, 1):
            row("i4", i, "f8", point)
        end("Nodes")
        rows = [(k, g, c) for k, cells, groups in entities for c in cells for g in groups or [0]]
        text(f"$Elements\n{len(rows)}")
        for i, (kind, group, cell) in enumerate(rows, 1):
            head = [kind, 1, 2, i] if binary else [i, kind, 2]
            row("i4", [*head, group, 1], "i4", np.add(cell, 1))
    else:
        text("$Entities")
        row("u8", [0, dims.count(1), dims.count(2), dims.count(3)])
        for i in np.argsort(dims, kind="stable"):
            groups = entities[i][2]
            row("i4", i + 1, "f8", [0] * 6, "u8", len(groups), "i4", groups, "u8", 0)
        end("Entities")
        text("$Nodes")
        row("u8", [1, len(points), 1, len(points)])
        row("i4", [dims[0], 1, 0], "u8", len(points))
        for i in range(len(points)):
            row("u8", i + 1)
        for point in points:
            row("f8", point)
        end("Nodes")
        text("$Elements")
        total = sum(len(cells) for _, cells, _ in entities)
        row("u8", [len(entities), total, 1, total])
        numbers = iter(range(1, total + 1))
        for i, (kind, cells, _) in enumerate(entities):
            row("i4", [dims[i], i + 1, kind], "u8", len(cells))
            for cell in cells:
                row("u8", next(numbers), "u8", np.add(cell, 1))
    end("Elements")
    path.write_bytes(out)
    return {"shape": "mesh", "file": str(path)}


def write_annulus(path, **options):
    """Radii 1 and 0.4. Both loops run anticlockwise, so the hole runs the wrong way."""
    points = np.vstack([circle(12, 0.4), circle(24, 1.0)])
    entities = [(LINE, ring(12), [1]), (LINE, ring(24, 12), [2])]
    return write_gmsh(path, points, entities, {1: "hole", 2: "rim"}, **options)
