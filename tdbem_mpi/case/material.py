"""Wave speeds from either way of stating a material."""

import math

from tdbem_mpi.case import schema
from tdbem_mpi.case.problem import Material
from tdbem_mpi.runtime.messages import BadKeyError

MAX_SPEED_RATIO = 1000


def _from_moduli(table: schema.Material, young: float, poisson: float, key: str) -> Material:
    if not -1 < poisson < 0.5 and not (poisson == 0.5 and table.plane == "stress"):
        raise BadKeyError(
            f"{key}.poisson", f"found {poisson:g}. Give a value above -1 and below 0.5."
        )
    cs = math.sqrt(young / (2 * (1 + poisson)) / table.density)
    if table.plane == "stress":
        ratio = math.sqrt(2 / (1 - poisson))
    else:
        ratio = math.sqrt(2 * (1 - poisson) / (1 - 2 * poisson))
    if ratio > MAX_SPEED_RATIO:
        raise BadKeyError(f"{key}.poisson", "it is too close to 0.5. Give at most 0.499999.")
    return Material(table.density, ratio * cs, cs, table.plane or "strain")


def _from_speeds(table: schema.Material, cp: float, cs: float, key: str) -> Material:
    low, high = (1.0, 2.0) if table.plane == "stress" else (math.sqrt(4 / 3), MAX_SPEED_RATIO)
    if not low < cp / cs <= high * (1 + 1e-12):
        state = f" in plane {table.plane}" if table.plane else ""
        raise BadKeyError(
            f"{key}.cp",
            f"cp/cs = {cp / cs:.6g} gives no Poisson ratio between -1 and 0.5{state}. "
            f"Choose cp and cs with a ratio above {low:.5g} and up to {high:g}.",
        )
    return Material(table.density, cp, cs, table.plane or "strain")


def read_material(table: schema.Material, key: str) -> Material:
    names = ("cp", "cs", "young", "poisson")
    values = {name: value for name in names if (value := getattr(table, name)) is not None}
    if values.keys() == {"cp", "cs"}:
        return _from_speeds(table, values["cp"], values["cs"], key)
    if values.keys() == {"young", "poisson"}:
        return _from_moduli(table, values["young"], values["poisson"], key)
    found = ", ".join(values) or "no stiffness"
    raise BadKeyError(key, f"found {found}. Give either cp and cs, or young and poisson.")
