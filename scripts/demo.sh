#!/usr/bin/env bash
# Compute the bouncing disk on 2 ranks, and write its result, histories and figure into out/.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

(($# == 0)) || fail "this script takes no arguments."
set_up "$ROOT/.venv"
use_one_machine
tdbem=$ROOT/.venv/bin/tdbem
cd "$ROOT"
mkdir -p out

say "Solving the example 'disk' on 2 ranks (the first run also compiles the kernels)"
on_ranks 2 1200 "$tdbem" run disk -o out/disk.h5
"$tdbem" export out/disk.h5 out/disk.csv
"$tdbem" plot out/disk.h5 -o out/disk.png
"$ROOT/.venv/bin/python" - <<'END'
import numpy as np

rows = np.genfromtxt("out/disk.csv", delimiter=",", names=True)
t, force = rows["t"], rows["contact_fy"]
touching = t[force > 0]
print(f"contact:       from t = {touching[0] - t[1]:.3f} to {touching[-1]:.3f}")
print(f"largest force: {force.max():.3f}")
print(f"work:          {rows['work'][-1]:.4f} (finite elements: 0.1066)")
END

say "Solving a small square with the default method, and with the paper's collective Uzawa iteration"
for preset in default paper; do
    on_ranks 2 1200 "$tdbem" run square-1 --set geometry.h=0.1 --set time.end=2 \
        --set "method.preset=$preset" -o "out/square-$preset.h5" 2>"out/square-$preset.log" ||
        fail "the run failed: $(<"out/square-$preset.log")"
done
"$ROOT/.venv/bin/python" - <<'END'
from tdbem_mpi import open_result

for preset, count in (("default", "Newton iterations a step at most"), ("paper", "Uzawa sweeps")):
    result = open_result(f"out/square-{preset}.h5")
    print(f"{preset + ':':<9}work {result.work[-1]:.5f} (exact: 0.02),", result["iterations"].max(), count)
END
say "Wrote disk.h5, disk.csv and the figure disk.png into $ROOT/out"
