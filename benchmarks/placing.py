"""`place`: its proofs beside a MISOCP on SCIP, and its answers where nothing can be proven."""

from dataclasses import replace
from typing import Any

import pandas as pd

from benchmarks.tools import Networks, Rows
from hybrid_recon import Network, place, read_network

_SCIP_SECONDS = 180
_DAY = pd.DataFrame(
    {
        "case": ["night", "day", "evening"],
        "hours": [10, 10, 4],
        "load": [0.5, 0.9, 1.1],
        "generation": [0, 0.8, 0.1],
    }
)


def against_scip(networks: Networks) -> Rows:
    from benchmarks.misocp import solve_on_scip

    for keep in (True, False):
        for name, source in networks.each("baran33", "baran69"):
            found = place(source, generators=3, max_kw=2000, keep_switches=keep)
            loss_kw, gap, seconds = solve_on_scip(
                read_network(source), _SCIP_SECONDS, 3, 2000, keep
            )
            yield {
                "network": name,
                "switching": "no" if keep else "yes",
                "loss, kW": f"{found.loss_kw:.3f} ({found.status})",
                "seconds": f"{found.seconds:.2f}",
                "SCIP, kW": f"{loss_kw:.3f} (gap {gap:.2f} %)",
                "SCIP, seconds": f"{seconds:.0f}",
            }


def large(networks: Networks) -> Rows:
    for name, source in networks.each("tpc84", "zhang118"):
        generators = 5 if name == "tpc84" else 7
        found = place(source, generators=generators)
        yield {
            "network": name,
            "generators": generators,
            "loss, kW": f"{found.loss_kw:.3f}",
            "bound, kW": f"{found.lower_bound_kw:.1f}",
            "gap, %": f"{found.gap_percent:.0f}",
            "seconds": f"{found.seconds:.0f}",
        }


def combined(_: Networks) -> Rows:
    """Place or dispatch on `baran33` with switching, together with other kinds of study."""
    plain = read_network("baran33")
    with_ranges = _with_fields(plain, {"8", "14", "25", "30"}, gen_min_kw=0, gen_max_kw=1000)
    loads = {bus.id for bus in plain.buses if bus.kind == "load"}
    currents = _with_fields(plain, loads, const_i_p_percent=100, const_i_q_percent=100)
    impedances = _with_fields(plain, loads, const_z_p_percent=100, const_z_q_percent=100)
    three: dict[str, Any] = {"generators": 3, "max_kw": 2000}
    studies: dict[str, tuple[Network, dict[str, Any]]] = {
        "one generator, three load cases": (plain, {"generators": 1, "profile": _DAY}),
        "dispatch of four generators": (with_ranges, {"dispatch": True}),
        "three generators, free power factor": (plain, {**three, "power_factor": "free"}),
        "three generators, loads of constant current": (currents, three),
        "three generators, loads of constant impedance": (impedances, three),
        "two generators and two capacitors": (plain, {"generators": 2, "capacitors": 2}),
    }
    for name, (network, options) in studies.items():
        found = place(network, **options)
        yield {
            "study": name,
            "status": found.status,
            "loss, kW": f"{found.loss_kw:.3f}",
            "seconds": f"{found.seconds:.1f}",
        }


def _with_fields(network: Network, bus_ids: set[str], **fields: Any) -> Network:
    buses = [replace(bus, **fields) if bus.id in bus_ids else bus for bus in network.buses]
    return replace(network, buses=tuple(buses))
