"""Two- and three-winding transformers, as the π sections that `runpp` makes of them."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import Any

from hybrid_recon.formats.pandapower.elements import Element
from hybrid_recon.network.records import Branch, Bus

_WINDINGS = ("hv", "mv", "lv")
# Far outside anything that a real transformer's star point reaches.
_STAR_LIMITS_PU = {"v_min_pu": 0.5, "v_max_pu": 1.5}


@dataclass(frozen=True)
class _Unit:
    """A two-winding transformer at its present taps. `z` is per unit on its own rating."""

    ends: tuple[Bus, Bus]
    rated_kv: tuple[float, float]
    tap_factors: tuple[complex, complex]
    mva: float
    z: complex
    no_load_mva: complex
    shift_deg: float


def two_winding(trafo: Element, buses: dict[str, Bus], options: dict[str, Any]) -> Branch:
    _refuse_unmodelled(trafo)
    mva = trafo.number("sn_mva")
    unit = _Unit(
        ends=(_bus(trafo, "hv", buses), _bus(trafo, "lv", buses)),
        rated_kv=(trafo.number("vn_hv_kv"), trafo.number("vn_lv_kv")),
        tap_factors=(_tap_factor(trafo, "hv"), _tap_factor(trafo, "lv")),
        mva=mva,
        z=_impedance(trafo, ""),
        no_load_mva=_no_load_mva(trafo, mva),
        shift_deg=trafo.get("shift_degree", 0.0),
    )
    return _section(trafo.id, trafo, unit, options)


def three_winding(
    trafo: Element, buses: dict[str, Bus], options: dict[str, Any]
) -> tuple[Bus, list[Branch]]:
    """A star point at the high side's base voltage, and a branch for each winding."""
    _refuse_unmodelled(trafo)
    high = _bus(trafo, "hv", buses)
    star = Bus(trafo.id, "load", high.base_kv, x=high.x, y=high.y, internal=True, name=trafo.name)
    star = replace(star, **_STAR_LIMITS_PU)  # type: ignore[arg-type]
    loss_side = str(trafo.get("loss_side", options["trafo3w_losses"])).lower()
    if loss_side not in _WINDINGS and trafo.number("pfe_kw") + trafo.number("i0_percent"):
        raise trafo.refusal("has its iron losses at the star point")
    branches = []
    for side, z_per_mva in zip(_WINDINGS, _star_impedances(trafo), strict=True):
        mva, factor = trafo.number(f"sn_{side}_mva"), _tap_factor(trafo, side)
        outer, inner = (1, 1 / factor) if trafo.get("tap_at_star_point") else (factor, 1)
        unit = _Unit(
            ends=(high, star) if side == "hv" else (star, _bus(trafo, side, buses)),
            rated_kv=(trafo.number("vn_hv_kv"), trafo.number(f"vn_{side}_kv")),
            tap_factors=(outer, inner) if side == "hv" else (inner, outer),
            mva=mva,
            z=z_per_mva * mva,
            no_load_mva=_no_load_mva(trafo, mva) if side == loss_side else 0j,
            shift_deg=trafo.get(f"shift_{side}_degree", 0.0),
        )
        branches.append(_section(f"{trafo.id}:{side}", trafo, unit, options))
    return star, branches


def _bus(trafo: Element, side: str, buses: dict[str, Bus]) -> Bus:
    name = trafo.bus(f"{side}_bus")
    if name not in buses:
        raise trafo.error(f"{side}_bus", f"unknown bus {name}")
    return buses[name]


def _refuse_unmodelled(trafo: Element) -> None:
    if trafo.get("tap_dependency_table") or trafo.get("tap_dependent_impedance"):
        raise trafo.refusal("has tap-dependent characteristics")
    for part in ("resistance", "reactance"):
        if trafo.get(f"leakage_{part}_ratio_hv", 0.5) != 0.5:
            raise trafo.refusal("has an uneven leakage ratio")


