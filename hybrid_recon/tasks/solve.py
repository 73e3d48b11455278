"""`solve`: choose the switches to open."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.study import Study
from hybrid_recon.formats.files import check_file
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import FEASIBLE
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.checking.certifying import certify
from hybrid_recon.solving.preparing.objectives import Aim, Texts, objective_of
from hybrid_recon.solving.running.settings import Method, Settings
from hybrid_recon.tasks.read import Loading, Source, read_circuit


def solve(
    network: Source,
    method: Method = "hybrid",
    *,
    warm_start: str | None = None,
    refine: bool = False,
    parameters: Mapping[str, float] | None = None,
    objective: Aim = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    evaluations: int | None = None,
    seed: int = 0,
    limits: str = "stated",
    cap: Texts = (),
    certificate: str | Path | None = None,
    **loading: Unpack[Loading],
) -> Plan:
    """Find the radial configuration that keeps the limits, and has the least `objective`.

    That is a formula of measures, or a function of a `Flow`. Each `cap`, as "ens<=9.5", holds too.

    `method` is a name, "module:function", or a function that takes a `Problem`. A heuristic
    starts from `warm_start` ("milp", "current" or "none"), takes its `parameters` by name, and
    with `refine` adds branch exchange. `gap` is in percent and `time_limit` in seconds. The
    best plan so far comes back at the time limit, at the budget of `evaluations`, or on Ctrl-C.
    A `certificate` of the bound is written to that file, with a `time_limit` of its own.
    With a `profile`, the one configuration keeps the limits in every row, and sums are means.
    """
    if certificate is not None:
        check_file(Path(certificate))
    with guarding_inputs([certificate]):
        settings = Settings(
            method, warm_start, refine, gap, time_limit, evaluations, seed, parameters or {}
        )
        circuit = read_circuit(network, limits, loading)
        aim = objective_of(
            circuit,
            objective,
            cap,
            prices=(price_per_amp_km, price_per_km),
            transit_limit_kw=transit_limit_kw,
            max_operations=max_operations,
        )
    study = Study(circuit, aim)
    plan = find_plan(study, settings, settings.start_clock())[0]
    if certificate is None or plan.interrupted:
        return plan
    best, clock = plan.flow if plan.status in FEASIBLE else None, Clock(time_limit)
    warning = certify(study, best, gap, clock, Path(certificate))
    warnings = (*plan.warnings, warning) if warning else plan.warnings
    return replace(plan, warnings=warnings, interrupted=clock.interrupted)
