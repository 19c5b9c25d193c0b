"""The keys that state a crack's shape, and the defaults of its mesh."""

import math
from dataclasses import dataclass

from tdbem_mpi.case import schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.shape_keys import ENDLESS
from tdbem_mpi.runtime.messages import BadKeyError

_FILE_KEYS = "file", "scale", "sha256"
_FORMS = {  # in each dimension: the keys of each way to state a crack
    2: {
        "points": ("points",),
        "round": ("center", "radius", "angles"),
        "file": ("curve", *_FILE_KEYS),
    },
    3: {
        "points": ("points",),
        "round": ("center", "normal", "radius"),
        "file": ("surface", *_FILE_KEYS),
    },
}
_ADVICE = {
    2: "Give points; or center, radius and angles; or a curve of a mesh file.",
    3: "Give points; or center, normal and radius; or a surface of a mesh file.",
}
_GRADING = {2: 5, 3: 2}
_MOST_RINGS = 6  # each one more takes about three times as long to integrate


@dataclass(frozen=True, eq=False)
class StatedCrack:
    table: schema.Crack
    key: str
    geometry: schema.Geometry  # of its body
    geometry_key: str
    alone: bool  # whether it is the body's only crack

    def form(self, dimension: int) -> str:
        """The way in which the table states the shape."""
        names = {name for forms in _FORMS.values() for keys in forms.values() for name in keys}
        given = [
            name for name, value in vars(self.table).items() if name in names and value is not None
        ]
        forms, advice = _FORMS[dimension], _ADVICE[dimension]
        if not given and self.geometry.shape in ENDLESS and self.geometry.file is not None:
            return "file"
        if not given:
            raise BadKeyError(self.key, f"it has no shape. {advice}")
        form = max(forms, key=lambda form: len(set(given) & set(forms[form])))
        for name in (name for name in given if name not in forms[form]):
            own = " and ".join(name for name in given if name in forms[form])
            problem = (
                f"it does not go with {own}" if own else f"the geometry has {dimension} dimensions"
            )
            raise BadKeyError(f"{self.key}.{name}", f"{problem}. {advice}")
        for name in (name for name in forms[form] if form == "round" and name not in given):
            raise BadKeyError(f"{self.key}.{name}", f"this key is missing. {advice}")
        return form

    def size(self, default: float) -> float:
        """Of its elements. `default` suits its own extent."""
        if self.geometry.shape in ENDLESS:
            return self.table.h or self.geometry.h or default
        return self.table.h or min(self.geometry.h or math.inf, default)

    def grading(self, dimension: int, regular: bool) -> int:
        """Fills in the default. A lone `regular` mesh with a given h stays so, since it is solved
        far faster. The default mesh is too small to gain by that.
        """
        if self.table.grading is None:
            sized = self.table.h or self.geometry.h
            flat = sized and regular and self.alone and self.geometry.shape in ENDLESS
            self.table.grading = 0 if flat else _GRADING[dimension]
        if dimension == 3 and self.table.grading > _MOST_RINGS:
            raise BadKeyError(
                f"{self.key}.grading",
                f"found {self.table.grading}. In three dimensions give at most {_MOST_RINGS}; 2"
                " rings give K to about 1%.",
            )
        return self.table.grading

    def file(self, context: Context) -> tuple[bytes, str, float]:
        """The content, name and scale of its own file, or else of its body's."""
        if self.table.file is not None:
            shared = self.geometry.scale if self.table.file == self.geometry.file else None
            scale = self.table.scale or shared or 1.0
            return context.read(self.table, self.key), self.table.file, scale
        if self.geometry.file is None:
            raise BadKeyError(f"{self.key}.file", "this key is missing. Name a mesh file.")
        if self.table.scale is not None:
            raise BadKeyError(
                f"{self.key}.scale", f"the file is that of {self.geometry_key}. Give it there."
            )
        content = context.read(self.geometry, self.geometry_key)
        return content, self.geometry.file, self.geometry.scale or 1.0

    @property
    def groups(self) -> list[str]:
        """Those of the body's own file that it takes."""
        own = self.table.file in (None, self.geometry.file)
        return (self.table.curve or self.table.surface or []) if own else []
