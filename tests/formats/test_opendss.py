import os

import pytest
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.instances.catalogue import DATA
from tests.truth.feeders import engine_on

VILLAGE = (DATA / "village" / "village.dss").read_text()


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_script_is_read_without_its_side_effects(write, tmp_path):
    write(
        "Parts/Grid.DSS",
        VILLAGE + "new loadshape.day npts=2 mult=(file=SHAPE.csv) action=dblsave\n",
    )
    write("Parts/shape.csv", "0.5\n1\n")
    master = write(
        "run.dss",
        f'set datapath="{tmp_path / "made"}"\n/* show\nnonsense */\ncompile (parts\\grid.dss)\n'
        f"solve\nsho voltages\nexport voltages {tmp_path / 'v.csv'}\n"
        f"save circuit dir={tmp_path / 'saved'}\nplot profile\ndoscmd touch {tmp_path / 'ran'}\n"
        "fileedit run.dss\nbuscoords none.csv\ncd ..\n",
    )
    before, folder = files_in(tmp_path), os.getcwd()
    assert hr.solve(master).loss_kw == approx(hr.solve("village").loss_kw, rel=1e-5)
    assert (files_in(tmp_path), os.getcwd(), len(os.listdir(tmp_path))) == (before, folder, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new line.x bus1=mill bus2=y linecode=nowhere", r"part.dss, line 2: .*nowhere"),
        ("redirect missing.dss", r"part.dss, line 2: cannot read .*missing.dss"),
        ("redirect part.dss", "without end"),
        ("new generator.g bus1=mill model=6 usermodel=my.dll", "line 2: .*user-written"),
        ("new isource.i bus1=mill amps=1", "isource.i is enabled"),
        ("new load.x bus1=mill kv=12.47 model=7", "load.x has model 7"),
        ("set mode=faultstudy", "not a power flow"),
    ],
)
def test_errors_name_their_place(line, message, write):
    write("part.dss", f"! a comment\n{line}\n")
    with pytest.raises(hr.InputError, match=message):
        hr.read_network(write("grid.dss", VILLAGE + "redirect part.dss\n"))


@pytest.mark.parametrize(
    "opening",
    [
        "open line.t1 2",
        "line.t1.enabled=no",
        "new swtcontrol.c switchedobj=line.t1 switchedterm=1 state=open normal=open",
        "edit line.t1 bus2=dairy_OPEN",
    ],
)
def test_each_way_to_open_a_switch_and_the_commands_that_close_it(opening, write, tmp_path):
    path = write("grid.dss", VILLAGE.replace("Open Line.t1 1", opening))
    plan = hr.solve(path)
    assert "t1" in plan.to_close
    hr.write_network(plan.switched(), tmp_path / "plan.dss")
    assert engine_on(path, [f'redirect "{tmp_path / "plan.dss"}"'])[0] == approx(
        plan.loss_kw, rel=1e-5
    )
    assert plan.engine.controlled_loss_kw == approx(plan.loss_kw, rel=0.05)


def test_one_phase_switches_between_two_buses_move_together(write):
    apart = "\n".join(
        f"new line.s3{p} phases=1 bus1=church.{p} bus2=church2.{p} switch=yes" for p in (1, 2, 3)
    )
    text = VILLAGE.replace("New Line.s3     bus1=church  bus2=church2 switch=yes", apart)
    plan = hr.solve(hr.read_network(write("grid.dss", text), lock="s1,s2,s4,s5"))
    assert (plan.to_open, plan.operations, len(plan.steps)) == (("s31", "s32", "s33"), 4, 4)


def test_only_stated_ratings_count(write):
    text = (
        VILLAGE.replace(" normamps=340", "").replace("normamps=140", "normamps=400")
        + "edit line.north1 normamps=400\n"
    )
    ratings = {
        branch.id: branch.max_a for branch in hr.read_network(write("grid.dss", text)).branches
    }
    assert [ratings[name] for name in ("north1", "north2", "lane1", "s1", "transformer.dairy")] == [
        400,
        None,
        400,
        None,
        1e9,  # Its stated kVA is in `max_from_a`.
    ]
    tight = hr.solve(write("tight.dss", VILLAGE + "edit line.t1 normamps=5\n"))
    assert (tight.status, "t1" in tight.open) == ("optimal", True)


def test_a_three_phase_feeder_is_not_written_as_a_balanced_one(tmp_path, write):
    with pytest.raises(hr.InputError, match=r"written as \.dss"):
        hr.write_network(hr.read_network("village"), tmp_path / "grid.csv")
    part = write("part.dss", VILLAGE)
    with pytest.raises(hr.InputError, match="it is an input"):
        hr.write_network(hr.read_network(write("grid.dss", "redirect part.dss\n")), part)
