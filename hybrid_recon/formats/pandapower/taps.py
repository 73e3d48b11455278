"""A transformer's tap changer and its controller, read from a net and set in one.

Our positions count from pandapower's `tap_neutral`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hybrid_recon.errors import listed
from hybrid_recon.formats.pandapower.elements import Element, Net, elements, row_of
from hybrid_recon.network.records import Band, Branch, TapRules
from hybrid_recon.network.taps import has_tap, position_of, tap_faults

_NEEDED = {"tap_min", "tap_max", "tap_neutral", "tap_step_percent"}
_CHANGES_THE_RATIO = ("Ratio", "Symmetrical")


def changer_type(trafo: Element, changer: str = "tap") -> str | None:
    """Name a tap changer's kind as pandapower 3 does. `runpp` ignores one that has none."""
    kind = trafo.get(f"{changer}_changer_type")
    if kind is None and f"{changer}_phase_shifter" in trafo.cells:  # as in pandapower 2
        return "Ideal" if trafo.get(f"{changer}_phase_shifter") else "Ratio"
    return kind


def with_tap_changer(branch: Branch, trafo: Element, side: str) -> Branch:
    """Give a transformer's branch the tap changer of one side, if that can be moved.

    Any other stays where it is, as `runpp` takes it.
    """
    if trafo.get("tap_side") != side or _fault_of(branch, trafo):
        return branch
    return _with_tap_data(branch, trafo)


def _with_tap_data(branch: Branch, trafo: Element) -> Branch:
    """Copy a transformer's tap data. A tap that `runpp` ignores counts as being at neutral."""
    neutral = trafo.number("tap_neutral")
    has_effect = changer_type(trafo) in _CHANGES_THE_RATIO
    return replace(
        branch,
        tap_pos=float(trafo.get("tap_pos", neutral)) - neutral if has_effect else 0.0,
        tap_min=trafo.number("tap_min") - neutral,
        tap_max=trafo.number("tap_max") - neutral,
        tap_step_percent=trafo.number("tap_step_percent"),
        tap_end=None if trafo.get("tap_side") == "hv" else "to",
    )


def _fault_of(branch: Branch, trafo: Element) -> str | None:
    """Say why a transformer's tap is no set of whole positions that only change its ratio."""
    if changer_type(trafo) == "Ideal" or trafo.get("tap_step_degree"):
        return "it turns the phase"
    if trafo.get("tap_at_star_point"):
        return "it is at the star point"
    if missing := sorted(_NEEDED - trafo.cells.keys()):
        return f"its {listed(missing)} is empty"
    for column, cause in tap_faults(_with_tap_data(branch, trafo)):
        return f"its {column} is faulty, counting from tap_neutral: {cause}"
    return None


def tap_rules_in(net: Net, branches: Sequence[Branch]) -> TapRules:
    """Read the bands of a net's controllers, and why those of its taps cannot move that cannot."""
    branch_of = {branch.id: branch for branch in branches if not has_tap(branch)}
    faults = {}
    for trafo in _transformers(net).values():
        branch = branch_of.get(_tapped_branch_id(trafo))
        if branch and trafo.get("tap_side") and (fault := _fault_of(branch, trafo)):
            faults[branch.id] = fault
    return TapRules(bands=_bands_of(net), faults=faults)


def _transformers(net: Net) -> dict[tuple[str, int], Element]:
    """Give a net's transformers by their table and index."""
    tables = ("trafo", "trafo3w")
    return {(table, trafo.index): trafo for table in tables for trafo in elements(net, table)}


def _tapped_branch_id(trafo: Element) -> str:
    """Name the branch that has a transformer's tap. Each of three windings is a branch."""
    return trafo.id if trafo.table == "trafo" else f"{trafo.id}:{trafo.get('tap_side')}"


def set_position(net: Net, branch: Branch) -> None:
    """Put a net's transformer at the position of its branch, so that `runpp` heeds it."""
    table, index = row_of(branch.id, "line")
    trafos = net[table]
    trafos.at[index, "tap_pos"] = trafos.at[index, "tap_neutral"] + position_of(branch)
    if "tap_changer_type" in trafos:
        is_ignored = str(trafos.at[index, "tap_changer_type"]) not in _CHANGES_THE_RATIO
        if is_ignored:
            trafos["tap_changer_type"] = trafos["tap_changer_type"].astype(object)
            trafos.at[index, "tap_changer_type"] = "Ratio"


def _bands_of(net: Net) -> dict[str, Band]:
    """Give, by branch, the band of each tap changer that one `DiscreteTapControl` alone moves."""
    trafos = _transformers(net)
    bands: dict[str, Band | None] = {}
    for row in elements(net, "controller"):
        control = row.get("object")
        if not hasattr(control, "trafobus"):  # Only the controllers of taps have that.
            continue
        for index in np.atleast_1d(control.element_index).tolist():
            trafo = trafos.get((control.element, index))
            if trafo is None:
                continue
            name = _tapped_branch_id(trafo)
            bands[name] = None if name in bands else _band(row, trafo)
    return {name: band for name, band in bands.items() if band}


def _band(row: Element, trafo: Element) -> Band | None:
    """Give the band that a controller holds with this transformer, if it is of that kind."""
    control = row.get("object")
    is_discrete = type(control).__name__ == "DiscreteTapControl"
    if not is_discrete or changer_type(trafo) not in _CHANGES_THE_RATIO:
        return None
    place = np.atleast_1d(control.element_index).tolist().index(trafo.index)
    count = np.size(control.element_index)
    side, lowest_pu, highest_pu = (
        np.broadcast_to(value, count)[place].item()
        for value in (control.side, control.vm_lower_pu, control.vm_upper_pu)
    )
    return Band(trafo.bus(f"{side}_bus"), lowest_pu, highest_pu, controller=row.index)
