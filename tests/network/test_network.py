import dataclasses
import math

import pytest

import hybrid_recon as hr
from hybrid_recon import Branch, Bus, InputError, Network
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import count_configurations
from hybrid_recon.engine.evaluation.progress import Progress

BUSES = [Bus("s", "source", 10), Bus("a", "load", 10, 100), Bus("b", "load", 10, 200)]
LINES = [
    Branch("1", "s", "a", 1, 1),
    Branch("2", "a", "b", 1, 1),
    Branch("3", "s", "b", 1, 1, False),
]


@pytest.mark.parametrize(
    ("buses", "branches", "message"),
    [
        ([*BUSES, BUSES[1]], LINES, "'a' is repeated"),
        (BUSES, [*LINES, LINES[0]], "'1' is repeated"),
        (BUSES, [*LINES, Branch("4", "a", "z", 1, 1)], "to_bus: unknown bus 'z'"),
        (BUSES[1:], LINES[1:2], "no source"),
        ([*BUSES, Bus("c", "load", 10)], LINES, "unreachable.* bus c"),
        (BUSES, [*LINES, Branch("4", "a", "b", -1, 1)], "r_ohm: must not be negative"),
        (BUSES, [*LINES, Branch("4", "a", "b", 1, math.nan)], "x_ohm: nan is not a finite"),
        (BUSES, [*LINES, Branch("4", "a", "a", 1, 1)], "to itself"),
        ([*BUSES[:2], Bus("b", "load", 10, v_min_pu=1.2)], LINES, "above v_max_pu"),
    ],
)
def test_a_bad_network_is_refused_with_its_cause(buses, branches, message):
    with pytest.raises(InputError, match=message):
        Network(buses, branches)


def test_locks_that_leave_no_radial_configuration_are_named():
    network = Network(BUSES, LINES)
    with pytest.raises(InputError, match=r"branches [123, ]{7} form a loop.*no switch can open"):
        hr.solve(network.with_open([]).with_locked("1,2,3"))
    with pytest.raises(InputError, match="bus b is unreachable"):
        hr.solve(network.with_open([2, 3]).with_locked([2, 3]))


def test_a_network_never_changes():
    network = Network(BUSES, LINES)
    changed = network.with_open("2").with_loads({"a": 2}).with_limits(0.95).with_locked(1)
    assert (changed.open, changed.buses[1].p_kw, changed.buses[2].p_kw) == (("2",), 200, 200)
    assert network == Network(BUSES, LINES)
    with pytest.raises(dataclasses.FrozenInstanceError):
        network.buses[0].p_kw = 1


@pytest.mark.parametrize(("name", "count"), [("civanlar16", 190), ("baran33", 50_751)])
def test_the_published_numbers_of_configurations(name, count):
    assert count_configurations(build_circuit(hr.read_network(name))) == count


def test_a_bound_above_a_feasible_value_is_raised_not_clipped():
    progress = Progress()
    progress.offer(100.0, build_circuit(Network(BUSES, LINES)).present)
    with pytest.raises(hr.BoundError):
        progress.raise_bound(100.01)
