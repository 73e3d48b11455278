"""A configuration's reliability at each load point, and its single outages, by the owner's ids."""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import mean_loads_kw
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import ENS, SAIFI
from hybrid_recon.engine.study.measures.reliability import interruptions_of
from hybrid_recon.network.protection import reliability_model_of
from hybrid_recon.network.switches import switches_of
from hybrid_recon.results.result import Row, known


def model_if_rated(circuit: Circuit) -> str | None:
    """Name a circuit's reliability model, or give None if it has no failure rates."""
    has_rates = circuit.index.has_failures
    return reliability_model_of(circuit.network) if has_rates else None


def load_point_rows(solved: Solved) -> list[Row]:
    """Give a row for each fed bus with load or customers, or none without failure rates.

    Under a profile, the load is the mean over time. Hours are unknown without repair times.
    """
    circuit = solved.circuit
    has_hours = not ENS.lacks(circuit)
    if not has_hours and SAIFI.lacks(circuit):
        return []
    failures, hours = (by_node[circuit.node_of_bus] for by_node in interruptions_of(solved))
    if not has_hours:
        hours = np.full(len(hours), np.nan)
    loads_kw = mean_loads_kw(solved.by_case.circuit if solved.by_case else circuit)
    customers = circuit.buses["customers"]
    is_load_point = (loads_kw + customers > 0) & solved.topology.fed[circuit.node_of_bus]
    return [
        {
            "bus": circuit.network.buses[bus].id,
            "name": circuit.network.buses[bus].name,
            "load_kw": float(loads_kw[bus]),
            "customers": float(customers[bus]),
            "failures_per_year": float(failures[bus]),
            "outage_hours": known(hours[bus]),
            "hours_per_failure": known(hours[bus] / failures[bus]) if failures[bus] else None,
            "ens_mwh": known(hours[bus] * loads_kw[bus] / KW_PER_UNIT),
        }
        for bus in np.flatnonzero(is_load_point & np.isfinite(failures))
    ]


def single_outage_rows(solved: Solved) -> list[Row]:
    """Give a row for each line whose outage cuts load off, with the switch that restores most.

    Under a profile, all are of the row in which most stays dark.
    """
    outages = solved.single_outages()
    circuit = solved.circuit
    branches = circuit.network.branches
    cases = solved.by_case.circuit.cases if solved.by_case else None
    opened = set(circuit.open_ids(solved.state))
    rows = []
    for number in np.flatnonzero(outages.dark_kw > 0):
        line = branches[outages.lines[number]]
        tie = outages.ties[number]
        switches = switches_of(branches[tie]) if tie >= 0 else {}
        rows.append(
            {
                "line": line.id,
                "name": line.name,
                "cut_off_kw": round(float(outages.dark_kw[number]), 9),
                "unserved_kw": round(float(outages.left_dark_kw[number]), 9),
                "close": next((switch for switch in switches if switch in opened), None),
                "row": cases.label(outages.case) if cases else None,
            }
        )
    return rows
