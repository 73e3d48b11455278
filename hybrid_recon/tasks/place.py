"""`place`: choose the switches, and the sites and sizes of generators and capacitors."""

import math
from dataclasses import replace
from typing import cast

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.units import (
    generation_factors,
    require_settable,
    with_generation_column,
)
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import with_switches_kept
from hybrid_recon.network.placing import (
    NO_CHOICE,
    Choice,
    Placing,
    choice_of,
    with_every_setpoint,
)
from hybrid_recon.request import PLACE, UNITS, Request, taking
from hybrid_recon.results.flow import flow_of, value_of
from hybrid_recon.results.placement import Placement
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import detail_of
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.settings import Method, settings_of
from hybrid_recon.tasks.flow import rebuilt
from hybrid_recon.tasks.read import Source, circuit_for


@taking(PLACE)
def place(network: Source, method: Method = "hybrid", *, request: Request) -> Placement:
    """Find the switches, sites and sizes with the least `objective` within the limits.

    Units go to different load buses. `power_factor` is 1, a lower number, or "free". With
    `dispatch`, the generators that state a range get their best output too.
    """
    given = circuit_for(network, request)
    circuit, choice = with_choice(given, request)
    if choice is None:
        raise InputError(NO_CHOICE)
    settings = settings_of(request, method)
    study = Study(circuit, objective_of(given, request)).placing(choice)
    plan, run = find_plan(study, settings, settings.start_clock())
    plan = _against_no_units(plan, replace(study, circuit=given) if choice.dispatch else study)
    placed = with_every_setpoint(circuit.network, choice, run.progress.units)
    return Placement(**vars(plan), placed=placed, choice=choice)


def with_choice(circuit: Circuit, request: Request) -> tuple[Circuit, Choice | None]:
    """Read which units a request allows, and give them with the circuit on which to choose them.

    That has the switches locked if they are to be kept, each dispatched generator within its
    range, and a load case for each factor that a placed generator follows.
    """
    choice = choice_of(circuit.network, cast(Placing, request.values_of(UNITS)))
    if choice is None:
        return circuit, None
    for output in choice.dispatch:
        ends = [output.nearest(limit, limit) for limit in (-math.inf, math.inf)]
        require_settable(circuit, ends)
    if choice.generators or choice.dispatch:
        circuit = with_generation_column(circuit)
        choice = replace(choice, follows_profile=bool((generation_factors(circuit) != 1).any()))
    within_ranges = with_every_setpoint(circuit.network, choice, ())
    network = with_switches_kept(circuit.network) if choice.keep_switches else circuit.network
    return rebuilt(circuit, network, within_ranges), choice


def _against_no_units(plan: Plan, study: Study) -> Plan:
    """Take a plan's initial figures from the network without units. Its steps start with them."""
    without_units = flow_of(study.circuit, study.circuit.present)
    detail = detail_of(plan)
    return replace(
        plan,
        initial_loss_kw=without_units.loss_kw,
        initial_objective_value=value_of(without_units, study.objective),
        initial_load_kw=without_units.load_kw,
        initial_energy_loss_kwh=without_units.energy_loss_kwh,
        _detail=replace(detail, before=without_units, start=detail.before),
    )
