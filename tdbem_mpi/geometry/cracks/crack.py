"""A crack before it is halved for a study, and graded."""

from dataclasses import dataclass

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.outline import Outline


@dataclass(frozen=True, eq=False)
class Crack:
    """Each segment of its outline is an element, of the face that the crack's normal points to."""

    name: str
    key: str  # for messages, such as "crack[1]"
    outline: Outline
    grading: int
    mouths: tuple[int, ...] = ()  # of a line: its first or last node, if that is on the boundary
    circle: tuple[Floats, float] | None = None  # of a penny: the centre and radius of its front
