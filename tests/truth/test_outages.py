"""Reliability by sections and N-1, against a separate computation over every switch state."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.measures import ENS, N1_UNSERVED, SAIDI, SAIFI
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.outages.security import UnservedBound
from hybrid_recon.models.tree.outage_bounds import ZoneSum
from hybrid_recon.solving.running.engines import Use
from tests.effort import EFFORT, seeds
from tests.truth import outages
from tests.truth.cable_grids import cable_grid
from tests.truth.every_switch import every_state

INDICES = {"ens": ENS, "saifi": SAIFI, "saidi": SAIDI}


@cache
def truth_of(seed):
    """A grid, and each of its radial states with the loss, the indices and N-1."""
    network = outages.protected_grid(seed, size=9 + seed % 3, tie_count=2 + (seed % 4 == 0))
    states = [state for state in outages.radial_states(network) if state]
    return network, [
        (
            state,
            outages.indices(network, state.open)
            | {"loss": state.loss_kw, "n1_unserved": outages.n1_unserved(network, state.open)},
        )
        for state in states
    ]


@pytest.mark.parametrize("seed", seeds(6))
def test_the_evaluator_and_the_reports_give_each_states_indices(seed):
    network, truth = truth_of(seed)
    circuit = build_circuit(network)
    for name, measure in (INDICES | {"n1_unserved": N1_UNSERVED}).items():
        evaluator = Evaluator(Study(circuit, Objective({measure: 1.0})))
        for state, values in truth:
            if state.feasible:
                score = evaluator.evaluate(circuit.state_with_open(state.open))
                assert score == pytest.approx(values[name], rel=1e-7, abs=1e-7), (name, state.open)
    for state, values in truth[::7]:
        flow = hr.power_flow(network, state.open)
        assert {name: flow.measures[name] for name in values} == pytest.approx(values, abs=1e-4)
        expected = outages.interruptions(network, state.open)
        for row in flow.load_points:
            assert [row["failures_per_year"], row["outage_hours"]] == pytest.approx(
                expected[row["bus"]]
            )


@pytest.mark.parametrize("seed", seeds(12))
def test_locks_couplers_and_dead_buses_count_as_the_owner_has_them(seed):
    network = cable_grid(seed)
    network = replace(network, buses=[replace(bus, customers=2.0) for bus in network.buses])
    rng = np.random.default_rng(seed)
    branches = [
        replace(
            branch,
            protected_end=[None, None, "from", "to", "both"][rng.integers(5)],
            reliability_model=None,
            failures_per_year=branch.failures_per_year or 0.0,
        )
        for branch in network.branches
    ]
    network = replace(network, branches=branches)
    for state in every_state(network)[::3]:
        measures = hr.power_flow(network, state.open, switching_hours=1.5).measures
        expected = outages.indices(network, state.open, 1.5)
        expected["n1_unserved"] = outages.n1_unserved(network, state.open)
        assert {name: measures[name] for name in expected} == pytest.approx(expected, abs=1e-7)


def chain_states(chains, state):
    """Each chain's state in a configuration."""
    up = topology_of(chains.circuit, state).up
    chosen = []
    for number, candidate in enumerate(chains.states):
        chain = chains.chains[candidate.chain]
        if candidate.opened is not None:
            is_chosen = state[chain.edges[candidate.opened]] == candidate.edge_state
        else:
            is_chosen = (
                not state[chain.edges].any() and up[chains.arc_ends(number)[1]] in chain.edges
            )
        chosen += [number] * bool(is_chosen)
    return np.array(chosen)


