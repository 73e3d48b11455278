"""`operations_curve`: what the first few switch operations buy."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.topology import nearest_radial_state, operations_stride
from hybrid_recon.engine.evaluation.progress import Progress, allowance, gap_percent
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.network.index import Ids
from hybrid_recon.request import OPERATIONS_CURVE, Request, taking
from hybrid_recon.results.flow import flow_of, value_of
from hybrid_recon.results.operations import CappedPlan, OperationsCurve
from hybrid_recon.results.result import FEASIBLE, detail_of
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.answers.restoration_curve import restoration_curve
from hybrid_recon.solving.checking.audit import Audit, audit
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.preparing.taps import study_with_taps
from hybrid_recon.solving.running.settings import Settings, settings_of
from hybrid_recon.solving.strategies.by_parts import ByParts
from hybrid_recon.solving.strategies.strategy import Memory, Start
from hybrid_recon.tasks.read import Source, circuit_for
from hybrid_recon.tasks.restore import isolable, outages_of


@taking(OPERATIONS_CURVE)
def operations_curve(
    network: Source, outage: Ids | None = None, *, request: Request
) -> OperationsCurve:
    """Find the least `objective` for each number of operations, up to what the optimum needs.

    After an `outage`, as `restore` takes it, find the least unserved load instead.
    """
    if outage is not None:
        if request.objective != "loss" or request.cap:
            raise InputError("after an --outage, the unserved load is minimised, under no --cap")
        outages = outages_of(network, request, settings_of(request))
        return restoration_curve(outages, isolable(outages, outage))
    if request.shed_supplied:
        raise InputError("--shed-supplied needs --outage")
    circuit = circuit_for(network, request, moves_taps=True)
    study = study_with_taps(circuit, objective_of(circuit, request), request.free_taps)
    solver = _CapByCap(study, settings_of(request))
    best = solver.best
    curve = tuple(solver.plans())
    before = flow_of(circuit, circuit.present)
    return OperationsCurve(
        network=before.network,
        initial_loss_kw=before.loss_kw,
        best_loss_kw=best.flow.loss_kw if best.is_feasible else None,
        objective=study.objective.name,
        initial_objective_value=value_of(before, study.objective),
        best_objective_value=best.value if best.is_feasible else None,
        profile=before.profile,
        curve=curve,
        held=held_ids(circuit.network),
        seconds=solver.clock.seconds,
        interrupted=solver.clock.interrupted,
        warnings=(*before.warnings, *best.warnings, *held_warnings(circuit.network)),
        _detail=study,
    )


class _CapByCap:
    """Solves a study without any cap on operations at once, and then under each cap in turn."""

    def __init__(self, study: Study, settings: Settings) -> None:
        self.clock = settings.start_clock()
        self._study = study
        self._settings = settings
        # What is known of each independent part serves every cap.
        self._memory = Memory() if choose(study, settings) is ByParts else None
        uncapped = study.capped(OPERATIONS, math.inf)
        clock = self.clock.share(1 / 3)
        self._uncapped = optimise(uncapped, settings, clock, memory=self._memory).progress
        self.best = audit(uncapped, self._uncapped, settings.gap)

    def plans(self) -> Iterator[CappedPlan]:
        """Yield the best plan under each cap, until one is as good as the best without a cap."""
        circuit = self._study.circuit
        fewest = circuit.operations(nearest_radial_state(circuit))
        needed_by_best = fewest
        if self._uncapped.value < math.inf:
            needed_by_best = circuit.operations(np.asarray(self._uncapped.state))
        last_cap = int(min(needed_by_best, self._study.max_operations))
        caps = range(fewest, last_cap + 1, operations_stride(circuit))
        plan = None
        starts: tuple[Start, ...] = ()
        for caps_done, cap in enumerate(caps):
            if self.clock.interrupted:
                return
            if cap == needed_by_best:
                yield _capped_plan(cap, self.best)
                return
            if self.clock.stopped and plan:
                yield self._carried_over(plan, cap)
                continue
            progress, audited = self._solve(cap, starts, min(1, 2 / (len(caps) - caps_done)))
            plan = _capped_plan(cap, audited)
            yield plan
            if audited.is_feasible and self._is_as_good_as_best(progress.value):
                return
            starts = () if progress.state is None else (Start(progress.state),)

    def _solve(
        self, cap: int, starts: tuple[Start, ...], time_share: float
    ) -> tuple[Progress, Audit]:
        capped = self._study.capped(OPERATIONS, cap)
        run = optimise(
            capped,
            self._settings,
            self.clock.share(time_share),
            starts=starts,
            memory=self._memory,
            known_bound=self._uncapped.bound,
        )
        return run.progress, audit(capped, run.progress, self._settings.gap)

    def _is_as_good_as_best(self, value: float) -> bool:
        """Say whether more operations would buy nothing but rounding."""
        best_value = self._uncapped.value
        return value <= best_value + allowance(best_value, 0.0)

    def _carried_over(self, plan: CappedPlan, cap: int) -> CappedPlan:
        """Repeat a plan under a higher cap, for which there was no time. It is then unproven."""
        status = "feasible" if plan.status in FEASIBLE else "unknown"
        gap = gap_percent(plan.objective_value, self.best.bound, self._study.objective.scale)
        return replace(plan, max_operations=cap, status=status, gap_percent=gap)


def _capped_plan(cap: int, audited: Audit) -> CappedPlan:
    if not audited.is_feasible:
        return CappedPlan(max_operations=cap, status=audited.status)
    return CappedPlan(
        max_operations=cap,
        status=audited.status,
        loss_kw=audited.flow.loss_kw,
        gap_percent=audited.gap_percent,
        operations=detail_of(audited.flow).operations,
        open=audited.flow.open,
        objective_value=audited.value,
    )
