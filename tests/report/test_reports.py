import html.parser
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import hybrid_recon as hr
from hybrid_recon.report.drawing import lay_out

TRAP = '<script>document.title="ran"</script>$\\bad{$[/b]'


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def hostile():
    network = hr.read_network("civanlar16")
    renamed = {"17": TRAP, "15": "$\\x$"}
    return replace(
        network,
        name=TRAP,
        branches=[replace(b, id=renamed.get(b.id, b.id)) for b in network.branches],
    )


RESULTS = {
    "solve": (hr.solve, 5),
    "infeasible": (lambda n: hr.solve(n.with_limits(0.999)), 4),
    "diverged": (lambda n: hr.power_flow(n.with_loads(50)), 1),
    "flow": (hr.power_flow, 3),
    "verify": (lambda n: hr.verify(n, n.open, 500), 3),
    "front": (hr.pareto, 1),
    "operations": (hr.operations_curve, 1),
    "restore": (lambda n: hr.restore(n, "20"), 5),
    "each outage": (lambda n: hr.restore_each(n, jobs=1), 1),
    "compare": (lambda n: hr.compare(n, "abc,random", runs=3, evaluations=100, jobs=1), 3),
    "schedule": (None, 2),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_each_report_is_offline_opens_with_the_answer_and_keeps_names_as_text(
    kind, hostile, write, tmp_path
):
    make, pictures = RESULTS[kind]
    result = (
        make(hostile) if make else hr.schedule(hostile, write("day.csv", "time,load\n0,1\n1,0.5\n"))
    )
    hr.write_report(result, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    has_map = kind not in ("front", "operations", "each outage", "compare")
    assert (page.tags.count("svg"), page.tags.count("script")) == (pictures, 3 * has_map)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert TRAP in result.summary()
    assert result.summary() in page.text


def test_a_plot_draws_on_an_axis_and_saves_for_a_paper(hostile, tmp_path):
    plan, ax = hr.solve(hostile), Figure().add_subplot()
    assert hr.plots.voltages(plan, ax) is ax
    after = [line.get_ydata() for line in ax.lines[1:] if line.get_linestyle() == "-"]
    assert np.nanmin(np.concatenate(after)) == pytest.approx(plan.v_min_pu)
    for name, start in (("grid.pdf", b"%PDF"), ("grid.svg", b"<?xml")):
        hr.plots.network(plan, path=tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize("name", ["baran33", "kraftringen533", "ieee30"])
def test_the_feeder_layout_gives_every_bus_its_own_place(name):
    points = lay_out(hr.read_network(name)).points
    assert len(np.unique(points, axis=0)) == len(points)


def test_voltage_is_drawn_against_distance():
    buses = [hr.Bus("0", "source", 10), hr.Bus("a", "load", 10, 500), hr.Bus("b", "load", 10, 500)]
    lines = [
        hr.Branch("1", "0", "a", 1, 1, length_km=2),
        hr.Branch("2", "a", "b", 1, 1, length_km=3),
    ]
    ax = hr.plots.voltages(hr.power_flow(hr.Network(buses, lines)), Figure().add_subplot())
    assert (np.nanmax(ax.lines[0].get_xdata()), ax.get_xlabel()[-2:]) == (5, "km")


def test_no_tie_of_baran33_is_drawn_through_a_bus():
    network = hr.read_network("baran33")
    drawing = lay_out(network)
    for path in drawing.paths[32:]:
        distances = np.linalg.norm(path[:, None] - drawing.points, axis=2).min(axis=0)
        assert np.sort(distances)[2] > 0.15
