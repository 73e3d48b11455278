"""The most of one addition that any configuration of a study can host, and its proof.

The *addition* is the load or generation to be hosted. `growing` gives the circuit with any amount
of it, and the *gauge* tests a configuration there by the power flow.
"""

import math
import weakref
from dataclasses import replace
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.circuit import apparent_loads
from hybrid_recon.engine.circuit.growth import Growing, growing
from hybrid_recon.engine.circuit.load_cases import heaviest_circuit
from hybrid_recon.engine.circuit.topology import has_choice
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.study import HostMore, Study
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.hosting.tree import HostingTree
from hybrid_recon.solving.hosting.gauge import RESOLUTION, Gauge
from hybrid_recon.solving.running.threads import supervise, watching

_SHARE_OF_THE_GAP = 0.9  # The rest is for rounding.
_LEAST_GAP_KW = 0.1  # Less is lost in the ranges' own margins.
_FIRST_STEP = 0.25  # as a share of the network's power, or as an amount of a factor
# Branch exchange aims at an amount so many shares above the best, and at less when it fails.
_AIMS = (0.3, 0.05, 0.005)


def model_for_hosting(study: Study) -> Model:
    """Build the chains and pieces of a study, which serve for any addition."""
    return Model(replace(study, circuit=heaviest_circuit(study.circuit)), Clock())


class HostingSearch:
    """The best plan for one addition so far. `start` must keep the limits with nothing added."""

    def __init__(self, study: Study, start: SwitchStates, gap_percent: float) -> None:
        decision = study.decision(HostMore)
        assert decision is not None
        self.addition = decision.addition
        self.growing: Growing = growing(study.circuit, self.addition)
        self.gauge = Gauge(study, self.growing)
        self._study = study
        self._gap = gap_percent / 100
        self._tree: HostingTree | None = None
        self.state = start
        self.amount = self.gauge.most_from(start, 0.0, self._first_step)

    @cached_property
    def _first_step(self) -> float:
        if self.addition.scale:
            return _FIRST_STEP
        power_kva = KW_PER_UNIT * apparent_loads(self._study.circuit).sum()
        return _FIRST_STEP * float(power_kva) or 1.0

    @property
    def allowance(self) -> float:
        """How far above the best amount a bound may lie, and still prove it."""
        by_gap = max(self._gap, 10 * RESOLUTION) * self.addition.capacity(self.amount)
        return by_gap if self.addition.scale else max(by_gap, _LEAST_GAP_KW)

    @property
    def target(self) -> float:
        """The least amount that would be a gain worth finding."""
        return self.amount + _SHARE_OF_THE_GAP * self.allowance

    @property
    def bound(self) -> float:
        """An amount above which no configuration keeps the limits, or else infinity."""
        bound = self._tree.bound if self._tree else math.inf
        return bound if bound < self.addition.most else math.inf

    @property
    def is_done(self) -> bool:
        """Whether more time would change nothing."""
        return self.amount >= self.addition.most or bool(self._tree and self._tree.is_done)

    def offer(self, state: SwitchStates, amount: float) -> bool:
        """Take a configuration if it keeps the limits at an amount above the best. Say whether."""
        if amount <= self.amount or not self.gauge.keeps_limits(state, amount):
            return False
        step = _AIMS[-1] * self.addition.capacity(amount)
        self.amount = self.gauge.most_from(state, amount, step)
        self.state = state.copy()
        return True

    def broken_cases(self, state: SwitchStates, amount: float) -> list[int] | None:
        """Take a configuration of the tree if it is the best, or else list the cases it breaks.

        None means that it breaks a limit with nothing added, and so may host no amount.
        """
        if self.offer(state, amount):
            return []
        if self.gauge.keeps_limits(state, 0.0):
            return self.gauge.broken_cases(state, amount)
        # The tree may rule out many more like it, if it learns of the load case without addition.
        if self._tree and self.gauge.is_radial(state):
            self._tree.heed(self.gauge.broken_cases(state, 0.0)[:1])
        return None

    def improve(self, clock: Clock) -> None:
        """Seek better configurations by branch exchange, at amounts a little above the best."""
        if not has_choice(self._study.circuit):
            return
        for share in _AIMS:
            while not (clock.stopped or self.is_done):
                aim = self.target + share * self.addition.capacity(self.amount)
                if not self.offer(self._descended(aim, clock), self.target):
                    break

    def _descended(self, amount: float, clock: Clock) -> SwitchStates:
        """Make exchanges from the best configuration, first to keep the limits at an amount."""
        stage = Progress(clock.share())
        exchange = BranchExchange(Evaluator(self.gauge.binding.study_at(amount), stage))
        with watching(None):
            supervise(stage, lambda: exchange.descend(self.state))
        return self.state if stage.state is None else np.asarray(stage.state)

    def prove(self, model: Model, clock: Clock) -> None:
        """Work on the proof until it is done or the clock stops. It may find a better plan."""
        if self.is_done:
            return
        if self._tree is None:
            cases = self.gauge.broken_cases(self.state, self.target)[:1]
            # Without a cycle, the arrays of each bus are freed as soon as it is answered.
            self._tree = HostingTree(model, self.growing, weakref.proxy(self), cases)
        self._tree.run(clock)
