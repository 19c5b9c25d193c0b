"""The rule for repeated warnings: of many that differ only in names and numbers, a few are kept."""

import re
from collections import defaultdict
from collections.abc import Iterable

_SHOWN = 3  # warnings of one kind that are given in full
_LISTED = 8  # keys of the others that are named
# What may differ between two warnings of one kind: a name in quotes, a body's key, a number.
_PARTICULARS = re.compile(r"(?<!\w)'[^']*'|bodies\.[^.]+|[-+]?\d+\.?\d*(e[-+]?\d+)?")
_KEY = re.compile(r"([a-z][^\s:]*( '[^']*')?): ")  # how most warnings begin: a key, or crack 'NAME'


def _stand_in(omitted: list[str]) -> str:
    """Return the one warning that stands for some `omitted` ones of one kind."""
    keys = list(dict.fromkeys(found[1] for text in omitted if (found := _KEY.match(text))))
    if len(keys) > _LISTED:
        keys[_LISTED - 1 : -1] = ["..."]
    listed = f", for {', '.join(keys)}" if keys else ""
    return f"{len(omitted)} more warnings like the last {_SHOWN} are left out{listed}."


def without_repeats(warnings: Iterable[str]) -> list[str]:
    """Return the warnings, but of a kind that occurs often only the first few, and their count.

    Warnings are of one kind if they differ only in names and numbers. The order is kept, except
    that those of a frequent kind are brought together.
    """
    warnings = list(warnings)
    kinds = defaultdict(list)
    for index, text in enumerate(warnings):
        kinds[type(text), _PARTICULARS.sub("#", text)].append(index)
    groups = [[text] for text in warnings]
    for (kind, _), indices in kinds.items():
        if len(indices) <= _SHOWN + 1:  # the count would take the place of the one left out
            continue
        texts = [warnings[index] for index in indices]
        for index in indices:
            groups[index] = []
        groups[indices[0]] = [*texts[:_SHOWN], kind(_stand_in(texts[_SHOWN:]))]
    return [text for group in groups for text in group]
