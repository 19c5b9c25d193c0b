"""The node sets, element sets and surfaces of an Abaqus or CalculiX input file.

A set that is not understood does not stop the reading. It keeps the reason as its *fault*, and so
does every set that is built on it. The fault is reported only if the case uses the set.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from tdbem_mpi.mesh.io.abaqus_elements import Elements
from tdbem_mpi.mesh.io.abaqus_keywords import Keyword, Scope, reading
from tdbem_mpi.mesh.io.raw_mesh import MeshError

MOST_FACES = 6  # of an element. Face k of element e is stored as MOST_FACES * e + k
_COMBINATIONS: dict[str, Callable[..., set[int]]] = {
    "UNION": set.union,
    "INTERSECTION": set.intersection,
    "DIFFERENCE": set.difference,
}
# The options that are read, or that have no bearing on which nodes, elements or faces are meant.
_KNOWN_OPTIONS = {
    "NSET": {"NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"},
    "ELSET": {"ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"},
    "SURFACE": {"NAME", "TYPE", "COMBINE", "INTERNAL", "TRIM", "PROPERTY", "REGIONTYPE"}
    | {"MAXRATIO", "NOOFFSET", "NOTHICK", "SCALETHICK"},
}
_SHELL_FACES = "", "SPOS", "SNEG", "S1", "S2"  # the others are edges


@dataclass(eq=False)
class NamedSet:
    """A set or a surface of one scope."""

    name: str
    kind: str  # of its members: "nodes", "elements" or "faces"
    members: set[int] = field(default_factory=set)
    internal: bool = False  # whether Abaqus/CAE made it for its own use
    fault: str = ""  # if it was not understood, the text of the `MeshError`


class SetTable:
    """The sets and surfaces of all scopes. Each is read after all that it may be built on."""

    def __init__(self, scopes: list[Scope], elements: Elements) -> None:
        self._elements = elements
        self._scopes = {scope.name.upper(): scope for scope in scopes}
        # By scope and keyword, and then by name in capitals.
        self._sets: dict[tuple[Scope, str], dict[str, NamedSet]] = {
            (scope, keyword): {} for scope in scopes for keyword in _KNOWN_OPTIONS
        }
        for scope in scopes:
            for name, indices in elements.node_sets[scope]:
                self._set(scope, "NSET", name, "nodes").members.update(indices)
            for name, indices in elements.element_sets[scope]:
                self._set(scope, "ELSET", name, "elements").members.update(indices)
            for name in ("ELSET", "NSET", "SURFACE"):
                for keyword in scope.named(name):
                    self._read(keyword, scope)

    def of(self, scope: Scope, keyword: str) -> dict[str, NamedSet]:
        """Return a scope's sets of one `keyword`, "NSET", "ELSET" or "SURFACE", by capital name."""
        return self._sets[scope, keyword]

    def members(self, word: str, scope: Scope, keyword: str) -> set[int]:
        """Return the members of `word`: a number in `scope`, or the name of a set of `keyword`.

        A prefix, as in "Part-1.Top", selects an instance. A number that is not in use gives none.
        """
        word = word.upper()
        if word not in self.of(scope, keyword):
            scope, word = self._without_prefix(word, scope)
        if word.isdecimal() and keyword != "SURFACE":
            index = self._indices(scope, keyword).get(int(word))
            return set() if index is None else {index}
        found = self.of(scope, keyword)[word]
        if found.fault:
            raise MeshError(found.fault)
        return found.members

    def _without_prefix(self, word: str, scope: Scope) -> tuple[Scope, str]:
        *prefixes, last = word.split(".")
        if prefixes and prefixes[-1] in self._scopes:
            return self._scopes[prefixes[-1]], last
        return scope, word

    def _indices(self, scope: Scope, keyword: str) -> dict[int, int]:
        elements = self._elements
        return (elements.node_indices if keyword == "NSET" else elements.element_indices)[scope]

    def _set(self, scope: Scope, keyword: str, name: str, kind: str) -> NamedSet:
        """Return the set of this name, which is made if it is new."""
        return self.of(scope, keyword).setdefault(name.upper(), NamedSet(name, kind))

    def _read(self, keyword: Keyword, scope: Scope) -> None:
        """Add the members of one *Nset, *Elset or *Surface to its set, or else note the fault."""
        is_surface = keyword.name == "SURFACE"
        name = keyword.options.get("NAME" if is_surface else keyword.name)
        if not name:
            return  # nothing can refer to it
        kind = "nodes" if keyword.name == "NSET" else "elements"
        try:
            with reading(keyword):
                if unknown := keyword.options.keys() - _KNOWN_OPTIONS[keyword.name]:
                    raise _not_read(keyword, f"option {min(unknown)}")
                if is_surface:
                    kind, members = self._surface(keyword, scope)
                else:
                    members = self._listed(keyword, scope)
                target = self._set(scope, keyword.name, name, kind)
                if target.kind != kind and not target.fault:
                    raise _not_read(keyword, "mixture of nodes and faces")
                target.members |= members
        except MeshError as error:
            target = self._set(scope, keyword.name, name, kind)
            target.fault = str(error)
        target.internal = "INTERNAL" in keyword.options and not is_surface

    def _listed(self, keyword: Keyword, scope: Scope) -> set[int]:
        """Return the members of an *Nset or *Elset: numbers, ranges of them, or other sets."""
        if "INSTANCE" in keyword.options:
            scope = self._scopes[keyword.options["INSTANCE"].upper()]
        if keyword.name == "NSET" and "ELSET" in keyword.options:
            names = filter(None, [keyword.options["ELSET"], *keyword.words])
            parts = [self.members(name, scope, "ELSET") for name in names]
            return self._elements.nodes_of(set().union(*parts))
        if "GENERATE" not in keyword.options:
            parts = [
                self.members(word, scope, keyword.name) for word in dict.fromkeys(keyword.words)
            ]
            return set().union(*parts)
        indices = self._indices(scope, keyword.name)
        members: set[int] = set()
        for row in filter(any, keyword.rows):
            first, last, step, *_ = *map(int, filter(None, row)), 1
            span = range(first, last + 1, step)
            shorter = span if len(span) < len(indices) else indices
            members.update(indices[n] for n in shorter if n in span and n in indices)
        return members

    def _surface(self, keyword: Keyword, scope: Scope) -> tuple[str, set[int]]:
        """Return the kind of a *Surface's members, "nodes" or "faces", and the members."""
        if "COMBINE" in keyword.options:
            return self._combined(keyword, scope)
        kind = keyword.options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            words = dict.fromkeys(row[0] for row in keyword.rows if row[0])
            return "nodes", set().union(*(self.members(word, scope, "NSET") for word in words))
        if kind != "ELEMENT":
            raise _not_read(keyword, f"type {kind}")
        rows = dict.fromkeys((*row, "")[:2] for row in keyword.rows if any(row))
        faces: set[int] = set()
        for word, label in rows or [("", "")]:  # no element set stands for all elements
            everything = range(len(self._elements.face_counts))
            for element in self.members(word, scope, "ELSET") if word else everything:
                numbers = _face_numbers(label.upper(), self._elements.face_counts[element])
                if numbers is None:
                    raise _not_read(keyword, f"face {label}")
                faces.update(MOST_FACES * element + number for number in numbers)
        return "faces", faces

    def _combined(self, keyword: Keyword, scope: Scope) -> tuple[str, set[int]]:
        """Return the kind and the members of a union, intersection or difference of surfaces."""
        operation = keyword.options["COMBINE"].upper() or "UNION"
        if operation not in _COMBINATIONS:
            raise _not_read(keyword, f"combination {operation}")
        parts = [self.members(word, scope, "SURFACE") for word in keyword.words]
        places = (self._without_prefix(word.upper(), scope) for word in keyword.words)
        kinds = [self.of(owner, "SURFACE")[name].kind for owner, name in places]
        if len(set(kinds)) > 1:
            raise _not_read(keyword, "mixture of nodes and faces")
        return kinds[0], _COMBINATIONS[operation](*parts)


def _face_numbers(label: str, count: int) -> range | None:
    """Return the faces, from 0, that a label names on an element with `count` faces.

    No label names them all. The result is None for an edge, or a face that the element lacks.
    """
    if not label or not count or (count == 1 and label in _SHELL_FACES):
        return range(count)
    if re.fullmatch(f"S[1-{count}]", label):
        return range(int(label[1]) - 1, int(label[1]))
    return None


def _not_read(keyword: Keyword, what: str) -> MeshError:
    return keyword.error(
        f"whose {what} is not read. List the members one by one, or define the side by "
        "geometry.where."
    )
