"""What the name of a column says about its content."""

import re
from collections.abc import Sequence

_TIME_WORDS = re.compile(
    "times?|timestamp|elapsed|duration|\\w*zeit|dauer|temps|tiempo|tempo|tijd|tid|aika|czas|čas"
    "|zaman|время|时间|時間|時刻|시간"
)
_VALUE_WORDS = re.compile(
    "f[xyz]?|p|u[xyz]?|force|load|pressure|stress|traction|strain|disp|displacement|stroke|velocity"
    "|acc|accel|acceleration|amplitude|signal|value|voltage|volts?|ch|channel|kraft|last|druck|weg"
    "|spannung|wert|pression|fuerza|forza|carga|charge"
)
_SECONDS = {  # in one of each unit
    1.0: re.compile("s|secs?|seconds?|sek|sekunden?"),
    1e-3: re.compile("ms|msec|millis|milliseconds?"),
    1e-6: re.compile("[u\N{GREEK SMALL LETTER MU}\N{REPLACEMENT CHARACTER}]s(ec)?|microseconds?"),
    1e-9: re.compile("ns|nsec|nanoseconds?"),
    60.0: re.compile("minutes?"),
}
_RATE = re.compile(r"(?i)(\b(m|mm|cm|km|in|ft|n|kn|rad|deg|1)\s*/|(?<![a-z])per(?![a-z]))")
_ABSCISSA = re.compile("x|x axis|n|no|nr|i|index|sample|samples|step|point|frame")


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)  # as in ElapsedTime
    return re.findall(r"(?:[^\W\d_]|\N{REPLACEMENT CHARACTER})+", spaced.casefold())


def seconds_in(name: str) -> float | None:
    """The length of the unit of time with which a name ends, as in 'Time (ms)' or 'time_s'."""
    words = _words(name)
    if not words or _RATE.search(name):
        return None
    return next((size for size, unit in _SECONDS.items() if unit.fullmatch(words[-1])), None)


def names_values(name: str) -> bool:
    return _words(name) != ["x", "value"] and any(map(_VALUE_WORDS.fullmatch, _words(name)))


def names_abscissa(name: str) -> bool:
    return _ABSCISSA.fullmatch(" ".join(_words(name))) is not None


def has_time_word(name: str) -> bool:
    return any(map(_TIME_WORDS.fullmatch, _words(name)))


def time_rank(name: str) -> int:
    """How surely a name stands for times: 3 'Time (ms)', 2 'Total time', 1 'ms' or 'T', else 0."""
    words = _words(name)
    has_unit = seconds_in(name) is not None
    stem = " ".join(words[:-1] if has_unit else words)
    if name == "T":  # also a temperature, or a traction
        return 1
    if stem in ("t", "x value") or _TIME_WORDS.fullmatch(stem):  # X_Value is LabVIEW's
        return 3
    if names_values(name):
        return 0
    if has_time_word(name):
        return 2
    return int(has_unit)


def time_columns(names: Sequence[str], units: Sequence[str]) -> list[int]:
    """The columns that are best named for times."""
    ranks = [time_rank(name) for name in names]
    if not any(ranks):
        ranks = [int(seconds_in(unit) is not None) for unit in units]
    return [column for column, rank in enumerate(ranks) if 0 < rank == max(ranks)]
