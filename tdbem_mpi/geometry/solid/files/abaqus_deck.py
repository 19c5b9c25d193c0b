"""The keywords of an Abaqus or CalculiX input file, sorted into its parts and its instances."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.solid.files.model import FileError
from tdbem_mpi.runtime.text import decode

_MESH = "NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"
_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT"


@dataclass
class Keyword:
    name: str  # in capitals, without spaces
    options: dict[str, str]
    line: int
    rows: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]

    def fault(self, problem: str) -> FileError:
        return FileError(f"has *{self.name} in line {self.line}, {problem}")


@dataclass
class Scope:
    """An instance of a part, or else all that stands outside the parts. It has its own numbers."""

    name: str
    keywords: list[Keyword] = field(default_factory=list)
    placement: Keyword | None = None


def _cells(line: str) -> list[str]:
    return [cell.strip().strip('"') for cell in line.split(",")]


def _keywords(text: str) -> Iterator[Keyword]:
    keyword, pending = Keyword("", {}, 0), ""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line or line.startswith("**"):
            continue
        if pending and "=" in line and not line.startswith("*"):  # the options go on
            line = pending + line
        elif line.startswith("*"):
            yield keyword
        else:
            keyword.rows.append(_cells(line))
            pending = ""
            continue
        name, *options = _cells(line[1:])
        pairs = (option.partition("=") for option in options if option)
        values = {key.replace(" ", "").upper(): value.strip(' "') for key, _, value in pairs}
        keyword = Keyword(name.replace(" ", "").upper(), values, number)
        pending = line if line.endswith(",") else ""
    yield keyword


def _check(keyword: Keyword) -> None:
    if keyword.name == "INCLUDE" or (keyword.name in _MESH and "INPUT" in keyword.options):
        raise keyword.fault(
            "which reads another file. Name the file that holds the mesh, or paste it in."
        )
    generates = keyword.name in _GENERATORS and (keyword.rows or keyword.name != "SYSTEM")
    if generates or (keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() != "R"):
        raise keyword.fault(
            "which computes nodes or elements. Export a mesh that lists them all, in x, y and z."
        )


def scopes(content: bytes) -> list[Scope]:
    """The instances, and last what stands outside them. Without instances, the parts stand in."""
    outside = current = Scope("")
    parts: dict[str, Scope] = {}
    instances = []
    for keyword in _keywords(decode(content)):
        _check(keyword)
        name = keyword.options.get("NAME", "")
        if keyword.name == "PART":
            current = parts[name.upper()] = Scope(name)
        elif keyword.name == "INSTANCE":
            part = parts.get(keyword.options.get("PART", "").upper())
            if part is None:
                raise keyword.fault("whose part is not in the file. Export the whole model.")
            current = Scope(name, list(part.keywords), keyword)
            instances.append(current)
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        elif keyword.name in _MESH:
            current.keywords.append(keyword)
    return [*(instances or parts.values()), outside]


def numbers(row: list[str]) -> list[float]:
    """An empty field is 0, and Fortran writes an exponent with D."""
    return [float(word.upper().replace("D", "E") or 0) for word in row]


def placed(points: Floats, placement: Keyword) -> Floats:
    """An instance is shifted, and then turned by some degrees about a line through two points."""
    rows = [numbers(row) for row in placement.rows]
    if rows:
        points = points + np.array([*rows[0], 0, 0][:3])
    if len(rows) < 2:
        return points
    origin, towards, angle = np.array(rows[1][:3]), np.array(rows[1][3:6]), np.radians(rows[1][6])
    if (towards == origin).all():
        raise ValueError("the axis has no length")
    axis, arms = (towards - origin) / np.linalg.norm(towards - origin), points - origin
    along = np.outer(arms @ axis, axis)
    turned = (arms - along) * np.cos(angle) + np.cross(axis, arms) * np.sin(angle)
    return np.asarray(origin + along + turned)
