"""Small random models, with the brute force's feasible configurations as sets of their states."""

import itertools
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.model import Model
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network, with_binding_limits


class Case(NamedTuple):
    loss_kw: float
    states: np.ndarray
    v_pu: dict
    edges: np.ndarray


def states_of(chains, edges):
    """The states that open exactly these edges, or that feed through a closed chain."""
    opens = chains.edge_of_state >= 0
    chosen = opens & (edges[chains.edge_of_state] == chains.code_of_state)
    return chosen | ~opens & ~np.isin(chains.chain_of_state, chains.chain_of_state[chosen])


def directed(chains, states):
    """Of each closed chain's two states, only the one that feeds away from the sources."""
    fed, chosen = chains.circuit.nodes["is_source"].copy(), states & (chains.edge_of_state >= 0)
    for _ in chains.junctions:
        for arc in np.flatnonzero(states & ~chosen):
            sender, receiver = chains.arc_ends(arc)
            if fed[sender] and not fed[receiver]:
                fed[receiver] = chosen[arc] = True
    return chosen


def model_and_cases(seed, most_loops=3, generation=None):
    """The first model from this seed on that has a feasible configuration."""
    seeds = (seed + step * 10**7 for step in itertools.count())
    tried = (_model_and_cases(seed, most_loops, generation) for seed in seeds)
    return next((model, cases) for model, cases in tried if cases)


def _model_and_cases(seed, most_loops, generation):
    network = random_network(seed, most_buses=14, most_loops=most_loops, generation=generation)
    circuit = build_circuit(network := with_binding_limits(network, seed))
    model, cases = Model(Study(circuit), Clock()), []
    for case in (case for case in brute_force(network) if case.feasible):
        edges = circuit.state_with_open(case.open)
        # Otherwise it is the same as another, but open at an end that makes no difference.
        if circuit.edges["allowed"][np.arange(len(edges)), edges].all():
            states = directed(model.chains, states_of(model.chains, edges))
            cases.append(Case(case.loss_kw, states, case.v_pu, edges))
    return model, cases


def nodes_around(cases, seed, count=8):
    """Sets of allowed states, from one configuration alone to all, with the cases in each."""
    rng = np.random.default_rng(seed)
    for share in np.linspace(0, 1, count):
        states = cases[rng.integers(len(cases))].states
        allowed = states | (rng.random(len(states)) < share)
        yield allowed, [case for case in cases if allowed[case.states].all()]
