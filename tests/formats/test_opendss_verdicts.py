"""Scripts on which a verdict could go wrong. The right values are the OpenDSS engine's."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.engine.flow.unbalanced import wiring
from hybrid_recon.formats.opendss.reading import loads
from hybrid_recon.instances.catalogue import DATA
from tests.truth.feeders import engine_after, engine_on

VILLAGE = (DATA / "village" / "village.dss").read_text()
TIE = "New Line.tie bus1=dairy bus2=quay switch=y\nOpen Line.tie 1"
WIRE = "r1=0.4 x1=0.3 r0=1.2 x0=0.9 c1=0 c0=0 units=km"
FOUR_WIRES = """
New Circuit.c basekv=0.4 bus1=a
New Line.l phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4 length=1 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.3|0 0.3|0 0 0.3|0 0 0 0.3] xmatrix=[0.01|0 0.01|0 0 0.01|0 0 0 0.01]
New Load.house phases=1 {} pf=1 vminpu=0.5
Set VoltageBases=[0.4]
CalcVoltageBases
"""
TWO_TRANSFORMERS = """
New Circuit.c basekv=11 bus1=hv
New XfmrCode.small kvs=[11 0.4] kvas=[160 160] xhl=4
New Transformer.big buses=[hv a] kvs=[11 0.4] kvas=[1000 1000] xhl=4 %rs=[0.5 0.5]
New Transformer.small buses=[hv b] kvs=[11 0.4] xhl=4 {}
New Line.long bus1=a bus2=m r1=0.03 x1=0.01 r0=0.03 x0=0.01 c1=0 c0=0 length=1
New Line.s bus1=m bus2=x switch=yes r1=0.0001 x1=0 r0=0.0001 x0=0 c1=0 c0=0
New Line.t bus1=b bus2=x switch=yes r1=0.0001 x1=0 r0=0.0001 x0=0 c1=0 c0=0
New Load.own bus1=b kv=0.4 kw=100 pf=0.98
New Load.x bus1=x kv=0.4 kw=220 pf=0.98
Open Line.t 1
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""


@pytest.fixture
def dale(cases, write):
    """A ring of five buses that loses 43.788 kW, with some text replaced or added."""

    def edited(added="", old="", new=""):
        text = (cases("opendss") / "script_as.txt").read_text()
        assert old in text
        return write("dale.dss", f"{text.replace(old, new, 1)}\n{added}\n")

    return edited


@pytest.mark.parametrize(
    ("line", "loss_kw", "opened"),
    [
        ("regulator_bank.dss", 7.083, []),
        ("switch_per_phase.dss", 2.681, ["t"]),
        ("parallel_ties.dss", 2.324, ["main", "t2"]),
        ("solid_neutral.dss", 2.622, ["main"]),
        ("ganged_poles.dss --unlock s1", 5.121, ["s1"]),
        ("collapse.dss --limits none", 550.262, ["tie"]),
    ],
)
def test_every_state_of_the_owners_switches_is_covered(line, loss_kw, opened, run_case):
    plan = run_case("opendss", f"solve {line}")
    assert (plan["status"], plan["open"]) == ("optimal", opened)
    assert plan["loss_kw"] == approx(loss_kw, abs=1e-3)


@pytest.mark.parametrize("method", ["ioacs", "abc", "annealing", "branch-exchange", "milp"])
def test_the_heuristics_keep_a_phases_only_path_closed(method, cases, write):
    bank = (cases("opendss") / "regulator_bank.dss").read_text()
    ring = "new line.far bus1=b bus2=c linecode=t length=9\nnew line.s bus1=c bus2=d switch=y\n"
    ring += "new line.t bus1=b bus2=d switch=y\nopen line.t 1\nnew load.d bus1=d kv=12.47 kw=500\n"
    plan = hr.solve(write("bank.dss", bank + ring), method, evaluations=200)
    assert plan.open == ("s",)


