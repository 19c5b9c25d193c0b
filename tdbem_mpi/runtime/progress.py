"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LOG = logging.getLogger("tdbem_mpi")
_LONGEST_SILENCE = 300  # seconds between two lines of a log, however slow the run


@contextmanager
def messages_to_stderr(speaking: bool) -> Iterator[None]:
    """Print the package's log on standard error within the `with` block.

    `speaking` is true on the one rank that prints. The others stay silent.
    """
    handler = logging.StreamHandler(sys.stderr) if speaking else logging.NullHandler()

    def label(record: logging.LogRecord) -> bool:
        record.label = "warning: " if record.levelno >= logging.WARNING else ""
        return True

    handler.addFilter(label)
    handler.setFormatter(logging.Formatter("%(label)s%(message)s"))
    level = _LOG.level
    _LOG.addHandler(handler)
    _LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        _LOG.removeHandler(handler)
        _LOG.setLevel(level)


@contextmanager
def progress(done: int, total: int, speaking: bool) -> Iterator[Callable[[int], None]]:
    """Show the progress from `done` to `total` steps, if this rank is the `speaking` one.

    Yield the function to call with the number of steps done. A terminal shows a bar; a log file
    gets a line for every tenth of the run.
    """
    if speaking and sys.stderr.isatty():
        columns, rows = os.get_terminal_size(sys.stderr.fileno())  # some terminals report 0
        with tqdm(
            total=total, initial=done, unit="step", ncols=columns or 80, nrows=rows or 24
        ) as bar:
            yield lambda step: bar.update(step - bar.n)
        return
    began = last_report = time.monotonic()
    tenth = 10 * done // total

    def report(step: int) -> None:
        nonlocal tenth, last_report
        now = time.monotonic()
        if speaking and (10 * step // total > tenth or now > last_report + _LONGEST_SILENCE):
            tenth = 10 * step // total
            last_report = now
            _LOG.info(f"Step {step} of {total} ({100 * step // total}%), {now - began:.1f} s")

    yield report
