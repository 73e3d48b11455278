"""Every measure against a separate computation, and every kind of bound against all trees."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.supply.paths import list_paths
from hybrid_recon.models.supply.ratings import RatingSearch
from hybrid_recon.models.supply.sums import SumSearch, can_search_sums
from hybrid_recon.models.supply.supply import can_search_paths
from hybrid_recon.request import Request
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.engines import Use
from tests.effort import seeds
from tests.truth.every_switch import open_now, outage_hours
from tests.truth.test_against_every_switch import close, feasible_states, usable_grid

SUMS = ("sum_deviation", "squared_deviation", "load_balance", "ens", "saifi", "saidi")
OTHERS = ("max_deviation", "max_loading", "voltage_index", "loss", "operations")


def grid_and_measures(seed, change=lambda grid: grid):
    """A cable grid with generation, ratings and customers, and each feasible state's measures."""
    rng = np.random.default_rng(seed)
    for step in itertools.count():
        grid = change(usable_grid(7_000_000 + 100 * seed + step))
        buses = [
            replace(b, customers=rng.choice([None, 3, 40]) if b.p_kw else None) for b in grid.buses
        ]
        branches = [replace(b, max_a=b.max_a or rng.uniform(150, 400)) for b in grid.branches]
        grid = replace(grid, buses=buses, branches=branches)
        states, now = feasible_states(grid), hr.power_flow(grid)
        if len(states) > 3 and {*SUMS, *OTHERS} <= now.measures.keys() and now.loss_kw > 0.1:
            break
    return grid, {state.open: measures_of(grid, state) for state in states}


def measures_of(grid, state):
    fed = [bus for bus in grid.buses if bus.id in state.fed]
    v = np.array([state.v_pu.get(bus.id, bus.v_set_pu) for bus in fed])
    loading = np.array([state.amperes.get(b.id, 0) / b.max_a for b in grid.branches])
    customers = np.array([bus.customers or bus.p_kw > 0 for bus in fed], dtype=float)
    quick = replace(grid, branches=[replace(b, repair_hours=1.0) for b in grid.branches])
    hours, failures = (outage_hours(one, state.open) for one in (grid, quick))
    return {
        "loss": state.loss_kw,
        "operations": len(state.open ^ open_now(grid)),
        "max_deviation": abs(1 - v).max(),
        "sum_deviation": abs(1 - v).sum(),
        "squared_deviation": ((1 - v) ** 2).sum(),
        "voltage_index": v.std(),
        "max_loading": 100 * loading.max(),
        "load_balance": (loading**2).sum(),
        "ens": state.ens_mwh,
        "saifi": np.average([failures[bus.id] for bus in fed], weights=customers),
        "saidi": np.average([hours[bus.id] for bus in fed], weights=customers),
    }


def nearly(value, relative=1e-5):
    return pytest.approx(value, rel=relative, abs=1e-7)


def compiled(network, name, opened):
    circuit = build_circuit(network)
    objective = objective_of(circuit, Request(objective=name))
    evaluator = Evaluator(Study(circuit, objective), cache_size=1)
    return evaluator.assess(circuit.state_with_open(opened)).value * objective.scale


@pytest.mark.parametrize("seed", seeds(10))
def test_each_measure_in_the_flow_and_in_the_evaluator(seed):
    grid, truth = grid_and_measures(seed)
    for opened, measures in list(truth.items())[:3]:
        flow = hr.power_flow(grid, sorted(opened))
        assert {name: flow.measures[name] for name in measures} == nearly(measures)
        # A search leaves out the operations that change nothing, as at a dead bus.
        for name in {*measures, "inverse_vsi"} - {"operations"}:
            assert compiled(grid, name, sorted(opened)) == nearly(flow.measures[name]), name


def test_the_stability_index_by_its_printed_formula():
    network = hr.read_network("baran33")
    flow, indices = hr.power_flow(network), []
    v_pu = {row["bus"]: row["v_pu"] for row in flow.buses}
    for branch, row in zip(network.branches[:32], flow.branches, strict=False):
        r, x, v = branch.r_ohm / 12.66**2, branch.x_ohm / 12.66**2, v_pu[branch.from_bus]
        p, q = (
            (row["p_kw"] - row["loss_kw"]) / 1000,
            (row["q_kvar"] - row["loss_kw"] * x / r) / 1000,
        )
        indices.append(v**4 - 4 * (p * x - q * r) ** 2 - 4 * (p * r + q * x) * v**2)
    assert flow.measures["inverse_vsi"] == nearly(1 / min(indices))


