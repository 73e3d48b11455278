"""A transformer's tap changer and its controller, read from a net and set in one.

Our positions count from pandapower's `tap_neutral`.
"""

from dataclasses import replace

import numpy as np

from hybrid_recon.formats.pandapower.elements import Element, Net, elements, row_of
from hybrid_recon.network.records import Band, Branch
from hybrid_recon.network.taps import position_of, tap_faults

_NEEDED = {"tap_min", "tap_max", "tap_neutral", "tap_step_percent"}
_CHANGES_THE_RATIO = ("Ratio", "Symmetrical")


def changer_type(trafo: Element, changer: str = "tap") -> str | None:
    """Name a tap changer's kind as pandapower 3 does. `runpp` ignores one that has none."""
    kind = trafo.get(f"{changer}_changer_type")
    if kind is None and f"{changer}_phase_shifter" in trafo.cells:  # as in pandapower 2
        return "Ideal" if trafo.get(f"{changer}_phase_shifter") else "Ratio"
    return kind


def with_tap_changer(branch: Branch, trafo: Element, side: str) -> Branch:
    """Give a transformer's branch the tap changer of one side, if that only changes the ratio.

    One that `runpp` ignores has no effect yet, so it counts as being at the neutral position.
    """
    turns_the_phase = changer_type(trafo) == "Ideal" or trafo.get("tap_step_degree")
    is_on_the_winding = trafo.get("tap_side") == side and not trafo.get("tap_at_star_point")
    if turns_the_phase or not (is_on_the_winding and trafo.cells.keys() >= _NEEDED):
        return branch
    neutral = trafo.number("tap_neutral")
    has_effect = changer_type(trafo) in _CHANGES_THE_RATIO
    tapped = replace(
        branch,
        tap_pos=float(trafo.get("tap_pos", neutral)) - neutral if has_effect else 0.0,
        tap_min=trafo.number("tap_min") - neutral,
        tap_max=trafo.number("tap_max") - neutral,
        tap_step_percent=trafo.number("tap_step_percent"),
        tap_end=None if side == "hv" else "to",
    )
    # What is no set of whole positions stays where it is, as `runpp` takes it.
    return branch if any(tap_faults(tapped)) else tapped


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


def bands_of(net: Net) -> dict[str, Band]:
    """Give, by branch, the band of each tap changer that one `DiscreteTapControl` alone moves."""
    trafos = {
        (table, trafo.index): trafo
        for table in ("trafo", "trafo3w")
        for trafo in elements(net, table)
    }
    bands: dict[str, Band | None] = {}
    for row in elements(net, "controller"):
        control = row.get("object")
        if not hasattr(control, "trafobus"):  # Only the controllers of taps have that.
            continue
        for index in np.atleast_1d(control.element_index).tolist():
            trafo = trafos.get((control.element, index))
            if trafo is None:
                continue
            name = trafo.id if trafo.table == "trafo" else f"{trafo.id}:{trafo.get('tap_side')}"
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
