"""Each rule of the checker has a forged certificate that no other rule refuses."""

import ast
import math
import re
from pathlib import Path

import pytest

from hybrid_recon import checker

LEAST_KW = 20.41  # of the ring, if it is open between a and b; it loses over 50 kW otherwise


def bus(name, kind="load", p_kw=1000.0, **fields):
    powers = {"p_kw": p_kw, "q_kvar": 0.0, "gen_kw": 0.0, "gen_kvar": 0.0}
    voltages = {"base_kv": 10.0, "v_set_pu": 1.0, "v_min_pu": 0.9, "v_max_pu": 1.1}
    return {"id": name, "kind": kind, **powers, **voltages, **fields}


def branch(ends, **fields):
    record = {"id": ends, "from_bus": ends[0], "to_bus": ends[1], "r_ohm": 1.0, "x_ohm": 1.0}
    return record | {"closed": True, "switchable": True} | fields


def fixed(ends, **fields):
    return branch(ends, switchable=False, **fields)


def ring(*, buses=(), branches=(), a=None, ab=None, bound_kw=LEAST_KW, cases=None, **proof):
    """S-a-b-S as one chain, and further records. Its steps are filled in later."""
    network = {
        "buses": [bus("S", "source"), bus("a") | (a or {}), bus("b"), *buses],
        "branches": [branch("Sa"), branch("ab") | (ab or {}), branch("Sb"), *branches],
    }
    if cases:
        network["load_cases"] = cases
    layout = {"couplers": [], "junctions": [0], "chains": [chain(0, 0, 1, 2)]}
    claim = {"format_version": 2, "lower_bound_kw": bound_kw, "loss_kw": bound_kw}
    return claim | {"network": network, "proof": layout | proof}


def chain(start, *branches):
    return {"from": start, "branches": list(branches)}


def sweep_of_each_tree(certificate):
    """The steps that split down to single configurations, and sweep each."""
    layout = checker.Claim(certificate).layout
    steps, stack = [], [[frozenset(each.states) for each in layout.chains]]
    while stack:
        subproblem = stack.pop()
        undecided = [index for index, states in enumerate(subproblem) if len(states) > 1]
        if layout.is_empty(subproblem):
            continue
        if undecided:
            where = [undecided[0], min(subproblem[undecided[0]])]
            steps.append({"split": where})
            stack += checker.split(subproblem, *where)
        else:
            steps.append({"sweeps": 8})
    return steps


def prices(at_source=(0, 0, 0), on_ring=(0, 0, 0, 0), limits=(), **step):
    """A step for the ring, with the same prices in each state."""
    states = {"states": {state: list(on_ring) for state in "123"}, "voltage": [0, 0]}
    states["limits"] = {state: list(limits) for state in "123"}
    return {"junctions": [{"prices": list(at_source), "dead_ends": []}], "chains": [states], **step}


def underpaid():
    """With b as a junction, its price is above what the chains are paid for feeding it."""
    junctions = [{"prices": [price, 0, 0], "dead_ends": []} for price in (0, 1)]
    by_a = {"voltage": [0, 0], "states": {"1": [0, 0], "2": [0, 0], "3": [0, 0, 0, 0]}}
    direct = {"voltage": [0, 0], "states": {"1": [], "2": [0, 0]}}
    certificate = ring(junctions=[0, 2], chains=[chain(0, 0, 1), chain(0, 2)])
    step = {"junctions": junctions, "chains": [by_a, direct]}
    certificate["proof"]["steps"] = [step, *sweep_of_each_tree(certificate)]
    return certificate


def case(hours=1, **at_a):
    return {"hours": hours, "buses": [{}, at_a, {}]}


ALL_TREES = sweep_of_each_tree(ring())
IDEAL = {"r_ohm": 0.0, "x_ohm": 0.0}
DEAD_CABLE = {"closed": False, "switchable": False, "b_us": -900.0, "to_switch": "s"}
BEST_PRICES = (200_000, 0, 200_000, 0)  # They prove 20 kW.

