"""Running pandapower's own power flow, with or without the net's controllers."""

import copy
import math
from typing import Any

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.extras import IDEAL_BRANCH_OHM
from hybrid_recon.formats.pandapower.branches import BRANCH_TABLES
from hybrid_recon.formats.pandapower.elements import Net, elements, options_of, row_of
from hybrid_recon.formats.pandapower.loading import import_pandapower, quietly
from hybrid_recon.network.records import Branch

# These only feed a time series, and do nothing in one power flow.
_PASSIVE_CONTROLLERS = ("ConstControl", "PQController")
_MOST_ITERATIONS = 30
_SHORTEST_KM = 1e-6


def working_copy(net: Net) -> Net:
    """Copy a net so that it can be changed and solved. SimBench's large profiles are shared."""
    copied = copy.copy(net)
    for name, table in net.items():
        if hasattr(table, "columns"):
            copied[name] = table.copy()
    return copied


def acting_controllers(net: Net) -> dict[int, str]:
    """Name, by index, the controllers that act on a power flow. Refuse any not of pandapower."""
    names = {}
    for controller in elements(net, "controller"):
        kind = type(controller.get("object"))
        name = f"controller {controller.index} ({kind.__name__})"
        if not kind.__module__.startswith("pandapower.control."):
            raise InputError(
                f"{name} is not one of pandapower's own, so it is not run; "
                "take it out of service to hold what it sets"
            )
        if kind.__name__ not in _PASSIVE_CONTROLLERS:
            names[controller.index] = name
    return names


def settle_controllers(net: Net) -> None:
    """Move taps and set points to where the controllers put them in the present state."""
    controllers = acting_controllers(net)
    if not controllers:
        return
    settled = working_copy(net)
    try:
        has_solution = run(settled, controls=True)
    except InputError as error:
        raise InputError(
            f"{listed(controllers.values())} cannot be run ({error}); "
            "take it out of service to hold what it sets"
        ) from None
    if not has_solution:
        return
    for table in ("trafo", "trafo3w", "shunt", "sgen", "gen", "load", "storage", "ext_grid"):
        net[table] = settled[table]


def run(net: Net, *, controls: bool) -> bool:
    """Solve a working copy, and say whether that converged. Any other failure is an InputError."""
    pandapower = import_pandapower()
    # The other options could withhold results, or ask for a solver that is not installed.
    net["user_pf_options"] = options_of(net)
    _give_ideal_lines_a_reactance(net)
    if controls:
        # A controller remembers its last run.
        net["controller"]["object"] = copy.deepcopy(list(net["controller"]["object"]))
    failures = []
    for start in ("dc", "flat"):  # A flat start fails across phase shifts, but needs no reactance.
        try:
            with quietly():
                _runpp(pandapower, net, start, controls=controls)
        except pandapower.LoadflowNotConverged:
            continue
        except Exception as error:  # It raises many kinds on a net that it cannot set up.
            failures.append(f"{type(error).__name__}: {error}")
        else:
            return True
    if len(failures) == 2:
        raise InputError(failures[0])
    return False


def _runpp(pandapower: Any, net: Net, start: str, *, controls: bool) -> None:
    # Compiling with numba would take it seconds.
    settings = {"numba": False, "init": start, "max_iteration": _MOST_ITERATIONS}
    if controls:
        pandapower.control.run_control(net, **settings)
    else:
        pandapower.runpp(net, **settings)


def _give_ideal_lines_a_reactance(net: Net) -> None:
    lines = net["line"]
    is_ideal = lines["x_ohm_per_km"] * lines["length_km"] == 0
    if is_ideal.any():
        km = lines.loc[is_ideal, "length_km"].clip(lower=_SHORTEST_KM)
        lines.loc[is_ideal, "length_km"] = km
        lines.loc[is_ideal, "x_ohm_per_km"] = IDEAL_BRANCH_OHM / km


def loss_kw(net: Net) -> float:
    """Add up the losses in all branches of a solved net."""
    loss_mw = sum(net[f"res_{table}"]["pl_mw"].sum() for table in BRANCH_TABLES)
    couplers = net["switch"].index[net["switch"]["et"] == "b"]
    flows_mw = net["res_switch"].reindex(index=couplers, columns=["p_from_mw", "p_to_mw"])
    return 1000 * float(loss_mw + flows_mw.sum().sum())


def voltages_pu(net: Net) -> dict[str, float]:
    """Give the voltages of a solved net by bus id. A bus without supply has NaN."""
    return {str(index): v_pu for index, v_pu in net["res_bus"]["vm_pu"].items()}


def end_currents_a(net: Net, branch: Branch) -> tuple[float, float]:
    """Give the currents at a branch's from and to ends in a solved net, or NaN if it has none."""
    table, index = row_of(branch.id, "line")
    if table == "trafo3w":
        side = branch.id.split(":")[2]
        at_terminal_a = 1000 * net["res_trafo3w"].at[index, f"i_{side}_ka"]
        return (at_terminal_a, math.nan) if side == "hv" else (math.nan, at_terminal_a)
    columns = {
        "line": ("i_from_ka", "i_to_ka"),
        "impedance": ("i_from_ka", "i_to_ka"),
        "trafo": ("i_hv_ka", "i_lv_ka"),
        "switch": ("i_ka", "i_ka"),
    }
    if table not in columns:
        return math.nan, math.nan
    from_column, to_column = columns[table]
    results = net[f"res_{table}"]
    return 1000 * results.at[index, from_column], 1000 * results.at[index, to_column]


def loadings(net: Net) -> dict[tuple[str, int], float]:
    """Give pandapower's own loadings by table and index, as shares of what each may carry.

    A line or a transformer counts as loaded as the most loaded of its switches.
    """
    shares = {}
    for table in ("line", "trafo", "trafo3w"):
        percent = net[f"res_{table}"]["loading_percent"]
        if "max_loading_percent" in net[table]:
            allowed_percent = net[table]["max_loading_percent"].astype(float)
            percent = 100 * percent / allowed_percent.fillna(100).replace(0, 100)
        shares.update({(table, index): value / 100 for index, value in percent.items()})
    table_of = {"l": "line", "t": "trafo", "t3": "trafo3w"}
    for switch in elements(net, "switch"):
        if switch.get("in_ka", 0) > 0 and switch.get("et") in table_of:
            row = (table_of[switch.get("et")], int(switch.number("element")))
            share = net["res_switch"].at[switch.index, "loading_percent"] / 100
            shares[row] = max(shares.get(row, math.nan), share)
    return shares
