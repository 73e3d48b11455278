"""The cost by which the memetic colony compares configurations, even those that break a limit.

    cost = value + unit × (Σ weight × overload of a line + Σ weight × voltage excess of a bus
                           + weight × the rest of the violation, such as a broken cap)

`unit` is the size of a recent value, so that weights are pure numbers. A weight grows whenever a
local optimum breaks its limit, and falls back otherwise. That drives the search out of the regions
in which no configuration keeps the limits. The cost only steers: the evaluator keeps the best.

To minimise the highest loading or deviation, the colony tightens its own copy of the limits to
just below the best value so far. The loss then takes the place of the value, as it has no plateaus.

The `engine` holds one configuration. After `refresh`, `engine.up` has each node's edge towards its
source, and `engine.places` has its voltage, its feeder and the current in that edge.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, current_outcome, evaluate, refresh
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED, squared
from hybrid_recon.engine.native.arrays import Array, Floats, Holds
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.engine.study.measures import MAX_DEVIATION, MAX_LOADING
from hybrid_recon.engine.study.objective import MOVING_LIMITS

PENALTY_TERMS = record(
    unit="f8",  # the size of a recent value
    cost_per_kw="f8",  # of loss: exact if the loss is minimised, and otherwise a guess
    rest_weight="f8",  # for the violation that is no overload and no voltage excess
    least_weight="f8",
    growth="f8",  # the factor on a weight whose limit is broken
    decay="f8",  # the factor on every weight, in each round
    excess_per_pu="f8",  # makes a voltage excess comparable with an overload
    uses_loss="?",  # in place of the value
    lacks_infeasible_values="?",  # A user's function is not called where a limit is broken.
    # Of the configuration whose cost was worked out last.
    breaks_the_rest="?",
    has_bad_voltage="?",
)
PenaltyTermsTable = Annotated[Array, Holds(PENALTY_TERMS)]

_NO_USABLE_FLOW = DIVERGED / 2  # From this violation on, a flow diverged or a phase is dead.
_ROUNDING = 1e-6  # A smaller rest of the violation is no broken limit.
_MOST_WEIGHT = 1e6
_TIGHTENING = 1 - 1e-6  # A tightened limit is this share of the best value.
_USUAL_DEVIATION_PU = 0.05
# Several buses leave their band together, so each counts for this share of an overloaded line.
_SHARE_OF_A_BUS = 0.25


class Penalties(Struct):
    """The limits as the colony sees them, and their weights."""

    terms: PenaltyTermsTable  # one record, with the single numbers of the cost
    line_weights: Floats  # by edge
    loading_per_current: Floats  # by edge; it is overloaded above 1, and has 0 without a rating
    bus_weights: Floats  # by node
    v_min: Floats  # by node
    v_max: Floats
    of_feeders: Floats  # each feeder's penalties for lines and buses, as `survey` found them


def new_penalties(
    evaluator: Evaluator, least_weight: float, growth: float, decay: float
) -> Penalties:
    """Make the penalties for the evaluator's limits, with every weight at its least."""
    study = evaluator.study
    circuit = study.circuit
    terms = np.zeros(1, PENALTY_TERMS)
    terms["unit"] = 1.0
    terms["rest_weight"] = least_weight
    terms["least_weight"] = least_weight
    terms["growth"] = growth
    terms["decay"] = decay
    terms["excess_per_pu"] = _SHARE_OF_A_BUS / _USUAL_DEVIATION_PU
    terms["lacks_infeasible_values"] = study.objective.function is not None
    penalties = Penalties(
        terms=terms,
        line_weights=np.full(len(circuit.edges), float(least_weight)),
        loading_per_current=np.zeros(len(circuit.edges)),
        bus_weights=np.full(len(circuit.nodes), float(least_weight)),
        v_min=np.zeros(len(circuit.nodes)),
        v_max=np.full(len(circuit.nodes), np.inf),
        of_feeders=np.zeros(len(evaluator.engine.feeders)),
    )
    if _has_one_balanced_flow(circuit):  # Otherwise all of a violation counts as its rest.
        penalties.loading_per_current[:] = _loading_per_current(circuit)
        penalties.loading_per_current[:] /= circuit.edges["allowed_loading"]
        penalties.v_min[:] = circuit.nodes["v_min"]
        penalties.v_max[:] = circuit.nodes["v_max"]
        _limit_loading(penalties, circuit, study.objective.cap(MAX_LOADING))
        _limit_deviation(penalties, study.objective.cap(MAX_DEVIATION))
    return penalties


