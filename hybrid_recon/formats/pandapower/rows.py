"""Setting a net's elements to one row of a profile, so that pandapower can solve that row.

SimBench's rows are taken straight from the net's own tables. Nothing here may use our reader of
those, since this is what that reader is checked against.
"""

import numpy as np

from hybrid_recon.formats.pandapower.elements import Net
from hybrid_recon.formats.pandapower.updating import scale, set_voltages
from hybrid_recon.network.network import Network, bus_kva
from hybrid_recon.network.profile import GENERATION, LOAD, V_SET, Profile


def set_row(net: Net, network: Network, profile: Profile, values: np.ndarray) -> None:
    """Scale the elements at each bus from the network's powers to those of a profile's row."""
    load_kva, generation_kva = bus_kva(network).T
    per_unit_value = profile.per_unit_value
    scale(net, network, ["load", "storage"], load_kva, per_unit_value[LOAD].T @ values)
    scale(net, network, ["sgen", "gen"], generation_kva, per_unit_value[GENERATION].T @ values)
    set_voltages(net, network, (per_unit_value[V_SET].real.T @ values).tolist())


def set_simbench_time(net: Net, row: int) -> None:
    """Multiply each element's power by its series in `net.profiles`, at one row."""

    def factors_in(*tables: str) -> dict[str, float]:
        factors: dict[str, float] = {}
        for table in tables:
            if len(net["profiles"].get(table, ())):
                factors |= net["profiles"][table].iloc[row].to_dict()
        return factors

    of_loads = factors_in("load")
    of_generators = factors_in("powerplants", "renewables")
    for table, column, factors, suffix in (
        ("load", "p_mw", of_loads, "_pload"),
        ("load", "q_mvar", of_loads, "_qload"),
        ("sgen", "p_mw", of_generators, ""),
        ("gen", "p_mw", of_generators, ""),
        ("storage", "p_mw", factors_in("storage"), ""),
    ):
        if "profile" in net[table]:
            names = net[table]["profile"]
            net[table][column] *= [factors.get(f"{name}{suffix}", 1.0) for name in names]


def set_simbench_case(net: Net, row: int, *, sets_voltage: bool) -> None:
    """Multiply the loads and the static generators by the factors of a row of `net.loadcases`."""
    case = net["loadcases"].iloc[row]
    net["load"]["p_mw"] *= case.get("pload", 1.0)
    net["load"]["q_mvar"] *= case.get("qload", 1.0)
    kinds = net["sgen"]["type"].astype(str)
    is_solar = kinds.str.contains("PV").to_numpy()
    is_wind = kinds.str.contains("Wind|WP").to_numpy()
    factors = [case.get("PV_p", 1.0), case.get("Wind_p", 1.0)]
    net["sgen"]["p_mw"] *= np.select([is_solar, is_wind], factors, case.get("RES_p", 1.0))
    if sets_voltage:
        net["ext_grid"]["vm_pu"] = case["Slack_vm"]
        net["gen"].loc[net["gen"]["slack"].astype(bool), "vm_pu"] = case["Slack_vm"]
