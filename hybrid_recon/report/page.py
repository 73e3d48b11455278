"""The HTML report: one offline file that opens with the answer."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import matplotlib as mpl
from markupsafe import Markup
from matplotlib.figure import Figure

from hybrid_recon.formats.files import check_report, csv_text, write_text
from hybrid_recon.report import plots
from hybrid_recon.report.grid_plots import network_size
from hybrid_recon.report.map_data import map_data
from hybrid_recon.report.scenes import story_of
from hybrid_recon.report.study_plots import moved_switches
from hybrid_recon.report.tables import figures_of, is_numeric, tables_of
from hybrid_recon.results.audit import FEASIBLE
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import Result, Row, cell_text, detail_of
from hybrid_recon.results.verdict import Verdict
from hybrid_recon.solving.settings import Settings
from hybrid_recon.tasks.operations import OperationsCurve
from hybrid_recon.tasks.pareto import USUAL_OBJECTIVES, Front, find_front
from hybrid_recon.tasks.restore import OutageTable
from hybrid_recon.tasks.schedule import Schedule
from hybrid_recon.version import __version__

_WEB = Path(__file__).parent / "web"
_MOST_ROWS = 1000
_MOST_BUSES_DRAWN_TWICE = 1000  # on the map, and as a picture for a paper
_EXACT_FRONT_SECONDS = 20.0


class _Picture(NamedTuple):
    title: str
    draw: Callable[..., object]
    size: tuple[float, float] = (10, 3.4)
    is_detail: bool = False  # folded


def write_report(result: Result, path: str | Path) -> None:
    """Write any result as one HTML file that needs no network connection."""
    check_report(Path(path))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    story = story_of(result)
    page = environment.from_string(str(_asset("page.html"))).render(
        name=getattr(result, "network", None),
        summary=result.summary(),
        figures=figures_of(result),
        warnings=result.warnings,
        notes=getattr(result, "notes", ()),
        map=story and map_data(story),
        pictures=_pictures(result),
        last_pictures=_solver_pictures(result),
        svg=_svg,
        asset=_asset,
        csv_link=_csv_link,
        tables=tables_of(result),
        most_rows=_MOST_ROWS,
        cell_text=cell_text,
        is_numeric=is_numeric,
        version=__version__,
    )
    write_text(Path(path), page)


def _asset(name: str) -> Markup:
    return Markup((_WEB / name).read_text(encoding="utf-8"))


def _csv_link(rows: list[Row]) -> str:
    """The mark at its start tells a spreadsheet that it is UTF-8."""
    text = csv_text([list(rows[0]), *(list(row.values()) for row in rows)])
    return "data:text/csv;charset=utf-8," + quote(text.encode("utf-8-sig", "replace"))


def _svg(picture: _Picture) -> Markup:
    """Matplotlib escapes all text in an SVG, so the result is safe to embed."""
    figure, file = Figure(figsize=picture.size, layout="constrained"), io.StringIO()
    # The browser draws the text, so glyphs that Matplotlib's font lacks do not matter.
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings(action="ignore"):
        picture.draw(ax=figure.add_subplot())
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(file, format="svg", dpi=150, metadata=metadata)
    svg = file.getvalue()
    return Markup(re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2))


def _pictures(result: Any) -> Iterator[_Picture]:
    if isinstance(result, Plan | Flow):
        yield from _grid_pictures(result)
    elif isinstance(result, Verdict) and (flow := detail_of(result).flow):
        yield from _grid_pictures(flow)
    elif isinstance(result, Front):
        settings = Settings(gap=0.0, time_limit=_EXACT_FRONT_SECONDS)
        exact = None if result.method == "exact" else find_front(detail_of(result), settings)
        yield _Picture(
            "Loss against reliability" if result.objectives == USUAL_OBJECTIVES else "The front",
            partial(plots.front, result, exact=exact),
            (10, 4.6),
        )
    elif isinstance(result, Schedule) and result.periods:
        if moved := moved_switches(result):
            yield _Picture(
                "Switch states", partial(plots.timeline, result), (10, 1.6 + 0.2 * len(moved))
            )
        yield _Picture("Loss", partial(plots.period_losses, result))
    elif isinstance(result, OperationsCurve):
        yield _Picture("What operations buy", partial(plots.operations, result))
    elif isinstance(result, OutageTable) and any(plan.unserved_kw for plan in result.outages):
        yield _Picture("The worst outages", partial(plots.outages, result))
    if getattr(result, "friedman", None):
        height = 1.6 + 0.2 * len(result.ranks)
        yield _Picture("Mean ranks", partial(plots.critical_difference, result), (10, height))
    for name in (reference.network for reference in getattr(result, "references", ())):
        height = 1.2 + 0.35 * sum(row["network"] == name for row in result.methods)
        yield _Picture(f"{name}: gaps", partial(plots.gaps, result, network=name), (10, height))
        yield _Picture(f"{name}: convergence", partial(plots.convergence, result, network=name))
        yield _Picture(
            f"{name}: runs at the target (ECDF)", partial(plots.ecdf, result, network=name)
        )


def _grid_pictures(result: Plan | Flow) -> Iterator[_Picture]:
    if result.loss_kw:
        yield _Picture("Voltage along the feeders", partial(plots.voltages, result))
        yield _Picture("Branch loading", partial(plots.loading, result))
    flow = result if isinstance(result, Flow) else result.flow
    if len(circuit_of(flow).network.buses) <= _MOST_BUSES_DRAWN_TWICE:
        size, draw = network_size(result), partial(plots.network, result)
        if isinstance(result, Plan):
            yield _Picture("Drawing: before", partial(draw, before=True), size, is_detail=True)
        yield _Picture("Drawing" + ": after" * isinstance(result, Plan), draw, size, is_detail=True)


def _solver_pictures(result: Result) -> Iterator[_Picture]:
    if isinstance(result, Plan) and result.status in FEASIBLE and result.loss_kw:
        yield _Picture("The incumbent and the bound", partial(plots.progress, result), (10, 3))
