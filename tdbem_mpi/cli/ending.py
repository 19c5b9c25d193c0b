"""Ending a job whose ranks have failed, all together or only some of them."""

import atexit
import signal
import sys
import time
from contextlib import suppress
from typing import Any

_TAG = 7302
_LISTEN = 2.0  # seconds to wait for word from other ranks that failed too
_DEFER = 20.0  # seconds to leave to the rank that speaks, before ending the job anyway


def started_world() -> Any:
    """MPI.COMM_WORLD, or None if MPI has not been started."""
    mpi = sys.modules.get("mpi4py.MPI")
    return None if mpi is None else mpi.COMM_WORLD


def leave_together(world: Any) -> None:
    """Collective. The launcher ends the job when one rank exits with a failure."""
    if world.size > 1:  # srun would report its own SIGTERM to the slower ranks, not our status
        atexit.register(signal.signal, signal.SIGTERM, signal.SIG_IGN)
    world.Barrier()  # until rank 0 has spoken


def abort_others(status: int) -> None:
    world = started_world()
    if world is not None and world.size > 1:
        sys.stderr.flush()
        world.Abort(status)


def defer_to_a_lower_rank() -> None:
    """Return soon on the lowest rank that calls. Any other waits for that one to end the job."""
    world = started_world()
    if world is None or world.size == 1:
        return
    with suppress(MemoryError, RuntimeError):  # without memory, better twice than not at all
        warnings = [world.Isend(b"", rank, _TAG) for rank in range(world.rank + 1, world.size)]
        began = time.monotonic()
        outranked = False
        while time.monotonic() - began < (_DEFER if outranked else _LISTEN):
            outranked = world.Iprobe(tag=_TAG)
            warnings = [notice for notice in warnings if not notice.Test()]
            time.sleep(0.02)