def tighten_limits(penalties: Penalties, evaluator: Evaluator) -> None:
    """If the objective is the highest loading or deviation, limit that to below the best so far."""
    objective = evaluator.study.objective
    is_one_measure = len(objective.weighted) == 1 and not (objective.formula or objective.function)
    if not is_one_measure or objective.weighted[0] not in MOVING_LIMITS:
        return
    if not _has_one_balanced_flow(evaluator.circuit) or not 0 < evaluator.best_score < INFEASIBLE:
        return
    (measure,) = objective.weighted
    highest = _TIGHTENING * evaluator.best_score / objective.weight(measure)
    if measure is MAX_LOADING:
        _limit_loading(penalties, evaluator.circuit, highest)
    else:
        _limit_deviation(penalties, highest)
    penalties.terms["uses_loss"] = True


def _has_one_balanced_flow(circuit: Circuit) -> bool:
    """Say whether the engine's voltages and currents are all that the limits speak of."""
    return not circuit.is_three_phase and not circuit.cases


def _loading_per_current(circuit: Circuit) -> Floats:
    """Give each edge's loading at a series current of 1 pu. Its charging current is left out."""
    limit_counts = circuit.edges["end_limit"] - circuit.edges["first_limit"]
    loadings = np.zeros(len(circuit.edges))
    for number in range(limit_counts.max(initial=0)):
        rated = np.flatnonzero(limit_counts > number)
        limits = circuit.current_limits[circuit.edges["first_limit"][rated] + number]
        loadings[rated] = np.maximum(loadings[rated], abs(limits["series"]))
    return loadings


def _limit_loading(penalties: Penalties, circuit: Circuit, highest_percent: float) -> None:
    """Count a line as overloaded above this loading too."""
    if 0 < highest_percent < np.inf:
        tightened = _loading_per_current(circuit) * 100 / highest_percent
        np.maximum(penalties.loading_per_current, tightened, out=penalties.loading_per_current)


def _limit_deviation(penalties: Penalties, highest_pu: float) -> None:
    """Count a voltage as beyond its limits if it is further than this from 1 pu, too."""
    if 0 < highest_pu < np.inf:
        np.maximum(penalties.v_min, 1 - highest_pu, out=penalties.v_min)
        np.minimum(penalties.v_max, 1 + highest_pu, out=penalties.v_max)
        penalties.terms["excess_per_pu"] = _SHARE_OF_A_BUS / min(highest_pu, _USUAL_DEVIATION_PU)


@inner
def is_fed(engine: Engine, node: int) -> bool:
    """Say whether a node is on a feeder. A source is on none."""
    place = engine.places[node]
    return place.stamp == engine.feeders[place.feeder].stamp and not engine.nodes[node].is_source


@inner
def overload(penalties: Penalties, edge: int, current: complex) -> float:
    """Return the share by which this current exceeds an edge's limit, or 0."""
    squared_loading = squared(current) * penalties.loading_per_current[edge] ** 2
    return np.sqrt(squared_loading) - 1 if squared_loading > 1 else 0.0


@inner
def _voltage_excess_pu(penalties: Penalties, node: int, voltage: complex) -> float:
    """Return how far this voltage lies outside a node's limits, or 0."""
    v_min = penalties.v_min[node]
    v_max = penalties.v_max[node]
    if v_min * v_min <= squared(voltage) <= v_max * v_max:
        return 0.0
    magnitude = np.sqrt(squared(voltage))
    return max(v_min - magnitude, magnitude - v_max)


@inner
def _loss_kw(engine: Engine) -> float:
    """Add up the feeders' losses."""
    total = 0.0
    for feeder in range(len(engine.feeders)):
        total += engine.feeders[feeder].loss_kw
    return total