def test_the_measures_of_three_phases():
    network = hr.read_network("village")
    flow = hr.power_flow(network)
    v = np.array([row[f"v{n}_pu"] for row in flow.buses for n in "123" if row[f"v{n}_pu"]])
    loading = np.array([row["loading_percent"] or 0 for row in flow.branches])
    truth = {"max_deviation": abs(1 - v).max(), "sum_deviation": abs(1 - v).sum()}
    truth |= {"squared_deviation": ((1 - v) ** 2).sum(), "voltage_index": v.std()}
    truth |= {"max_loading": loading.max(), "load_balance": ((loading / 100) ** 2).sum()}
    truth |= {"unbalance": flow.max_unbalance_percent}
    for name, value in truth.items():
        assert (flow.measures[name], compiled(network, name, flow.open)) == nearly((value, value))


FORK = """New Circuit.fork bus1=s basekv=10 r1=0 x1=0.0001 r0=0 x0=0.0001
New LineCode.c nphases=3 units=km r1=0.4 x1=0.3 r0=0.4 x0=0.3 c1=0 c0=0
New Line.1 bus1=s bus2=a linecode=c length=2 units=km faultrate=0.1 pctperm=50 repair=4
New Line.2 bus1=b bus2=a linecode=c length=3 units=km faultrate=0.2
New Line.3 bus1=s bus2=b linecode=c length=4 units=km faultrate=0.3 pctperm=100 repair=1
New Load.a bus1=a kv=10 kw=900 kvar=300 vminpu=0.5
New Load.b bus1=b kv=10 kw=1500 kvar=400 vminpu=0.5
Open Line.3 1
Set voltagebases=[10]
Calcvoltagebases
"""


@pytest.mark.parametrize("model", ["sections", "series"])
@pytest.mark.parametrize("name", ["cost", "inverse_vsi", "ens", "saifi", "saidi"])
def test_a_symmetric_feeder_measures_as_its_balanced_twin(name, model, write):
    feeder = hr.read_network(write("fork.dss", FORK), unlock="all")
    buses = [hr.Bus("s", "source", 10), hr.Bus("a", "load", 10, 900, 300)]
    buses.append(hr.Bus("b", "load", 10, 1500, 400))
    rows = ("1", "s", "a", 2, 0.1, 4), ("2", "b", "a", 3, 0.12, 3), ("3", "s", "b", 4, 1.2, 1)
    lines = [
        replace(
            hr.Branch(line, one, other, 0.4 * km, 0.3 * km, line != "3"),
            length_km=km,
            failures_per_year=failures,
            repair_hours=hours,
        )
        for line, one, other, km, failures, hours in rows
    ]
    twin = hr.Network(buses, lines)
    feeder, twin = (hr.read_network(one, reliability_model=model) for one in (feeder, twin))
    for opened in "123":
        value = hr.power_flow(twin, opened).measures[name]
        found = hr.power_flow(feeder, opened).measures[name], compiled(feeder, name, opened)
        assert found == nearly((value, value))
    assert hr.solve(feeder, objective=name).open == hr.solve(twin, objective=name).open


def assert_proven(plan, least):
    assert plan.status == ("infeasible" if least is None else "optimal")
    if least is not None:
        assert plan.objective_value == nearly(least, 1.02e-4)
        assert plan.objective_bound <= least + 1e-5 * abs(least) + 1e-7
        assert plan.lower_bound_kw is None or plan.objective == "loss"


