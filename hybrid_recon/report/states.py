"""Each bus and each branch before and after, for a workbook or a GIS layer."""

from hybrid_recon.report.scenes import Story
from hybrid_recon.report.transfers import CHANGES, changes, loads_kw
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.result import Row

_NAMING = ("bus", "branch", "name", "from_bus", "to_bus")


def states_of(story: Story) -> dict[str, Flow]:
    """By the name of their buttons."""
    scenes = (scene for scene in story.scenes if scene.button)
    return {str(scene.button).lower().replace(" ", "_"): scene.flow() for scene in scenes}


def bus_rows(story: Story) -> list[Row]:
    flows = states_of(story)
    rows = _side_by_side({name: flow.buses for name, flow in flows.items()})
    compared = next((scene for scene in story.scenes[::-1] if scene.base), story.scenes[-1])
    after = compared.flow()
    found = changes(compared.base() if compared.base else after, after, story.in_service).tolist()
    return [
        row | {"load_kw": load_kw, "change": CHANGES[change]}
        for row, load_kw, change in zip(rows, loads_kw(after).tolist(), found, strict=True)
    ]


def branch_rows(story: Story) -> list[Row]:
    return _side_by_side({name: flow.branches for name, flow in states_of(story).items()})


def _side_by_side(tables: dict[str, list[Row]]) -> list[Row]:
    """A column for each figure in each state. Those of a single state keep their names."""
    suffixes = [f"_{name}" * (len(tables) > 1) for name in tables]
    joined = []
    for rows in zip(*tables.values(), strict=True):
        names = dict.fromkeys(name for row in rows for name in row)
        joined.append({name: rows[0][name] for name in _NAMING if name in names})
        joined[-1] |= {
            name + suffix: row.get(name)
            for name in names
            if name not in _NAMING
            for suffix, row in zip(suffixes, rows, strict=True)
        }
    return joined
