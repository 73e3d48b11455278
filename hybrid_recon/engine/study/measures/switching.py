"""The loss, and what the switching itself costs. The scoring computes these without a total."""

from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.study.measures.measure import Measure


def _shed_kw(flow: Solved) -> float:
    """Add up the load of the unfed buses, each times its priority."""
    is_unfed = flow.circuit.to_feed & ~flow.topology.fed
    return flow.circuit.nodes["worth_kw"][is_unfed].sum()


LOSS = Measure(
    "loss",
    "kW",
    help="the active power that the branches lose",
    of_flow=lambda flow: flow.reading.loss_kw,
    in_milp=lambda milp: milp.loss_kw(),
    follows_loss=True,
)
OPERATIONS = Measure(
    "operations",
    "",
    help="the number of switches that differ from the present state",
    of_flow=lambda flow: flow.operations_before + flow.circuit.operations(flow.state),
    in_milp=lambda milp: milp.operations(),
    is_whole=True,
    follows_loss=True,
)
SHED = Measure(
    "shed",
    "kW",
    of_flow=_shed_kw,
    in_milp=lambda milp: milp.shed_kw(),
    follows_loss=True,
)
# The most active power that any branch delivers. It can only be capped, which the sweep checks.
TRANSIT = Measure(
    "transit",
    "kW",
    of_flow=lambda flow: flow.reading.transit_kw.max(initial=0),
    follows_loss=True,
)
