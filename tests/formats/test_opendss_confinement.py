"""Reading a script runs none of its code, shows no other file, and writes nothing."""

import os

import pytest
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.formats.opendss.running import screening
from hybrid_recon.formats.opendss.running.vocabulary import vocabulary
from hybrid_recon.network.network import phases_of
from tests.truth.feeders import engine_on

FEEDER = """
New Circuit.c basekv=11 bus1=a
New Line.l bus1=a bus2=b r1=0.5 x1=0.3 length=2
New Load.b bus1=b kv=11 kw=500
Set VoltageBases=[11]
CalcVoltageBases
"""
SECRET = "hunter2"


@pytest.fixture
def read(write):
    return lambda added: hr.read_network(write("grid/master.dss", f"{FEEDER}{added}\n"))


@pytest.mark.parametrize(
    "lines",
    [
        "new generator.g bus1=b userm=marker.so",
        "new generator.g bus1=b u=marker.so",
        "new generator.g bus1=b 'usermodel' = marker.so",
        "new generator.g bus1=b d=1 marker.so",
        "new generator.g bus1=b sh=marker.so",
        "new storage.s bus1=b dy=marker.so",
        "new pvsystem.p bus1=b\n~ userm=marker.so",
        "new pvsystem.p bus1=b\nselect load.b\npvsystem.p.userm=marker.so",
        "new pvsystem.p bus1=b\nselect load.b\nselect pvsystem.p\nuserm=marker.so",
        "new capacitor.c bus1=b\nnew capcontrol.c capacitor=c element=line.l us=marker.so",
        "new generator.g bus1=b\nba generator..* userm=marker.so",
        "var @do=edit @what=generator.g @so=marker.so\nnew @what bus1=b\n@do @what userm=@so",
    ],
)
def test_no_spelling_loads_a_library(lines, read):
    with pytest.raises(hr.InputError, match="needs a user-written model"):
        read(lines)


@pytest.mark.parametrize(
    "lines",
    [
        "new loadshape.{out} npts=2 mult=(1 2) action=dblsave",
        "new loadshape.{out} npts=2 mult=(1 2) a=s",
        "new loadshape.{out} npts=2 mult=(1 2)\nvar @a=dbl\n~ act=@a",
        "new tshape.{out} npts=2 temp=(1 2) stddev=1\nmore interval=1 mint=60 sngsave",
        "new loadshape.s npts=2 mult=(1 2)\nselect load.b\nLoadShape.s.Action=D",
        "new priceshape.{out} npts=2 price=(1 2) action=d",
        "new generator.{out} bus1=b kv=11 kw=1 deb=yes",
        "new energymeter.m element=line.l\nsolve\nset case={out}\nenergymeter.m.action=zone",
        "new energymeter.m element=line.l\nset case={out} demand=yes div=yes\nsolve mode=daily",
        "set da={folder} trace=yes rec=yes query=yes log=yes\nsolve",
        "set bus=b {folder}\nset recorder=yes",
        "clear\nnew circuit.{out}\nnew line.l sourcebus b\nsolve\nsolve mode=h\nset mode=snap",
        "solve\n'sa' circuit dir={folder}\nvar @c=export\n@c voltages {folder}/v.csv",
    ],
)
def test_no_spelling_writes_a_file(lines, read, tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    read(lines.format(out=f"x/../../../../../..{folder}/marker", folder=folder))
    read(lines.format(out=f"../../../../../..{folder}/marker", folder=folder))
    assert os.listdir(folder) == []


@pytest.mark.parametrize(
    "content",
    [SECRET, f"user={SECRET}", f"set {SECRET}=1", f"b,{SECRET},1", f"kw={SECRET}", f"red {SECRET}"],
)
@pytest.mark.parametrize(
    "line",
    [
        "redirect ../secret.txt",
        "new loadshape.s npts=1 mult=(file=../secret.txt)",
        "new loadshape.s npts=1 cs=../secret.txt",
        "new xycurve.s npts=1 x=1 xarray=[1] ../secret.txt",
        "buscoords ../secret.txt",
        "set keeplist=(file=../secret.txt)",
        "new invcontrol.i derlist=(file=../secret.txt)\nsolve",
        "new storagecontroller.c element=line.l elementlist=(file=../secret.txt)\nsolve",
    ],
)
def test_no_message_quotes_a_file_that_is_no_part_of_the_circuit(line, content, read, write):
    write("secret.txt", f"{content}\n")
    try:
        said = str(read(line).warnings)
    except hr.InputError as error:
        said = str(error)
    assert SECRET not in said


def test_every_file_that_was_opened_is_known_and_no_warning_has_its_path(read, write, tmp_path):
    parts = {
        "common/more.dss": "new load.c bus1=b kv=11 kw=1\nnew loadshape.r npts=1 mult=[sng=r.sng]",
        "common/r.sng": "\0\0\0\0",
        "grid/p.csv": "1\n",
        "grid/q.csv": "1\n",
        "grid/xy.csv": "a,0,0\nb,1,1\n",
    }
    for name, text in parts.items():
        write(name, text)
    network = read(
        "redirect ../common/more.dss\nvar @q=q.csv\nnew loadshape.s npts=1 stddev=0 p.csv\n"
        "~ qmult=(file=@q)\nbusc xy.csv\nlatlong none.csv\ndos echo"
    )
    assert set(phases_of(network).script.files) == {
        tmp_path / name for name in (*parts, "grid/master.dss")
    }
    assert len(network.warnings) == 2
    assert str(tmp_path) not in str(network.warnings)


@pytest.mark.parametrize(
    "lines",
    [
        "var @p=300 @twice=(@p 2 *)\nedit load.b kw=@twice kvar=(@p 1 +)",
        "load.b.kw=700 kvar=10 ! kw=1",
        "select load.b\nkw = 700, kvar = 10 // kw=1",
        "new linecode.k r1=1\nselect load.b\nLineCode.k.R1=2 X1=1\nLine.l.LineCode=k",
        "new load.Ås bus1=b kv=11\nselect line.l\nLoad.Ås.kW=200",
        "var @Big=900\nedit load.b KW=@BIG\nnew loadshape.s NPts=1 Mult=(File=one.csv)",
        "new object=load.c 3 b 11 250",
        'edit load.b yearly="" kw=900',
        "edit load.b kw=(600) , kvar=900",
        "/* edit load.b kw=1\n*/ edit load.b kw=2\nedit 'load.b' kw={650}",
        "new line.m bus1=b bus2=c\nm length=2\nnew load.c b=c kv=11 kw=100\nset loadmu=1.2",
    ],
)
def test_a_line_means_what_it_does_to_the_engine(lines, read, write, tmp_path):
    write("grid/one.csv", "1\n")
    loss_kw = hr.power_flow(read(lines)).loss_kw
    assert loss_kw == approx(engine_on(tmp_path / "grid/master.dss")[0], rel=1e-5)


def test_the_screen_knows_every_property_that_names_a_file_or_a_library():
    """A newer engine may bring more."""
    names = {name for names in vocabulary().properties.values() for name in names.names}
    risky = {name for name in names if name.endswith(("file", "dll", "usermodel", "trace"))}
    for name in risky:
        try:
            safe = screening.safe_properties("load", [(name, "x")], lambda _: "copy", float)
        except hr.InputError:
            continue
        assert safe in ([], [(name, "copy")])
