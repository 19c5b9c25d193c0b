"""The reader of Abaqus and CalculiX input files (.inp): their elements, sets and surfaces.

`abaqus_keywords.py` splits the file, `abaqus_elements.py` reads the mesh, and `abaqus_sets.py` the
sets. Here the sets become the regions and sides that a case can name. meshio cannot serve: it keeps
only the last block of nodes, and knows neither instances nor surfaces.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from tdbem_mpi.arrays import Bools, Ints
from tdbem_mpi.mesh.io.abaqus_elements import Elements
from tdbem_mpi.mesh.io.abaqus_keywords import SHELL_SECTIONS, Keyword, Scope, read_scopes
from tdbem_mpi.mesh.io.abaqus_sets import MOST_FACES, NamedSet, SetTable
from tdbem_mpi.mesh.io.raw_mesh import NONE, CellSet, MeshError, RawMesh, Sets, listing

# Element types without material: couplings, and those that only carry a contact or a load.
_IMMATERIAL = re.compile(r"DCOUP|GAP|ITT|ISL|ASI|F3D")
# Trusses and beams. Without a section and on the mesh, they are a mesh generator's curves.
_LINE = re.compile(r"T[23]D|B[23]")


def _indices(items: Iterable[int]) -> Ints:
    return np.sort(np.fromiter(items, dtype=np.int64))


def _merged(name: str, parts: list[NamedSet]) -> list[NamedSet]:
    """Return the union of some sets under a new name: one set for each kind of member."""
    unions = {part.kind: NamedSet(name, part.kind) for part in parts}
    for part in parts:
        unions[part.kind].members |= part.members
        unions[part.kind].fault = unions[part.kind].fault or part.fault
    return list(unions.values())


def _public_sets(
    scopes: list[Scope], sets_of: Callable[[Scope], dict[str, NamedSet]]
) -> tuple[list[NamedSet], dict[str, str]]:
    """Return the sets under the names that a case may use, and the short form of each long name.

    The set of an instance has the long name "Instance.Name". The short "Name" is the assembly's
    set, if it has one, and otherwise the union over all instances.
    """
    *instances, assembly = scopes
    by_short_name: dict[str, list[NamedSet]] = {}
    long_names = []
    for scope in instances:
        for key, found in sets_of(scope).items():
            by_short_name.setdefault(key, []).append(found)
            long_names.append((f"{scope.name}.{found.name}", key, found))
    by_short_name |= {key: [found] for key, found in sets_of(assembly).items()}
    sets = [union for own in by_short_name.values() for union in _merged(own[0].name, own)]
    sets += [_merged(name, [found])[0] for name, _, found in long_names]
    return sets, {name: by_short_name[key][0].name for name, key, _ in long_names}


class _Model:
    """The elements and sets of a file, and what its sections say about the elements."""

    def __init__(self, scopes: list[Scope]) -> None:
        self._scopes = scopes
        self.elements = Elements(scopes)
        self._table = SetTable(scopes, self.elements)
        groups = self.elements.groups
        sizes = [len(group.elements) for group in groups]
        self._group_of = np.repeat(np.arange(len(groups)), sizes)
        self._family = np.repeat([group.family for group in groups], sizes).astype(str)
        self._sections = list(self._read_sections())
        self._shell = self._with_section(lambda name: name in SHELL_SECTIONS)
        self._shell &= self._family == "surface"
        self._immaterial = self._of_type(_IMMATERIAL) & (self._family == "other")
        lines = np.flatnonzero(self._of_type(_LINE) & ~self._with_section(lambda name: True))
        self._immaterial[lines] = self.elements.lie_on_cells(lines)

    def _read_sections(self) -> Iterator[tuple[Keyword, Ints]]:
        """Yield each section, which gives elements a material or a thickness, with its elements."""
        for scope in self._scopes:
            for keyword in scope.keywords:
                if keyword.name.endswith("SECTION"):
                    with suppress(KeyError, MeshError):  # then it applies to no known element
                        name = keyword.options["ELSET"]
                        yield keyword, _indices(self._table.members(name, scope, "ELSET"))

    def _with_section(self, wanted: Callable[[str], bool]) -> Bools:
        mask = np.zeros(len(self._family), dtype=bool)
        for keyword, elements in self._sections:
            mask[elements] |= wanted(keyword.name)
        return mask

    def _of_type(self, pattern: re.Pattern[str]) -> Bools:
        matches = [bool(pattern.match(group.type)) for group in self.elements.groups]
        return np.array(matches, dtype=bool)[self._group_of]

    def _types(self, elements: Ints) -> list[str]:
        groups = np.unique(self._group_of[elements])
        return list(dict.fromkeys(self.elements.groups[k].type for k in groups))

    def _cells(self, elements: Ints) -> Ints:
        cells = self.elements.cell_of[elements]
        return np.asarray(cells[cells != NONE])

    def region(self, name: str, elements: Ints, fault: str = "") -> CellSet:
        """Return some elements as a region. Beside solids, fluids and shells are no part of it."""
        family = self._family[elements]
        left_out = (family == "other") & ~self._immaterial[elements]
        if (family == "solid").any():
            left_out |= (family == "fluid") | self._shell[elements]
        cells = self._cells(elements[~left_out])
        if elements.size and not cells.size and not fault:
            fault = (
                f"has no surface or volume elements{f' in {name!r}' if name else ''}, only "
                f"{listing(self._types(elements))}. Export a 3D mesh of solid elements."
            )
        return CellSet(name, cells, left_out=self._types(elements[left_out]), fault=fault)

    def whole(self) -> CellSet:
        return self.region("", np.arange(len(self._family)))

    def _public(self, scope: Scope, keyword: str) -> dict[str, NamedSet]:
        return {k: own for k, own in self._table.of(scope, keyword).items() if not own.internal}

    def regions(self) -> list[CellSet]:
        """Return the instances and the element sets."""
        regions = [
            self.region(scope.name, _indices(self.elements.element_indices[scope].values()))
            for scope in self._scopes[:-1]
        ]
        instances = {region.name.upper() for region in regions}
        sets, _ = _public_sets(self._scopes, lambda scope: self._public(scope, "ELSET"))
        for own in sets:
            if own.name.upper() not in instances:
                regions.append(self.region(own.name, _indices(own.members), own.fault))
        return [region for region in regions if region.cells.size or region.fault]

    def _sides_of(self, scope: Scope) -> dict[str, NamedSet]:
        """Return the set that defines each side of a scope. Of equal names, the most exact wins.

        That is a surface, then a set of surface elements, then a node set, then any element set. A
        node set also catches the faces that merely have all their corners in it, as on the rim of a
        thin plate. A set of volume elements has all their faces on the boundary.
        """
        element_sets = self._public(scope, "ELSET")
        exact = {
            key: own
            for key, own in element_sets.items()
            if own.members and (self._family[_indices(own.members)] == "surface").all()
        }
        return element_sets | self._public(scope, "NSET") | exact | self._public(scope, "SURFACE")

    def _side(self, own: NamedSet) -> CellSet:
        members = _indices(own.members)
        if own.kind == "elements":
            return CellSet(own.name, self._cells(members))
        return CellSet(own.name, self._cells(members // MOST_FACES), members % MOST_FACES)

    def _traits(self) -> dict[str, list[CellSet]]:
        """Return the cells whose nature is lost in a homogeneous elastic solid, by kind."""
        masks = {
            "fluid": self._family == "fluid",
            "interface": self._family == "interface",
            "shell": self._shell,
        }
        traits: dict[str, list[CellSet]] = {"material": []}
        for kind, mask in masks.items():
            traits[kind] = [
                CellSet(group.type, self._cells(np.array(group.elements)[mask[group.elements]]))
                for group in self.elements.groups
            ]
        for keyword, elements in self._sections:
            if name := keyword.options.get("MATERIAL"):
                solids = elements[self._family[elements] == "solid"]
                traits["material"].append(CellSet(name.upper(), self._cells(solids)))
        return traits

    def sets(self) -> Sets:
        sides, short_names = _public_sets(self._scopes, self._sides_of)
        unread = {own.name: own.fault for own in sides if own.fault}
        sides = [own for own in sides if own.name not in unread]
        return Sets(
            regions=self.regions(),
            sides=[self._side(own) for own in sides if own.kind != "nodes"],
            node_sets={own.name: _indices(own.members) for own in sides if own.kind == "nodes"},
            whole=self.whole(),
            traits=self._traits(),
            short_names=short_names,
            unread_sides=unread,
        )


def read_abaqus(content: bytes) -> RawMesh:
    """Return the volume and surface elements of an input file, with each instance in its place."""
    scopes, skipped = read_scopes(content)
    model = _Model(scopes)
    elements = model.elements
    sets = model.sets()
    if sets.whole and sets.whole.fault:
        raise MeshError(sets.whole.fault)
    skipped += elements.skipped[:1]
    return RawMesh(elements.points, elements.blocks, sets=sets, skipped=tuple(skipped))
