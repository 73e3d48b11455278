"""From an outage to its restoration, with the isolating steps in front."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases, highest_loads_kw, with_cases
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import SetTaps, ShedLoad, Study
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.records import Bus
from hybrid_recon.network.switches import CLOSED
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import History, Plan, PlanDetail, Step
from hybrid_recon.results.restoration import Restoration
from hybrid_recon.results.result import FEASIBLE, Deferred, detail_of
from hybrid_recon.results.violations import Violation
from hybrid_recon.solving.answers.planning import held_ids, make_plan
from hybrid_recon.solving.answers.step_search import figures_of
from hybrid_recon.solving.answers.steps import phase_shift_warnings, step_with
from hybrid_recon.solving.answers.supplied import restore_keeping_supply
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.isolation import Isolation, isolate
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.restoring import NOTHING_PROVEN, Proven, Restoring


class Outline(NamedTuple):
    """The little that it takes, beside a restoration's own fields, to solve its flows again."""

    open_after_isolation: tuple[str, ...]
    history: History
    withheld: tuple[str, ...]


@dataclass(frozen=True)
class Outages:
    """An intact network, and what is asked of it after any outage."""

    network: Network
    objective: Objective
    settings: Settings
    shed_supplied: bool
    cases: LoadCases | None = None  # A plan must hold in all of them.

    @cached_property
    def _load_kw_of_bus(self) -> dict[str, float]:
        """Each bus's load, or under a profile its highest in any row."""
        loads_kw = highest_loads_kw(self._intact()).tolist()
        return {bus.id: kw for bus, kw in zip(self.network.buses, loads_kw, strict=True)}

    def _load_kw(self, buses: list[Bus]) -> float:
        return float(sum(self._load_kw_of_bus[bus.id] for bus in buses))

    def _intact(self) -> Circuit:
        return with_cases(build_circuit(self.network), self.cases)

    def _circuit_after(self, isolation: Isolation) -> Circuit:
        """Build the circuit with the fault isolated. Each bus is worth its highest load."""
        rules = Rules(isolating=isolation.before, may_shed=True)
        circuit = with_cases(build_circuit(isolation.network, rules), self.cases)
        if self.cases:
            worth_kw = circuit.buses["priority"] * list(self._load_kw_of_bus.values())
            circuit.nodes["worth_kw"] = np.bincount(circuit.node_of_bus, worth_kw)
        return circuit

    def restore(self, outage: list[str], clock: Clock | None = None) -> Restoration:
        """Plan the switching after an outage, within the settings' time limit or a clock's."""
        clock = clock or self.settings.start_clock()
        isolation = isolate(self.network, outage)
        circuit = self._circuit_after(isolation)
        operations_left = max(self.objective.cap(OPERATIONS) - isolation.operations, 0)
        objective = self.objective.capped(OPERATIONS, operations_left)
        study = Study(circuit, objective).deciding(ShedLoad()).deciding(SetTaps())
        if self.shed_supplied:
            run = cast(Restoring, optimise(study, self.settings, clock))
        else:
            run = restore_keeping_supply(study, self.settings, clock)
        plan = make_plan(run, _isolated_state(circuit, isolation, run.progress.state))
        plan = self._since_outage(plan, isolation)
        return self._restoration(plan, outage, isolation, run.proven)

    def restore_without_flows(self, outage: list[str]) -> tuple[Restoration, Outline]:
        """Restore, and drop the power flows. For all outages they would fill the memory."""
        plan = self.restore(outage)
        detail = detail_of(plan)
        outline = Outline(cast(Flow, detail.start).open, detail.history, detail.withheld)
        return replace(plan, _detail=cast(PlanDetail, None)), outline

    def detail(self, outage: list[str], opened: tuple[str, ...], outline: Outline) -> PlanDetail:
        """Solve the flows of a restoration again."""
        circuit = self._circuit_after(isolate(self.network, outage))
        with_taps_set = Study(circuit, self.objective).deciding(SetTaps()).circuit
        intact = self._intact()
        return PlanDetail(
            before=flow_of(intact, intact.present),
            after=flow_of(with_taps_set, circuit.state_with_open(opened)),
            history=outline.history,
            start=flow_of(circuit, circuit.state_with_open(outline.open_after_isolation)),
            withheld=outline.withheld,
            study=Study(intact, self.objective).deciding(ShedLoad()),
        )

    def _since_outage(self, plan: Plan, isolation: Isolation) -> Plan:
        """Make a plan count from before the outage, not from after the isolation."""
        intact = self._intact()
        before = flow_of(intact, intact.present)
        isolated = detail_of(plan).before
        isolating_steps = self._isolating_steps(isolation, before, isolated)
        isolating = [step.switch for step in isolating_steps if not step.is_failed]
        out_of_service_kw = self._load_kw(self._taken_out_of_service(isolation))
        restoring_steps = (
            replace(step, unserved_kw=(step.unserved_kw or 0) + out_of_service_kw)
            for step in plan.steps
        )
        warnings = [*plan.warnings, *phase_shift_warnings(before, plan.flow)]
        if broken := [fault for fault in isolated.violations if fault.kind != "unfed"]:
            warnings.append(f"once the fault is isolated, a limit is broken: {broken[0]}")
        study = Study(intact, self.objective).deciding(ShedLoad())
        return replace(
            plan,
            initial_loss_kw=before.loss_kw,
            initial_load_kw=before.load_kw,
            to_open=(*isolating, *plan.to_open),
            operations=len(isolating) + plan.operations,
            steps=(*isolating_steps, *restoring_steps),
            warnings=tuple(dict.fromkeys(warnings)),
            held=self._held_away_from(isolation),
            _detail=replace(detail_of(plan), before=before, start=isolated, study=study),
        )

    def _held_away_from(self, isolation: Isolation) -> tuple[str, ...]:
        """List the held branches that the user might unlock. None that leads to the fault is."""
        index = index_of(self.network)
        at_the_fault = {index.branches[row].id for row in isolation.before}
        at_the_fault.update(isolation.failed_branches)
        for branch in index.branches:
            if not isolation.section.isdisjoint((branch.from_bus, branch.to_bus)):
                at_the_fault.add(branch.id)
        return tuple(name for name in held_ids(self.network) if name not in at_the_fault)

    def _isolating_steps(self, isolation: Isolation, before: Flow, isolated: Flow) -> list[Step]:
        """List the openings that part the fault from the rest, the failed elements' own first.

        All that the protection has tripped is dark until the last of them. Then the devices that
        need not stay open close again.
        """
        index = index_of(isolation.network)
        opening = Step(
            action="open",
            switch="",
            meshed=bool(isolated.loops),
            purpose="isolate",
            unserved_kw=self._load_kw(self._dark_buses(isolated)),
        )
        opening = step_with(opening, figures_of([detail_of(isolated).reading]))
        steps = [
            replace(opening, switch=f"bus:{bus.id}", name=bus.name, is_failed=True)
            for bus in isolation.failed_sources
        ]
        was_open = set(before.open)
        for switch in isolated.open:
            if switch not in was_open:
                is_failed = index.switch[switch][0] not in isolation.before
                name = index.name_of(switch)
                steps.append(replace(opening, switch=switch, name=name, is_failed=is_failed))
        steps.sort(key=lambda step: not step.is_failed)
        recloses = tuple(name for name in isolation.trip.devices if name not in isolated.open)
        if not (recloses and steps):
            return steps
        # While the feeder is off, it has no figures.
        unknown: dict[str, Any] = dict.fromkeys(("loss_kw", "v_min_pu", "max_loading_percent"))
        dark_kw = self._tripped_kw(isolation)
        while_tripped = [replace(step, unserved_kw=dark_kw, **unknown) for step in steps[:-1]]
        return [*while_tripped, replace(steps[-1], recloses=recloses)]

    def _tripped_kw(self, isolation: Isolation) -> float:
        """Add up the load that has no supply once the protection has tripped."""
        dark = isolation.trip.dark_buses
        return self._load_kw(
            [bus for bus in self.network.buses if bus.in_service and bus.id in dark]
        )

    def _restoration(
        self, plan: Plan, outage: list[str], isolation: Isolation, proven: Proven
    ) -> Restoration:
        most_operations = self.objective.cap(OPERATIONS)
        if isolation.operations > most_operations:
            fault = Violation("cap", "operations", isolation.operations, most_operations)
            plan = replace(plan, status="infeasible", violations=(fault, *plan.violations))
            plan = replace(plan, objective_bound=None, gap_percent=None)
        has_plan = plan.status in FEASIBLE
        if not has_plan or detail_of(plan).withheld:
            proven = NOTHING_PROVEN
        elif not all(proven):
            plan = replace(plan, status="feasible")
        dark = self._dark_buses(plan.flow) if has_plan else []
        dark_at_first = {bus.id for bus in self._dark_buses(cast(Flow, detail_of(plan).start))}
        disconnected = [bus for bus in dark if bus.id not in dark_at_first]
        return Restoration(
            **vars(plan),
            outage=tuple(outage),
            unserved_kw=self._load_kw(dark) if has_plan else None,
            unserved_buses=tuple(bus.id for bus in dark),
            proven={level: bool(holds) for level, holds in proven._asdict().items()},
            disconnected_kw=self._load_kw(disconnected) if has_plan else None,
            failed_sources=tuple(bus.id for bus in isolation.failed_sources),
            failed_branches=tuple(isolation.failed_branches),
            failed_buses=tuple(isolation.failed_buses),
            faulted_buses=tuple(
                bus.id for bus in self.network.buses if bus.id in isolation.section
            ),
            tripped=isolation.trip.devices,
            tripped_kw=self._tripped_kw(isolation),
        )

    def _dark_buses(self, flow: Flow) -> list[Bus]:
        """List the buses that lack supply, but for a failed source that has no load."""
        detail = detail_of(flow)
        is_fed = detail.topology.fed[detail.circuit.node_of_bus].tolist()
        return [
            bus
            for bus, fed in zip(self.network.buses, is_fed, strict=True)
            if bus.in_service and not fed and (bus.kind != "source" or self._load_kw([bus]))
        ]

    def _taken_out_of_service(self, isolation: Isolation) -> list[Bus]:
        pairs = zip(self.network.buses, isolation.network.buses, strict=True)
        return [before for before, after in pairs if before.in_service and not after.in_service]


def with_detail(plan: Restoration, outline: Outline, outages: Outages) -> Restoration:
    """Give a restoration from `restore_without_flows` its flows back, to be solved when needed."""
    detail = Deferred(partial(outages.detail, list(plan.outage), plan.open, outline))
    return replace(plan, _detail=detail)


def _isolated_state(
    circuit: Circuit, isolation: Isolation, target: SwitchStates | None
) -> SwitchStates:
    """Return the state after isolation, at the ends that the search has chosen for it."""
    state = circuit.present
    for branch, before in isolation.before.items():
        edge = circuit.edge_of_branch[branch]
        if target is not None and before == CLOSED and edge >= 0:
            state[edge] = target[edge]
    return state
