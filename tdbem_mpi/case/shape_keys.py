"""The keys that each shape takes."""

from tdbem_mpi.case import schema
from tdbem_mpi.case.validation import keys_of, listed
from tdbem_mpi.runtime.messages import BadKeyError

SOLIDS = "box", "sphere", "half-space", "space"
ENDLESS = "plane", "space"  # the shapes with no boundary
GROUNDS = "half-plane", "half-space"  # the shapes with absorbers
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
        value, (count, form) = values[name], _ENDS[table.shape]
        if (len(value) if isinstance(value, tuple) else None) != count:
            found = listed(value) if isinstance(value, tuple) else f"{value:g}"
            raise BadKeyError(f"{key}.{name}", f"found {found}. For a {table.shape}, give {form}.")
