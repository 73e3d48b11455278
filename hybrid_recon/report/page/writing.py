"""The HTML report: one offline file that opens with the answer."""

from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from hybrid_recon.formats.files import write_text
from hybrid_recon.report.cells import context_of, for_people, is_numeric, text_rows
from hybrid_recon.report.grid.transfers import TRANSFERS_TITLE
from hybrid_recon.report.page.map_data import map_data
from hybrid_recon.report.page.pictures import svg_of
from hybrid_recon.results.describing.description import (
    Description,
    MapLink,
    Position,
    ResultTable,
    story_of_load_case,
)
from hybrid_recon.results.result import Result, cell_text
from hybrid_recon.version import __version__

_WEB = Path(__file__).parent.parent / "web"
_ROWS_WITHOUT_SCRIPT = 200  # that a table has in a browser without JavaScript


def write_page(result: Result, description: Description, path: Path) -> None:
    """Write a result's report as one HTML file, with its scripts, map and plots inside."""
    grid, tables_of_stories, map_is_whole = map_data(description.stories())
    linker = _Linker(grid["stories"] if grid else {})
    tables = [
        table for table in description.tables if table.position is not Position.IN_THE_WORKBOOK
    ]
    tables = for_people([*tables, *tables_of_stories])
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
        map_is_whole=map_is_whole,
        transfers_title=TRANSFERS_TITLE,
        rows_without_script=_ROWS_WITHOUT_SCRIPT,
        svg_of=svg_of,
        asset=_asset,
        version=__version__,
    )
    write_text(path, page)


class _Linker:
    """Keeps links from leading to a story or a scene that a very large map has left out."""

    def __init__(self, stories_on_map: dict[str, Any]) -> None:
        self._stories = stories_on_map  # by key, as `map_data` gives them
        # The main story is that of its load case too.
        self._key_of_load_case = {
            story_of_load_case(story["load_case"]): key
            for key, story in stories_on_map.items()
            if story["load_case"] is not None
        }

    def usable(self, link: MapLink | None) -> MapLink | None:
        """Return the link if the map has its scene, and otherwise None."""
        if link is None:
            return None
        link = link._replace(story=self._key_of_load_case.get(link.story, link.story))
        if link.story not in self._stories:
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


def _table_data(table: ResultTable, links: list[MapLink | None]) -> dict[str, Any]:
    """Give a table in the form that page.html and tables.js take."""
    headings = list(table.rows[0])
    return {
        "title": table.title,
        "caption": table.caption,
        "load_case": table.load_case,
        "note": table.note,
        "context": {name: cell_text(cell) for name, cell in context_of(table).items()},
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
