"""The `--vary KEY=V1,V2,...` options of a sweep, and the combinations of their values."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from tdbem_mpi.casefile.load import parse_overrides
from tdbem_mpi.errors import CaseError
from tdbem_mpi.runtime.messages import brief

MAX_CASES = 10_000  # of a sweep; every rank holds them all
_TOKEN = re.compile(r""" "(?:\\.|[^"\\])*" | '[^']*' | . """, re.VERBOSE | re.DOTALL)


class Setting(NamedTuple):
    """One value of a varied key."""

    key: str
    text: str  # as it was typed
    value: Any


def _split_values(text: str) -> list[str] | None:
    """Cut a text at the commas outside brackets and quotes. Return None if those do not close."""
    values = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth < 0 or token in ('"', "'"):
            return None
        if token == "," and depth == 0:
            values.append("")
        else:
            values[-1] += token
    return None if depth else [value.strip() for value in values]


def _read_option(option: str) -> list[Setting]:
    """Return the settings of one `--vary` option. A value is read as that of `--set` is."""
    key, _, text = (part.strip() for part in option.partition("="))
    if not (key and text):
        raise CaseError(
            f"--vary {brief(option)}: write KEY=V1,V2,..., as in motion.velocity.1=-1,-2,-3."
        )
    texts = _split_values(text)
    if texts is None:
        raise CaseError(
            f"--vary {key}: in {brief(text)}, a bracket or a quote has no partner. Close it, and"
            " put the whole item in single quotes."
        )
    if not all(texts):
        raise CaseError(f"--vary {key}: a value is missing in {brief(text)}. Remove a comma.")
    try:
        return [Setting(key, item, parse_overrides([f"{key}={item}"])[key]) for item in texts]
    except CaseError as error:
        raise CaseError(str(error).replace("--set", "--vary", 1)) from None


def _path(key: str) -> str:
    """Return a dotted key in one spelling, with a dot at its end."""
    return re.sub(r"[\s\]]", "", key.lower()).replace("[", ".") + "."


def read_combinations(options: Sequence[str]) -> list[tuple[Setting, ...]]:
    """Return all combinations of the values of the `--vary` options. The last varies fastest."""
    settings = [_read_option(option) for option in options]
    for earlier, later in itertools.combinations([values[0].key for values in settings], 2):
        if _path(earlier).startswith(_path(later)):
            raise CaseError(
                f"--vary {later}: it would undo --vary {earlier}. Remove one of the two."
            )
    count = math.prod(len(values) for values in settings)
    if count > MAX_CASES:
        raise CaseError(
            f"--vary: the values have {count:,} combinations, and the limit is {MAX_CASES:,}. Give"
            " fewer values, or divide them among several sweeps."
        )
    return list(itertools.product(*settings))