@pytest.mark.parametrize("seed", seeds(6))
def test_no_bound_and_no_reduced_cost_overrates_a_state(seed):
    network, truth = truth_of(seed)
    study = Study(build_circuit(network), Objective({ENS: 1.0}))
    model = Model(study, Clock())
    chains = model.chains
    bounds = {name: ZoneSum(model, {measure: 1.0}) for name, measure in INDICES.items()}
    bounds["n1_unserved"] = UnservedBound(chains, study.circuit, np.zeros(1, dtype=bool))
    chosen = np.array(
        [chain_states(chains, study.circuit.state_with_open(s.open)) for s, _ in truth]
    )
    rng = np.random.default_rng(seed)
    for trial in range(60):
        some = rng.integers(len(truth), size=1 + trial % 3)
        allowed = np.zeros(len(chains.states), dtype=bool)
        allowed[chosen[some]] = True
        if trial % 2:  # Open points move, and each junction keeps its supply.
            is_open = chains.edge_of_state >= 0
            moves = is_open & is_open[chosen[some[0]]][chains.chain_of_state]
            allowed = moves & (rng.random(len(allowed)) < 0.7)
            allowed[chosen[some[0]]] = True
        for name, measure in bounds.items():
            bound = measure.bound(allowed)
            for row in np.flatnonzero(allowed[chosen].all(axis=1)):
                value = truth[row][1][name]
                assert bound + measure.reduced_costs[chosen[row]].sum() <= value + 1e-7, name
                if name in INDICES and allowed.sum() == len(chains.chains):
                    assert bound == pytest.approx(value)


@pytest.mark.parametrize("seed", seeds(6))
def test_each_proof_ends_at_the_best_of_all_states(seed, engines):
    network, truth = truth_of(seed)
    engines(enumeration=Use.NEVER, prices=Use.ALWAYS if seed % 2 else Use.NEVER)
    feasible = [values for state, values in truth if state.feasible]
    index = list(INDICES)[seed % 3]

    def low(name):
        return float(np.quantile([values[name] for values in feasible] or [0], 0.2)) + 1e-4

    questions = [
        ({index: 1}, {}),
        ({"ens": 1, "saifi": 2}, {"n1_unserved": low("n1_unserved")}),
        ({index: 1}, {"loss": low("loss")}),
        ({"loss": 1, index: 5}, {}),
        ({"loss": 1}, {index: low(index)}),
        ({"loss": 1}, {"n1_unserved": low("n1_unserved")}),
        ({"n1_unserved": 1}, {}),
    ]
    for weights, caps in questions:
        within = [v for v in feasible if all(v[name] <= cap for name, cap in caps.items())]
        best = min((sum(w * v[name] for name, w in weights.items()) for v in within), default=None)
        engines(enumeration=Use.ALWAYS if "n1_unserved" in weights else Use.NEVER)
        plan = hr.solve(
            network,
            objective="+".join(f"{weight}*{name}" for name, weight in weights.items()),
            cap=[f"{name}<={cap}" for name, cap in caps.items()],
        )
        assert plan.status == ("infeasible" if best is None else "optimal"), (weights, caps)
        if best is not None:
            assert plan.objective_value == pytest.approx(best, rel=1.1e-4, abs=1e-6)
            assert plan.objective_bound <= best * (1 + 1e-6) + 1e-6


@pytest.mark.parametrize("seed", seeds(4))
def test_a_restoration_starts_from_the_trip_and_isolates_the_section(seed, tmp_path):
    network, _ = truth_of(seed)
    opened = set(network.open)
    loads = {bus.id: bus.p_kw for bus in network.buses}

    def is_closed(branch, end):
        return outages.switch_at(branch, end) not in opened

    def joins(branch, end):
        return is_closed(branch, end) and not outages.has_device(network, branch, end)

    for failed in [branch for branch in network.branches if branch.closed][::2]:
        plan = hr.restore(network, failed.id, limits="none")
        fed = outages.supplied(network, is_closed, outages.flood(network, [failed], joins))
        assert plan.tripped_kw == pytest.approx(sum(loads[bus] for bus in loads.keys() - fed))
        assert len(plan.tripped) == 1
        section = outages.section_of(network, failed, opened)
        assert set(plan.faulted_buses) == section & loads.keys()
        can_be_fed = outages.supplied(
            network, lambda b, end: is_closed(b, end) or outages.is_free(b, end), section
        )
        assert set(plan.unserved_buses) >= loads.keys() - can_be_fed
        assert plan.unserved_kw == pytest.approx(sum(loads[b] for b in loads.keys() - can_be_fed))
        assert hr.power_flow(plan.switched()).load_kw == pytest.approx(plan.load_kw)
        if seed == 1 or EFFORT > 1:
            hr.write_report(plan, tmp_path / "plan.geojson")
            hr.write_network(plan.switched(), tmp_path / "after.m")
    if EFFORT > 1:
        hr.write_report(hr.restore_each(network, jobs=1), tmp_path / "all.html")
