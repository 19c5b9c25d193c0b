"""The names of the faces, sheets and solids in a STEP file, which Gmsh does not read.

Gmsh numbers the faces in its own way, and places each part as often as an assembly uses it. To
find which of its faces has which name, the names get numbers, from 1. For each binary digit there
is an *excerpt*: a copy of the file that draws only the faces in whose number that digit is set.
`gmsh_worker.py` loads the excerpts, and recognises their faces by area and centroid.
"""

import json
import re
from typing import NamedTuple

_STRING = r"'(?:[^']|'')*'"
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|/\*.*?\*/", re.DOTALL)
_SOLIDS = "MANIFOLD_SOLID_BREP", "BREP_WITH_VOIDS", "FACETED_BREP"
_SHEET = "SHELL_BASED_SURFACE_MODEL"
_FACES = "ADVANCED_FACE", "FACE_SURFACE"
_SHELLS = "CLOSED_SHELL", "OPEN_SHELL", "ORIENTED_CLOSED_SHELL", "ORIENTED_OPEN_SHELL"
_ENTITY = re.compile(
    rf"#(\d+)\s*=\s*({'|'.join((*_SOLIDS, _SHEET, *_FACES, *_SHELLS))})\s*\(\s*({_STRING}|\$)"
    r"([^;]*);"
)
# ISO 10303-21 writes other letters than ASCII as UTF-16 or as Latin-1, in hexadecimal digits.
_ESCAPE = re.compile(r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\|\\X\\([0-9A-F]{2})")
_PLACEHOLDER = re.compile(r"|NONE|SOLID|#?\d+|Open CASCADE.*", re.IGNORECASE)  # that nobody gave
_LONGEST_NAME = 120  # bytes; Gmsh cuts a name at 128


class _Entity(NamedTuple):
    """A solid, sheet, shell or face: one statement of the file."""

    kind: str
    name: str  # empty if nobody gave one
    parts: list[int]  # the numbers of the entities that it refers to
    reversed: bool  # whether it is a shell that is turned inside out, as around a cavity
    span: tuple[int, int]  # in the file's text


class _Face(NamedTuple):
    """A face that has a name, or belongs to a sheet or a solid that has one."""

    number: int
    owner: int  # the number of its solid or sheet
    reversed: bool
    names: tuple[str, str, str]  # its own, its sheet's and its solid's, each of which may be empty


class StepNames(NamedTuple):
    """What `gmsh_worker.py` needs to name the faces and solids, and the names that sides get."""

    files: dict[str, bytes]  # names.json and the excerpts
    sides: list[str]


def _unescaped(found: re.Match[str]) -> str:
    return bytes.fromhex(found[1] or f"00{found[2]}").decode("utf-16-be", "replace")


def _name(quoted: str) -> str:
    """Return the name in a STEP string, or "" for a placeholder."""
    name = re.sub(r"[\r\n]", "", quoted[1:-1]).replace("''", "'")
    name = name.encode("latin-1").decode(errors="ignore")
    name = " ".join(_ESCAPE.sub(_unescaped, name).replace('"', "'").split())
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore").strip()
    return "" if _PLACEHOLDER.fullmatch(name) else name


def _entities(text: str) -> dict[int, _Entity]:
    """Return the solids, sheets, shells and faces of a STEP file without comments, by number."""
    return {
        int(found[1]): _Entity(
            kind=found[2],
            name=_name(found[3]),
            parts=[int(number) for number in re.findall(r"#(\d+)", found[4])],
            reversed=found[2].startswith("ORIENTED") and ".F." in found[4],
            span=found.span(),
        )
        for found in _ENTITY.finditer(text)
    }


def _named_faces(entities: dict[int, _Entity]) -> list[_Face]:
    """Return the faces to be named. Sheets without a name, beside a solid, are "sheet 1", ..."""

    def parts(entity: _Entity, kinds: tuple[str, ...]) -> list[int]:
        return [n for n in entity.parts if n in entities and entities[n].kind in kinds]

    solids = [number for number, entity in entities.items() if entity.kind in _SOLIDS]
    sheets = [number for number, entity in entities.items() if entity.kind == _SHEET]
    owner_names = {number: ("", entities[number].name) for number in solids}
    for count, number in enumerate(sheets, 1):
        owner_names[number] = (entities[number].name or (f"sheet {count}" if solids else ""), "")
    faces = []
    for owner, (sheet_name, solid_name) in owner_names.items():
        for shell in (entities[number] for number in parts(entities[owner], _SHELLS)):
            unoriented = next((entities[number] for number in parts(shell, _SHELLS)), shell)
            for number in parts(unoriented, _FACES):
                names = (entities[number].name, sheet_name, solid_name)
                faces.append(_Face(number, owner, shell.reversed, names))
    return [face for face in faces if any(face.names)]


def _excerpt(text: str, entities: dict[int, _Entity], faces: list[_Face]) -> bytes:
    """Return the file with each solid and sheet replaced by those of `faces` that it has."""
    unused = max(map(int, re.findall(r"#(\d+)\s*=", text))) + 1
    shells: dict[int, dict[int, int]] = {}
    for shell, face in enumerate(faces, unused):
        shells.setdefault(face.owner, {})[shell] = face.number
    parts = []
    end = 0
    for number, entity in entities.items():
        if entity.kind not in (*_SOLIDS, _SHEET):
            continue
        parts.append(text[end : entity.span[0]])
        end = entity.span[1]
        own = shells.get(number, {})
        parts += [f"#{shell}=OPEN_SHELL('',(#{face}));\n" for shell, face in own.items()]
        if own:
            parts.append(f"#{number}={_SHEET}('',({','.join(f'#{shell}' for shell in own)}));")
        else:  # other entities still refer to this number
            parts.append(f"#{number}=CARTESIAN_POINT('',(0.,0.,0.));")
    return ("".join(parts) + text[end:]).encode("latin-1")


def step_names(content: bytes) -> StepNames:
    """Return the names in a STEP file, with the excerpts that tell which faces have them."""
    text = _STRING_OR_COMMENT.sub(
        lambda found: " " if found[0][0] == "/" else found[0], content.decode("latin-1")
    )
    entities = _entities(text)
    faces = _named_faces(entities)
    numbers = {names: n for n, names in enumerate(dict.fromkeys(f.names for f in faces), 1)}
    files: dict[str, bytes] = {}
    excerpts = []
    for digit in (1 << k for k in range(len(numbers).bit_length())):
        for turned in (False, True):
            own = [f for f in faces if numbers[f.names] & digit and f.reversed == turned]
            if own:
                name = f"excerpt{len(files)}.step"
                files[name] = _excerpt(text, entities, own)
                excerpts.append({"file": name, "digit": digit, "reversed": turned})
    files["names.json"] = json.dumps({"names": list(numbers), "excerpts": excerpts}).encode()
    sides = dict.fromkeys(name for names in numbers for name in names[:2] if name)
    return StepNames(files, list(sides))
