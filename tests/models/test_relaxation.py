import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.tree.branching import Splits
from hybrid_recon.models.tree.relaxation import Relaxation
from tests.models.cases import model_and_cases, states_of
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network


def relaxation_of(network, size=100.0):
    circuit = build_circuit(network)
    return circuit, Relaxation(Model(Study(circuit), Clock()), size, Clock())


@pytest.mark.parametrize("seed", range(500, 525))
def test_no_cut_removes_or_overrates_any_feasible_configuration(seed):
    """Stronger than finding the optimum: all cuts made anywhere must hold everywhere."""
    model, cases = model_and_cases(seed)
    lp = Relaxation(model, 100.0, Clock())
    assert cases
    for case in 2 * cases[:60]:
        lp.allow(states_of(model.chains, case.edges))
        for _ in range(3):
            assert lp.solve(np.inf) is Outcome.SOLVED
            assert lp.program.bound <= case.loss_kw * (1 + 2e-6) + 2e-5
            lp.add_cuts(1e-7)


def exact_points(network, circuit, lp):
    """The LP's point for each feasible configuration at which it reaches the AC loss."""
    for case in [c for c in brute_force(network) if c.feasible][:20]:
        state = circuit.state_with_open(case.open)
        if circuit.edges["allowed"][np.arange(len(state)), state].all():
            lp.allow(states_of(lp.model.chains, state))
            while lp.solve(np.inf) is Outcome.SOLVED and lp.add_cuts(1e-8):
                pass
            if lp.program.bound == pytest.approx(case.loss_kw, rel=1e-5):
                yield lp.x


def test_every_feasible_configuration_lies_in_the_certifiers_box():
    compared = 0
    for seed in range(530, 545):
        network = random_network(seed, most_buses=14)
        circuit, lp = relaxation_of(network)
        assert np.isfinite(lp.milp.extents).all(), seed
        for point in exact_points(network, circuit, lp):
            assert (abs(point) <= lp.milp.extents + 1e-6).all(), seed
            compared += 1
    assert compared >= 80  # On a few networks the relaxation is inexact and gives no point.


def test_with_its_cuts_the_model_gives_the_ac_loss():
    circuit, lp = relaxation_of(hr.read_network("baran33"))
    lp.allow(states_of(lp.model.chains, circuit.present))
    while lp.solve(np.inf) is Outcome.SOLVED and lp.add_cuts(1e-8):
        pass
    assert lp.program.bound == pytest.approx(202.677, abs=2e-3)


def test_a_detached_loop_of_unloaded_buses_is_no_solution():
    """Each line from the source leaks 10 kW. A ring left to itself would lose nothing."""
    buses = [hr.Bus("s", "source", 10), *(hr.Bus(name, "load", 10) for name in "abc")]
    buses.append(hr.Bus("d", "load", 10, p_kw=1))
    pairs = ("sa", "sb", "sc", "ab", "bc", "ca")
    lines = [hr.Branch(p, *p, 1, 1, p[0] == "s", g_us=100.0 * (p[0] == "s")) for p in pairs]
    plan = hr.solve(hr.Network(buses, [*lines, hr.Branch("sd", "s", "d", 1, 1)]), "milp")
    assert (plan.status, plan.loss_kw) == ("optimal", pytest.approx(10, rel=1e-3))


def test_highs_takes_the_start_that_it_is_given():
    circuit, lp = relaxation_of(hr.read_network("mantovani136", v_min=0.9))
    everything = lp.allowed
    lp.allow(states_of(lp.model.chains, circuit.present))
    for _ in range(5):
        lp.solve(np.inf)
        lp.add_cuts(1e-6)
    lp.allow(everything)
    states, chains = np.arange(len(everything)), lp.model.chains
    # With no node to search and any gap accepted, the start is all that it can return.
    x = lp.program.solve_integer(states, lp.x[states].round(), 1e9, 0, 30, lambda: False)
    assert (
        chains.configuration(Splits(chains.chain_of_state).chosen(x[states])) == circuit.present
    ).all()