@inner
def _penalise_feeders(engine: Engine, penalties: Penalties) -> float:
    """Fill in `penalties.of_feeders`, and return the sum of the overloads and voltage excesses."""
    terms = penalties.terms[0]
    for feeder in range(len(penalties.of_feeders)):
        penalties.of_feeders[feeder] = 0.0
    total_excess = 0.0
    for node in range(len(engine.nodes)):
        if not is_fed(engine, node):
            continue
        place = engine.places[node]
        edge = engine.up[node]
        line_excess = overload(penalties, edge, place.current)
        bus_excess_pu = _voltage_excess_pu(penalties, node, place.voltage)
        if line_excess or bus_excess_pu:
            penalty = penalties.line_weights[edge] * line_excess
            penalty += penalties.bus_weights[node] * terms.excess_per_pu * bus_excess_pu
            penalties.of_feeders[place.feeder] += terms.unit * penalty
            total_excess += line_excess + bus_excess_pu
            terms.has_bad_voltage |= bus_excess_pu > 0
    return total_excess


@inner
def survey(engine: Engine, penalties: Penalties, score: float) -> float:
    """Return the cost of the configuration that has just been evaluated, with this `score`.

    Without a usable value, the cost is the score, which is then INFEASIBLE or more.
    """
    refresh(engine)
    terms = penalties.terms[0]
    outcome = current_outcome(engine)
    terms.has_bad_voltage = False
    rest = max(outcome.violation - _penalise_feeders(engine, penalties), 0.0)
    terms.breaks_the_rest = rest > _ROUNDING
    has_value = abs(outcome.value) < INFEASIBLE and outcome.violation < _NO_USABLE_FLOW
    if score >= INFEASIBLE and (terms.lacks_infeasible_values or not has_value):
        return score
    if score == np.inf:
        return score
    cost = _loss_kw(engine) if terms.uses_loss else outcome.value
    for feeder in range(len(penalties.of_feeders)):
        cost += penalties.of_feeders[feeder]
    return cost + terms.unit * terms.rest_weight * rest


@inner
def evaluate_cost(engine: Engine, penalties: Penalties, to_beat: float) -> float:
    """Evaluate the engine's configuration and return its cost, with no survey if it needs none.

    If the value alone is above `to_beat`, the penalties are not worked out, and the cost is inf.
    """
    score = evaluate(engine)
    terms = penalties.terms[0]
    if terms.uses_loss:
        return survey(engine, penalties, score)
    if score < INFEASIBLE:
        terms.breaks_the_rest = False
        terms.has_bad_voltage = False
        return score
    if to_beat < INFEASIBLE and current_outcome(engine).value > to_beat:
        return np.inf
    return survey(engine, penalties, score)


@inner
def rescale(engine: Engine, penalties: Penalties) -> None:
    """Take the unit of the penalties from the configuration that was evaluated last."""
    refresh(engine)
    terms = penalties.terms[0]
    loss_kw = abs(_loss_kw(engine))
    size = loss_kw if terms.uses_loss else abs(current_outcome(engine).value)
    if 0 < size < INFEASIBLE:
        terms.unit = size
    terms.cost_per_kw = terms.unit / loss_kw if loss_kw > 0 else 0.0


@inner
def _next_weight(penalties: Penalties, weight: float, is_broken: bool) -> float:
    """Let a weight decay, and grow if its limit is broken."""
    terms = penalties.terms[0]
    weight = max(weight * terms.decay, terms.least_weight)
    return min(weight * terms.growth, _MOST_WEIGHT) if is_broken else weight


@inner
def adapt_weights(engine: Engine, penalties: Penalties) -> None:
    """Update the weights for a local optimum, which has just been surveyed."""
    terms = penalties.terms[0]
    terms.rest_weight = _next_weight(penalties, terms.rest_weight, terms.breaks_the_rest)
    for edge in range(len(engine.edges)):
        tail = engine.edges[edge].tail
        fed_node = tail if engine.up[tail] == edge else engine.edges[edge].head
        is_overloaded = False
        if not engine.state[edge]:
            is_overloaded = overload(penalties, edge, engine.places[fed_node].current) > 0
        weight = penalties.line_weights[edge]
        penalties.line_weights[edge] = _next_weight(penalties, weight, is_overloaded)
    for node in range(len(engine.nodes)):
        is_outside = False
        if is_fed(engine, node):
            is_outside = _voltage_excess_pu(penalties, node, engine.places[node].voltage) > 0
        weight = penalties.bus_weights[node]
        penalties.bus_weights[node] = _next_weight(penalties, weight, is_outside)
