"""Each bus and each branch before and after, for a workbook or a GIS layer."""

from hybrid_recon.report.grid.bus_values import column_of
from hybrid_recon.report.grid.feeders import feeder_name
from hybrid_recon.report.grid.transfers import (
    CHANGE_NAMES,
    supply_changes,
    transfer_row,
    transfers_of,
)
from hybrid_recon.results.describing.description import Scene, Story
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.result import Row, detail_of, known

_SAME_IN_ALL_STATES = ("bus", "branch", "name", "from_bus", "to_bus")  # columns


def _main_flows(story: Story) -> dict[str, Flow]:
    """Run the flows of the scenes that have a button, and name each for a column, as "after"."""
    return {
        scene.button.lower().replace(" ", "_"): scene.flow()
        for scene in story.scenes
        if scene.button
    }


def _comparing_scene(story: Story) -> Scene:
    """Give the last scene that is compared with another, or else the last of all."""
    comparing = [scene for scene in story.scenes if scene.compared_with]
    return comparing[-1] if comparing else story.scenes[-1]


def bus_rows(story: Story) -> list[Row]:
    """Give a row for each bus: its figures in each main scene, its load, and its change."""
    rows = _side_by_side({name: flow.buses for name, flow in _main_flows(story).items()})
    scene = _comparing_scene(story)
    circuit = story.initial_circuit
    changes = supply_changes(scene, circuit)
    loads_kw = detail_of(scene.flow()).loads_kw.tolist()
    for bus, row in enumerate(rows):
        row["load_kw"] = loads_kw[bus]
        row["change"] = CHANGE_NAMES[changes.change[bus]]
        if scene.compared_with:
            row["from_feeder"] = feeder_name(circuit.network, changes.heads_before[bus])
            row["to_feeder"] = feeder_name(circuit.network, changes.heads_after[bus])
        for values in story.scenes[-1].bus_values:
            row[column_of(values)] = known(values.by_bus.get(row["bus"]))
    return rows


def transfer_rows(story: Story) -> list[Row]:
    """Give a row for each group of buses whose supply changes alike. `bus_rows` lists the buses."""
    scene = _comparing_scene(story)
    circuit = story.initial_circuit
    changes = supply_changes(scene, circuit)
    return [transfer_row(one, circuit.network) for one in transfers_of(changes, scene.flow())]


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
