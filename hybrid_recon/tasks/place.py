"""`place`: choose the switches, and the sites and sizes of generators and capacitors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.network.placing import (
    NO_CHOICE,
    Placing,
    choice_of,
    narrowed,
)
from hybrid_recon.results.flow import flow_of, value_of
from hybrid_recon.results.placement import Placement
from hybrid_recon.results.result import detail_of
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.preparing.objectives import Aim, Texts, objective_of
from hybrid_recon.solving.running.settings import Method, Settings
from hybrid_recon.tasks.read import Source, read_network


def place(
    network: Source,
    method: Method = "hybrid",
    *,
    parameters: Mapping[str, float] | None = None,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    evaluations: int | None = None,
    seed: int = 0,
    limits: str = "stated",
    objective: Aim = "loss",
    cap: Texts = (),
    **placing: Unpack[Placing],
) -> Placement:
    """Find the switches, sites and sizes with the least `objective` within the limits.

    Up to `generators` of `max_kw` each and `max_total_kw` in all inject at `power_factor`: 1, a
    lower number, or "free". Up to `capacitors` inject `max_kvar` each, in steps of `step_kvar`
    if that is given. Units go to different load buses, among `sites` if those are given.
    `keep_switches` leaves the switches as they are. The other options are those of `solve`.
    """
    grid = read_network(network, limits=limits)
    if (choice := choice_of(grid, placing)) is None:
        raise InputError(NO_CHOICE)
    settings = Settings(method, None, False, gap, time_limit, evaluations, seed, parameters or {})
    circuit = build_circuit(narrowed(grid, choice))
    aim = objective_of(circuit, objective, cap, max_operations=max_operations)
    study = Study(circuit, aim).placing(choice)
    plan, run = find_plan(study, settings, settings.start_clock())
    before = flow_of(circuit, circuit.present)
    changes: dict[str, Any] = {
        "initial_loss_kw": before.loss_kw,
        "initial_objective_value": value_of(before, aim),
        "initial_load_kw": before.load_kw,
        "_detail": replace(detail_of(plan), before=before, start=detail_of(plan).before),
    }
    return Placement(**vars(plan) | changes, placed=run.progress.units, choice=choice)
