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
say "Wrote disk.h5, disk.csv and the figure disk.png into $ROOT/out"
