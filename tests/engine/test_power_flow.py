"""Both power flows against pandapower."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.flow.balanced.newton import newton
from hybrid_recon.engine.flow.balanced.one_loop import solve_one_loop
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network


def runpp_kw(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50)
    tables = (net.res_line, net.res_trafo, net.res_trafo3w, net.res_impedance)
    couplers = net.res_switch[net.switch.z_ohm > 0] if len(net.switch) else []
    in_couplers = (couplers.p_from_mw + couplers.p_to_mw).sum() if len(couplers) else 0
    return 1000 * (sum(table.pl_mw.sum() for table in tables) + in_couplers)


@pytest.mark.parametrize(
    ("name", "loss_kw"),
    [
        ("civanlar16", 511.436),
        ("baran33", 202.677),
        ("das70", 341.427),
        ("zhang118", 1298.092),
        ("mantovani136", 320.364),
        ("kraftringen533", 175.124),
        ("kraftringen533-low", 93.538),
    ],
)
def test_bundled_networks_lose_what_the_literature_and_pandapower_say(name, loss_kw):
    network = hr.read_network(name)
    flow, net = hr.power_flow(network), hr.to_pandapower(network)
    assert flow.radial
    assert flow.loss_kw == pytest.approx(loss_kw, abs=6e-4)
    assert flow.loss_kw == pytest.approx(runpp_kw(net), rel=1e-6)
    assert [bus["v_pu"] for bus in flow.buses] == pytest.approx(list(net.res_bus.vm_pu), abs=1e-7)


@pytest.mark.parametrize(("name", "opened"), [("baran33", []), ("das70", [70]), ("ieee30", [])])
def test_newton_raphson_on_meshes_and_generators(name, opened):
    network = hr.read_network(name).with_open(opened)
    flow, net = hr.power_flow(network), hr.to_pandapower(network)
    assert flow.loops
    assert flow.loss_kw == pytest.approx(runpp_kw(net), rel=1e-6)
    assert [b["angle_deg"] for b in flow.buses] == pytest.approx(
        list(net.res_bus.va_degree), abs=1e-5
    )


def test_ieee30_has_its_overload_and_the_known_cure():
    assert hr.power_flow("ieee30").max_loading_percent == pytest.approx(111.8, abs=0.05)
    assert hr.power_flow("ieee30", [12, 15, 33, 41]).max_loading_percent == pytest.approx(
        99.8, abs=0.05
    )


def test_a_loop_of_ideal_switches_is_solved():
    buses = [hr.Bus("s", "source", 10), hr.Bus("a", "load", 10), hr.Bus("b", "load", 10, 1000)]
    ideal = [hr.Branch(name, "a", "b", 0, 0) for name in "xy"]
    network = hr.Network(buses, [hr.Branch("line", "s", "a", 1, 1), *ideal])
    assert hr.power_flow(network).loss_kw == pytest.approx(hr.power_flow(network, "y").loss_kw)


def test_divergence_and_unfed_buses_are_reported():
    collapsed = hr.power_flow(hr.read_network("baran33", load_scale=10))
    assert (collapsed.converged, collapsed.loss_kw, collapsed.feasible) == (False, None, False)
    assert "check the units" in collapsed.warnings[0]
    cut = hr.power_flow("baran33", [17, 33, 34, 35, 36, 37])
    assert (cut.unfed_buses, cut.radial, cut.buses[17]["v_pu"]) == (("18",), False, None)


@pytest.mark.parametrize("seed", range(15))
def test_the_evaluator_scores_alike_in_any_order(seed):
    """It recomputes only the feeders that changed, also after meshed and partly unfed states."""
    network, rng = random_network(seed), np.random.default_rng(seed)
    circuit, cases = build_circuit(network), [c for c in brute_force(network) if c.feasible]
    evaluator = Evaluator(Study(circuit), cache_size=1)
    for index in rng.permutation(len(cases))[:40]:
        evaluator.evaluate(3 * (rng.random(len(circuit.edges)) < 0.15).astype(np.int8))
        score = evaluator.evaluate(circuit.state_with_open(cases[index].open))
        assert score == pytest.approx(cases[index].loss_kw, rel=1e-6, abs=2e-5)


def test_the_evaluator_keeps_its_budget_and_counts_cache_hits():
    clock = Clock(budget=1000)
    evaluator = Evaluator(Study(build_circuit(hr.read_network("civanlar16"))), Progress(clock))
    search = Search(evaluator, seed=0)
    scores, _ = search.evaluate_genes(search.random_genes(1200))
    assert (evaluator.evaluations, np.isfinite(scores).sum()) == (1000, 1000)
    assert 1000 - 190 <= clock.cache_hits < 1000


@pytest.mark.parametrize("seed", range(25))
def test_a_state_with_one_loop_is_solved_as_by_newton(seed):
    """With taps, shifts, charging, dark buses, and loops between two sources."""
    network, rng = random_network(seed), np.random.default_rng(seed)
    branches = [
        replace(b, shift_deg=rng.uniform(-1, 1)) if b.ratio != 1 and b.switchable else b
        for b in network.branches
    ]
    buses = [replace(b, const_i_p_percent=30, const_z_q_percent=40) for b in network.buses]
    circuit, solved = build_circuit(replace(network, buses=buses, branches=branches)), 0
    for _ in range(30):
        state = circuit.edges["usual_open"] * (rng.random(len(circuit.edges)) < 0.25)
        found = topology_of(circuit, state)
        if ours := solve_one_loop(circuit, state, found):
            expected, solved = newton(circuit, state), solved + len(found.extra)
            assert ours.voltage == pytest.approx(expected.voltage, abs=1e-8)
            assert ours.current == pytest.approx(expected.current, abs=1e-6)
    assert solved