@pytest.mark.parametrize("seed", seeds(30))
def test_weighted_sums_and_caps_by_the_milp(seed, engines):
    engines(enumeration=Use.NEVER)
    (grid, truth), rng = grid_and_measures(seed), np.random.default_rng(seed)
    names = [*SUMS, "loss", "operations", ("max_deviation", "max_loading")[seed % 2]]
    typical = {name: float(np.mean([own[name] for own in truth.values()])) or 1.0 for name in names}
    for count in (1, 3):
        chosen = [names[seed % len(names)]] if count == 1 else rng.choice(names, count, False)
        weights = {name: rng.uniform(0.1, 1) / typical[name] for name in chosen}
        capped = str(rng.choice(names))
        cap = typical[capped] * 1.001 if count > 1 else 1e9
        kept = [own for own in truth.values() if own[capped] <= cap]
        least = min((sum(w * own[n] for n, w in weights.items()) for own in kept), default=None)
        formula = " + ".join(f"{weight}*{name}" for name, weight in weights.items())
        for method in ("hybrid", "milp"):
            assert_proven(hr.solve(grid, method, objective=formula, cap=f"{capped}<={cap}"), least)


@pytest.mark.parametrize(
    "objective", ["sum_deviation", "max_loading", "max_deviation + 0.001*loss"]
)
def test_a_bound_that_runs_out_of_its_time_is_followed_by_the_listing(objective, engines):
    engines(enumeration=Use.ALWAYS)
    grid, truth = grid_and_measures(7)
    plan = hr.solve(grid, objective=objective)
    assert_proven(plan, min(eval(objective, dict(own)) for own in truth.values()))
    assert plan.gap_percent == pytest.approx(0, abs=1e-6)


def assert_found_on_paths(grid, formula, caps, least):
    """It starts with no plan, so a bound that is too high loses the optimum, or is reported."""
    circuit = build_circuit(grid)
    evaluator = Evaluator(
        study := Study(circuit, objective_of(circuit, Request(objective=formula, cap=caps)))
    )
    assert can_search_sums(study)
    SumSearch(circuit).prove(evaluator, 0.0, math.inf)
    assert evaluator.progress.value == nearly(least) and evaluator.progress.proven_within(0.0)


def with_plain_lines(grid):
    branches = [
        replace(b, b_us=0.0, g_us=0.0, ratio=1.0, x_ohm=abs(b.x_ohm)) for b in grid.branches
    ]
    return replace(grid, branches=branches)


def random_question(rng, typical):
    """A weighted sum of one to three measures, and up to three caps near their typical values."""
    names = [*SUMS, "loss", "operations"]
    chosen = rng.choice(names, rng.integers(1, 4), replace=False)
    weights = {name: rng.uniform(0.1, 1) / (typical[name] or 1.0) for name in chosen}
    capped = rng.choice([*names, "max_deviation"], rng.integers(4), replace=False)
    caps = {name: typical[name] * rng.uniform(1.001, 1.1) for name in capped}
    formula = " + ".join(f"{weight}*{name}" for name, weight in weights.items())
    return weights, caps, formula, [f"{name}<={cap}" for name, cap in caps.items()]


@pytest.mark.parametrize("seed", seeds(24))
def test_sums_and_caps_by_supply_paths_alone(seed):
    rng = np.random.default_rng(seed)
    grid, truth = grid_and_measures(900 + seed, with_plain_lines)
    for typical in rng.choice(list(truth.values()), 4):
        weights, caps, formula, texts = random_question(rng, typical)
        kept = [own for own in truth.values() if all(own[n] <= cap for n, cap in caps.items())]
        least = min(sum(w * own[n] for n, w in weights.items()) for own in kept)
        assert_found_on_paths(grid, formula, texts, least)


def with_injections(grid, rng, kind):
    """A few large ones, many small ones, or capacitors beside loads that follow the voltage."""

    def changed(bus):
        if kind == "large" and rng.random() < 0.1:
            return replace(bus, gen_kw=rng.uniform(300, 1500), gen_kvar=rng.uniform(-100, 500))
        if kind == "small" and rng.random() < 0.3:
            return replace(bus, gen_kw=bus.p_kw * rng.uniform(0.5, 2.5))
        if kind == "capacitors" and rng.random() < 0.15:
            return replace(bus, shunt_kvar=-rng.uniform(100, 600))
        if kind == "capacitors":
            return replace(bus, const_z_p_percent=30.0, const_i_q_percent=20.0)
        return bus

    return replace(grid, buses=[changed(bus) if bus.p_kw else bus for bus in grid.buses])


