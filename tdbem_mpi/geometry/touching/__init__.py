"""Where sides touch each other or a rigid obstacle, in their present positions. Private.

`plane` and `space` offer the same functions, for segments and for triangles.
"""

from importlib import import_module
from types import ModuleType


def narrow_phase(dimension: int) -> ModuleType:
    """A run loads that of its own dimension only."""
    return import_module(f"{__name__}.{'plane' if dimension == 2 else 'space'}")
