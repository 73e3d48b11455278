"""Security of supply under single outages, N-1. engine/evaluation/outages.py works it out."""

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.study.measures.measure import Measure


def _lacks(circuit: Circuit) -> str | None:
    """Say why a network's outages cannot be studied, or return None."""
    name = circuit.network.name
    if circuit.is_three_phase:
        return (
            f"{name} is a three-phase feeder, and n1_unserved takes only balanced networks; "
            "`restore --each-outage` takes both"
        )
    if circuit.nodes["holds_voltage"].any():
        return f"{name} has voltage-controlled generators, which n1_unserved does not model"
    return None


N1_UNSERVED = Measure(
    "n1_unserved",
    "kW",
    help="the load that one closing cannot restore after a line fails, added up over the lines",
    of_flow=lambda flow: flow.single_outages().unserved_kw,
    lacks=_lacks,
    sees_open_ends=lambda _: True,  # A tie that is open at both ends takes two closings.
    is_maximum=True,
    is_by_feeder=False,
)
