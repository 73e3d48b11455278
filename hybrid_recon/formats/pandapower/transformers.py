"""Two- and three-winding transformers, as the π sections that `runpp` makes of them."""

import cmath
import math
from dataclasses import dataclass, replace

from hybrid_recon.formats.pandapower.elements import NO_RATING_A, Element, Options
from hybrid_recon.formats.pandapower.taps import changer_type, with_tap_changer
from hybrid_recon.network.records import Branch, Bus

_WINDINGS = ("hv", "mv", "lv")
# Far outside anything that a real transformer's star point reaches.
_STAR_V_MIN_PU = 0.5
_STAR_V_MAX_PU = 1.5


@dataclass(frozen=True)
class _Side:
    """One side of a two-winding transformer."""

    bus: Bus
    rated_kv: float
    tap_factor: complex  # what the present taps make of the rated voltage


@dataclass(frozen=True)
class _TwoWindings:
    """A two-winding transformer, or one branch of a three-winding transformer's star."""

    high: _Side
    low: _Side
    mva: float
    z_pu: complex  # on its own rating
    no_load_mva: complex
    shift_deg: float


def bus_at(element: Element, column: str, buses: dict[str, Bus]) -> Bus:
    """Find the bus that a column of an element names."""
    name = element.bus(column)
    if name not in buses:
        raise element.error(column, f"unknown bus {name}")
    return buses[name]


def two_winding(trafo: Element, buses: dict[str, Bus], options: Options) -> Branch:
    """Read a two-winding transformer at its present taps."""
    _refuse_unmodelled(trafo)
    high_bus = bus_at(trafo, "hv_bus", buses)
    low_bus = bus_at(trafo, "lv_bus", buses)
    mva = trafo.number("sn_mva")
    windings = _TwoWindings(
        high=_Side(high_bus, trafo.number("vn_hv_kv"), _tap_factor(trafo, "hv")),
        low=_Side(low_bus, trafo.number("vn_lv_kv"), _tap_factor(trafo, "lv")),
        mva=mva,
        z_pu=_impedance_pu(trafo, ""),
        no_load_mva=_no_load_mva(trafo, mva),
        shift_deg=trafo.get("shift_degree", 0.0),
    )
    branch = replace(_section(trafo.id, trafo, windings, options), **trafo.failure_data())
    return with_tap_changer(branch, trafo, trafo.get("tap_side", "hv"))


def three_winding(
    trafo: Element, buses: dict[str, Bus], options: Options
) -> tuple[Bus, list[Branch]]:
    """Read a star point at the high side's base voltage, and a branch for each winding."""
    _refuse_unmodelled(trafo)
    star = _star_point(trafo, bus_at(trafo, "hv_bus", buses))
    loss_side = str(trafo.get("loss_side", options["trafo3w_losses"])).lower()
    has_iron_losses = trafo.number("pfe_kw") or trafo.number("i0_percent")
    if has_iron_losses and loss_side not in _WINDINGS:
        raise trafo.refusal("has its iron losses at the star point")
    branches = []
    for side, z_per_mva in zip(_WINDINGS, _star_impedances(trafo), strict=True):
        outer, inner = _sides_of_winding(trafo, side, star, buses)
        mva = trafo.number(f"sn_{side}_mva")
        windings = _TwoWindings(
            high=outer if side == "hv" else inner,
            low=inner if side == "hv" else outer,
            mva=mva,
            z_pu=z_per_mva * mva,
            no_load_mva=_no_load_mva(trafo, mva) if side == loss_side else 0j,
            shift_deg=trafo.get(f"shift_{side}_degree", 0.0),
        )
        branch = _section(f"{trafo.id}:{side}", trafo, windings, options)
        branches.append(with_tap_changer(branch, trafo, side))
    return star, branches


def _star_point(trafo: Element, high_bus: Bus) -> Bus:
    return Bus(
        id=trafo.id,
        kind="load",
        base_kv=high_bus.base_kv,
        v_min_pu=_STAR_V_MIN_PU,
        v_max_pu=_STAR_V_MAX_PU,
        x=high_bus.x,
        y=high_bus.y,
        internal=True,
        name=trafo.name,
    )


def _sides_of_winding(
    trafo: Element, side: str, star: Bus, buses: dict[str, Bus]
) -> tuple[_Side, _Side]:
    """Return the side of a winding at its terminal, and the side at the star point."""
    outer_factor = _tap_factor(trafo, side)
    inner_factor = 1 + 0j
    if trafo.get("tap_at_star_point"):
        inner_factor = 1 / outer_factor
        outer_factor = 1 + 0j
    terminal = bus_at(trafo, f"{side}_bus", buses)
    outer = _Side(terminal, trafo.number(f"vn_{side}_kv"), outer_factor)
    inner = _Side(star, trafo.number("vn_hv_kv"), inner_factor)
    return outer, inner


def _refuse_unmodelled(trafo: Element) -> None:
    if trafo.get("tap_dependency_table") or trafo.get("tap_dependent_impedance"):
        raise trafo.refusal("has tap-dependent characteristics")
    for part in ("resistance", "reactance"):
        if trafo.get(f"leakage_{part}_ratio_hv", 0.5) != 0.5:
            raise trafo.refusal("has an uneven leakage ratio")


