import html.parser
import os
import shutil
import subprocess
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
    assert (page.tags.count("svg"), "script" in page.tags) == (pictures, False)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert TRAP in result.summary()
    assert result.summary() in page.text


def test_a_plot_draws_on_an_axis_and_saves_for_a_paper(hostile, tmp_path):
    plan, ax = hr.solve(hostile), Figure().add_subplot()
    assert hr.plots.voltages(plan, ax) is ax
    assert min(ax.lines[1].get_ydata()) == pytest.approx(plan.v_min_pu)
    for name, start in (("grid.pdf", b"%PDF"), ("grid.svg", b"<?xml")):
        hr.plots.network(plan, path=tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize("name", ["baran33", "kraftringen533", "ieee30"])
def test_the_feeder_layout_gives_every_bus_its_own_place(name):
    points = lay_out(hr.read_network(name)).points
    assert len(np.unique(points, axis=0)) == len(points)


def test_a_browser_shows_the_report_and_runs_nothing(hostile, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not browser:
        pytest.skip("no Chromium on PATH")
    hr.write_report(hr.solve(hostile), page := tmp_path / "report.html")
    drawn = "[...document.querySelectorAll('svg')].filter(svg => svg.clientHeight > 100).length"
    probe = f"document.title += ' drawn ' + {drawn}"
    page.write_text(
        page.read_text(encoding="utf-8") + f"<script>{probe}</script>", encoding="utf-8"
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        "--window-size=1100,900",
    ]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "hybrid-recon drawn 5</title>" in shown.stdout
