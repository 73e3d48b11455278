"""`schedule`: a configuration for each period of a profile, and a bound on the whole.

The bound: a schedule makes at least as many operations as any one of its configurations is
from the present state. So it costs at least the sum of the periods' own optima, when each
period pays a share of the price for that distance and the shares add up to one.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit, build_circuit
from hybrid_recon.engine.graph.topology import (
    count_configurations,
    count_loops,
    nearest_radial_state,
)
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress, gap_percent
from hybrid_recon.engine.scoring import INFEASIBLE
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.studies.profiles import Period, read_profile
from hybrid_recon.heuristics.enumeration import configurations
from hybrid_recon.heuristics.local.exchange import BranchExchange
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.plan import phase_shift_warnings, status_of
from hybrid_recon.results.result import Result, Row, known, plain
from hybrid_recon.solving.hybrid import Hybrid, Memory
from hybrid_recon.solving.running import Settings, check_method_applies, prepare
from hybrid_recon.solving.sequencing import cheapest_sequence, cheapest_single, switch_vectors
from hybrid_recon.solving.steps import Step, switching_steps
from hybrid_recon.tasks.read import Source, read_network
from hybrid_recon.tasks.solve import goal_of

_MOST_ENUMERATED_FLOWS = 3_000_000


@dataclass(frozen=True)
class ScheduledPeriod:
    time: str
    hours: float
    open: tuple[str, ...]
    loss_kw: float | None
    v_min_pu: float | None
    operations: int
    steps: tuple[Step, ...]


@dataclass(frozen=True, repr=False)
class Schedule(Result):
    """The result of `schedule`. The total is the energy lost plus the cost of the operations."""

    network: str
    status: str
    periods: tuple[ScheduledPeriod, ...]
    energy_loss_kwh: float | None
    initial_energy_loss_kwh: float | None  # with no switching at all
    operations: int | None
    total_kwh: float | None
    lower_bound_kwh: float | None
    gap_percent: float | None
    infeasible_times: tuple[str, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    _initial_open: tuple[str, ...] = field(compare=False)
    _initial_kw: tuple[float | None, ...] = field(compare=False)

    def to_table(self) -> list[Row]:
        return [{k: v for k, v in row.items() if k != "steps"} for row in plain(self.periods)]

    def summary(self) -> str:
        if not self.periods:
            cause = (
                f": nothing keeps the limits at {self.infeasible_times[0]}"
                if self.infeasible_times
                else ""
            )
            outcome = "exists" if self.status == "infeasible" else "was found"
            return f"{self.network}: no feasible schedule {outcome}{cause}."
        unswitched = self.initial_energy_loss_kwh
        against = "" if unswitched is None else f", against {unswitched:.1f} kWh without switching"
        certainty = "This is optimal, proven within" if self.status == "optimal" else "The gap is"
        return (
            f"{self.network}: {self.operations} operations over {len(self.periods)} periods give "
            f"a loss of {self.energy_loss_kwh:.1f} kWh{against}. "
            f"{certainty} {self.gap_percent:.3f} %."
        )


def schedule(
    network: Source,
    profile: str | Path,
    *,
    switch_cost_kwh: float = 0.0,
    max_operations: int | None = None,
    single: bool = False,
    gap: float = 0.01,
    time_limit: float = 60.0,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Schedule:
    """Minimise the energy lost plus a cost for each operation, over a profile table.

    `single` asks for the best one configuration for the whole profile.
    """
    require_number("--switch-cost-kwh", switch_cost_kwh, least=0)
    settings, circuit = (
        Settings(gap=gap, time_limit=time_limit),
        build_circuit(read_network(network)),
    )
    if circuit.nodes["holds_voltage"].any():
        raise InputError(
            f"{circuit.network.name} has voltage-controlled generators, which schedule lacks"
        )
    check_method_applies(circuit, settings)
    warnings = list(circuit.network.warnings)
    reading = {"date_order": date_order, "encoding": encoding, "decimal": decimal}
    periods = read_profile(Path(profile), circuit.network, warnings, **reading)
    cap = goal_of(circuit.network, max_operations=max_operations).max_operations
    prepare(settings)
    planner = _Planner(circuit, periods, switch_cost_kwh, cap, single, settings)
    try:
        planner.run()
    except KeyboardInterrupt:
        planner.clock.interrupted = True
    return planner.result(warnings)


class _Planner:
    def __init__(
        self,
        circuit: Circuit,
        periods: list[Period],
        cost: float,
        cap: float,
        single: bool,
        settings: Settings,
    ) -> None:
        self.clock = Progress(settings.time_limit or math.inf)  # Its incumbent is a sequence.
        self.circuit, self.periods, self.cost, self.cap = circuit, periods, cost, cap
        self.gap, self.choose = settings.gap, cheapest_single if single else cheapest_sequence
        network = circuit.network
        self.circuits = [
            circuit.with_loads_of(network.with_loads(p.load, p.generation)) for p in periods
        ]
        self.hours = np.array([period.hours for period in periods])
        # Shares that follow the loss give every period the same trade-off, which is tightest.
        energy = self.hours * [abs(c.nodes["load"]).sum() ** 2 + 1e-12 for c in self.circuits]
        prices = cost * energy / energy.sum() / self.hours
        self.goals = [Goal(per_operation=float(price), max_operations=cap) for price in prices]
        self.pool: dict[bytes, Array] = {}
        self.infeasible: list[str] = []

    def run(self) -> None:
        clock = self.clock
        clock.raise_bound(0.0)
        self._descend_each()
        size = count_configurations(self.circuit) if count_loops(self.circuit) < 20 else math.inf
        if size > 1000:
            self._bound_each()
        if size * len(self.periods) <= _MOST_ENUMERATED_FLOWS and not clock.proven_within(self.gap):
            states = np.concatenate(list(configurations(self.circuit)))
            if (total := self._sequence(states, clock)) is not None:
                clock.raise_bound(min(total, clock.value))

    def _descend_each(self) -> None:
        """Local optima of each period, each from its neighbour's, going forwards and then back."""
        state = nearest_radial_state(self.circuit)
        self.pool[state.tobytes()] = state
        self._sequence(state[None], Progress())
        stage, order = self.clock.stage(0.3), list(range(len(self.periods)))
        plain_loss = [Goal(max_operations=self.cap)] * len(order)
        for goals, periods in ((self.goals, order), (plain_loss, order[::-1])):
            for period in (period for period in periods if not stage.stopped):
                evaluator = Evaluator(
                    self.circuits[period], goals[period], stage.stage(), cache_size=2**10
                )
                state = BranchExchange(evaluator).descend(state)[1]
                self.pool[state.tobytes()] = state
        self._sequence(np.array(list(self.pool.values())), self.clock)

    def _bound_each(self) -> None:
        """Prove each period's optimum, reusing one model. Equal periods are solved once."""
        memory, known_kw = Memory(), {}
        bounds_kw = np.zeros(len(self.periods))
        for index, (circuit, goal) in enumerate(zip(self.circuits, self.goals, strict=True)):
            if self.clock.stopped:
                break
            key = circuit.nodes["load"].tobytes(), round(goal.per_operation, 12)
            if key not in known_kw:
                progress = self.clock.stage(min(0.9, 2 / (len(self.periods) - index + 1)))
                starts = tuple(self.pool.values())[-100:]
                Hybrid(circuit, goal, progress, self.gap / 2, starts=starts, memory=memory).run()
                self.clock.absorb(progress)
                known_kw[key] = max(0.0, min(progress.bound, progress.value))
                if progress.state is not None:
                    self.pool[progress.state.tobytes()] = progress.state
            bounds_kw[index] = known_kw[key]
            if bounds_kw[index] == math.inf:
                self.infeasible.append(self.periods[index].time)
                break
        self._sequence(np.array(list(self.pool.values())), Progress(2.0))
        self.clock.raise_bound(float(bounds_kw @ self.hours))

    def _sequence(self, states: Array, clock: Progress) -> float | None:
        """Offer the best schedule of these configurations. Returns its total, if it finishes."""
        scores = np.empty((len(self.periods), len(states)))
        for period, circuit in enumerate(self.circuits):
            evaluator = Evaluator(circuit, progress=clock.stage(), cache_size=1)
            scores[period] = evaluator.evaluate_all(states)
            if evaluator.spent:
                return None
        energy_kwh = np.where(scores < INFEASIBLE, scores, np.inf) * self.hours[:, None]
        vectors = switch_vectors(self.circuit, states)
        found = self.choose(energy_kwh, vectors, self.cost, self.cap, self.clock.value)
        if found is None:
            return None
        self.clock.offer(found[0], states[found[1]])
        if clock is self.clock and len(states) > len(self.pool):
            hopeless = np.flatnonzero(np.isinf(energy_kwh).all(axis=1))
            self.infeasible = [self.periods[period].time for period in hopeless]
        return found[0]

    def result(self, warnings: list[str]) -> Schedule:
        clock = self.clock
        periods = () if clock.state is None else tuple(self._periods(clock.state, warnings))
        initial_kw = tuple(flow_of(circuit, circuit.present).loss_kw for circuit in self.circuits)
        energy = sum(p.hours * (p.loss_kw or 0) for p in periods) if periods else None
        operations = sum(period.operations for period in periods)
        total = None if energy is None else energy + self.cost * operations
        bound = known(min(clock.bound, math.inf if total is None else total))
        return Schedule(
            *(self.circuit.network.name, status_of(clock, self.gap), periods, energy),
            initial_energy_loss_kwh=known(self.hours @ np.array(initial_kw, dtype=float)),
            operations=operations if periods else None,
            total_kwh=total,
            lower_bound_kwh=bound,
            gap_percent=gap_percent(total, bound),
            infeasible_times=tuple(self.infeasible),
            seconds=clock.seconds,
            interrupted=clock.interrupted,
            warnings=tuple(warnings),
            _initial_open=self.circuit.network.open,
            _initial_kw=initial_kw,
        )

    def _periods(self, states: Array, warnings: list[str]) -> list[ScheduledPeriod]:
        periods, previous = [], self.circuit.present
        deadline = self.clock.deadline + 0.07 * self.clock.seconds + 0.7
        for period, circuit, state in zip(self.periods, self.circuits, states, strict=True):
            flow = flow_of(circuit, state)
            steps: tuple[Step, ...] = ()
            operations = len(set(flow.open) ^ set(circuit.open_ids(previous)))
            if operations:
                steps, notes = switching_steps(circuit, state, deadline=deadline, start=previous)
                notes += phase_shift_warnings(flow_of(circuit, previous), flow)
                warnings += [f"at {period.time}, {note}" for note in notes]
            figures = flow.open, flow.loss_kw, flow.v_min_pu, operations, steps
            periods.append(ScheduledPeriod(period.time, period.hours, *figures))
            previous = state
        return periods
