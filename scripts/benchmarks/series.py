"""Reading a long time series, against numpy.loadtxt on the same numbers."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import best_time, report
from tdbem_mpi import load_case

ROWS = 2_000_000
# The kernel's VmHWM starts anew with each program; ru_maxrss would be the parent's.
_PEAK = """
import json, re, sys
from pathlib import Path
from tdbem_mpi import load_case
load_case("disk", json.loads(sys.argv[1]))
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


def _overrides(path: Path) -> dict[str, Any]:
    pressure = {"file": str(path), "outside": "zero"}
    return {"boundary": [{"on": "boundary", "pressure": pressure}]}


def _measure(name: str, path: Path, reference_seconds: float) -> None:
    _, seconds = best_time(partial(load_case, "disk", _overrides(path)))
    report(f"{name}: seconds", seconds)
    report(f"{name}: speed over loadtxt's", reference_seconds / seconds, ">=", 1 / 3)
    command = [sys.executable, "-c", _PEAK, json.dumps(_overrides(path))]
    kibibytes = int(subprocess.run(command, capture_output=True, check=True).stdout)
    report(f"{name}: peak MB", kibibytes * 1024 / 1e6, "<=", 500)


def run() -> None:
    print(f"A series of {ROWS:,} rows")
    times = 1e-5 * np.arange(ROWS)
    table = np.column_stack([times, 0.01 * np.sin(40 * times)])
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.csv")
        other = Path(folder, "other.csv")
        for digits, form in ((7, "%.7g"), (19, "%.18e")):
            np.savetxt(plain, table, form, ",")
            _, reference = best_time(partial(np.loadtxt, plain, delimiter=","))
            _measure(f"{digits} digits, commas", plain, reference)
            rows = plain.read_text().replace(",", ";").replace(".", ",")
            other.write_text(f"Prüfung 7\nZeit;Kraft\n{rows}", "utf-8-sig", newline="\r\n")
            _measure(f"{digits} digits, header, decimal commas, CRLF", other, reference)
