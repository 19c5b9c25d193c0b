"""Users' names as labels."""

from matplotlib.axes import Axes

from tdbem_mpi.post.contacts import contact_name
from tdbem_mpi.results.result import Result


def plain(text: str, most: int = 28) -> str:
    """Text that Matplotlib shows as it stands, on one line and not as mathtext."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def contact_title(result: Result, contact: int) -> str:
    """A contact's name, or else its index and its sides."""
    name = contact_name(result, contact)
    return f"{name}: {contact_label(result, contact)}" if name == str(contact) else plain(name)


def contact_label(result: Result, contact: int) -> str:
    """The sides that a contact names with `on`."""
    on = result.case["contact"][contact]["on"]
    return plain(", ".join(map(str, on)) if isinstance(on, list) else str(on))


def time_axis(axes: Axes, result: Result) -> None:
    axes.set_xlabel("time $t$")
    axes.locator_params("x", steps=[1, 2, 5, 10])  # the further digit of 2.5 makes labels collide
    if len(result.time) > 1:
        axes.set_xlim(result.time[0], result.time[-1])
