"""Reliability, N-1, free taps and hosting capacity."""

from typing import Any

import pandapower.networks
import pandas as pd
import simbench

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows

_FAULTS: dict[str, Any] = {"failures_per_km": 0.02, "repair_hours": 8}
_NO_WORSE_N1 = "n1_unserved<=n1_unserved0"
_SUN = pd.DataFrame({"case": ["peak", "sun"], "load": [1, 0.3], "generation": [0, 1]})


def _simbench(kind: str, scenario: int = 0) -> tuple[str, Any]:
    code = f"1-MV-{kind}--{scenario}-sw"
    return code, simbench.get_simbench_net(code)


def _row(name: str, question: str, plan: hr.Plan) -> dict[str, str]:
    return {
        "network": name,
        "question": question,
        "status": plan.status,
        "value": f"{plan.objective_value or 0:.3f}",
        "gap %": f"{plan.gap_percent or 0:.2f}",
        "s": f"{plan.seconds:.1f}",
    }


def reliability(networks: Networks) -> Rows:
    for name, source in networks.each("rbts-bus2", "rbts-bus4"):
        yield _row(name, "least `ens`", hr.solve(source, objective="ens"))
    oberrhein = ("mv_oberrhein", pandapower.networks.mv_oberrhein())
    for name, net in (oberrhein, *map(_simbench, ("rural", "comm", "semiurb"))):
        yield _row(name, "least `ens`", hr.solve(net, objective="ens", **_FAULTS))
    for name, net in (("baran33", "baran33"), oberrhein):
        yield _row(name, "N-1 no worse", hr.solve(net, cap=_NO_WORSE_N1, time_limit=120))
    name, net = _simbench("rural")
    plan = hr.solve(net, cap=_NO_WORSE_N1, profile="own-cases", time_limit=120)
    yield _row(name, "N-1 no worse, study cases", plan)


def free_taps(_: Networks) -> Rows:
    plan = hr.solve(pandapower.networks.mv_oberrhein(), free_taps="all")
    yield _row("mv_oberrhein", "one case", plan)
    for kind, scenario in (("rural", 0), ("comm", 0), ("semiurb", 0), ("semiurb", 1)):
        name, net = _simbench(kind, scenario)
        yield _row(name, "study cases", hr.solve(net, profile="own-cases", free_taps="all"))


def hosting(_: Networks) -> Rows:
    sunny: dict[str, Any] = {"profile": _SUN, "v_max": 1.05}
    oberrhein = pandapower.networks.mv_oberrhein()
    studies: dict[str, tuple[Any, dict[str, Any]]] = {
        "baran33 `--at 18`": ("baran33", {"at": 18, **sunny}),
        "baran33 `--scale load`": ("baran33", {"scale": "load", **sunny}),
        "baran33 `--each-bus`": ("baran33", {"each_bus": True, **sunny}),
        "mv_oberrhein `--each-bus --keep-switches`": (
            oberrhein,
            {"each_bus": True, "keep_switches": True},
        ),
    }
    for name, (network, options) in studies.items():
        found = hr.hosting(network, **options)
        yield {"question": name, "status": found.status, "s": f"{found.seconds:.1f}"}
