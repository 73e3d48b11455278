"""`place`: choose the switches, and the sites and sizes of generators and capacitors."""

from dataclasses import replace
from typing import cast

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import NO_CHOICE, Choice, Placing, choice_of, narrowed
from hybrid_recon.request import PLACE, UNITS, Request, taking
from hybrid_recon.results.flow import flow_of, value_of
from hybrid_recon.results.placement import Placement
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import detail_of
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.settings import Method, settings_of
from hybrid_recon.tasks.read import Source, network_of


@taking(PLACE)
def place(network: Source, method: Method = "hybrid", *, request: Request) -> Placement:
    """Find the switches, sites and sizes with the least `objective` within the limits.

    Units go to different load buses. `power_factor` is 1, a lower number, or "free".
    """
    grid = network_of(network, request)
    choice = choice_asked(grid, request)
    if choice is None:
        raise InputError(NO_CHOICE)
    settings = settings_of(request, method)
    circuit = build_circuit(narrowed(grid, choice))
    study = Study(circuit, objective_of(circuit, request)).placing(choice)
    plan, run = find_plan(study, settings, settings.start_clock())
    plan = _against_no_units(plan, study)
    return Placement(**vars(plan), placed=run.progress.units, choice=choice)


def choice_asked(network: Network, request: Request) -> Choice | None:
    """Return the units that a request allows to be placed, or None if it names none."""
    return choice_of(network, cast(Placing, request.values_of(UNITS)))


def _against_no_units(plan: Plan, study: Study) -> Plan:
    """Take a plan's initial figures from the network without units. Its steps start with them."""
    without_units = flow_of(study.circuit, study.circuit.present)
    detail = detail_of(plan)
    return replace(
        plan,
        initial_loss_kw=without_units.loss_kw,
        initial_objective_value=value_of(without_units, study.objective),
        initial_load_kw=without_units.load_kw,
        _detail=replace(detail, before=without_units, start=detail.before),
    )
