import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.models.formulation.narrowing import Narrowing
from hybrid_recon.solving.strategies.hybrid_phases import LEAST_BRANCHES_TO_PRICE
from tests.effort import EFFORT
from tests.models.cases import model_and_cases, nodes_around


def junction_ranges(model, narrowing):
    """Of each load bus at a junction: its lowest and highest voltage."""
    circuit, own = model.chains.circuit, narrowing.pieces[narrowing.pieces["state"] < 0]
    for piece in own[circuit.to_feed[own["junction"]]]:
        for bus in circuit.bus_ids(np.arange(len(circuit.nodes)) == piece["junction"]):
            yield bus, piece["bottom"] ** 0.5, piece["top"] ** 0.5


@pytest.mark.parametrize("seed", range(7000, 7000 + 30 * EFFORT))
def test_narrowing_and_probing_keep_every_feasible_configuration(seed):
    model, cases = model_and_cases(seed)
    narrowing, checked = Narrowing(model), 0
    for allowed, inside in nodes_around(cases, seed):
        probed, possible = narrowing.probe(allowed, None, lambda: False), narrowing.apply(allowed)
        for case in inside:
            assert possible[case.states].all()
            assert probed[case.states].all()
            for bus, low, high in junction_ranges(model, narrowing):
                assert low - 1e-7 <= case.v_pu[bus] <= high + 1e-7
        checked += len(inside)
    assert checked >= 8


def test_one_configuration_alone_leaves_thin_ranges():
    widths = []
    for seed in range(7000, 7010):
        model, cases = model_and_cases(seed)
        narrowing = Narrowing(model)
        for case in cases[:3]:
            narrowing.apply(case.states)
            widths += [high - low for _, low, high in junction_ranges(model, narrowing)]
    assert len(widths) > 30
    assert np.quantile(widths, 0.9) < 2e-3


def busbar_with_rings(gen_kw):
    """Twelve rings behind one transformer. The first has a generator at its far end."""
    buses = [hr.Bus("grid", "source", 10, v_set_pu=1.03), hr.Bus("bar", "load", 10)]
    lines = [hr.Branch("transformer", "grid", "bar", 0.01, 0.2, switchable=False)]
    for ring in range(12):
        names = ["bar", *(f"{ring}.{place}" for place in range(7)), "bar"]
        for name in names[1:-1]:
            buses.append(hr.Bus(name, "load", 10, 20, 5, gen_kw=gen_kw * (name == "0.3")))
        for place in range(8):
            lines.append(hr.Branch(f"{ring}/{place}", *names[place : place + 2], 1, 1, place != 4))
    return hr.Network(buses, lines).with_limits(0.9, 1.06)


def test_a_grid_whose_generator_must_raise_the_voltage_too_far_is_proven_infeasible():
    """It has 8¹² configurations. At best 1,000 kW less 140 flow back through 4 Ω: 0.034 pu."""
    assert len(busbar_with_rings(1000).branches) >= LEAST_BRANCHES_TO_PRICE
    assert hr.solve(busbar_with_rings(1000), time_limit=30).status == "infeasible"
    assert hr.solve(busbar_with_rings(900), time_limit=30).status == "optimal"
