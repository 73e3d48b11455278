"""The limits that a power flow breaks, by the owner's ids."""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.native.arrays import Floats

VOLTAGE_VIOLATIONS = ("v_min", "v_max")
BRANCH_VIOLATIONS = ("current", "transit")
_MOST_DECIMALS = 12
_TEXT_OF_KIND = {
    "v_min": "bus {id}: {value:.{decimals}f} pu is below the lower voltage limit, "
    "{limit:.{digits}g} pu",
    "v_max": "bus {id}: {value:.{decimals}f} pu is above the upper voltage limit, "
    "{limit:.{digits}g} pu",
    "current": "branch {id}: the current is {value:.{decimals}f} % of its limit",
    "transit": "branch {id}: {value:.{decimals}f} kW is above the transit limit, {limit:g} kW",
    "collapse": "the voltage collapses: the loads draw {value:.{decimals}f} kW, "
    "not {limit:.1f} or more",
    "cap": "{id} is {value:.8g}, above its cap of {limit:.8g}",
    "constraint": "the constraint {id} is broken, by {value:.8g}",
    "unfed": "bus {id} is not fed",
    "phase": "bus {id}: a phase that is live today has no supply",
    "diverged": "the power flow diverges: the load is more than the network can carry",
}
_TEXT_OF_MOVED_RATING = (
    "branch {id}: the current is {value:.{decimals}f} % of its rating, "
    "above the {limit:.1f} % allowed"
)


@dataclass(frozen=True)
class Violation:
    """A limit that fails.

    Its kind is "v_min", "v_max", "current", "transit", "unfed", "phase", "collapse", "diverged",
    "cap" or "constraint".
    """

    kind: str
    id: str | None = None  # of the bus or branch, or the name of what is capped
    value: float | None = None
    limit: float | None = None
    row: str | None = None  # of a profile: its time, or the name of its load case

    def __str__(self) -> str:
        template = _TEXT_OF_KIND[self.kind]
        if self.kind == "current" and self.limit != 100:
            template = _TEXT_OF_MOVED_RATING
        decimals = self._decimals()
        text = template.format(
            id=self.id, value=self.value, limit=self.limit, decimals=decimals, digits=decimals + 2
        )
        return text if self.row is None else f"in row {self.row}, {text}"

    def _decimals(self) -> int:
        """Count the decimals that it takes to tell the value from its limit."""
        decimals = 4 if self.kind in VOLTAGE_VIOLATIONS else 1
        difference = abs((self.value or 0) - (self.limit or 1))
        while decimals < _MOST_DECIMALS and difference < 10**-decimals:
            decimals += 1
        return decimals


def violations_in(
    circuit: Circuit, reading: Reading, max_transit_kw: float = math.inf
) -> list[Violation]:
    """List the limits that a converged power flow breaks, the worst of each kind first."""
    buses = circuit.network.buses
    branches = circuit.network.branches
    violations = [Violation("phase", buses[bus].id) for bus in reading.dead_phases]
    undervoltage = reading.undervoltage
    for bus in _worst_first(undervoltage + reading.overvoltage):
        if undervoltage[bus]:
            kind = "v_min"
            v_pu = reading.v_low[bus]
        else:
            kind = "v_max"
            v_pu = reading.v_high[bus]
        limit_pu = reading.buses[bus][kind]
        violations.append(Violation(kind, buses[bus].id, float(v_pu), float(limit_pu)))
    for branch in _worst_first(reading.overload):
        percent = 100 * float(reading.loading[branch])
        allowed_percent = 100 * float(reading.allowed_loading[branch])
        violations.append(Violation("current", branches[branch].id, percent, allowed_percent))
    for edge in _worst_first(reading.excess_transit(max_transit_kw)):
        power_kw = float(reading.transit_kw[edge])
        violations.append(Violation("transit", circuit.branch(edge).id, power_kw, max_transit_kw))
    if reading.load_lost:
        violations.append(Violation("collapse", None, reading.load_kw, reading.least_load_kw))
    return violations


def _worst_first(excess: Floats) -> list[int]:
    """List the indices at which an excess over a limit is not 0, the largest excess first."""
    return np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)].tolist()
