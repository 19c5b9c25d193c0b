"""The memory that the operating system and the job's limits leave to a run. This starts no MPI."""

import math
import resource
from contextlib import suppress
from pathlib import Path


def size_text(count: float) -> str:
    """Return a number of bytes as text, such as "250 MB" or "1.5 GB"."""
    for unit, name in ((1e15, "PB"), (1e12, "TB"), (1e9, "GB")):
        if count >= unit:
            return f"{count / unit:.1f} {name}"
    return f"{count / 1e6:.0f} MB"


def _read_counters(path: Path) -> dict[str, float]:
    """Return the lines "name: number" or "name number" of a file such as /proc/meminfo."""
    lines = (line.replace(":", " ").split() for line in path.read_text().splitlines())
    return {words[0]: float(words[1]) for words in lines if words[1:2] and words[1].isdigit()}


def cgroup_available(membership: Path, root: Path) -> float:
    """Return the bytes that this process's memory cgroups (v1 or v2) and their ancestors allow it.

    `membership` is /proc/self/cgroup, and `root` is where the cgroups are mounted.
    """
    available = math.inf
    for line in membership.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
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
            with suppress(OSError):  # the file cache does not count, since it can be evicted
                taken = _read_counters(folder / "memory.stat").get(used, 0)
            with suppress(OSError, ValueError):
                available = min(available, float((folder / limit).read_text()) - taken)
    return available


def available_memory(ranks_here: int) -> tuple[float, str]:
    """Return the bytes that this node's ranks may still take, and the name of what limits them.

    `ranks_here` is the number of ranks on this node.
    """
    limits = [(math.inf, "")]
    with suppress(OSError, KeyError):
        limits.append((1024 * _read_counters(Path("/proc/meminfo"))["MemAvailable"], "free memory"))
    with suppress(OSError, ValueError):
        available = cgroup_available(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
        limits.append((available, "the job's cgroup limit"))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        with suppress(OSError, KeyError):
            taken = 1024 * _read_counters(Path("/proc/self/status"))["VmSize"]
            limits.append((ranks_here * (address_space - taken), "ulimit -v"))
    return min(limits)