FORGERIES = {
    "its format version is not known": ring() | {"format_version": 3},
    "its bound is above its own loss": ring() | {"loss_kw": 10.0},
    "a number is out of range": ring(a={"v_max_pu": 1e31}),
    "a number is not whole": ring(bound_kw=19, steps=[prices(on_ring=(2e5, 0, 2e5, 0))]),
    "a list has the wrong length": ring(steps=[{"split": (0, 1)}, *ALL_TREES[1:]]),
    "a number is negative, or not whole": ring(
        bound_kw=90, steps=[prices(limits=[[1, 0, -(10**10)]])]
    ),
    "the network is too large": ring(couplers=[3] * 5001, branches=[fixed("ac", **IDEAL)],
                                     buses=[bus("c")]),
    "a load case has no hours": ring(bound_kw=30, cases=[case(2), case(-1, p_kw=0.0)]),
    "a case is damaged": ring(cases=[case(v_min_pu=0.999)], bound_kw=None),
    "a bus lacks a field": ring(buses=[{"id": "c"}]),
    "bus 'a' has 'const_z_p_percent', which is not covered": ring(a={"const_z_p_percent": 100.0}),
    "an id is damaged": ring(ab={"from_switch": False}),
    "the network has an unknown key": ring() | {"network": ring()["network"] | {"generators": []}},
    "a load case has an unknown key": ring(cases=[case() | {"branches": [{"r_ohm": 0.0}]}]),
    "a flag is damaged": ring(ab={"switchable": None}, bound_kw=50),
    "two buses have one id": ring(buses=[bus("a", "source")], junctions=[0, 1, 3], bound_kw=None,
                                  chains=[chain(0, 0), chain(3, 1, 2)]),
    "two switches have one id": ring(ab={"to_switch": "Sa"}),
    "a branch is open at no switch": ring(
        ab={"closed": False, "open_end": "from", "to_switch": "s", "switchable": False}, bound_kw=50
    ),
    "a ratio is not positive": ring(ab={"ratio": -1.0}),
    "bus 'a' holds its voltage": ring(a={"kind": "generator"}),
    "there is no source": ring(cases=[{"hours": 1, "buses": [{"v_set_pu": 0}, {}, {}]}]),
    "coupler 'ab' can be open": ring(ab=IDEAL, couplers=[1], chains=[chain(0, 0, 2)], bound_kw=40),
    "coupler 'ac' is not ideal": ring(
        buses=[bus("c", p_kw=0.0)], branches=[fixed("ac", **IDEAL, ratio=1.05)], couplers=[3]
    ),
    "coupled sources differ": ring(
        buses=[bus("T", "source", v_set_pu=0.95)], branches=[fixed("ST", **IDEAL)], couplers=[3]
    ),
    "too many branches are in parallel": ring(
        buses=[bus("c")], branches=[fixed(f"ac{k}") for k in range(9)]
    ),
    "parallel phase shifts differ": ring(
        buses=[bus("c")], branches=[fixed("ac", shift_deg=30.0), fixed("ca", shift_deg=30.0)]
    ),
    "branch 'dS' is on a loop that cannot open": ring(
        buses=[bus("c"), bus("d")], branches=[fixed("Sc"), fixed("cd"), fixed("dS")],
        chains=[chain(0, 0, 1, 2), chain(0, 3, 4, 5)], bound_kw=None,
    ),
    "a junction is no node": ring(junctions=[0, 7], buses=[bus("c")], bound_kw=None),
    "a source is no junction": ring(a={"kind": "source"}, bound_kw=20),
    "a branch is misused": ring(chains=[chain(0, 0, 1, 2), chain(0, 0, 0)]),
    "a chain is no path": ring(ab={"from_bus": "b", "to_bus": "a"}, chains=[chain(0, 1, 2)]),
    "a branch that cannot close is not alone": ring(ab=DEAD_CABLE),
    "a chain does not join junctions": ring(chains=[chain(0, 0, 1, 2), chain(0)], bound_kw=None),
    "the chains hide a loop": ring(junctions=[0, 1], bound_kw=None),
    "a branch is in no chain and no dead end": ring(chains=[], bound_kw=20),
    "a bus is in no chain and no dead end": ring(buses=[bus("c")]),
    "a source has a price": ring(bound_kw=90, steps=[prices(at_source=(0, 0, 10**9))]),
    "a chain is paid less than its junction's price": underpaid(),
    "a branch's priced loss has no least value": ring(
        bound_kw=90, steps=[prices(on_ring=(-(10**8), 0, -(10**8), 0))]
    ),
    "infeasibility rests on the loss": ring(bound_kw=None, steps=[prices(on_ring=BEST_PRICES)]),
    "a sweep is misused": ring(steps=[{"sweeps": 8}]),
    "a sweep fails": ring(bound_kw=21, steps=ALL_TREES),
    "the network has no radial configuration": ring(buses=[bus("c")], junctions=[0, 3]),
    "there are more steps than subproblems": ring(steps=[*ALL_TREES, {"sweeps": 8}]),
    "the steps do not rule out every configuration": ring(bound_kw=50, steps=ALL_TREES[:3]),
    "it has too many sweeps": ring(a={"v_min_pu": 0.999}, steps=[
        step | {"sweeps": 10**6} if "sweeps" in step else step for step in ALL_TREES
    ]),
}  # fmt: skip
# These are tested on their own.
OTHER_RULES = (
    "the proof has too many steps",
    "a key is repeated",
    "the file is larger than 40,000,000 bytes",
    "give one file, as in: python checker.py FILE.json",
)


def verdict(certificate):
    try:
        if "steps" not in certificate["proof"]:
            steps = sweep_of_each_tree(certificate)
            certificate = certificate | {"proof": certificate["proof"] | {"steps": steps}}
        checker.check(certificate)
    except checker.NotProven as fault:
        return str(fault)
    except (LookupError, ValueError):  # while the steps were filled in
        return "it is damaged"
    return "proven"


