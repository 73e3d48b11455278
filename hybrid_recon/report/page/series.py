"""The figures of a scene, by bus or by branch, that the page's tooltips and tables show."""

from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.report.grid.bus_values import numbers_of
from hybrid_recon.results.describing.description import BusValues
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import Row, detail_of


class Quantity(NamedTuple):
    """Something that each bus, or each branch, has a figure of."""

    name: str
    unit: str
    decimals: int
    element: str  # "bus" or "branch"


CURRENT = Quantity("current", "A", 1, "branch")
LOADING = Quantity("loading", "%", 1, "branch")
_LOSS = Quantity("loss", "kW", 3, "branch")
_LOAD = Quantity("load", "kW", 1, "bus")
_PHASES = (1, 2, 3)
# By the column of `Flow.buses` or `Flow.branches` that holds it.
_FURTHER_QUANTITIES = {
    "angle_deg": Quantity("angle", "deg", 2, "bus"),
    **{f"v{phase}_pu": Quantity(f"voltage {phase}", "pu", 4, "bus") for phase in _PHASES},
    "unbalance_percent": Quantity("unbalance", "%", 2, "bus"),
    "p_kw": Quantity("P", "kW", 1, "branch"),
    "q_kvar": Quantity("Q", "kvar", 1, "branch"),
    **{f"current{phase}_a": Quantity(f"current {phase}", "A", 1, "branch") for phase in _PHASES},
}


def quantity_of(values: BusValues) -> Quantity:
    """Give the quantity that some values by bus are of."""
    return Quantity(values.name, values.unit, values.decimals, "bus")


def main_figures(flow: Flow, bus_values: list[BusValues]) -> dict[Quantity, Floats]:
    """Give the figures that every scene has, with NaN where one is not known."""
    reading = detail_of(flow).reading
    network = circuit_of(flow).network
    unknown = np.full(len(network.branches), np.nan)
    return {
        _LOAD: detail_of(flow).loads_kw,
        CURRENT: reading.amperes if reading else unknown,
        LOADING: 100 * reading.loading if reading else unknown,
        _LOSS: reading.end_kva.real.sum(axis=1) if reading else unknown,
    } | {quantity_of(values): numbers_of(values, network) for values in bus_values}


def further_figures(flow: Flow) -> dict[Quantity, Floats]:
    """Give the angles, the powers and the figures by phase, as far as a flow has them."""
    figures = {}
    for column, quantity in _FURTHER_QUANTITIES.items():
        rows = flow.buses if quantity.element == "bus" else flow.branches
        if rows and column in rows[0]:
            figures[quantity] = np.array([row[column] for row in rows], dtype=float)
    return figures


def extremes_of(flow: Flow) -> dict[str, Row]:
    """Find the place and the value of each extreme that a link can name, if a flow has it."""
    reading = detail_of(flow).reading
    if reading is None:
        return {}
    # Each has its element, its figures, the function that finds it among them, and its format.
    candidates = {
        "lowest voltage": ("bus", reading.v_low, np.nanargmin, "{:.4f} pu"),
        "highest voltage": ("bus", reading.v_high, np.nanargmax, "{:.4f} pu"),
        "highest loading": ("branch", 100 * reading.loading, np.nanargmax, "{:.1f} %"),
    }
    if reading.by_phase:
        unbalance_percent = 100 * reading.by_phase.unbalance
        candidates["worst unbalance"] = ("bus", unbalance_percent, np.nanargmax, "{:.2f} %")
    extremes = {}
    for name, (element, figures, find, template) in candidates.items():
        if not np.isnan(figures).all():
            index = int(find(figures))
            value = template.format(figures[index])
            extremes[name] = {"element": element, "index": index, "value": value}
    return extremes
