"""The HTML report: one offline file that opens with the answer."""

from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from hybrid_recon.errors import listed
from hybrid_recon.formats.files import write_text
from hybrid_recon.report.cells import is_numeric, shown_tables, text_rows
from hybrid_recon.report.grid.transfers import CHANGE_NAMES, transfers_between
from hybrid_recon.report.page.map_data import map_data
from hybrid_recon.report.page.pictures import svg_of
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    Description,
    MapLink,
    Position,
    ResultTable,
    Story,
)
from hybrid_recon.results.flow import circuit_of
from hybrid_recon.results.result import Result
from hybrid_recon.version import __version__

_WEB = Path(__file__).parent.parent / "web"
_ROWS_AT_FIRST = 200  # A longer table shows the rest on request.


def write_page(result: Result, description: Description, path: Path) -> None:
    """Write a result's report as one HTML file, with its scripts, map and plots inside."""
    grid = map_data(description.stories())
    linker = _Linker(grid["stories"] if grid else {})
    tables = shown_tables(description)
    transfers = _transfers_table(description.first_story())
    if transfers:
        tables.insert(0, transfers)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    template = environment.from_string(str(_asset("page.html")))
    summary = result.summary()
    page = template.render(
        description=description,
        headline=description.headline or summary,
        summary=summary,
        figures=[(figure, linker.usable(figure.link)) for figure in description.known_figures],
        warnings=result.warnings,
        grid=grid,
        tables=[_table_data(table, linker.links_of(table)) for table in tables],
        rows_at_first=_ROWS_AT_FIRST,
        svg_of=svg_of,
        asset=_asset,
        version=__version__,
    )
    write_text(path, page)


class _Linker:
    """Keeps links from leading to a story or a scene that a very large map has left out."""

    def __init__(self, stories_on_map: dict[str, Any]) -> None:
        self._stories = stories_on_map  # by key, as `map_data` gives them

    def usable(self, link: MapLink | None) -> MapLink | None:
        """Return the link if the map has its scene, and otherwise None."""
        if link is None or link.story not in self._stories:
            return None
        scene = self._stories[link.story]["scenes"][link.scene]
        return None if scene["state"] is None else link

    def links_of(self, table: ResultTable) -> list[MapLink | None]:
        """List the usable link of each row. A row that is a step links to the scene after it."""
        if table.story is None:
            return [self.usable(link) for link in table.links]
        if table.story not in self._stories:
            return []
        first_step = self._stories[table.story]["first_step"]
        scenes = range(first_step, first_step + len(table.rows))
        return [self.usable(MapLink(table.story, scene)) for scene in scenes]


def _transfers_table(story: Story | None) -> ResultTable | None:
    """Tabulate the load whose supply changes by the end of a result's main story, if any does."""
    if story is None or story.key != MAIN_STORY:
        return None
    outcome = story.scenes[-1]
    if outcome.compared_with is None:
        return None
    in_service = story.initial_circuit.buses["in_service"]
    buses = circuit_of(outcome.flow()).network.buses
    rows = []
    links = []
    for transfer in transfers_between(outcome.compared_with(), outcome.flow(), in_service):
        bus_ids = [buses[bus].id for bus in transfer.buses]
        rows.append(
            {
                "change": CHANGE_NAMES[transfer.change],
                "load kW": round(transfer.load_kw, 1),
                "buses": len(bus_ids),
                "which": listed(bus_ids),
            }
        )
        links.append(MapLink(find=f"bus {bus_ids[0]}"))
    if not rows:
        return None
    return ResultTable("Load that changes its supply", rows, Position.ON_THE_PAGE, links)


def _table_data(table: ResultTable, links: list[MapLink | None]) -> dict[str, Any]:
    """Give a table in the form that page.html and tables.js take."""
    headings = list(table.rows[0])
    return {
        "title": table.title,
        "place": table.position.name.lower(),
        "story": table.story,
        "columns": headings,
        "numeric": [is_numeric(table.rows, heading) for heading in headings],
        "rows": text_rows(table.rows),
        "links": links if any(links) else [],
    }


def _asset(name: str) -> Markup:
    """Read one of our own files in `web`, to go into the page unescaped."""
    return Markup((_WEB / name).read_text(encoding="utf-8"))