def test_poles_that_moved_as_one_are_named_and_prove_nothing(run_case):
    plan = run_case("opendss", "solve ganged_poles.dss")
    assert (plan["status"], plan["lower_bound_kw"]) == ("feasible", None)
    assert "--unlock s1,s2,s3" in plan["warnings"][0]
    assert run_case("opendss", "verify ganged_poles.dss --open t")["verdict"] == "undecided"
    curve = run_case("opendss", "operations ganged_poles.dss")["curve"]
    assert {cap["status"] for cap in curve} == {"feasible"}


def test_a_restoration_may_feed_the_phases_by_different_paths(run_case):
    plan = run_case("opendss", "restore ganged_poles.dss --unlock s1 --outage s1")
    assert (plan["status"], plan["to_close"], plan["unserved_kw"]) == ("optimal", ["t"], 0)


def test_a_ring_without_a_switch_is_meshed(dale):
    path = dale(
        f"Edit Line.sec switch=no {WIRE} length=1e-4",
        TIE,
        f"New Line.e bus1=quay bus2=dairy {WIRE} length=1.5",
    )
    flow, plan = hr.power_flow(path), hr.solve(path)
    assert (flow.radial, flow.loss_kw) == (False, approx(13.801, abs=1e-3))
    assert (plan.status, "no switch can open the loop" in plan.summary()) == ("feasible", True)


def test_open_applies_to_any_element(dale, write):
    spare = "new transformer.b buses=[quarry dairy_lv] conns=[delta wye] kvs=[12.47 0.48] xhl=5.5"
    path = write("village.dss", f"{VILLAGE}{spare} kvas=[1000 1000]\nopen transformer.b 2\n")
    assert (hr.power_flow(path).radial, hr.solve(path).loss_kw) == (True, approx(38.899, abs=1e-3))
    reactor = "New Reactor.tie bus1=dairy bus2=quay r=0.001 x=0.001\nOpen Reactor.tie 1"
    source = "New Vsource.two bus1=dairy basekv=11\nOpen Vsource.two 1\n"
    plan = hr.solve(dale(source, TIE, reactor))
    assert (plan.status, plan.loss_kw) == ("optimal", approx(43.788, abs=1e-3))
    freed = hr.solve(hr.read_network(dale("", TIE, reactor), unlock="reactor.tie"))
    assert (freed.to_close, freed.engine.loss_kw) == (("reactor.tie",), approx(freed.loss_kw, 1e-4))


def test_a_locked_control_holds_its_switch(dale):
    plan = hr.solve(dale("New SwtControl.c SwitchedObj=Line.sec SwitchedTerm=1 Lock=yes"))
    assert (plan.status, plan.operations) == ("optimal", 0)


@pytest.mark.parametrize(
    ("added", "old", "new"),
    [
        ("Uuids missing.csv", "", ""),
        (
            "New Line.bar bus1=grid bus2=yard r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 length=1e-7\nCalcv",
            "bus1=yard",
            "bus1=grid",
        ),
        ("New Loadshape.day npts=2 csv=shape(1).csv", "", ""),
        ('New Loadshape.day npts=2 mult=(file="shape[2].csv")', "", ""),
        ("Redirect more(1).dss", "", ""),
        ("Set KeepList=(file=keep.txt)", "", ""),
        ("Edit Load.inn pf=0.93 // as with userModel=old.dll", "", ""),
    ],
)
def test_valid_scripts_are_read(added, old, new, dale, write):
    for name in ("shape(1).csv", "shape[2].csv"):
        write(name, "0.5\n1\n")
    write("more(1).dss", "! nothing\n"), write("keep.txt", "inn\n")
    flow = hr.power_flow(dale(added, old, new))
    assert (flow.loss_kw, flow.warnings) == (approx(43.788, abs=1e-3), ())


def test_a_script_may_be_saved_as_text(run_case):
    assert run_case("opendss", "flow script_as.txt")["loss_kw"] == approx(43.788, abs=1e-3)


