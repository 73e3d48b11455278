"""`place --dispatch`: its ranges in every format, its setpoints, and its errors."""

from dataclasses import replace

import pandas as pd
import pytest
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.comparison.stored.identity import digest
from hybrid_recon.solving.checking.certifying import records_of

RANGES = {
    "14": {"gen_kw": 100.0, "gen_min_kw": 0.0, "gen_max_kw": 900.0, "gen_max_kvar": 200.0},
    "30": {"gen_min_kw": 200.0, "gen_max_kw": 600.0},  # Its present output is below that.
}


def with_ranges(ranges):
    network = hr.read_network("baran33")
    return replace(network, buses=[replace(bus, **ranges.get(bus.id, {})) for bus in network.buses])


def ranges_of(network):
    return [(b.gen_min_kw, b.gen_max_kw, b.gen_min_kvar, b.gen_max_kvar) for b in network.buses]


def test_setpoints_are_whole_outputs_that_flow_and_verify_read():
    network = with_ranges(RANGES)
    found = hr.place(network, dispatch=True, keep_switches=True)
    assert found.status == "optimal"
    assert found.initial_loss_kw == approx(hr.power_flow(network).loss_kw)
    at_14, at_30 = found.placed
    assert (at_14.q_kvar, at_30.p_kw, at_30.q_kvar) == approx((200, 600, 0))
    for placed in (found.placed, found.to_dict()["placed"], f"14={at_14.p_kw}:200,30=600"):
        assert hr.power_flow(network, place=placed).loss_kw == approx(found.loss_kw)

    def verdict(text):
        return hr.verify(network, place=text, dispatch=True, keep_switches=True).verdict

    assert verdict(f"14:{at_14.p_kw}:200,30:600") == "optimal"
    assert verdict("30:600") == "suboptimal"
    assert verdict("14:950,30:600") == verdict("14:500") == "infeasible"


@pytest.mark.parametrize("method", ["annealing", "genetic"])
def test_a_heuristic_stays_within_the_ranges_and_above_the_bound(method):
    network = with_ranges(RANGES)
    options = {"dispatch": True, "capacitors": 1, "keep_switches": True}
    found = hr.place(network, method, evaluations=1500, **options)
    verdict = hr.verify(network, place=found.placed, **options)
    assert (verdict.outside_choice, verdict.loss_kw) == ((), approx(found.loss_kw))
    assert 0 <= verdict.gap_percent < 10


@pytest.mark.parametrize("name", ["folder", "a.csv", "a.xlsx", "a.m", "a.json"])
def test_ranges_survive_every_format(name, tmp_path):
    if name == "a.json":
        pytest.importorskip("pandapower")
    network = with_ranges(RANGES)
    hr.write_network(network, tmp_path / name)
    assert ranges_of(hr.read_network(tmp_path / name)) == ranges_of(network)


def test_ranges_change_no_hash_and_no_certificate():
    plain = with_ranges({"14": {"gen_kw": 100.0}})
    assert digest(with_ranges(RANGES)) == digest(plain)
    assert records_of(with_ranges(RANGES)) == records_of(plain)


def test_controllable_sgens_are_dispatched_and_written_back(run_case, tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = hr.to_pandapower(hr.read_network("baran33"))
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.4, "min_q_mvar": -0.1, "max_q_mvar": 0.1}
    pandapower.create_sgen(net, 18, 0.1, controllable=True, **limits)
    pandapower.create_sgen(net, 18, 0.05, controllable=False, **limits)
    pandapower.create_sgen(net, 33, 2.0, scaling=0.9, controllable=True, min_p_mw=0.0)
    ranges = {
        bus.id: bounds
        for bus, bounds in zip(
            hr.read_network(net).buses, ranges_of(hr.read_network(net)), strict=True
        )
    }
    assert ranges["18"] == approx((50, 450, -100, 100))
    assert ranges["33"] == approx((0, 1800, 0, 0))

    pandapower.to_json(net, str(tmp_path / "net.json"))
    line = f"place {tmp_path}/net.json --dispatch --keep-switches --write {tmp_path}/out.json"
    found = run_case("studies", line)
    written = pandapower.from_json(str(tmp_path / "out.json"))
    pandapower.runpp(written, numba=False)
    assert found["status"] == "optimal"
    assert 1000 * written.res_line.pl_mw.sum() == approx(found["loss_kw"], rel=1e-5)
    assert written.sgen.p_mw[:2].tolist() == approx([0.4, 0.05])
    assert len(written.sgen) == 3

    net.sgen.loc[0, "min_p_mw"] = 0.5
    with pytest.raises(hr.InputError, match="sgen 0, column min_p_mw: it is above max_p_mw"):
        hr.read_network(net)


@pytest.mark.parametrize("unit", ["kw", "kvar"])
def test_a_least_above_its_most_names_the_row(unit, write):
    header = f"bus,kind,base_kv,p_kw,q_kvar,gen_min_{unit},gen_max_{unit}"
    write("grid/buses.csv", f"{header}\n1,source,10,0,0,,\n2,load,10,100,0,50,20\n")
    folder = write("grid/branches.csv", "branch,from_bus,to_bus,r_ohm,x_ohm\n1,1,2,1,1\n").parent
    with pytest.raises(hr.InputError, match=f"row 3, column gen_min_{unit}: 50 is above"):
        hr.read_network(folder)


def test_what_cannot_be_dispatched_is_refused():
    with pytest.raises(hr.InputError, match="no load bus of baran33 has a range"):
        hr.place("baran33", dispatch=True)
    with pytest.raises(
        hr.InputError, match="bus 14, the least gen_kw, 500, is above the most, 300"
    ):
        hr.place(with_ranges({"14": {"gen_kw": 500.0, "gen_max_kw": 300.0}}), dispatch=True)
    profile = pd.DataFrame({"case": ["a", "b"], "load": [1, 0.5], "14:gen_kw": [0, 300]})
    with pytest.raises(hr.InputError, match="the profile gives gen_kw at bus 14"):
        hr.place(with_ranges(RANGES), dispatch=True, profile=profile)
