"""Taps of three-phase feeders. The right values are the OpenDSS engine's, in every state."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from dss import DSSException
from pytest import approx

import hybrid_recon as hr
from tests.truth.feeders import engine_after

# A ring behind a substation's transformer, with a bank of three regulators in one of its halves.
RING = """
New Circuit.c basekv=33 bus1=grid pu=1.01
New Transformer.sub buses=[grid a] conns=[delta wye] kvs=[33 11] kvas=[9000 9000] xhl=8 %imag=1
New Linecode.k r1=0.5 x1=0.35 r0=1.2 x0=1 c1=0 c0=0 units=km
New Line.ab bus1=a bus2=b linecode=k length=3
New Transformer.r1 phases=1 buses=[b.1 r.1] kvs=[6.35 6.35] kvas=[2000 2000] xhl=0.5
New Transformer.r2 phases=1 buses=[b.2 r.2] kvs=[6.35 6.35] kvas=[2000 2000] xhl=0.5
New Transformer.r3 phases=1 buses=[b.3 r.3] kvs=[6.35 6.35] kvas=[2000 2000] xhl=0.5
New Line.rc bus1=r bus2=c linecode=k length=2
New Line.s1 bus1=c bus2=d linecode=k length=2
New Line.s2 bus1=d bus2=e linecode=k length=2
New Line.s3 bus1=e bus2=f linecode=k length=1
New Line.af bus1=a bus2=f linecode=k length=5
New Loadshape.day npts=3 interval=8 mult=(0.2 1 0.6)
New Load.c bus1=c.1 phases=1 kv=6.35 kw=300 pf=0.9 daily=day
New Load.d bus1=d kv=11 kw=1100 pf=0.95 model=2 daily=day
New Load.e bus1=e kv=11 kw=900 pf=0.9 daily=day
New Load.f bus1=f.2 phases=1 kv=6.35 kw=250 pf=0.9 daily=day
Open Line.s1 1
Set VoltageBases=[33 11]
CalcVoltageBases
"""
SWITCHES = ("s1", "s2", "s3")
SUB = "New RegControl.sub transformer=sub winding=2 vreg=123 band=2 ptratio=52.92 "
BANK = "".join(
    f"New RegControl.r{n} transformer=r{n} winding=2 vreg=122 band=1.5 ptratio=52.92 {{0}}\n"
    for n in (1, 2, 3)
)
CONTROLS = {
    "bank": BANK.format(""),
    "together": BANK.format("ctprim=100 r=2 x=3") + SUB,
    "one after the other": BANK.format("delay=30 maxtapchange=2") + SUB + "ptphase=2",
    "highest phase": SUB + "ptphase=max ctprim=300 r=4 x=2 vlimit=126",
    "lowest phase": SUB + "ptphase=min ctprim=300 ldc_z=4",
    "other winding": SUB + "tapwinding=1 ctprim=300 r=5",
    "remote bus": SUB + "bus=e.2 vlimit=140",
    "delta": "Edit Transformer.sub conns=[delta delta]\n"
    "New Transformer.earth buses=[a z] conns=[wye delta] kvs=[11 1] kvas=[5000 5000]\n"
    + SUB
    + "ptratio=91.67 ctprim=300 r=3 x=3\nSet VoltageBases=[33 11 1]\nCalcVoltageBases",
}
NINE_TAPS = "Edit Transformer.sub wdg={} mintap=0.94 maxtap=1.06 numtaps=8\n"


class Truth(NamedTuple):
    loss_kw: float
    v_min_pu: float
    v_max_pu: float
    taps: dict


@pytest.fixture
def ring(write):
    return lambda added: write("ring.dss", f"{RING}{added}\n")


def read(path, **options):
    return hr.read_network(path, unlock=SWITCHES, **options)


def switching(opened):
    return ["close line.s1 1", *(f"open line.{name} {end}" for name in opened for end in (1, 2))]


def by_engine(path, commands, step=0.00625):
    """Run the script, then the commands, and solve with the controls acting."""
    engine = engine_after(path)
    for command in commands:
        engine.Text.Command = command
    circuit = engine.ActiveCircuit
    circuit.Solution.SolveSnap()
    taps = {}
    for transformer in circuit.Transformers:
        turns = []
        for transformer.Wdg in (1, 2):
            turns.append(transformer.Tap - 1)
        taps[f"transformer.{transformer.Name}"] = round(sum(turns) / step)
    v_pu = circuit.AllBusVmagPu[3:]  # The source has no limits.
    return Truth(circuit.Losses[0] / 1000, min(v_pu), max(v_pu), taps)


@pytest.mark.parametrize("controls", CONTROLS)
def test_regulators_settle_where_the_engines_do(controls, ring):
    path = ring(CONTROLS[controls])
    network = read(path, limits="none")
    losses_kw = {}
    for opened in (["s1"], ["s2"], ["s3"], []):
        truth = by_engine(path, switching(opened))
        flow = hr.power_flow(network.with_open(opened))
        assert flow.taps
        assert flow.taps == {name: [truth.taps[name]] for name in flow.taps}
        assert flow.loss_kw == approx(truth.loss_kw, rel=1e-4)
        losses_kw[tuple(opened)] = truth.loss_kw
    del losses_kw[()]
    plan = hr.solve(network)
    assert (plan.status, plan.open) == ("optimal", min(losses_kw, key=losses_kw.get))
    assert plan.engine.controlled_loss_kw == approx(min(losses_kw.values()), rel=1e-6)


def test_a_regulator_that_hunts_is_named(ring):
    path = ring(SUB + "bus=e.2 vlimit=129")
    with pytest.raises(DSSException, match="Max Control Iterations"):
        by_engine(path, switching(["s3"]))
    assert "transformer.sub does not settle" in hr.power_flow(read(path), ["s3"]).warnings[-1]
    assert hr.power_flow(read(path), ["s1"]).warnings == ()


def test_the_verdict_is_of_the_states_with_the_regulators_acting(ring):
    path = ring(CONTROLS["together"])
    lowest_pu = max(by_engine(path, switching([name])).v_min_pu for name in SWITCHES)
    assert hr.solve(read(path, v_min=lowest_pu - 1e-4)).status == "optimal"
    assert hr.solve(read(path, v_min=lowest_pu + 1e-4)).status == "infeasible"


@pytest.mark.parametrize("is_own", [True, False])
def test_each_row_has_its_own_positions(is_own, ring, write):
    path = ring(CONTROLS["together"])
    profile = "own" if is_own else write("day.csv", "time,load\n0:00,0.2\n8:00,1\n16:00,0.6\n")
    plan = hr.solve(read(path, limits="none"), profile=profile)
    rows = [by_engine(path, [*switching(plan.open), f"set loadmult={x}"]) for x in (0.2, 1, 0.6)]
    assert (plan.status, plan.warnings) == ("optimal", ())
    assert plan.taps == {name: [row.taps[name] for row in rows] for name in rows[0].taps}
    assert plan.loss_kw == approx(np.mean([row.loss_kw for row in rows]), rel=1e-4)
    assert hr.schedule(read(path, limits="none"), profile).status == "optimal"


def test_the_written_plan_sets_the_taps(ring, tmp_path):
    path = ring(CONTROLS["together"])
    plan = hr.solve(read(path))
    hr.write_network(plan.switched(), tmp_path / "plan.dss")
    written = by_engine(path, ["set controlmode=off", f'redirect "{tmp_path / "plan.dss"}"'])
    assert plan.taps != hr.power_flow(path).taps
    assert plan.taps == {name: [position] for name, position in written.taps.items()}
    assert written.loss_kw == approx(plan.loss_kw, rel=1e-4)
    assert hr.power_flow(plan.switched()).loss_kw == approx(plan.loss_kw)


@pytest.mark.parametrize(("winding", "control"), [(1, ""), (2, ""), (2, SUB + "band=5")])
def test_a_free_tap_takes_the_best_of_all_positions(winding, control, ring):
    path = ring(NINE_TAPS.format(winding) + control)
    losses_kw = {}
    for opened, position in itertools.product(SWITCHES, range(-4, 5)):
        setting = f"edit transformer.sub wdg={winding} tap={1 + 0.015 * position}"
        truth = by_engine(path, [*switching([opened]), setting], step=0.015)
        stays = truth.taps["transformer.sub"] == position
        if stays and truth.v_min_pu >= 0.93 and truth.v_max_pu <= 1.045:
            losses_kw[opened, position] = truth.loss_kw
    opened, position = min(losses_kw, key=losses_kw.get)
    plan = hr.solve(read(path, v_min=0.93, v_max=1.045), free_taps="Sub")
    assert (plan.status, plan.open) == ("optimal", (opened,))
    assert plan.taps == {"transformer.sub": [position]}
    assert plan.loss_kw == approx(losses_kw[opened, position], rel=1e-4)


def test_a_free_tap_restores_more_load(ring):
    network = read(ring(NINE_TAPS.format(1)))
    held = hr.restore(network, "af")
    free = hr.restore(network, "af", free_taps="all")
    assert (held.status, set(held.unserved_buses)) == ("optimal", {"e", "f"})
    assert (free.status, free.unserved_buses) == ("optimal", ("f",))
    assert free.engine.loss_kw == approx(free.loss_kw, rel=1e-4)


def test_held_taps_are_named_as_the_cause(ring):
    plan = hr.solve(read(ring(NINE_TAPS.format(1)), v_min=0.96))
    assert plan.status == "infeasible"
    assert "the taps of transformer.sub were held" in plan.summary()


def test_several_free_taps_get_no_bound(ring):
    network = read(ring(CONTROLS["together"]))
    plan = hr.solve(network, free_taps="all")
    assert (plan.status, plan.lower_bound_kw) == ("feasible", None)
    assert plan.loss_kw < hr.solve(network).loss_kw
    assert plan.engine.controlled_loss_kw == approx(plan.loss_kw, rel=1e-4)


@pytest.mark.parametrize(
    "added",
    [
        "reversible=yes",
        "\nEdit Transformer.sub wdg=2 tap=1.003",
        "\nNew Capacitor.c bus1=e kv=11 kvar=300\nNew CapControl.c capacitor=c element=line.af",
    ],
)
def test_controls_that_cannot_be_followed_give_no_infeasibility(added, ring):
    plan = hr.solve(read(ring(SUB + added), v_min=1.05))
    assert (plan.status, plan.taps) == ("unknown", {})


def test_a_tap_is_not_freed_from_a_control_that_cannot_be_followed(ring):
    with pytest.raises(hr.InputError, match=r"regcontrol\.sub would move the tap"):
        hr.solve(ring(SUB + "reversible=yes"), free_taps="all")
