import html.parser
import json
from dataclasses import replace

import numpy as np
import openpyxl
import pandapower.networks
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app
from hybrid_recon.report.cells import shown_tables, text_rows
from hybrid_recon.report.grid.drawing import lay_out
from hybrid_recon.results.describing.description import (
    Description,
    KeyFigure,
    ResultTable,
    describe,
)
from hybrid_recon.results.result import FormattedNumber, Result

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
    renamed = {"17": TRAP, "15": "$\\x$", "21": "=1+1"}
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
    "load cases": (lambda n: hr.solve(n, profile=pd.Series([1, 0.5], [TRAP, "=A1"])), 10),
    "front of three": (lambda n: hr.pareto(n, "exact", objectives="loss,ens,max_deviation"), 1),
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
    has_map = kind != "compare"
    assert (page.tags.count("svg"), page.tags.count("script")) == (pictures, 2 + has_map)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert TRAP in result.summary()
    assert result.summary() in page.text
    assert "0.9 to 1.1 pu at every bus" in page.text or "0.999 to 1.1 pu" in page.text

    hr.write_report(result, tmp_path / "report.xlsx")
    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert book["Summary"]["B1"].value == result.summary()
    assert ("Buses" in book) == ("Branches" in book) == has_map
    assert not [c for sheet in book for row in sheet for c in row if c.data_type == "f"]
    if has_map:
        assert "has no coordinates" in hr.write_report(result, tmp_path / "report.geojson")[0]
        assert TRAP in json.loads((tmp_path / "report.geojson").read_text())["description"]


class HostingCapacity(Result):
    """A result that the report has never heard of."""

    warnings = ()

    def summary(self):
        return "Bus 18 can host 950 kW."

    def to_table(self):
        return [{"bus": "18", "hosted_kw": FormattedNumber("950.0")}]

    def _describe(self):
        return Description(
            figures=[KeyFigure("hosted", 950.04, ".1f", "kW"), KeyFigure("unknown", None)],
            tables=[ResultTable("Sites", self.to_table())],
        )


