"""Seeded contact problems of every kind, and the laws that their results must obey."""

import numpy as np
from problems import box, floor


def _material(rng):
    poisson = rng.uniform(0, 0.45)
    return {"density": rng.uniform(0.5, 2), "young": rng.uniform(0.5, 2), "poisson": poisson}


def random_case(seed):
    rng = np.random.default_rng(seed)
    width = rng.uniform(0.6, 1.5)
    h = rng.uniform(0.12, 0.3)
    value = min(rng.uniform(0, 1.2), 1.0)
    friction = {"coulomb": value} if rng.random() < 0.75 else {"tresca": 0.01 * value}
    body = {
        "material": _material(rng),
        "geometry": box(width, rng.uniform(0.4, 1), h),
        "motion": {"velocity": [rng.uniform(-0.02, 0.02), -0.01], "gravity": [0, -0.005]},
    }
    shake = f"{rng.uniform(0, 0.02)} * sin({rng.uniform(1, 9)} * t)"
    loads = [{"on": "top", "traction": [shake, -rng.uniform(0, 0.01)]}]
    contacts = [floor(-0.002 * rng.random())]
    gap = 0.002 * rng.random()
    kind = seed % 6
    if kind == 1:  # a corner
        contacts.append({"on": "left", "plane": {"normal": [1, 0], "offset": -gap}})
        loads.append({"on": "right", "pressure": 0.01})
    elif kind == 2:
        contacts = [{"on": "bottom", "clearance": f"{gap} + 0.003 * sin(7 * x + t)**2"}]
    elif kind == 3:
        center = [f"{width / 2} + 0.01 * t", -2 - gap]
        contacts = [{"on": "bottom", "circle": {"center": center, "radius": 2}}]
    elif kind == 4:
        body["geometry"] = {"shape": "disk", "center": [0, 1], "radius": 1, "elements": 40}
        loads = []
        contacts = [floor(-gap, "boundary")]
    elif kind == 5:
        base = box(2.1, 0.5, h * rng.uniform(0.7, 1.5), (-0.3, -0.5 - gap))
        body = {"bodies": {"a": body, "b": {"material": _material(rng), "geometry": base}}}
        loads = [loads[0] | {"on": "a.top"}, {"on": "b.bottom", "displacement": [0, 0]}]
        contacts = [{"on": "a.bottom", "against": "b.top"}]
    step = h * rng.uniform(0.3, 1.0)
    return body | {
        "time": {"end": 40 * step, "step": step},
        "boundary": loads,
        "contact": [contact | {"friction": friction} for contact in contacts],
        "method": {
            "multiplier": "element" if rng.random() < 0.2 else "nodal",
            "traction_degree": int(rng.random() < 0.2),
        },
    }


def check_laws(case, result):
    pressure, shear, gap, slip, state = (
        result[f"contact/{name}"] for name in ("pressure", "shear", "gap", "slip", "state")
    )
    friction = case["contact"][0]["friction"]
    bound = friction.get("coulomb", 0) * pressure + friction.get("tresca", 0) * (pressure > 0)
    assert pressure.min() >= 0
    assert gap.min() > -1e-11
    assert np.abs(gap[pressure > 0]).max(initial=0) < 1e-11
    assert (np.abs(shear) <= bound).all()
    assert (shear * slip).max() < 1e-13
    assert np.abs(slip[state == 1]).max(initial=0) < 1e-11
    assert np.diff(result["contact/dissipation"]).min() > -1e-13
