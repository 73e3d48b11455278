"""What taps are set for under an objective, and whether that is the best for it.

The evaluator sets the taps of each feeder in each load case by themselves. See "Taps" in
docs/bound.md.
"""

from dataclasses import replace

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.study.measures import KM, OPERATIONS, SHED, TRANSIT, measure_named
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.engine.study.measures.reliability import RELIABILITY
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.network.network import tap_rules_of, with_tap_rules
from hybrid_recon.network.records import TapAim

_UNMOVED_BY_TAPS = frozenset({OPERATIONS, SHED, KM, *RELIABILITY})
_ONE_AT_A_TIME = "a feeder may have several taps, which are moved one at a time"


def with_taps_aimed_at(circuit: Circuit, objective: Objective) -> Circuit:
    """Have a circuit's taps set for an objective, unless they have an aim already.

    The steps of a solve keep the aim of the user's own objective, so all judge a state alike.
    """
    rules = tap_rules_of(circuit.network)
    if not circuit.changers or rules.aim is not None:
        return circuit
    minimised = _minimised(objective)
    weights = {measure.name: objective.weight(measure) or 1.0 for measure in minimised}
    caps = {measure.name: cap for measure, cap in objective.caps.items() if measure.is_maximum}
    rules = replace(rules, aim=TapAim(weights, caps))
    return replace(circuit, network=with_tap_rules(circuit.network, rules))


def _minimised(objective: Objective) -> set[Measure]:
    """Give the objective's measures that taps change, or if it has none, those of its caps."""
    return {*objective.weighted} - _UNMOVED_BY_TAPS or _capped_sums(objective)


def _capped_sums(objective: Objective) -> set[Measure]:
    return {measure for measure in objective.caps if not measure.is_maximum} - _UNMOVED_BY_TAPS


def measures_of_aim(circuit: Circuit) -> set[Measure]:
    """Give the measures that must be worked out to set a circuit's taps."""
    aim = tap_rules_of(circuit.network).aim
    if aim is None or not circuit.changers:
        return set()
    return {measure_named(name) for name in (*aim.weights, *aim.caps)}


def doubt_about_taps(circuit: Circuit, objective: Objective) -> str | None:
    """Say why the taps that the evaluator sets may not be the best for a state, if so."""
    if not circuit.changers:
        return None
    has_free_tap = any(changer.is_free for changer in circuit.changers)
    if has_free_tap and not _is_best_feeder_by_feeder(objective):
        return "taps are set in each feeder and row by itself, which this objective may not allow"
    if circuit.is_three_phase:  # It is one feeder, whose regulators settle together.
        return _ONE_AT_A_TIME if has_free_tap and len(circuit.changers) > 1 else None
    ends = circuit.edges[[changer.edge_in(circuit) for changer in circuit.changers]]
    is_source = circuit.nodes["is_source"]
    if len(ends) > 1 and not (is_source[ends["tail"]] | is_source[ends["head"]]).all():
        return _ONE_AT_A_TIME
    return None


def _is_best_feeder_by_feeder(objective: Objective) -> bool:
    """Say whether the least in each feeder and load case gives the least of the whole."""
    if objective.formula or objective.function or objective.formula_caps:
        return False
    if TRANSIT in objective.measures:
        return False
    minimised = _minimised(objective)
    if len(minimised | _capped_sums(objective)) <= 1:
        return True
    return not _capped_sums(objective) and not any(measure.is_maximum for measure in minimised)
