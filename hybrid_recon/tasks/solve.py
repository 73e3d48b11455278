"""`solve`: choose the switches to open."""

from dataclasses import replace
from pathlib import Path

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.study import Study
from hybrid_recon.formats.files import check_file
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.request import SOLVE, Request, taking
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import FEASIBLE
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.checking.certifying import certify
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.preparing.taps import study_with_taps
from hybrid_recon.solving.running.settings import Method, settings_of
from hybrid_recon.tasks.read import Source, circuit_for


@taking(SOLVE)
def solve(network: Source, method: Method = "hybrid", *, request: Request) -> Plan:
    """Find the radial configuration that keeps the limits, and has the least `objective`.

    That is a formula of measures, or a function of a `Flow`. `method` is a name,
    "module:function", or a function that takes a `Problem`. The best plan so far comes back at the
    time limit, at the budget of `evaluations`, or on Ctrl-C. With a `profile`, the one
    configuration keeps the limits in every row, and sums are means over time.
    """
    if request.certificate is not None:
        check_file(Path(request.certificate))
    with guarding_inputs([request.certificate]):
        settings = settings_of(request, method)
        circuit = circuit_for(network, request, moves_taps=True)
        study = study_with_taps(circuit, objective_of(circuit, request), request.free_taps)
    plan, _ = find_plan(study, settings, settings.start_clock())
    if request.certificate is None or plan.interrupted:
        return plan
    return _with_certificate(plan, study, request, Path(request.certificate))


def _with_certificate(plan: Plan, study: Study, request: Request, path: Path) -> Plan:
    """Write a certificate of the bound, in a time limit of its own, or warn why there is none."""
    best = plan.flow if plan.status in FEASIBLE else None
    clock = Clock(request.time_limit)
    warning = certify(study, best, request.gap, clock, path)
    warnings = (*plan.warnings, warning) if warning else plan.warnings
    return replace(plan, warnings=warnings, interrupted=clock.interrupted)