@pytest.mark.parametrize("seed", seeds(12))
def test_supply_paths_lose_none_of_many_close_configurations(seed):
    rng, grid = np.random.default_rng(seed), hr.read_network("baran33", v_min=0.85)
    grid = grid.with_loads({bus.id: rng.uniform(0, 2.2) for bus in grid.buses})
    branches = [
        replace(
            b,
            max_a=rng.uniform(350, 600),
            failures_per_year=rng.random(),
            repair_hours=2,
            reliability_model="series",
        )
        for b in grid.branches
    ]
    kind = ("none", "large", "small", "capacitors")[seed % 4]
    grid = with_injections(replace(grid, branches=branches), rng, kind)
    typical = hr.power_flow(grid, "7,10,14,32,37").measures | {"operations": 8}
    _, _, formula, caps = random_question(rng, typical)
    least = hr.solve(grid, "exhaustive", objective=formula, cap=caps).objective_value
    assert_found_on_paths(grid, formula, caps, least)


def assert_least_loading_is_just_within_reach(grid, least, rng, followed):
    circuit, ids = build_circuit(grid), [branch.id for branch in grid.branches]
    edges = list({int(circuit.edge_of_branch[ids.index(name)]) for name in followed} - {-1})
    for share in (1 + 1e-5, 1 - 1e-4):
        objective = objective_of(circuit, Request(cap=[f"max_loading<={least * share}"]))
        evaluator = Evaluator(Study(circuit, objective))
        along = np.exp(1j * rng.uniform(0.2, 0.7, len(edges)))
        assert RatingSearch(circuit, edges, along).find_any(evaluator)
        assert (evaluator.best_score < INFEASIBLE) == (share > 1)


@pytest.mark.parametrize("seed", seeds(12))
def test_currents_of_unfed_buses_count_against_a_rating_and_lose_no_plan(seed):
    grid, truth = grid_and_measures(900 + seed, with_plain_lines)
    least = min(own["max_loading"] for own in truth.values())
    flow = hr.power_flow(grid)
    fullest = sorted(flow.branches, key=lambda branch: -(branch["loading_percent"] or 0))[:2]
    followed = [branch["branch"] for branch in fullest]
    assert_least_loading_is_just_within_reach(grid, least, np.random.default_rng(seed), followed)


@pytest.mark.parametrize("seed", seeds(4))
def test_the_least_loading_of_many_close_configurations_is_not_lost(seed):
    rng, grid = np.random.default_rng(seed), hr.read_network("baran33", v_min=0.85)
    grid = with_injections(grid, rng, ("none", "large", "small", "capacitors")[seed % 4])
    rated = [
        replace(b, max_a=2000 if b.id == "1" else rng.uniform(300, 400)) for b in grid.branches
    ]
    grid = replace(grid, branches=rated)
    least = hr.solve(grid, "exhaustive", objective="max_loading").objective_value
    assert_least_loading_is_just_within_reach(grid, least, rng, ["2", "18"])


class AlongOneTree(SumSearch):
    def bounds(self, evaluator, state, rng):
        """Of each forest, as a configuration is built up from its paths in a random order."""
        self._begin(evaluator)
        entry = self._root.copy()
        while count := list_paths(self._memory_for(entry), entry, -1e-12, 1000):
            found = self._memory.paths[:count]
            is_own = state[found["edge"]] == 0
            for path, before in enumerate(found["before"]):
                is_own[path] &= before < 0 or is_own[before]
            bound, rises = self._bound(found, 0)
            yield bound + rises[is_own].max()
            path = rng.choice(np.flatnonzero(is_own))
            while path >= 0:
                entry[found["group"][path]], path = found["edge"][path], found["before"][path]
        yield self._bound(self._memory.paths[:0], 0)[0]