def test_a_new_result_gets_the_report_that_it_describes(tmp_path):
    hr.write_report(HostingCapacity(), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<dt>hosted</dt><dd>950.0 kW</dd>" in text and "<dt>unknown" not in text
    assert '<td class="number">950.0</td>' in text

    hr.write_report(HostingCapacity(), tmp_path / "report.xlsx")
    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert list(book["Summary"].values)[1] == ("hosted", 950.04, "kW")
    assert list(book["Sites"].values) == [("bus", "hosted kW"), ("18", 950)]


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


def test_a_workbook_has_the_steps_and_both_states(tmp_path):
    plan = hr.solve("baran33")
    hr.write_report(plan, tmp_path / "plan.xlsx")
    sheets = pd.read_excel(tmp_path / "plan.xlsx", None)
    assert sheets["Steps"]["switch"].tolist() == [int(step.switch) for step in plan.steps]
    losses = sheets["Branches"][["loss kW before", "loss kW after"]].sum().tolist()
    assert losses == pytest.approx([plan.initial_loss_kw, plan.loss_kw])
    moved = sheets["Buses"].query("change == 'changes feeder'")
    assert (moved["bus"].tolist(), moved["load kW"].sum()) == ([*range(8, 19), 33], 935)
    (transfer,) = sheets["Load that changes its supply"].to_dict("records")
    assert list(transfer.values()) == ["changes feeder", 2, 18, 935, 12]
    stages = sheets["Stages of the search"]
    assert stages["stage"].tolist() == [stage.name for stage in plan.stages]
    assert stages["best value kW"].iloc[-1] == pytest.approx(plan.loss_kw)


def distance_to_path(point, path):
    starts = path[:-1]
    chords = path[1:] - starts
    shares = ((point - starts) * chords).sum(axis=1) / (chords**2).sum(axis=1).clip(1e-30)
    return np.linalg.norm(starts + shares.clip(0, 1)[:, None] * chords - point, axis=1).min()


def test_geojson_has_the_owners_coordinates_and_routes(tmp_path):
    net = pandapower.networks.mv_oberrhein()
    network = hr.read_network(net)
    path = tmp_path / "plan.geojson"
    plan = hr.solve(network)
    assert hr.write_report(plan, path) == []
    features = json.loads(path.read_text())["features"]
    buses = [own for own in features if own["properties"]["element"] == "bus"]
    assert [own["geometry"]["coordinates"] for own in buses] == [[b.x, b.y] for b in network.buses]
    assert min(own["properties"]["v_pu_after"] for own in buses) == plan.v_min_pu
    assert len(features) == len(buses) + len(network.branches) + plan.operations
    assert not [own for own in features if None in own["properties"].values()]

    shapes = {own["properties"].get("branch"): own["geometry"] for own in features}
    assert shapes["trafo:142"]["type"] == "Point"
    for line, geo in net.line.geo.items():
        written = shapes[f"line:{line}"]["coordinates"]
        assert all(point in written for point in json.loads(geo)["coordinates"])
    for own in features:
        if own["properties"]["element"] == "switch":
            line = net.switch.element[int(own["properties"]["switch"])]
            route = np.array(shapes[f"line:{line}"]["coordinates"])
            assert distance_to_path(own["geometry"]["coordinates"], route) < 1e-9

    in_metres = [replace(bus, x=7e4 * bus.x, y=1e5 * bus.y) for bus in network.buses]
    in_metres[0] = replace(in_metres[0], x=None)
    missing, projected = hr.write_report(hr.power_flow(replace(network, buses=in_metres)), path)
    assert "bus 0 has no coordinates" in missing and "not geographic" in projected
    lines = [own["geometry"] for own in json.loads(path.read_text())["features"][:100]]
    assert {len(line["coordinates"]) for line in lines if line} == {2}  # No route fits any more.


def test_a_workbook_lists_the_buses_that_each_outage_leaves_dark(tmp_path):
    result = hr.restore_each("civanlar16", jobs=1)
    hr.write_report(result, tmp_path / "outages.xlsx")
    dark = pd.read_excel(tmp_path / "outages.xlsx", "Buses without supply", dtype={"outage": str})
    unserved_kw = {plan.outage[0]: plan.unserved_kw for plan in result.outages if plan.unserved_kw}
    assert dark.groupby("outage")["load kW"].sum().to_dict() == pytest.approx(unserved_kw)


def test_a_front_has_numbered_points_and_units():
    front = hr.pareto("civanlar16", "exact", objectives="loss,max_deviation")
    ax = hr.plots.front(front, Figure().add_subplot())
    numbered = {int(text.get_text()): tuple(text.xy) for text in ax.texts}
    assert numbered == {n: point.objective_values for n, point in enumerate(front.front, start=1)}
    assert ax.get_ylabel() == "max_deviation, pu"
    headings = list(shown_tables(describe(front))[0].rows[0])
    assert headings == ["point", "open", "loss kW", "max deviation pu", "chosen"]


def test_a_method_has_one_colour_in_every_plot():
    campaign = hr.compare(["civanlar16", "baran33"], "random,abc", runs=2, evaluations=300, jobs=1)
    ranks = hr.plots.critical_difference(campaign, Figure().add_subplot())
    lines = hr.plots.convergence(campaign, Figure().add_subplot(), network="baran33").lines
    names = [label.get_text() for label in ranks.get_yticklabels()]
    shades = dict(zip(names, map(to_hex, ranks.collections[0].get_facecolors()), strict=True))
    assert shades == {line.get_label(): line.get_color() for line in lines}


def test_the_terminal_gives_the_answer_before_what_was_held():
    answer, advice, *_ = CliRunner().invoke(app, ["solve", "village"]).stdout.splitlines()
    assert "optimal" in answer and "--unlock" not in answer and "--unlock all" in advice


def test_decimals_line_up():
    rows = [{"kW": 158.16, "p": 0.5}, {"kW": 0.512, "p": 2e-9}, {"kW": None, "p": 1.0}]
    assert text_rows(rows) == [["158.160", "0.5"], ["0.512", "2.0e-09"], ["–", "1.0"]]


def test_under_a_profile_the_steps_name_their_row_and_save_at_its_load(write):
    plan = hr.solve("baran33", profile=write("two.csv", "case,load\nnight,0.3\npeak,1"))
    (steps,) = (table for table in shown_tables(describe(plan)) if table.story)
    assert steps.caption.endswith("row peak")
    saved_kw = sum(row["pair saves kW"] or 0 for row in steps.rows)
    assert saved_kw == pytest.approx(202.677 - 139.551, abs=0.01)