@pytest.mark.parametrize(
    ("added", "old", "new", "message"),
    [
        ("", "New Line.a", "Set DefaultBaseFrequency=50\nNew Line.a", "no bus has a voltage"),
        ("Open Vsource.source 1", "", "", "no bus has a voltage"),
        ("Open Load.dairy 1 2", "", "", "load.dairy has an open conductor"),
        ("New Line.x bus1=inn bus2=x phases=30000", "", "", "line 18: phases=30000 is too many"),
    ],
)
def test_what_cannot_be_solved_is_an_error(added, old, new, message, dale):
    with pytest.raises(hr.InputError, match=message):
        hr.read_network(dale(added, old, new))


def test_one_scripts_frequency_does_not_reach_the_next(dale):
    hr.read_network(dale("", "New Circuit", "Set DefaultBaseFrequency=50\nNew Circuit"))
    assert hr.power_flow("village").loss_kw == approx(52.445, abs=1e-3)


def test_a_positive_sequence_model_stands_for_three_phases(write):
    flow = hr.power_flow(write("one.dss", VILLAGE + "solve\nmakeposseq\nsolve\n"))
    assert (flow.loss_kw, flow.warnings) == (approx(30.828, abs=1e-3), ())


def test_a_neutral_is_no_phase(run_case):
    flow = run_case("opendss", "flow shifted_neutral.dss")
    assert (flow["v_min_pu"], flow["warnings"]) == (approx(0.9898, abs=1e-4), [])


@pytest.mark.parametrize(
    ("load", "base_v"),
    [("bus1=b.1.4 kv=0.231 kw=12", 400 / 3**0.5), ("bus1=b.1.2 kv=0.4 kw=28", 400)],
)
def test_a_limit_holds_for_the_voltage_that_a_load_sees(load, base_v, write):
    path = write("house.dss", FOUR_WIRES.format(load))
    engine = engine_after(path)
    engine.ActiveCircuit.SetActiveElement("load.house")
    one, other = engine.ActiveCircuit.ActiveCktElement.Voltages.view(complex)
    seen_pu = abs(one - other) / base_v
    assert seen_pu < 0.9 < min(engine.ActiveCircuit.AllBusVmagPu[:6])
    (violation,) = hr.power_flow(path).violations
    assert (violation.id, violation.value) == ("b", approx(seen_pu, abs=1e-4))
    assert hr.solve(path).status == "infeasible"


@pytest.mark.parametrize(
    ("small", "moves"),
    [
        ("kvas=[160 160]", False),
        ("xfmrcode=small", False),
        ("wdg=1 kva=160 wdg=2 kva=160", False),
        ("kvas=[160 160] normhkva=400", True),
        ("windings=3 buses=[hv b c] kvs=[11 0.4 0.4] kvas=[1000 160 160]", False),
        ("", True),
    ],
)
def test_any_stated_kva_is_a_rating(small, moves, write):
    plan = hr.solve(write("two.dss", TWO_TRANSFORMERS.format(small)))
    assert (plan.status, bool(plan.operations)) == ("optimal", moves)


@pytest.mark.parametrize("limit", ["Set NormVminpu=0.99", "Edit Load.dairy vminnorm=0.99"])
def test_a_scripts_own_voltage_limit_holds(limit, dale):
    assert hr.power_flow(dale()).feasible
    assert hr.power_flow(dale(limit)).violations[0].limit == 0.99
    assert hr.power_flow(hr.read_network(dale(limit), v_min=0.9)).feasible


def test_a_written_script_keeps_changed_powers_and_a_failed_source(dale, tmp_path):
    more = "New Vsource.two bus1=dairy basekv=11\nOpen Line.sec 1\n"
    path = dale(f"{more}New PVSystem.pv bus1=inn kv=11 kva=300 pmpp=400")
    network = hr.read_network(path).with_loads(1.3, generation=0.5)
    restoration = hr.restore(network, "bus:yard")
    hr.write_network(restoration.switched(), tmp_path / "plan.dss")
    loss_kw, _ = engine_on(path, [f'redirect "{tmp_path / "plan.dss"}"'])
    assert (restoration.status, loss_kw) == ("optimal", approx(restoration.loss_kw, rel=1e-4))


