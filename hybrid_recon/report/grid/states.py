"""Each bus and each branch before and after, for a workbook or a GIS layer."""

from hybrid_recon.report.grid.transfers import CHANGE_NAMES, loads_kw, supply_changes
from hybrid_recon.results.describing.description import Story
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.result import Row

_SAME_IN_ALL_STATES = ("bus", "branch", "name", "from_bus", "to_bus")  # columns


def _main_flows(story: Story) -> dict[str, Flow]:
    """Run the flows of the scenes that have a button, and name each for a column, as "after"."""
    return {
        scene.button.lower().replace(" ", "_"): scene.flow()
        for scene in story.scenes
        if scene.button
    }


def bus_rows(story: Story) -> list[Row]:
    """Give a row for each bus: its figures in each main scene, its load, and what changes for it.

    The change is that of the last scene that is compared with another.
    """
    rows = _side_by_side({name: flow.buses for name, flow in _main_flows(story).items()})
    comparing = [scene for scene in story.scenes if scene.compared_with]
    scene = comparing[-1] if comparing else story.scenes[-1]
    after = scene.flow()
    before = scene.compared_with() if scene.compared_with else after
    changes = supply_changes(before, after, story.initial_circuit.buses["in_service"])
    for row, load_kw, change in zip(rows, loads_kw(after).tolist(), changes, strict=True):
        row["load_kw"] = load_kw
        row["change"] = CHANGE_NAMES[change]
    return rows


def branch_rows(story: Story) -> list[Row]:
    """Give a row for each branch, with its figures in each main scene."""
    return _side_by_side({name: flow.branches for name, flow in _main_flows(story).items()})


def _side_by_side(table_by_state: dict[str, list[Row]]) -> list[Row]:
    """Join the tables of several states row by row, with columns such as "v_pu_after".

    The columns of a single state keep their names.
    """
    suffixes = [f"_{state}" for state in table_by_state] if len(table_by_state) > 1 else [""]
    joined_rows = []
    for rows in zip(*table_by_state.values(), strict=True):
        # A flow that diverges lacks the columns by phase.
        columns = dict.fromkeys(column for row in rows for column in row)
        joined = {column: rows[0][column] for column in _SAME_IN_ALL_STATES if column in columns}
        for column in columns:
            if column not in _SAME_IN_ALL_STATES:
                for suffix, row in zip(suffixes, rows, strict=True):
                    joined[column + suffix] = row.get(column)
        joined_rows.append(joined)
    return joined_rows