def test_the_ring_is_proven_by_sweeps_or_by_prices():
    assert verdict(ring()) == "proven"
    assert verdict(ring(bound_kw=19.9, steps=[prices(on_ring=BEST_PRICES)])) == "proven"


@pytest.mark.parametrize("rule", FORGERIES)
def test_a_forgery_is_refused_by_its_rule_and_by_no_other(rule, monkeypatch):
    assert verdict(FORGERIES[rule]) == rule
    require = checker.require
    monkeypatch.setattr(checker, "require", lambda ok, fault: fault == rule or require(ok, fault))
    # Without some rules the checker merely stumbles, which is a refusal too.
    assert verdict(FORGERIES[rule]).startswith(("proven", "it is damaged"))


def test_a_proof_of_very_many_steps_is_refused_at_once():
    sources = [bus(str(k), "source") for k in range(999)]
    idle_splits = [{"split": [0, 0]}] * (checker.MOST_STATES_VISITED // 999)
    certificate = ring(buses=sources, junctions=[0, *range(3, 1002)], steps=idle_splits + ALL_TREES)
    assert verdict(certificate) == "the proof has too many steps"


def test_the_limit_on_sweeps_counts_the_cables_that_are_live_from_one_end():
    names = [f"Sa{k}" for k in range(1000)]
    cables = [branch(name, **DEAD_CABLE) | {"to_switch": name} for name in names]
    network = {"buses": [bus("S", "source"), bus("a")], "branches": [fixed("Sa"), *cables]}
    chains = [chain(0, number) for number in range(1 + len(cables))]
    certificate = ring(junctions=[0, 1], chains=chains, steps=[{"sweeps": 100}] * 5)
    assert verdict(certificate | {"network": network}) == "it has too many sweeps"


def test_one_step_cannot_keep_the_checker_sweeping(monkeypatch):
    sweeps, flows = [], checker._flows
    monkeypatch.setattr(checker, "_flows", lambda *given: sweeps.append(1) or flows(*given))
    certificate = ring(bound_kw=99, steps=[ALL_TREES[0], {"sweeps": 10**5}])
    assert verdict(certificate) == "a sweep fails"
    assert len(sweeps) == checker.MOST_SWEEPS


def test_load_cases_without_buses_count_towards_the_size():
    network = {"buses": [], "branches": [], "load_cases": [{"hours": 1}] * 5001}
    assert verdict(ring(junctions=[]) | {"network": network}) == "the network is too large"


def test_a_long_text_does_not_reach_the_reason():
    assert verdict(ring(ab={"id": "x" * 1001})) == "an id is damaged"
    assert len(verdict(ring(a={"x" * 10**6: 1}))) < 200


@pytest.mark.parametrize("version", [True, 2.0, "2", None])
def test_the_format_version_is_a_whole_number(version):
    assert verdict(ring() | {"format_version": version}) != "proven"


def test_each_rule_has_a_forgery():
    tree = ast.parse(Path(checker.__file__).read_text("utf-8"))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    faults = [call.args[1] for call in calls if getattr(call.func, "id", "") == "require"]
    assert len(faults) > 40
    for fault in faults:
        parts = getattr(fault, "values", [fault])
        pattern = "".join(part.value if isinstance(part, ast.Constant) else ".*" for part in parts)
        assert any(re.fullmatch(pattern, rule) for rule in (*FORGERIES, *OTHER_RULES)), pattern


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf, 10**400, True, "1", None, [1]])
@pytest.mark.parametrize("field", ["p_kw", "v_min_pu", "shunt_kvar"])
def test_what_is_no_ordinary_number_is_refused(field, number):
    assert verdict(ring(a={field: number})) == "a number is out of range"


def test_a_price_on_operations_needs_a_cap():
    """The present state is a loop, so each configuration takes one operation."""
    certificate = ring(bound_kw=None, steps=[prices(weight=0, operations=1)])
    assert verdict(certificate) != "proven"
    assert verdict(certificate | {"max_operations": 0}) == "proven"
    assert verdict(certificate | {"max_operations": 1}) != "proven"


def test_a_low_voltage_solution_within_the_limits_is_not_ruled_out():
    """20 MW through 1 Ω have two solutions, at 0.724 and at 0.276 pu."""

    def line(v_min_pu, v_max_pu):
        buses = [bus("S", "source"), bus("a", p_kw=20e3, v_min_pu=v_min_pu, v_max_pu=v_max_pu)]
        network = {"buses": buses, "branches": [branch("Sa", x_ohm=0.0)]}
        return ring(bound_kw=None, chains=[], steps=[{"sweeps": 40}]) | {"network": network}

    assert verdict(line(0.3, 0.7)) == "proven"
    assert verdict(line(0.25, 0.7)) == verdict(line(0.3, 0.75)) == "a sweep fails"
