"""The way in: from a case file, an example or a mapping to a validated `Case`."""

import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tdbem_mpi.case.build import Halvings, build_case
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.overrides import apply_overrides, parse_overrides
from tdbem_mpi.case.problem import Case
from tdbem_mpi.case.source import Source, locate, normalise, read_toml
from tdbem_mpi.case.validation import validate
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.messages import BadKeyError, brief

__all__ = ["load_case", "parse_overrides", "refine"]
MAX_LEVEL = 20
REFINEMENTS = "both", "space", "time"


def load_case(source: Source, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case, or raise CaseError.

    `source` is the path of a TOML file, the name of an example, or a mapping of the same tables,
    in which a Python callable may stand for any formula. `overrides` maps dotted keys to values,
    as in `{"geometry.h": 0.025, "contact.0.friction.coulomb": 0.3}`; None removes a key.
    """
    return refine(source, overrides, 0)


def refine(
    case_source: Source, overrides: Mapping[str, Any] | None, level: int, what: str = "both"
) -> Case:
    """The case with its elements, its step or both halved `level` times. The levels are nested."""
    name, path = locate(case_source)
    try:
        if not isinstance(level, numbers.Integral) or not 0 <= level <= MAX_LEVEL:
            raise BadKeyError("level", f"found {brief(level)}. Give 0 to {MAX_LEVEL}.")
        raw = normalise(case_source if path is None else read_toml(path))
        short = apply_overrides(raw, overrides)
        tables = validate(raw if overrides is None else normalise(raw))
        context = Context(name, Path() if path is None else path.parent, tables.time.end)
        halvings = Halvings(int(level) * (what != "time"), int(level) * (what != "space"))
        return build_case(tables, halvings, context, short)
    except BadKeyError as error:
        raise CaseError(f"{name}: {error}") from None
