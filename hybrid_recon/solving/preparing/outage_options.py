"""The options for reliability and for the time after an outage, applied to a network."""

from dataclasses import replace

from hybrid_recon.errors import require_choice, require_number
from hybrid_recon.network.checks import LARGEST_NUMBER
from hybrid_recon.network.network import (
    Network,
    outage_rules_of,
    unchecked_copy,
    with_outage_rules,
)
from hybrid_recon.network.records import RELIABILITY_MODELS, Branch, OutageRules
from hybrid_recon.request import Request

_HOURS_IN_A_YEAR = 8760
_LEAST_PERCENT = 10  # of a rating. Less is surely meant as a factor, such as 1.3.


def with_outage_options(network: Network, request: Request) -> Network:
    """Give a network the failure data, the reliability model and the rules that a request sets."""
    require_number("--failures-per-km", request.failures_per_km, least=0, most=LARGEST_NUMBER)
    require_number("--repair-hours", request.repair_hours, least=0, most=_HOURS_IN_A_YEAR)
    if request.reliability_model is not None:
        require_choice("--reliability-model", request.reliability_model, RELIABILITY_MODELS)
    options = (request.failures_per_km, request.repair_hours, request.reliability_model)
    if any(option is not None for option in options):
        branches = [_filled_in(branch, request) for branch in network.branches]
        network = unchecked_copy(network, branches=branches)
    rules = _rules(outage_rules_of(network), request)
    return network if rules == outage_rules_of(network) else with_outage_rules(network, rules)


def _filled_in(branch: Branch, request: Request) -> Branch:
    """Give a branch the request's model, and a line the failure data that it lacks."""
    branch = replace(
        branch, reliability_model=request.reliability_model or branch.reliability_model
    )
    if branch.kind != "line":
        return branch
    per_km = request.failures_per_km
    if branch.failures_per_year is None and per_km is not None and branch.length_km is not None:
        branch = replace(branch, failures_per_year=per_km * branch.length_km)
    if branch.repair_hours is None:
        branch = replace(branch, repair_hours=request.repair_hours)
    return branch


def _rules(rules: OutageRules, request: Request) -> OutageRules:
    """Put those of a request's rules that it sets in the place of a network's."""
    require_number("--switching-hours", request.switching_hours, least=0, most=_HOURS_IN_A_YEAR)
    percent = request.emergency_loading
    require_number(
        "--emergency-loading, in percent,", percent, least=_LEAST_PERCENT, most=LARGEST_NUMBER
    )
    require_number("--emergency-v-min", request.emergency_v_min, least=0, most=2)
    asked = {
        "switching_hours": request.switching_hours,
        "emergency_loading_percent": request.emergency_loading,
        "emergency_v_min_pu": request.emergency_v_min,
    }
    return replace(rules, **{name: value for name, value in asked.items() if value is not None})