@pytest.mark.parametrize("seed", seeds(9))
def test_no_forest_has_a_bound_above_a_configuration_that_contains_it(seed):
    rng, grid = np.random.default_rng(seed), hr.read_network("baran33", v_min=0.7, v_max=1.2)
    circuit = build_circuit(with_injections(grid, rng, ("large", "small", "capacitors")[seed % 3]))
    shares = []
    for formula in ("loss", "sum_deviation", "squared_deviation") * 10:
        evaluator = Evaluator(Study(circuit, objective_of(circuit, Request(objective=formula))))
        state = radial_state(circuit, rng.random(len(circuit.edges)))
        if (value := evaluator.evaluate(state)) < INFEASIBLE:
            shares.append(max(AlongOneTree(circuit).bounds(evaluator, state, rng)) / value)
    assert 0 < max(shares) <= 1 + 1e-7


@pytest.mark.parametrize("change", [{"b_us": 50}, {"ratio": 0.98}])
def test_supply_paths_bound_no_deviation_where_a_bus_may_add_less_later(change):
    grid = hr.read_network("baran33")
    first, *others = grid.branches
    circuit = build_circuit(replace(grid, branches=[replace(first, **change), *others]))
    assert not can_search_sums(
        Study(circuit, objective_of(circuit, Request(objective="sum_deviation")))
    )


@pytest.mark.parametrize("seed", seeds(12))
def test_reliability_by_supply_paths_alone(seed):
    grid, truth = grid_and_measures(500 + seed)
    formula = ("ens", "saifi", "saidi", "ens + 3*saifi + 0.5*saidi")[seed % 4]
    by_value = sorted(truth.values(), key=lambda own: eval(formula, dict(own)))
    limit = ("max_deviation", "max_loading", "operations")[seed % 3]
    cap = by_value[len(by_value) // 2][limit] * (1 + 1e-5)  # It often rules the free optimum out.
    least = next(eval(formula, dict(own)) for own in by_value if own[limit] <= cap)
    if can_search_paths(build_circuit(grid)):
        assert_found_on_paths(grid, formula, [f"{limit}<={cap}"], least)
    assert_proven(hr.solve(grid, objective=formula, cap=f"{limit}<={cap}"), least)


@pytest.mark.parametrize("seed", seeds(6))
def test_formulas_and_functions_by_going_through_all(seed):
    grid, truth = grid_and_measures(seed)
    least = min(
        max(m["loss"] * m["voltage_index"], m["ens"] ** 0.5) - m["saifi"] for m in truth.values()
    )
    assert_proven(hr.solve(grid, objective="max(loss*voltage_index, ens**0.5) - saifi"), least)
    least = min(own["sum_deviation"] for own in truth.values())
    plan = hr.solve(grid, objective=lambda flow: sum(abs(1 - (b["v_pu"] or 1)) for b in flow.buses))
    assert_proven(plan, least)


@pytest.mark.parametrize(
    "seed", sorted({*seeds(4), 45, 47})
)  # In those two, the present state ties.
def test_among_equal_maxima_the_lower_loss_decides(seed):
    grid, truth = grid_and_measures(seed)
    for method, name in itertools.product(
        ("hybrid", "exhaustive"), ("max_deviation", "max_loading")
    ):
        plan = hr.solve(grid, method, objective=name, gap=0)
        equal = (own for own in truth.values() if own[name] <= plan.objective_value * (1 + 1e-9))
        assert plan.loss_kw <= min((own["loss"] for own in equal), default=math.inf) * 1.0002 + 1e-5


@pytest.mark.parametrize("by_caps", [False, True])
@pytest.mark.parametrize("seed", seeds(5))
def test_fronts(seed, by_caps, engines):
    grid, truth = grid_and_measures(seed)
    names = ["max_deviation", "saidi", "operations"][: 2 if by_caps else 3]
    if by_caps:
        engines(enumeration=Use.NEVER)
    found = hr.pareto(grid, "exact", objectives=names)
    points = np.array([point.objective_values for point in found.front])
    assert found.proven
    for point in found.front:
        assert point.objective_values == close(
            [truth[frozenset(point.open)][n] for n in names], 1e-5
        )
    for own in truth.values():
        values = np.array([own[name] for name in names])
        assert (points <= values * (1 + 1e-5) + 1e-7).all(axis=1).any()
        assert not (values < points * (1 - 1e-5) - 1e-7).all(axis=1).any()
