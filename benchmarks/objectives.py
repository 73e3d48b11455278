"""Proofs under other objectives than the loss, and what a formula costs."""

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows

_TASKS = {
    "baran69": ("voltage_index", "sum_deviation"),
    "tpc84": ("max_deviation", "loss/loss0 + 0.6*squared_deviation/squared_deviation0"),
    "zhang118": ("max_deviation", "sum_deviation"),
    "mantovani136": ("max_deviation", "max_loading", "load_balance"),
}


def proofs(networks: Networks) -> Rows:
    for name, source in networks.each(*_TASKS):
        for objective in _TASKS[name]:
            plan = hr.solve(source, objective=objective, time_limit=30)
            yield {
                "network": name,
                "objective": f"`{objective}`",
                "value": f"{plan.objective_value:.6g}",
                "gap %": f"{plan.gap_percent:.2f}",
                "s": f"{plan.seconds:.1f}",
            }


def cost_of_a_formula(_: Networks) -> Rows:
    formula = "loss/loss0 + squared_deviation/squared_deviation0 + inverse_vsi/inverse_vsi0"
    for objective in ("loss", formula):
        plan = hr.solve("mantovani136", "random", objective=objective, evaluations=100_000)
        yield {"objective": f"`{objective}`", "µs an evaluation": f"{10 * plan.seconds:.1f}"}
