"""The AC power flow of any state, reported in the owner's ids and units."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_recon.engine.balanced.newton import newton
from hybrid_recon.engine.balanced.solution import Reading, Solution, measure
from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import Survey, loop_of, survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.layout import KW_PER_UNIT, LIMIT_SLACK
from hybrid_recon.network.network import Network
from hybrid_recon.results.result import Result, Row, known


@dataclass(frozen=True)
class Violation:
    """A limit that fails: "v_min", "v_max", "current", "transit", "unfed" or "diverged"."""

    kind: str
    id: str | None = None
    value: float | None = None
    limit: float | None = None

    def __str__(self) -> str:
        return {
            "v_min": "bus {0}: {1:.4f} pu is below the lower voltage limit, {2:g} pu",
            "v_max": "bus {0}: {1:.4f} pu is above the upper voltage limit, {2:g} pu",
            "current": "branch {0}: the current is {1:.1f} % of its limit",
            "transit": "branch {0}: {1:.1f} kW is above the transit limit, {2:g} kW",
            "unfed": "bus {0} is not fed",
            "diverged": "the power flow diverges: the load is more than the network can carry",
        }[self.kind].format(self.id, self.value, self.limit)


@dataclass(frozen=True, repr=False)
class Flow(Result):
    """The result of `power_flow`. What a diverged flow cannot tell is None."""

    network: str
    open: tuple[str, ...]
    converged: bool
    radial: bool
    feasible: bool
    loss_kw: float | None
    v_min_pu: float | None
    v_max_pu: float | None
    max_loading_percent: float | None
    violations: tuple[Violation, ...]
    loops: tuple[tuple[str, ...], ...]  # the branches of the first few
    unfed_buses: tuple[str, ...]
    warnings: tuple[str, ...]
    _circuit: Circuit = field(compare=False)
    _state: Array = field(compare=False)
    _survey: Survey = field(compare=False)
    _solution: Solution | None = field(compare=False)
    _reading: Reading | None = field(compare=False)

    @cached_property
    def buses(self) -> list[Row]:
        """A row for each bus."""
        network, node = self._circuit.network, self._circuit.node_of_bus
        voltage = np.full(len(node), np.nan, dtype=complex)
        if self._solution:
            shift = 1 if self._solution.shifted else np.exp(1j * self._survey.angle)
            voltage = np.where(self._solution.fed, self._solution.voltage * shift, np.nan)[node]
        values = abs(voltage), np.degrees(np.angle(voltage)), self._survey.fed[node]
        return [
            {"bus": bus.id, "v_pu": known(v_pu), "angle_deg": known(angle), "fed": bool(fed)}
            for bus, v_pu, angle, fed in zip(network.buses, *values, strict=True)
        ]

    @cached_property
    def branches(self) -> list[Row]:
        """A row for each branch: power into its from end, and its larger end current."""
        circuit, reading, opened = self._circuit, self._reading, set(self.open)
        values = np.full((5, len(circuit.edge_of_branch)), np.nan)
        if reading:
            power_kva = reading.end_power * KW_PER_UNIT
            amperes = np.column_stack([circuit.sections.from_amperes, circuit.sections.to_amperes])
            values[:3] = power_kva[:, 0].real, power_kva[:, 0].imag, power_kva.real.sum(axis=1)
            values[3:] = (reading.end_current * amperes).max(axis=1), 100 * reading.loading
        names = ("p_kw", "q_kvar", "loss_kw", "current_a", "loading_percent")
        return [
            {"branch": branch.id, "from_bus": branch.from_bus, "to_bus": branch.to_bus}
            | {"closed": opened.isdisjoint(branch._switches)}
            | dict(zip(names, map(known, numbers), strict=True))
            for branch, numbers in zip(circuit.network.branches, values.T.tolist(), strict=True)
        ]

    @property
    def _answer_is_no(self) -> bool:
        return not self.converged

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"buses": self.buses, "branches": self.branches}

    def to_table(self) -> list[Row]:
        return self.buses

    def summary(self) -> str:
        if not self.converged:
            return f"{self.network}: {self.violations[0]}."
        shape = "radial" if self.radial else "meshed" if self.loops else "partly unfed"
        limits = (
            "within limits"
            if self.feasible
            else f"breaks {len(self.violations)} limit{'s' * (len(self.violations) > 1)}"
        )
        return (
            f"{self.network} is {shape} and {limits}. The loss is {self.loss_kw:.3f} kW "
            f"and the lowest voltage {self.v_min_pu:.4f} pu."
        )


def solve_state(circuit: Circuit, state: Array, found: Survey) -> Solution | None:
    """By the sweep where it applies, and otherwise by Newton–Raphson."""
    if len(found.extra) or circuit.nodes["holds_voltage"][found.fed].any():
        return newton(circuit, state)
    return Evaluator(circuit, cache_size=1).sweep(state)


def flow_of(circuit: Circuit, state: Array, max_transit_kw: float = math.inf) -> Flow:
    found = survey(circuit, state)
    solution = solve_state(circuit, state, found)
    reading = measure(circuit, solution) if solution else None
    unfed = circuit.bus_ids(circuit.nodes["in_service"] & ~found.fed)
    violations = (
        _violations(circuit, reading, max_transit_kw) if reading else [Violation("diverged")]
    )
    violations += [Violation("unfed", bus) for bus in unfed]
    voltages = reading.magnitude[found.fed] if reading else np.array([np.nan])
    loadings = reading.loading[~np.isnan(reading.loading)] if reading else np.array([])
    loops = (loop_of(circuit, found, edge) for edge in found.extra[:5])
    return Flow(
        network=circuit.network.name,
        open=circuit.open_ids(state),
        converged=solution is not None,
        radial=not unfed and not len(found.extra),
        feasible=not violations,
        loss_kw=reading.loss_kw if reading else None,
        v_min_pu=known(voltages.min()) if len(voltages) else 0.0,
        v_max_pu=known(voltages.max()) if len(voltages) else 0.0,
        max_loading_percent=known(100 * loadings.max()) if len(loadings) else None,
        violations=tuple(violations),
        loops=tuple(tuple(circuit.branch(edge).id for edge in loop) for loop in loops),
        unfed_buses=tuple(unfed),
        warnings=circuit.network.warnings + _unit_doubts(circuit, reading, found),
        _circuit=circuit,
        _state=state.copy(),
        _survey=found,
        _solution=solution,
        _reading=reading,
    )


def _violations(circuit: Circuit, reading: Reading, max_transit_kw: float) -> list[Violation]:
    """The limits that fail, the worst of each kind first."""
    network: Network = circuit.network
    violations = []
    excess = reading.voltage_excess[circuit.node_of_bus]
    for index in sorted(np.flatnonzero(excess), key=lambda index: -excess[index]):
        node = circuit.node_of_bus[index]
        v_pu, limits = float(reading.magnitude[node]), circuit.nodes[node]
        kind = "v_min" if v_pu < limits["v_min"] else "v_max"
        violations.append(Violation(kind, network.buses[index].id, v_pu, float(limits[kind])))
    for index in sorted(np.flatnonzero(reading.overload), key=lambda i: -reading.overload[i]):
        percent = 100 * float(reading.loading[index])
        violations.append(Violation("current", network.branches[index].id, percent, 100.0))
    for edge in np.flatnonzero(reading.transit_kw > max_transit_kw * (1 + LIMIT_SLACK)).tolist():
        power_kw = float(reading.transit_kw[edge])
        violations.append(Violation("transit", circuit.branch(edge).id, power_kw, max_transit_kw))
    return violations


def _unit_doubts(circuit: Circuit, reading: Reading | None, found: Survey) -> tuple[str, ...]:
    """A warning when the result is unlike any real grid's, which usually means a wrong unit."""
    served_kw = abs(circuit.nodes["load"][found.fed & ~circuit.nodes["is_source"]]).sum() * 1000
    if reading is None:
        sign = "the power flow diverges"
    elif served_kw and not 1e-4 < reading.loss_kw / served_kw < 0.3:
        sign = f"the loss is {100 * reading.loss_kw / served_kw:.2g} % of the load"
    else:
        return ()
    return (f"{sign}: check the units (kW or MW, ohm or per unit) and the base voltage",)
