"""Whether a case is plane or solid, and the keys whose form or meaning depends on that.

The keys that each shape takes.
"""

from collections.abc import Collection, Mapping
from typing import Any

from pydantic import BaseModel

from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.validation import dotted, keys_of, listed
from tdbem_mpi.mesh.io.reading import holds_solid
from tdbem_mpi.runtime.messages import BadKeyError, body_key, brief

SOLIDS = "box", "sphere", "half-space", "space"
FULL_SPACES = "plane", "space"  # the shapes with no boundary
HALF_SPACES = "half-plane", "half-space"  # the shapes with absorbers
_SHARED_KEYS = "shape", "grading", "domain", "refine", "where"
_KEYS = {  # of each shape: the keys it needs, and the others it takes
    "polygon": (("points", "h"), ("sides", "holes")),
    "line": (("points", "sides", "h"), ()),
    "disk": (("radius",), ("center", "h", "elements", "holes")),
    "half-plane": (("from", "to", "h"), ("absorber",)),
    "box": (("from", "to", "h"), ()),
    "sphere": (("radius",), ("center", "h", "elements")),
    "half-space": (("from", "to", "h"), ("absorber",)),
    "plane": ((), ("h", "file", "scale", "sha256")),
    "space": ((), ("h", "file", "scale", "sha256")),
    "mesh": (("file",), ("h", "scale", "region", "sha256")),
}
_ENDS = {  # the components of `from` and `to`
    "half-plane": (None, "one number, an x"),
    "half-space": (2, "x and y, as in [0, 1]"),
    "box": (3, "x, y and z, as in [0, 0, 1]"),
}


def check_keys(table: schema.Geometry, key: str) -> None:
    needed, optional = _KEYS[table.shape]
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
    for name in ("from", "to") if table.shape in _ENDS else ():
        value = values[name]
        count, form = _ENDS[table.shape]
        if (len(value) if isinstance(value, tuple) else None) != count:
            found = listed(value) if isinstance(value, tuple) else f"{value:g}"
            raise BadKeyError(f"{key}.{name}", f"found {found}. For a {table.shape}, give {form}.")


_FORMS = {2: "two components, as in [0, 1]", 3: "three components, as in [0, 0, 1]"}
_WORDS = {2: "two-dimensional", 3: "three-dimensional"}
_PLANE_METHODS = {  # each choice that only the plane has, and the one to take instead
    "preset": ("paper", '"default"'),
    "formulation": ("nonsymmetric", '"symmetric"'),
    "traction_degree": (1, "0"),
    "multiplier": ("element", '"nodal"'),
}


def _of_geometry(table: schema.Geometry, key: str, context: Context) -> int:
    check_keys(table, key)
    if table.shape == "mesh":
        return 3 if holds_solid(context.read(table, key), table.file or "", table.region) else 2
    return 3 if table.shape in SOLIDS else 2


def read_dimension(bodies: Mapping[str, schema.Body], context: Context) -> int:
    found = {
        name: _of_geometry(body.geometry, body_key(name, "geometry"), context)
        for name, body in bodies.items()
    }
    first, dimension = next(iter(found.items()))
    for name, own in found.items():
        if own != dimension:
            raise BadKeyError(
                body_key(name, "geometry.shape"),
                f"this body is {_WORDS[own]}, and '{first}' is {_WORDS[dimension]}. "
                "Give all bodies shapes of one dimension.",
            )
    return dimension


def _check_vectors(item: Any, path: tuple[str | int, ...], d: int, short: Collection[str]) -> None:
    """Every tuple in the tables is a vector. Those with a key in `short` are filled with zeros."""
    if isinstance(item, BaseModel):
        for name, value in vars(item).items():
            if isinstance(value, tuple) and dotted((*path, name)) in short:
                setattr(item, name, value := value + (0.0,) * (d - len(value)))
            if name not in ("from_", "to", "spin"):  # their readers know their lengths
                _check_vectors(value, (*path, name), d, short)
    elif isinstance(item, dict | list):
        for part, value in item.items() if isinstance(item, dict) else enumerate(item):
            _check_vectors(value, (*path, part), d, short)
    elif isinstance(item, tuple) and len(item) != d:
        raise BadKeyError(
            dotted(path), f"found {listed(item)}. Give {_FORMS[d]}: the geometry is {_WORDS[d]}."
        )


def _check_body(name: str, body: schema.Body, d: int) -> None:
    motion = body.motion
    spins = len(motion.spin) if isinstance(motion.spin, tuple) else None
    if motion.spin is not None and spins != (3 if d == 3 else None):
        form = _FORMS[3] if d == 3 else "one number"
        raise BadKeyError(body_key(name, "motion.spin"), f"the body is {_WORDS[d]}. Give {form}.")
    if d == 2:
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
    tables: schema.Common, bodies: Mapping[str, schema.Body], d: int, short: Collection[str]
) -> None:
    """Fill in the defaults of dimension `d`, and refuse what belongs to the other."""
    for body in bodies.values():
        for quantity in ("velocity", "gravity"):
            if quantity not in body.motion.model_fields_set:
                setattr(body.motion, quantity, (0.0,) * d)
    _check_vectors(tables, (), d, short)
    for name, body in bodies.items():
        _check_body(name, body, d)
    for name, (choice, other) in _PLANE_METHODS.items():
        if d == 3 and getattr(tables.method, name) == choice:
            raise BadKeyError(
                f"method.{name}",
                f"{brief(choice)} is only for two dimensions. Remove it, or set it to {other}.",
            )
