"""From a study of a network to the capacity for any addition, with its audit and its status."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from hybrid_recon.engine.circuit.growth import Addition, growing, with_one_case_at_least
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import taps_by_row
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.study import HostMore, Study
from hybrid_recon.engine.study.tap_aims import doubt_about_taps
from hybrid_recon.errors import listed
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.network.network import differences_of
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.hosting import Capacity
from hybrid_recon.results.result import known
from hybrid_recon.results.violations import Violation
from hybrid_recon.solving.checking.audit import audit, violations_of
from hybrid_recon.solving.checking.confirming import program_of
from hybrid_recon.solving.hosting.searching import HostingSearch, model_for_hosting
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.running.settings import ANY_PLAN, Settings
from hybrid_recon.solving.running.threads import watching
from hybrid_recon.solving.strategies.strategy import has_regulator

_TIME_FOR_A_FIRST_PLAN = 0.5  # as a share of what is left
_TIME_FOR_EXCHANGES = 0.3


class Host:
    """Answers for one addition after another, with the switches that a study may move."""

    def __init__(self, study: Study, gap_percent: float, clock: Clock) -> None:
        """Find a configuration that keeps the limits with nothing added, if there is one."""
        self._has_profile = study.circuit.cases is not None
        self._study = replace(study, circuit=with_one_case_at_least(study.circuit))
        self._gap_percent = gap_percent
        self._start: SwitchStates | None = None
        self._without_a_plan = Capacity()
        present = flow_of(study.circuit, study.circuit.present)
        if present.radial and not violations_of(present, study):
            self._start = study.circuit.present
        else:
            self._seek_start(study, clock)

    def _seek_start(self, study: Study, clock: Clock) -> None:
        with watching(None):
            run = optimise(study, Settings(gap=ANY_PLAN), clock.share(_TIME_FOR_A_FIRST_PLAN))
        audited = audit(study, run.progress, ANY_PLAN)
        reason = next(iter(audited.violations), None)
        if audited.is_feasible:
            self._start = run.incumbent()
        elif audited.status == "infeasible":
            nothing = Capacity(status="infeasible", capacity=0.0, capacity_bound=0.0)
            self._without_a_plan = replace(nothing, limited_by=reason)
        else:
            self._without_a_plan = Capacity(limited_by=reason)

    @cached_property
    def reasons_to_withhold(self) -> list[str]:
        """Say why no bound can be given."""
        circuit = self._study.circuit
        reasons = list(differences_of(circuit.network))
        if (program := program_of(circuit.network)) and program.regulating_controls:
            reasons.append(
                f"what {listed(program.regulating_controls)} sets was held as it is today"
            )
        if has_regulator(self._study):
            reasons.append("there is no bound on a tap that is not on the winding at a source")
        elif doubt := doubt_about_taps(circuit, self._study.objective):
            reasons.append(doubt)
        return reasons

    @cached_property
    def _model(self) -> Model:
        return model_for_hosting(self._study)

    def capacity(
        self, addition: Addition, clock: Clock, earlier: Capacity | None = None
    ) -> Capacity:
        """Find the most of an addition in a clock's time, starting from any earlier answer."""
        if self._start is None:
            return replace(self._without_a_plan, bus=addition.bus)
        search = HostingSearch(
            self._study.deciding(HostMore(addition)), self._start, self._gap_percent
        )
        if earlier and earlier.open is not None and earlier.capacity:
            state = self._study.circuit.state_with_open(earlier.open)
            search.offer(state, addition.amount(earlier.capacity))
        try:
            search.improve(clock.share(_TIME_FOR_EXCHANGES))
            if not self.reasons_to_withhold:
                search.prove(self._model, clock)
        except KeyboardInterrupt:
            clock.interrupt()
        return self._audited(search)

    def _audited(self, search: HostingSearch) -> Capacity:
        """Check a search's best plan by a fresh power flow, and find the limit that decides."""
        addition = search.addition
        if self._violations(search, search.amount):
            return Capacity(bus=addition.bus)
        circuit = self._study.circuit
        opened = circuit.open_ids(search.state)
        open_now = circuit.open_ids(circuit.present)
        found = Capacity(
            bus=addition.bus,
            status="unbounded",
            open=opened,
            to_close=tuple(name for name in open_now if name not in opened),
            to_open=tuple(name for name in opened if name not in open_now),
        )
        if search.amount >= addition.most:
            return found
        limited_by = next(iter(self._violations(search, search.target)), None)
        first_break = search.gauge.first_break(search.state, search.amount)
        if limited_by and limited_by.kind == "diverged" and first_break is None:
            return replace(found, limited_by=limited_by)
        is_proven = search.bound <= search.amount + search.allowance
        return replace(
            found,
            status="optimal" if is_proven else "feasible",
            capacity=addition.capacity(search.amount),
            capacity_bound=known(addition.capacity(search.bound)),
            first_limit_at=None if first_break is None else addition.capacity(first_break),
            taps=self._taps(search),
            limited_by=limited_by,
        )

    def _violations(self, search: HostingSearch, amount: float) -> list[Violation]:
        """List what the best configuration breaks at an amount."""
        study = search.gauge.study_at(amount)
        violations = violations_of(flow_of(study.circuit, search.state), study)
        return [each if self._has_profile else replace(each, row=None) for each in violations]

    def _taps(self, search: HostingSearch) -> dict[str, list[int]]:
        """Give the positions at the capacity, for each row of the user's profile."""
        by_case = taps_by_row(search.growing.at(search.amount), search.state[None])
        rows = search.growing.row_of_users_row
        return {name: [positions[row] for row in rows] for name, positions in by_case.items()}

    def flow_at(self, addition: Addition, found: Capacity) -> Callable[[], Flow] | None:
        """Give a way to the power flow at a capacity, in the row that limits it."""
        if not found.capacity or found.open is None:
            return None
        amount = addition.amount(found.capacity)
        opened = found.open

        def flow() -> Flow:
            circuit = growing(self._study.circuit, addition).at(amount)
            cases = cases_of(circuit)
            label = found.limited_by and found.limited_by.row
            row = cases.profile.labels.index(label) if label else 0
            loaded = circuit_in(circuit, int(cases.of_row[row]))
            return flow_of(loaded, circuit.state_with_open(opened))

        return flow
