"""Scoring the same configurations under many sets of loads, in one compiled pass."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.balanced.sweep import squared
from hybrid_recon.engine.clock import Clock
from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.jit import Array, inner, kernel
from hybrid_recon.engine.layout import Engine
from hybrid_recon.engine.load_cases import LoadCases
from hybrid_recon.engine.scoring import evaluate_state, forget
from hybrid_recon.engine.study import Study

_VALUES_PER_BATCH = 200_000


def profile_scores(
    circuit: Circuit, cases: LoadCases, states: Array, clock: Clock | None = None
) -> Array | None:
    """[case, state, (score, lowest voltage)], or None if the time runs out."""
    buses, generation = circuit.buses, cases.generation
    own = replace(circuit, nodes=circuit.nodes.copy())
    engine = Evaluator(Study(own), cache_size=1).engine
    results = np.empty((len(generation), len(states), 2))
    size = max(1, _VALUES_PER_BATCH // (len(buses) * len(states)))
    for first in range(0, len(generation), size):
        some = slice(first, first + size)
        loads = buses, circuit.node_of_bus, cases.factors(some), generation[some]
        for state in range(0, len(states), _VALUES_PER_BATCH):
            if clock and clock.stopped:
                return None
            rows = slice(state, state + _VALUES_PER_BATCH)
            scores = np.empty(results[some, rows].shape)
            _score_cases(engine, *loads, states[rows], scores)
            results[some, rows] = scores
    return results


@kernel
def _score_cases(
    engine: Engine,
    buses: Array,
    node_of_bus: Array,
    factors: Array,
    generation: Array,
    states: Array,
    results: Array,
) -> None:
    for case in range(len(factors)):
        for index in range(len(engine.nodes)):
            node = engine.nodes[index]
            node.load = node.current_load = node.shunt = 0j
        for index in range(len(buses)):
            bus, node, factor = buses[index], engine.nodes[node_of_bus[index]], factors[case, index]
            node.load += factor * bus.power_load - generation[case] * bus.generation
            node.load += (1 - factor) * bus.storage - (1 - generation[case]) * bus.capacitor
            node.current_load += factor * bus.current_load
            node.shunt += bus.shunt + factor * bus.impedance_load.conjugate()
        forget(engine)
        for row in range(len(states)):
            results[case, row, 0] = evaluate_state(engine, states[row])
            results[case, row, 1] = _lowest_voltage(engine)


@inner
def _lowest_voltage(engine: Engine) -> float:
    lowest = np.inf
    for index in range(len(engine.nodes)):
        node = engine.nodes[index]
        if node.in_service:
            lowest = min(
                lowest, node.v_set**2 if node.is_source else squared(engine.places[index].voltage)
            )
    return np.sqrt(lowest)
