"""The syntax of Abaqus and CalculiX input files: keywords, and the scopes that hold them.

A *scope* is an instance of a part, or what stands outside the parts: the assembly, or all of a file
without parts. Each scope numbers its own nodes and elements, and names its own sets.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from tdbem_mpi.mesh.io.raw_mesh import MeshError
from tdbem_mpi.runtime.text import decode

SHELL_SECTIONS = "SHELLSECTION", "SHELLGENERALSECTION", "MEMBRANESECTION"
_MESH_KEYWORDS = "NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"
_GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("SYSTEM", "IMPORT", "SYMMETRICMODELGENERATION"),
)
# Keywords with which the analysis runs on another body than the one that the elements make up.
_BODY_CHANGES = (
    *("IMPERFECTION", "PARAMETERSHAPEVARIATION", "ADJUST"),
    *("MODELCHANGE", "ENRICHMENT", "CYCLICSYMMETRYMODEL"),
)
_FLAGS = "GENERATE", "INTERNAL", "UNSORTED", "CROP", "NOTHICK", "NOOFFSET"  # options with no value
_SEPARATOR = re.compile(r',(?=[^"]*(?:"[^"]*"[^"]*)*$)')  # a comma that is not within quotes


@dataclass
class Keyword:
    """A line that starts with *, with its options and the data rows that follow it."""

    name: str  # in capitals, without spaces
    options: dict[str, str]
    line: int
    spelling: str = ""  # of the name in the file
    rows: list[list[str]] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]

    @property
    def place(self) -> str:
        """The keyword and its line, for a message: "*Surface in line 9"."""
        return f"*{self.spelling} in line {self.line}"

    def error(self, problem: str) -> MeshError:
        return MeshError(f"has {self.place}, {problem}")


@dataclass(eq=False)
class Scope:
    """An instance of a part, or all that stands outside the parts, which has no name."""

    name: str
    keywords: list[Keyword] = field(default_factory=list)
    placement: Keyword | None = None  # the *Instance, whose rows translate and rotate it

    def named(self, *names: str) -> list[Keyword]:
        return [keyword for keyword in self.keywords if keyword.name in names]


def _fields(line: str) -> list[str]:
    """Split a line at its commas, and remove the quotes around names."""
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    return [word.replace('"', "").strip() for word in _SEPARATOR.split(line)]


def _canonical(word: str) -> str:
    return "".join(word.split()).upper()


def _holds_options(line: str) -> bool:
    """Return whether a line continues a keyword line that ends in a comma, or else holds data."""
    return "=" in line or _canonical(line.partition(",")[0]) in _FLAGS


def _keywords(text: str) -> Iterator[Keyword]:
    """Yield the keywords of a file in order, without its comments."""
    keyword = Keyword("", {}, 0)
    unfinished = ""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line or line.startswith("**"):
            continue
        if line.startswith("*"):
            yield keyword
        elif unfinished and _holds_options(line):
            line = unfinished + line
            number = keyword.line
        else:
            keyword.rows.append(_fields(line))
            unfinished = ""
            continue
        name, *options = _fields(line[1:])
        pairs = (option.partition("=") for option in options if option)
        values = {_canonical(key): value.strip() for key, _, value in pairs}
        keyword = Keyword(_canonical(name), values, number, name)
        unfinished = line if line.endswith(",") else ""
    yield keyword


def _check_supported(keyword: Keyword) -> None:
    """Refuse a keyword that may take nodes or elements from another file, or generates them."""
    lists_mesh = keyword.name in ("NODE", "ELEMENT")
    if keyword.name == "INCLUDE" or (lists_mesh and "INPUT" in keyword.options):
        raise keyword.error(
            "which reads another file. Name the file that holds the mesh, or paste it in."
        )
    generates = keyword.name in _GENERATORS and (keyword.rows or keyword.name != "SYSTEM")
    if generates or (keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() != "R"):
        raise keyword.error(
            "which computes nodes or elements. Export a mesh that lists them all, in x, y and z."
        )


def _changes_body(keyword: Keyword) -> bool:
    """Return whether a keyword, which is not read, moves nodes or adds or removes material."""
    if keyword.name == "MODELCHANGE" and keyword.options.get("TYPE", "").upper().startswith("CONT"):
        return False  # it switches a contact pair on or off
    # A mesh keyword with a tail, as in "*Element type=C3D8", lacks the comma after its name.
    misspelt = "=" in keyword.name and keyword.name.startswith(_MESH_KEYWORDS)
    return misspelt or keyword.name in _BODY_CHANGES


def read_scopes(content: bytes) -> tuple[list[Scope], list[str]]:
    """Return the scopes of a file, and the places of keywords that matter but are not read.

    The instances come first, or the parts if there are none. The scope outside them is last.
    """
    outside = Scope("")
    current = outside
    parts: dict[str, Scope] = {}
    instances = []
    skipped: dict[str, str] = {}
    for keyword in _keywords(decode(content)):
        _check_supported(keyword)
        name = keyword.options.get("NAME", "")
        if keyword.name == "PART":
            current = Scope(name)
            parts[name.upper()] = current
        elif keyword.name == "INSTANCE":
            part = parts.get(keyword.options.get("PART", "").upper())
            if part is None:
                raise keyword.error("whose part is not in the file. Export the whole model.")
            current = Scope(name, list(part.keywords), keyword)
            instances.append(current)
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        elif keyword.name in _MESH_KEYWORDS or keyword.name.endswith("SECTION"):
            current.keywords.append(keyword)
        elif _changes_body(keyword):
            skipped.setdefault(keyword.name, keyword.place)
    return [*(instances or parts.values()), outside], list(skipped.values())


@contextmanager
def reading(keyword: Keyword) -> Iterator[None]:
    """Turn a failure to parse the rows of `keyword` into a `MeshError` that names its line."""
    try:
        yield
    except MeshError:
        raise
    except KeyError as error:
        raise keyword.error(f"which needs {error}, but that is missing. Export it again.") from None
    except (ValueError, IndexError, OverflowError):
        raise keyword.error("whose numbers are damaged or cut short. Export it again.") from None
