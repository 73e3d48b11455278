"""From a user's options to the goal that the evaluator and the MILP read."""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.errors import InputError, listed, require_choice, require_number
from hybrid_recon.network.network import Network, require_balanced


def goal_of(
    network: Network,
    objective: str = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
) -> Goal:
    require_choice("--objective", objective, ("loss", "cost"))
    require_number("--price-per-amp-km", price_per_amp_km, least=0)
    require_number("--price-per-km", price_per_km, least=0)
    require_number("--transit-limit-kw", transit_limit_kw, above=0)
    require_number("--max-operations", max_operations, least=0, whole=True)
    caps = Goal(
        max_operations=math.inf if max_operations is None else float(max_operations),
        max_transit_kw=transit_limit_kw or math.inf,
    )
    if objective == "cost" or transit_limit_kw:
        require_balanced(
            network, "--objective cost" if objective == "cost" else "--transit-limit-kw"
        )
    if objective == "loss":
        return caps
    _check_lengths(network)
    return replace(caps, per_kw_loss=0.0, per_amp_km=price_per_amp_km, per_km=price_per_km)


def _check_lengths(network: Network) -> None:
    if unmeasured := [b.id for b in network.branches if b.kind == "line" and b.length_km is None]:
        raise InputError(
            f"--objective cost needs length_km, which {network.name} lacks "
            f"for branch {listed(unmeasured, 5)}"
        )
    circuit = build_circuit(network)
    edge = circuit.edge_of_branch
    merged = (edge >= 0) & (np.bincount(edge + 1)[edge + 1] > 1)
    merged[circuit.merged_couplers] = True
    if priced := [
        b.id for b, joined in zip(network.branches, merged, strict=True) if joined and b.length_km
    ]:
        raise InputError(
            f"--objective cost cannot price branch {listed(priced, 5)}, which runs in parallel "
            "with others; leave its length_km empty"
        )
