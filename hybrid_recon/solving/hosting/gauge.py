"""Whether one configuration keeps the limits with some amount, and the most with which it does."""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.growth import Growing
from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of, with_some_cases
from hybrid_recon.engine.evaluation import scoring
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import N1_UNSERVED, OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.flow import flow_of
from hybrid_recon.solving.checking.audit import objections

RESOLUTION = 1e-5  # of a capacity, as a share of it
_AMOUNTS_ON_THE_WAY = 24
_GROWTH = 2.0  # of the amount, while it keeps the limits


class Gauge:
    """Tries configurations of a study at any amount of an addition.

    Of many load cases it tries first those that have bound so far, and then all.
    """

    def __init__(self, study: Study, growing: Growing) -> None:
        self._study = study
        self._growing = growing
        self._in_all_cases = _Scorer(study, growing)
        self.binding = self._in_all_cases
        has_cap_on_a_sum = any(not (m.is_maximum or m is OPERATIONS) for m in study.objective.caps)
        cases = cases_of(growing.circuit)
        self._binding_cases: list[int] = []
        if len(cases) > FEW_CASES and not (has_cap_on_a_sum or study.objective.formula_caps):
            self._bind(cases.lossiest)

    def _bind(self, case: int) -> None:
        self._binding_cases.append(case)
        circuit = with_some_cases(self._growing.circuit, self._binding_cases)
        self.binding = _Scorer(self._study, replace(self._growing, circuit=circuit))

    def study_at(self, amount: float) -> Study:
        """Give the study of all load cases with this amount."""
        return self._in_all_cases.study_at(amount)

    def keeps_limits(self, state: SwitchStates, amount: float) -> bool:
        """Say whether a state keeps the limits in all load cases. One that it breaks now binds."""
        if not self.binding.keeps_limits(state, amount):
            return False
        if self.binding is self._in_all_cases or self._in_all_cases.keeps_limits(state, amount):
            return True
        unbound = [c for c in self.broken_cases(state, amount) if c not in self._binding_cases]
        if unbound:
            self._bind(unbound[0])
        else:
            self.binding = self._in_all_cases
        return False

    def is_radial(self, state: SwitchStates) -> bool:
        """Say whether a state feeds every bus, and has no loop."""
        return self.binding.evaluator_at(0.0).evaluate(state) < math.inf

    def broken_cases(self, state: SwitchStates, amount: float) -> list[int]:
        """List the load cases in which a radial state breaks a limit, the worst first."""
        by_case = self._in_all_cases.evaluator_at(amount).by_case(state)
        violation = by_case.violation
        for measure, cap in self._study.objective.caps.items():
            if measure.is_maximum and measure.name in by_case.totals:
                violation = violation + np.fmax(by_case.totals[measure.name] - cap, 0.0)
        return [case for case in np.argsort(-violation).tolist() if violation[case] != 0]

    def first_break(self, state: SwitchStates, amount: float) -> float | None:
        """Look for a smaller amount that breaks a limit, and give the last before it that holds."""
        step = amount / _AMOUNTS_ON_THE_WAY
        for count in range(1, _AMOUNTS_ON_THE_WAY):
            if not self.binding.keeps_limits(state, count * step):
                return self._most_in_binding_cases(state, (count - 1) * step, step)
        return None

    def most_from(self, state: SwitchStates, start: float, first_step: float) -> float:
        """Raise an amount that keeps the limits until one breaks, and give the last that holds."""
        while True:
            amount = self._most_in_binding_cases(state, start, first_step)
            if amount == start or self.keeps_limits(state, amount):
                return amount

    def _most_in_binding_cases(self, state: SwitchStates, low: float, step: float) -> float:
        """Do the same for the binding load cases, by growing steps and then by bisection."""
        addition = self._growing.addition
        least_step = RESOLUTION * step
        while self.binding.keeps_limits(state, high := min(low + step, addition.most)):
            if high == addition.most:
                return high
            low = high
            step *= _GROWTH
        while high - low > max(RESOLUTION * addition.capacity(low), least_step):
            middle = (low + high) / 2
            if self.binding.keeps_limits(state, middle):
                low = middle
            else:
                high = middle
        return low


class _Scorer:
    """Scores configurations in some load cases, with one engine for all amounts."""

    def __init__(self, study: Study, growing: Growing) -> None:
        self._study = study
        self._growing = growing
        self._evaluator = Evaluator(self.study_at(0.0), cache_size=1)
        # The engine misses the ratings inside a node, and it would remember N-1 at other loads.
        has_n1 = N1_UNSERVED in study.objective.measures
        self._needs_whole_flows = has_n1 or growing.circuit.has_hidden_ratings

    def study_at(self, amount: float) -> Study:
        """Give the study with this amount."""
        return replace(self._study, circuit=self._growing.at(amount))

    def evaluator_at(self, amount: float) -> Evaluator:
        """Give the evaluator, with this amount in the values that its engine reads."""
        cases_of(self._evaluator.circuit).values[:] = self._growing.values_at(amount)
        scoring.forget(self._evaluator.engine)
        return self._evaluator

    def keeps_limits(self, state: SwitchStates, amount: float) -> bool:
        """Say whether a state is radial, and keeps all limits and caps with this amount."""
        if not self._needs_whole_flows:
            return self.evaluator_at(amount).evaluate(state) < scoring.INFEASIBLE
        study = self.study_at(amount)
        if Evaluator(study, cache_size=1).evaluate(state) >= scoring.INFEASIBLE:
            return False
        return not objections(flow_of(study.circuit, state), study)
