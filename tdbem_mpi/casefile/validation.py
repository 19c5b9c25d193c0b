"""Checking a case's tables before anything is meshed, and turning them into the stored document.

`validate` applies the schema, and rewords pydantic's errors. `read_dimension` checks that each
geometry has the keys of its shape, and finds whether the case is 2D or 3D. `fit_dimension` checks
the keys that depend on that. `to_document` gives the JSON that results and checkpoints store.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.schema import dotted
from tdbem_mpi.mesh.boundary import dimension_of
from tdbem_mpi.mesh.io import UNSUPPORTED_FORMAT, file_format
from tdbem_mpi.mesh.io.arrays import dimension_of_arrays
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh
from tdbem_mpi.runtime.messages import BadKeyError, body_key, brief, suggest

CALLABLE = "<python callable>"  # stands for a Python function in a stored case
_LARGEST_STORED_ARRAY = 1000  # numbers; of a larger array, a stored case has only the hash

_SHAPES_3D = "box", "sphere", "half-space", "space"
FULL_SPACES = "plane", "space"  # the shapes with no boundary
HALF_SPACES = "half-plane", "half-space"  # the shapes with an absorbing layer
_SHARED_KEYS = "shape", "grading", "domain", "refine", "where"
_SHAPE_KEYS = {  # for each shape, its required keys and its optional ones
    "polygon": (("points", "h"), ("sides", "holes")),
    "line": (("points", "sides", "h"), ()),
    "disk": (("radius",), ("center", "h", "elements", "holes")),
    "half-plane": (("from", "to", "h"), ("absorber",)),
    "box": (("from", "to", "h"), ()),
    "sphere": (("radius",), ("center", "h", "elements")),
    "half-space": (("from", "to", "h"), ("absorber",)),
    "plane": ((), ("h", "file", "scale", "sha256")),
    "space": ((), ("h", "file", "scale", "sha256")),
    "mesh": ((), ("file", "nodes", "cells", "sides", "h", "scale", "region", "sha256")),
}
_ENDS = {  # for each shape, the length of `from` and `to`, and its description
    "half-plane": (None, "one number, an x"),
    "half-space": (2, "x and y, as in [0, 1]"),
    "box": (3, "x, y and z, as in [0, 0, 1]"),
}
_VECTOR_FORMS = {2: "two components, as in [0, 1]", 3: "three components, as in [0, 0, 1]"}
_ADJECTIVES = {2: "two-dimensional", 3: "three-dimensional"}
_ONLY_2D = {  # each choice that only 2D has, and the one to take instead
    "preset": ("paper", '"default"'),
    "formulation": ("nonsymmetric", '"symmetric"'),
    "traction_degree": (1, "0"),
    "multiplier": ("element", '"nodal"'),
}
_SYNONYMS = {  # what users of other programs type, where spelling alone gives no hint
    "e": "young",
    "youngs_modulus": "young",
    "nu": "poisson",
    "rho": "density",
    "dt": "step",
    "t": "end",
    "duration": "end",
    "force": "traction",
    "gap": "clearance",
    "mu": "coulomb",
    "side": "on",
    "type": "shape",
    "amplitude": "stress",
    "vertices": "nodes",
    "triangles": "cells",
    "connectivity": "cells",
    "boundaries": "sides",
}


def format_vector(vector: Sequence[Any]) -> str:
    """Return a validated vector as text for a message, about as it was typed."""
    parts = (f"{part:.9g}" if isinstance(part, float) else "..." for part in vector[:6])
    return f"[{', '.join(parts)}{', ...' if len(vector) > 6 else ''}]"


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the table classes that a type annotation mentions."""
    if isinstance(annotation, type) and issubclass(annotation, schema.Table):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _keys_at(table: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    """Return the keys allowed in the table that `path` leads to from the schema class `table`."""
    parts = iter(path)
    for part in parts:
        if isinstance(part, str):
            table = next(_tables_in(table.model_fields[part].annotation), schema.Series)
            if part in ("bodies", "where"):
                next(parts, None)
    return [info.alias or key for key, info in table.model_fields.items() if key != "sha256"]


def _unknown_key(root: type[BaseModel], path: Sequence[str | int]) -> str:
    """Return the message for the unknown key at `path`, with the likely intended one."""
    word = str(path[-1])
    keys = _keys_at(root, path[:-1])
    if root is schema.SeveralBodies and len(path) == 1 and word in schema.Body.model_fields:
        return f"with [bodies], each body has its own. Move it to [bodies.NAME.{word}]."
    if len(path) == 1 and root is schema.OneBody:
        keys.append("bodies")
    meant = _SYNONYMS.get(word, word)
    return f"unknown key. {suggest(meant if meant in keys else word, keys)}"


def _explain(root: type[BaseModel], error: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors as a message with a remedy."""
    kind = error["type"]
    path = error["loc"]
    value = error["input"]
    if kind == "extra_forbidden":
        return _unknown_key(root, path)
    if kind == "missing":
        return "this key is missing. Add it."
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "literal_error":
        return f"found {brief(value)}. " + suggest(
            brief(value).strip("'"), error["ctx"]["expected"].split("'")[1::2]
        )
    if kind == "model_type":
        return f"found {brief(value)}. Give a table with keys from: {_key_list(root, path)}."
    if kind == "dict_type":
        return f"found {brief(value)}. Give tables such as [bodies.NAME.material]."
    return f"found {brief(value)}. {error['msg']}."


def _key_list(root: type[BaseModel], path: Sequence[str | int]) -> str:
    return ", ".join(_keys_at(root, path))


def validate(tables: dict[str, Any]) -> schema.OneBody | schema.SeveralBodies:
    """Return the normalised tables of a case as schema objects, or refuse the first bad key."""
    root = schema.SeveralBodies if "bodies" in tables else schema.OneBody
    try:
        return root.model_validate(tables)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the better clue.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise BadKeyError(dotted(error["loc"]), _explain(root, error)) from None


def keys_of(table: BaseModel) -> dict[str, Any]:
    """Return a table's values by their keys in the case file: the field `from_` as "from"."""
    return {key.removesuffix("_"): value for key, value in vars(table).items()}


def _check_mesh_source(table: schema.Geometry, key: str) -> None:
    """Refuse a geometry of the shape "mesh" unless it has either a file, or nodes and cells."""
    if table.file is not None:
        for name in ("nodes", "cells", "sides"):
            if getattr(table, name) is not None:
                raise BadKeyError(
                    f"{key}.{name}",
                    "it does not go with file. Give either a file, whose groups name the sides, or "
                    "nodes, cells and sides.",
                )
        return
    if table.nodes is None and table.cells is None:
        raise BadKeyError(f"{key}.file", "a mesh needs this key, or nodes and cells. Add it.")
    for name in ("nodes", "cells"):
        if getattr(table, name) is None:
            raise BadKeyError(
                f"{key}.{name}", "a mesh of arrays needs both nodes and cells. Add it."
            )
    if table.sha256 is not None:
        raise BadKeyError(
            f"{key}.sha256", "it is the hash of a file, and there is none. Remove it."
        )
    if not isinstance(table.sides, dict | None):
        raise BadKeyError(
            f"{key}.sides", "found only names. Give each with its facets, as in { top = [[2, 3]] }."
        )


def _check_shape_keys(table: schema.Geometry, key: str) -> None:
    """Refuse a geometry that lacks a key of its shape, or has a key of another shape."""
    needed, optional = _SHAPE_KEYS[table.shape]
    values = keys_of(table)
    for name, value in values.items():
        if value is not None and name not in (*needed, *optional, *_SHARED_KEYS):
            raise BadKeyError(
                f"{key}.{name}",
                f"a {table.shape} has no such key. It takes {', '.join(needed + optional)}.",
            )
    for name in needed:
        if values[name] is None:
            raise BadKeyError(f"{key}.{name}", f"a {table.shape} needs this key. Add it.")
    if table.shape == "mesh":
        _check_mesh_source(table, key)
    elif isinstance(table.sides, dict):
        raise BadKeyError(
            f"{key}.sides",
            f'only shape = "mesh" takes facets. For a {table.shape}, give a list of names.',
        )
    if table.shape in _ENDS:
        _check_ends(table, key)


def _check_ends(table: schema.Geometry, key: str) -> None:
    """Refuse `from` or `to` if it has the wrong number of components for the shape."""
    values = keys_of(table)
    for name in ("from", "to"):
        value = values[name]
        count, form = _ENDS[table.shape]
        if (len(value) if isinstance(value, tuple) else None) != count:
            found = format_vector(value) if isinstance(value, tuple) else f"{value:g}"
            raise BadKeyError(f"{key}.{name}", f"found {found}. For a {table.shape}, give {form}.")


def dimension_of_file(content: bytes, name: str, region: str | None = None) -> int:
    """Return 2 for a Gmsh mesh whose `region` lies in a plane z = constant, and otherwise 3.

    A Gmsh file that cannot be read counts as 2D. It is refused when the body is read.
    """
    if file_format(content, name) != "msh":
        return 3
    try:
        return dimension_of(read_gmsh(content, name, ""), region)
    except BadKeyError:
        return 2


def _geometry_dimension(table: schema.Geometry, key: str, context: Context) -> int:
    if table.shape != "mesh":
        return 3 if table.shape in _SHAPES_3D else 2
    if table.file is not None:
        content = context.read(table, key)
        if file_format(content, table.file) == "unsupported":
            raise BadKeyError(f"{key}.file", f"'{table.file}' {UNSUPPORTED_FORMAT}")
        return dimension_of_file(content, table.file, table.region)
    assert table.nodes is not None and table.cells is not None
    return dimension_of_arrays(table.nodes, table.cells, key)


def read_dimension(bodies: Mapping[str, schema.Body], context: Context) -> int:
    """Check the keys of each body's geometry, and return the dimension that all bodies share."""
    found = {}
    for name, body in bodies.items():
        key = body_key(name, "geometry")
        _check_shape_keys(body.geometry, key)
        found[name] = _geometry_dimension(body.geometry, key, context)
    first, dimension = next(iter(found.items()))
    for name, other in found.items():
        if other != dimension:
            raise BadKeyError(
                body_key(name, "geometry.shape"),
                f"this body is {_ADJECTIVES[other]}, and '{first}' is "
                f"{_ADJECTIVES[dimension]}. Give all bodies shapes of one dimension.",
            )
    return dimension


def _check_vectors(
    item: Any, path: tuple[str | int, ...], dimension: int, padded_keys: Collection[str]
) -> None:
    """Refuse any vector, in the tables below `item`, whose length is not `dimension`.

    Every tuple is a vector. Those whose key is in `padded_keys` are first padded with zeros.
    """
    if isinstance(item, BaseModel):
        for name, value in vars(item).items():
            if isinstance(value, tuple) and dotted((*path, name)) in padded_keys:
                value += (0.0,) * (dimension - len(value))
                setattr(item, name, value)
            if name not in ("from_", "to", "spin"):  # their readers know their lengths
                _check_vectors(value, (*path, name), dimension, padded_keys)
    elif isinstance(item, dict | list):
        entries = item.items() if isinstance(item, dict) else enumerate(item)
        for part, value in entries:
            _check_vectors(value, (*path, part), dimension, padded_keys)
    elif isinstance(item, tuple) and len(item) != dimension:
        raise BadKeyError(
            dotted(path),
            f"found {format_vector(item)}. Give {_VECTOR_FORMS[dimension]}: the geometry is "
            f"{_ADJECTIVES[dimension]}.",
        )


def _check_body(name: str, body: schema.Body, dimension: int) -> None:
    """Refuse the keys of a body that belong to the other dimension, and default to plane strain."""
    motion = body.motion
    spins = len(motion.spin) if isinstance(motion.spin, tuple) else None
    if motion.spin is not None and spins != (3 if dimension == 3 else None):
        form = _VECTOR_FORMS[3] if dimension == 3 else "one number"
        raise BadKeyError(
            body_key(name, "motion.spin"),
            f"the body is {_ADJECTIVES[dimension]}. Give {form}.",
        )
    if dimension == 2:
        body.material.plane = body.material.plane or "strain"
    elif body.material.plane is not None:
        raise BadKeyError(
            body_key(name, "material.plane"), "only a two-dimensional body has it. Remove it."
        )
    elif body.geometry.grading:
        raise BadKeyError(
            body_key(name, "geometry.grading"),
            "only a two-dimensional body has it. Remove it, and use [[geometry.refine]].",
        )


def fit_dimension(
    tables: schema.Common,
    bodies: Mapping[str, schema.Body],
    dimension: int,
    padded_keys: Collection[str],
) -> None:
    """Fill in the defaults that depend on the dimension, and refuse what belongs to the other one.

    `padded_keys` names the vectors that an override created, which may lack their z.
    """
    for body in bodies.values():
        for quantity in ("velocity", "gravity"):
            if quantity not in body.motion.model_fields_set:
                setattr(body.motion, quantity, (0.0,) * dimension)
    _check_vectors(tables, (), dimension, padded_keys)
    for name, body in bodies.items():
        _check_body(name, body, dimension)
    for name, (choice, other) in _ONLY_2D.items():
        if dimension == 3 and getattr(tables.method, name) == choice:
            raise BadKeyError(
                f"method.{name}",
                f"{brief(choice)} is only for two dimensions. Remove it, or set it to {other}.",
            )


def _stored_array(array: np.ndarray) -> list[Any] | str:
    """Return a small array as lists, and a large one as a text with its shape and its hash.

    Results hold the final mesh themselves. The hash only lets a resumed run detect a change.
    """
    if array.size <= _LARGEST_STORED_ARRAY:
        return list(array.tolist())
    digest = hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()
    return f"{schema.ARRAY_DIGEST}{array.shape}, sha256 {digest[:32]}>"


def to_document(tables: BaseModel) -> dict[str, Any]:
    """Return the tables as plain JSON values, without the keys that are not set."""
    marks: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, float | int | str):
            return value
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, np.ndarray):
            return _stored_array(value)
        if callable(value):
            marks["callables"] = True
            return CALLABLE
        items = value if isinstance(value, dict) else keys_of(value)
        return {key: plain(item) for key, item in items.items() if item is not None}

    return {**plain(tables), **marks}
