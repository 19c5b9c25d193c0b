"""The memory that a run may have. Nothing here starts MPI."""

import math
import resource
from contextlib import suppress
from pathlib import Path


def size_text(count: float) -> str:
    for unit, name in ((1e15, "PB"), (1e12, "TB"), (1e9, "GB")):
        if count >= unit:
            return f"{count / unit:.1f} {name}"
    return f"{count / 1e6:.0f} MB"


def _fields(path: Path) -> dict[str, float]:
    lines = (line.replace(":", " ").split() for line in path.read_text().splitlines())
    return {words[0]: float(words[1]) for words in lines if words[1:2] and words[1].isdigit()}


def cgroup_room(membership: Path, root: Path) -> float:
    """The least room left in this process's memory cgroups (v1 or v2) and their ancestors."""
    room = math.inf
    for line in membership.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            top = root
            limit = "memory.max"
            used = "anon"
        elif "memory" in controllers.split(","):
            top = root / "memory"
            limit = "memory.limit_in_bytes"
            used = "total_rss"
        else:
            continue
        for part in (Path(group), *Path(group).parents):
            folder = top / part.relative_to("/")
            taken = 0.0
            with suppress(OSError):  # the file cache is left out: it gives way
                taken = _fields(folder / "memory.stat").get(used, 0)
            with suppress(OSError, ValueError):
                room = min(room, float((folder / limit).read_text()) - taken)
    return room


def available_memory(ranks_here: int) -> tuple[float, str]:
    """The bytes that this node's ranks may still take, and what limits them."""
    limits = [(math.inf, "")]
    with suppress(OSError, KeyError):
        limits.append((1024 * _fields(Path("/proc/meminfo"))["MemAvailable"], "free memory"))
    with suppress(OSError, ValueError):
        room = cgroup_room(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
        limits.append((room, "the job's cgroup limit"))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        with suppress(OSError, KeyError):
            taken = 1024 * _fields(Path("/proc/self/status"))["VmSize"]
            limits.append((ranks_here * (address_space - taken), "ulimit -v"))
    return min(limits)
