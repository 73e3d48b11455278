"""A written network gives the same results when it is read again, or the write is refused."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.network.switches import fitted_ends, is_own_switch, movable_ends, state_of
from tests.engine.test_power_flow import runpp_kw
from tests.formats.test_pandapower import everything, three_windings
from tests.truth.random_networks import random_network

BUS_FIELDS = ("kind", "p_kw", "v_min_pu", "priority", "customers", "storage_kw", "fixed_kvar")
BRANCH_FIELDS = ("kind", "held", "max_a", "max_from_a", "length_km", "failures_per_year")


def with_everything(seed):
    """A random network in which some records have each field that other formats lack."""
    rng = np.random.default_rng(seed)
    network = random_network(seed, plant=True)

    def with_some(record, **values):
        return replace(record, **{k: v for k, v in values.items() if rng.random() < 0.3})

    buses = []
    for bus in network.buses:
        if bus.p_kw:
            bus = with_some(bus, customers=7, storage_kw=-40.0, const_z_p_percent=60.0)
            bus = with_some(bus, const_i_q_percent=30.0, fixed_kvar=bus.gen_kvar / 2)
            generates = bool(bus.gen_kw or bus.gen_kvar)
            bus = replace(bus, generation_follows_voltage=generates)
        buses.append(bus)
    branches = []
    for branch in network.branches:
        if branch.kind == "transformer" or branch.ratio != 1:
            branch = replace(branch, b_us=-abs(branch.b_us), x_ohm=abs(branch.x_ohm))
        if not (branch.r_ohm or branch.x_ohm or branch.kind == "transformer"):
            branch = replace(branch, kind="coupler")
        branch = with_some(branch, max_a=200.0, max_from_a=150.0, held=not branch.switchable)
        if branch.from_switch and branch.to_switch:
            branch = with_some(branch, locked_end="to")
        branches.append(branch)
    return replace(network, buses=buses, branches=branches)


def described(network):
    """Everything that a result depends on, in an order that does not depend on the ids."""
    flow = hr.power_flow(network)
    buses = [[getattr(bus, name) for name in BUS_FIELDS] for bus in network.buses]
    branches = []
    for branch in sorted(network.branches, key=lambda branch: branch.failures_per_year):
        branches.append([getattr(branch, name) for name in BRANCH_FIELDS])
        if branch.kind == "coupler" or is_own_switch(branch):
            branches.append([branch.closed, branch.switchable])
        else:
            branches.append([fitted_ends(branch), movable_ends(branch), state_of(branch)])
    results = [flow.loss_kw, flow.max_loading_percent, *(bus["v_pu"] for bus in flow.buses)]
    return [value for values in (*buses, *branches, results) for value in values]


def roughly(values):
    return [approx(value, rel=1e-4) if isinstance(value, float) else value for value in values]


@pytest.mark.parametrize("suffix", [".json", ".m", ".mat", ".csv"])
def test_random_networks_read_back_the_same_twice(suffix, tmp_path):
    for seed in range(6 if suffix == ".json" else 25):
        network = with_everything(seed)
        # Each branch gets a rate of its own, by which it is known again.
        rated = [replace(b, failures_per_year=n + 1.0) for n, b in enumerate(network.branches)]
        network = replace(network, branches=rated)
        copy = network
        for name in ("built", "updated"):
            hr.write_network(copy, tmp_path / f"{name}{seed}{suffix}")
            copy = hr.read_network(tmp_path / f"{name}{seed}{suffix}")
            assert described(copy) == roughly(described(network)), seed
            assert not [warning for warning in copy.warnings if "differs" in warning], seed


@pytest.mark.parametrize("suffix", [".json", ".m", ".mat"])
def test_a_nets_limits_locks_and_loads_are_written(suffix, tmp_path):
    net = everything()
    three_windings(net)
    network = hr.read_network(net, v_min=0.97, lock="8", unlock="trafo3w:0:mv", load_scale=1.2)
    hr.write_network(network, tmp_path / f"grid{suffix}")
    copy = hr.read_network(tmp_path / f"grid{suffix}")
    assert [bus.v_min_pu for bus in copy.buses] == [bus.v_min_pu for bus in network.buses]
    for field in ("switchable", "held", "locked_end"):
        ours, theirs = ([getattr(b, field) for b in one.branches] for one in (network, copy))
        assert ours == theirs
    assert hr.power_flow(copy).loss_kw == approx(hr.power_flow(network).loss_kw, rel=1e-9)


def test_an_edit_in_pandapower_wins_over_our_column():
    network = hr.read_network("civanlar16")
    rated = [replace(branch, max_a=400.0, max_from_a=70.0) for branch in network.branches]
    net = hr.to_pandapower(replace(network, branches=rated))
    assert set(net.line.max_i_ka) == {0.07}
    net.line.at[net.line.index[0], "max_i_ka"] = 0.3
    assert [branch.max_a for branch in hr.read_network(net).branches[:2]] == [300, 400]
    net.line["hybrid_recon_branch"] = '{"r_ohm": 1}'
    with pytest.raises(hr.InputError, match="column hybrid_recon_branch: the cell is damaged"):
        hr.read_network(net)


@pytest.mark.parametrize("suffix", [".json", ".m"])
def test_a_failed_source_is_out_of_service_in_the_owners_own_file(suffix, tmp_path):
    hr.write_network(hr.read_network("civanlar16", limits="none"), tmp_path / f"grid{suffix}")
    restoration = hr.restore(tmp_path / f"grid{suffix}", "bus:1")
    assert hr.write_network(restoration.switched(), tmp_path / f"after{suffix}") == []
    after = hr.read_network(tmp_path / f"after{suffix}")
    assert [bus.id for bus in after.buses if bus.kind == "source"] == ["2", "3"]
    assert hr.power_flow(after).loss_kw == approx(restoration.loss_kw, rel=1e-6)


def test_a_written_net_has_no_results_of_the_former_state():
    net = everything()
    runpp_kw(net)
    switched = hr.to_pandapower(hr.solve(net).switched())
    assert not switched.converged
    assert len(switched.res_bus) == len(switched.res_line) == 0


def test_what_pandapower_would_solve_otherwise_is_refused(tmp_path):
    network = hr.read_network("civanlar16")
    charging = replace(network.branches[0], kind="transformer", b_us=500.0)
    with pytest.raises(hr.InputError, match=r"cannot write .*x.json: branch 11 is a transf"):
        hr.write_network(
            replace(network, branches=[charging, *network.branches[1:]]), tmp_path / "x.json"
        )
    mixed = [replace(bus, const_z_p_percent=50.0, gen_kw=10.0) for bus in network.buses]
    with pytest.raises(hr.InputError, match="bus 4 has constant generation"):
        hr.to_pandapower(replace(network, buses=mixed))
    assert not list(tmp_path.iterdir())


def test_a_write_that_would_lose_a_controller_is_refused_before_solving(tmp_path, monkeypatch):
    from typer.testing import CliRunner

    from hybrid_recon.cli.commands import app

    net = everything()
    net.trafo["tap_min"], net.trafo["tap_max"] = -9, 9
    DiscreteTapControl(net, 2, 1.0, 1.03)
    pp.to_json(net, str(tmp_path / "net.json"))
    monkeypatch.chdir(tmp_path)
    for name in ("x.m", "x.csv"):
        result = CliRunner().invoke(app, ["solve", "net.json", "--write", name])
        assert (result.exit_code, result.stdout) == (2, "")
        assert "DiscreteTapControl" in result.stderr


NAMED = """function mpc = named
% Licence and provenance
mpc.version = '2'; mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.5 0.1 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 10 1 10 0];
mpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1 -360 360];
mpc.bus_name = {
    'Station';  % the first
    'Miller''s 5% mill';
};
% mpc.bus_name = {'old'; 'older'};
mpc.areas = [1 1];
mpc.reserves.req = 25;
mpc.owner = 'us';
"""


def test_a_case_keeps_its_names_and_other_fields(write, tmp_path):
    from scipy.io import loadmat

    path = write("named.m", NAMED)
    for name in ("one.m", "two.mat", "three.m"):
        network = hr.read_network(path)
        assert [bus.name for bus in network.buses] == ["Station", "Miller's 5% mill"]
        path = tmp_path / name
        assert hr.write_network(network, path) == []
    assert "% Licence and provenance" in (tmp_path / "one.m").read_text()
    mpc = loadmat(tmp_path / "two.mat", simplify_cells=True)["mpc"]
    assert (list(mpc["areas"]), mpc["reserves"], mpc["owner"]) == ([1, 1], {"req": 25}, "us")
    assert "mpc.areas = [\n\t1\t1;\n];" in path.read_text()


def test_the_current_ratings_of_a_powermodels_case_count(write):
    text = NAMED + "%column_names% c_rating_a\nmpc.branch_currents = [0.25];\n"
    assert hr.power_flow(write("rated.m", text)).max_loading_percent == approx(204.1, abs=0.1)