def _impedance_pu(trafo: Element, suffix: str) -> complex:
    """Work out an impedance from the short-circuit test whose columns have this suffix."""
    z_percent = trafo.number(f"vk{suffix}_percent")
    r_percent = trafo.number(f"vkr{suffix}_percent")
    if abs(r_percent) > abs(z_percent):
        raise trafo.error(f"vkr{suffix}_percent", f"it is above vk{suffix}_percent")
    x_percent = math.copysign(math.sqrt(z_percent**2 - r_percent**2), z_percent)
    return complex(r_percent, x_percent) / 100


def _star_impedances(trafo: Element) -> list[complex]:
    """Work out each winding's impedance to the star point, in per unit on 1 MVA."""

    def between(side: str, next_side: str) -> complex:
        # A test between two windings refers to the smaller one's rating.
        mva = min(trafo.number(f"sn_{side}_mva"), trafo.number(f"sn_{next_side}_mva"))
        return _impedance_pu(trafo, f"_{side}") / mva

    hv_mv = between("hv", "mv")
    mv_lv = between("mv", "lv")
    lv_hv = between("lv", "hv")
    return [(hv_mv + lv_hv - mv_lv) / 2, (mv_lv + hv_mv - lv_hv) / 2, (lv_hv + mv_lv - hv_mv) / 2]


def _no_load_mva(trafo: Element, mva: float) -> complex:
    """Work out the shunt admittance, as the iron loss and the negative magnetising power."""
    iron_mw = trafo.number("pfe_kw") / 1000
    apparent_mva = trafo.number("i0_percent") / 100 * mva
    return complex(iron_mw, -math.sqrt(max(apparent_mva**2 - iron_mw**2, 0)))


def _tap_factor(trafo: Element, side: str) -> complex:
    """Work out what the tap changers on one side make of its rated voltage."""
    factor = 1 + 0j
    for changer in ("tap", "tap2"):
        has_position = {f"{changer}_pos", f"{changer}_neutral"} <= trafo.cells.keys()
        if has_position and trafo.get(f"{changer}_side") == side:
            factor *= _factor_of_changer(trafo, changer)
    return factor


def _factor_of_changer(trafo: Element, changer: str) -> complex:
    steps = trafo.number(f"{changer}_pos") - trafo.number(f"{changer}_neutral")
    boost = steps * trafo.get(f"{changer}_step_percent", 0.0) / 100
    step_radians = math.radians(trafo.get(f"{changer}_step_degree", 0.0))
    kind = changer_type(trafo, changer)
    if kind == "Ideal":  # It only turns the phase, by an angle or by a boost for each step.
        return cmath.rect(1, steps * step_radians or 2 * math.asin(boost / 2))
    lacks_angle = trafo.get("tap_at_star_point") and f"{changer}_step_degree" not in trafo.cells
    if kind not in ("Ratio", "Symmetrical") or lacks_angle:
        return 1 + 0j  # `runpp` ignores such a tap.
    return 1 + cmath.rect(boost, step_radians)


def _without_trace(ohm: float) -> float:
    """Make 0 of a resistance that only rounding has left, since it may be negative."""
    return ohm if abs(ohm) > 1e-15 else 0.0


def _rating_a(side: _Side, allowed_kva: float, options: Options) -> float:
    """Work out the current that one side may carry. A rating by power gives that at 1 pu."""
    if side.bus.internal:  # `runpp` rates the terminals, and not the star point.
        return NO_RATING_A
    kv = side.bus.base_kv if options["trafo_loading"] == "power" else side.rated_kv
    return allowed_kva / (3**0.5 * kv)


def _section(name: str, trafo: Element, windings: _TwoWindings, options: Options) -> Branch:
    """Make the π section of two windings, referred to the low side."""
    high = windings.high
    low = windings.low
    tapped_hv_kv = high.rated_kv * abs(high.tap_factor)
    tapped_lv_kv = low.rated_kv * abs(low.tap_factor)
    z_ohm = windings.z_pu * tapped_lv_kv**2 / windings.mva
    y_siemens = windings.no_load_mva / tapped_lv_kv**2
    if not (high.bus.in_service and low.bus.in_service):
        y_siemens = 0j  # `runpp` drops it, where we would leave it live from one end.
    t_to_pi = 1 if options["trafo_model"] == "pi" else 1 + z_ohm * y_siemens / 4
    count = trafo.get("parallel", 1)
    z_ohm = z_ohm * t_to_pi / count
    y_siemens = y_siemens / t_to_pi * count
    allowed_kva = 1000 * windings.mva * count * trafo.share_allowed
    shift_deg = windings.shift_deg if options["calculate_voltage_angles"] else 0.0
    return Branch(
        id=name,
        from_bus=high.bus.id,
        to_bus=low.bus.id,
        r_ohm=_without_trace(z_ohm.real),
        x_ohm=z_ohm.imag,
        max_a=_rating_a(low, allowed_kva, options),
        max_from_a=_rating_a(high, allowed_kva, options),
        switchable=False,
        held=True,
        kind="transformer",
        g_us=1e6 * max(y_siemens.real, 0.0),  # The π of a lossless core may dip just below 0.
        b_us=1e6 * y_siemens.imag,
        ratio=tapped_hv_kv / tapped_lv_kv * low.bus.base_kv / high.bus.base_kv,
        shift_deg=shift_deg + math.degrees(cmath.phase(high.tap_factor / low.tap_factor)),
        name=trafo.name,
    )