def test_a_forgotten_base_hides_no_bus(write):
    text = VILLAGE.replace("[12.47 0.48]\nCalc", "[12.47]\nCalc")
    path = write("village.dss", text.replace("kw=720 pf=0.9", "kw=1400 pf=0.8 vminpu=0.7"))
    assert hr.power_flow(path).v_min_pu == approx(0.8719, abs=1e-4)
    plan = hr.solve(hr.read_network(path, v_min=0.92))
    assert (plan.status, "bus dairy_lv" in plan.warnings[0]) == ("infeasible", True)
    assert plan.violations[0].id == "dairy_lv"


def test_load_without_supply_and_the_hour_are_named(dale):
    cut_off = hr.solve(dale("", "Load.dairy bus1=dairy", "Load.dairy bus1=diary"))
    assert "900 of 1,800 kW of load has no supply" in cut_off.warnings[0]
    day = "New Loadshape.day npts=4 interval=6 mult=(0.5 1 0.8 0.2)\nBatchedit Load..* daily=day"
    midnight = hr.power_flow(dale(f"{day}\nSolve mode=daily stepsize=6h number=4"))
    assert "at hour 24, when its loads are 360 of their nominal 1,800" in midnight.warnings[0]


def test_a_dead_cable_between_two_open_switches_is_not_passed_over_in_silence(dale):
    spare = "New Line.x bus1=yard bus2=m switch=y\nNew Line.y bus1=m bus2=dairy switch=y"
    plan = hr.solve(dale(f"{spare}\nOpen Line.x 1\nOpen Line.y 1"))
    assert (plan.status, "close x, y were left out" in plan.summary()) == ("feasible", True)


def test_a_feeder_without_load_is_not_optimal(dale):
    assert hr.solve(dale("Batchedit Load..* enabled=no")).status == "feasible"


def test_a_plan_is_written_in_the_scripts_own_spelling(write, tmp_path):
    path = write("village.dss", VILLAGE.replace("Line.s3 ", "Line.Ås3 "), "latin-1")
    hr.write_network(hr.solve(path).switched(), tmp_path / "plan.dss")
    assert engine_on(path, [f'redirect "{tmp_path / "plan.dss"}"'])[0] == approx(38.899, abs=1e-3)


def test_a_difference_from_the_engine_withholds_every_verdict(dale, monkeypatch):
    monkeypatch.setattr(loads, "_base_v", lambda kv, *_: 1000 * kv / 1.8)  # a fault of the reader's
    network = hr.read_network(dale())
    assert "differs from that of the OpenDSS engine" in network.warnings[0]
    assert "the largest difference is at bus dairy" in network.warnings[0]
    assert hr.solve(network).status == hr.restore(network, "sec").status == "feasible"
    assert hr.solve(network.with_limits(1.05)).status == "unknown"
    verdict = hr.verify(network, "tie", 1.0)
    assert (verdict.verdict, verdict.claim_holds, verdict.lower_bound_kw) == (
        "undecided",
        None,
        None,
    )


def test_a_state_on_which_our_flow_fails_is_put_to_the_engine(dale, monkeypatch):
    network, sound = hr.read_network(dale()), wiring.pattern_of

    def failing_with_the_tie_closed(model):
        stamps = sound(model).stamps.copy()
        tie = [branch.id for branch in network.branches].index("tie")
        stamps["lower"][stamps["owner"] == tie, 1] = np.nan
        return replace(sound(model), stamps=stamps)

    monkeypatch.setattr(wiring, "pattern_of", failing_with_the_tie_closed)
    plan = hr.solve(network)
    assert (plan.status, "where the OpenDSS engine finds" in plan.summary()) == ("feasible", True)


def test_public_feeders_that_once_went_wrong(shared):
    iowa = hr.solve(shared / "feeders/iowa240/network.iowa240.dss", limits="none")
    assert iowa.initial_loss_kw == approx(46.228, rel=2e-4)
    assert iowa.loss_kw == approx(iowa.engine.loss_kw, rel=1e-3)
    large = hr.read_network(shared / "feeders/ieee9500/Master.dss", limits="no-worse")
    assert hr.power_flow(large).feasible
    restored = hr.restore(large, "ln0048634_sw", time_limit=2)
    assert restored.engine.loss_kw == approx(restored.loss_kw, rel=1e-3)