def _impedance(trafo: Element, pair: str) -> complex:
    vk, vkr = trafo.number(f"vk{pair}_percent"), trafo.number(f"vkr{pair}_percent")
    if abs(vkr) > abs(vk):
        raise trafo.error(f"vkr{pair}_percent", f"it is above vk{pair}_percent")
    return complex(vkr, math.copysign(math.sqrt(vk**2 - vkr**2), vk)) / 100


def _star_impedances(trafo: Element) -> list[complex]:
    """Per unit on 1 MVA. Each test between two windings refers to the smaller one's rating."""
    mva = [trafo.number(f"sn_{side}_mva") for side in _WINDINGS]
    to_next = [
        _impedance(trafo, f"_{side}") / min(mva[i], mva[(i + 1) % 3])
        for i, side in enumerate(_WINDINGS)
    ]
    return [(to_next[i] + to_next[i - 1] - to_next[i - 2]) / 2 for i in range(3)]


def _no_load_mva(trafo: Element, mva: float) -> complex:
    iron_mw, apparent_mva = trafo.number("pfe_kw") / 1000, trafo.number("i0_percent") / 100 * mva
    return complex(iron_mw, -math.sqrt(max(apparent_mva**2 - iron_mw**2, 0)))


def _tap_factor(trafo: Element, side: str) -> complex:
    """What the tap changers on one side make of its rated voltage."""
    factor = 1 + 0j
    for tap in ("tap", "tap2"):
        if (
            trafo.get(f"{tap}_side") != side
            or not {f"{tap}_pos", f"{tap}_neutral"} <= trafo.cells.keys()
        ):
            continue
        steps = trafo.number(f"{tap}_pos") - trafo.number(f"{tap}_neutral")
        boost = steps * trafo.get(f"{tap}_step_percent", 0.0) / 100
        radians = math.radians(trafo.get(f"{tap}_step_degree", 0.0))
        kind = trafo.get(f"{tap}_changer_type")
        if kind is None and f"{tap}_phase_shifter" in trafo.cells:  # pandapower 2
            kind = "Ideal" if trafo.get(f"{tap}_phase_shifter") else "Ratio"
        if kind == "Ideal":
            factor *= cmath.rect(1, steps * radians or 2 * math.asin(boost / 2))
        elif kind in ("Ratio", "Symmetrical"):
            if trafo.get("tap_at_star_point") and f"{tap}_step_degree" not in trafo.cells:
                continue  # `runpp` then ignores the tap.
            factor *= 1 + cmath.rect(boost, radians)
    return factor


def _section(name: str, trafo: Element, unit: _Unit, options: dict[str, Any]) -> Branch:
    (high, low), (rated_hv_kv, rated_lv_kv) = unit.ends, unit.rated_kv
    turned = unit.tap_factors[0] / unit.tap_factors[1]
    tapped_lv_kv = rated_lv_kv * abs(unit.tap_factors[1])
    z, y = unit.z * tapped_lv_kv**2 / unit.mva, unit.no_load_mva / tapped_lv_kv**2
    if not (high.in_service and low.in_service):
        y = 0j  # `runpp` drops it, where we would leave it live from one end.
    star_to_delta = 1 if options["trafo_model"] == "pi" else 1 + z * y / 4  # the T model as a π
    count = trafo.get("parallel", 1)
    z, y = z * star_to_delta / count, y / star_to_delta * count
    allowed_kva = 1000 * unit.mva * count * trafo.share_allowed
    shift_deg = unit.shift_deg if options["calculate_voltage_angles"] else 0.0
    return Branch(
        id=name,
        from_bus=high.id,
        to_bus=low.id,
        r_ohm=z.real,
        x_ohm=z.imag,
        max_a=allowed_kva / (3**0.5 * rated_lv_kv),
        max_from_a=allowed_kva / (3**0.5 * rated_hv_kv),
        switchable=False,
        held=True,
        kind="transformer",
        g_us=1e6 * y.real,
        b_us=1e6 * y.imag,
        ratio=rated_hv_kv * abs(unit.tap_factors[0]) / tapped_lv_kv * low.base_kv / high.base_kv,
        shift_deg=shift_deg + math.degrees(cmath.phase(turned)),
        name=trafo.name,
    )
