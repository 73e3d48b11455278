"""The circuit that the textbook model is built from, and that model's solution by HiGHS."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.circuit.topology import check_switchable
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.errors import InputError, listed
from hybrid_recon.models.lp.highs import solve_milp
from hybrid_recon.models.lp.matrix import CompiledModel
from hybrid_recon.models.textbook.constraints import state_in, textbook_model
from hybrid_recon.network.network import Network, require_balanced

USUAL_ACCURACY_PERCENT = 0.5
_SOLVER_TOLERANCE = 1e-6  # the share that is taken off HiGHS's bound, which nothing certifies


class ModelSolution(NamedTuple):
    """What HiGHS has found for the model of the least loss."""

    open: tuple[str, ...] | None  # the switches of its best solution, if it has one
    bound_kw: float


def model_circuit(network: Network) -> Circuit:
    """Build a circuit with an edge for each branch, and refuse what the model cannot hold."""
    require_balanced(network, "the model")
    circuit = build_circuit(network, Rules(merges=False))
    nodes = circuit.nodes
    unsupported = {
        "parallel transformers": _branches_sharing_an_edge(circuit),
        "the constant-current load of bus": circuit.bus_ids(nodes["current_load"] != 0),
        "the voltage control of bus": circuit.bus_ids(nodes["holds_voltage"]),
    }
    for what, ids in unsupported.items():
        if ids:
            cause = f"the model cannot hold {what} {listed(ids)}"
            raise InputError(f"{network.name}: {cause}; `solve` needs no such model")
    check_switchable(circuit)
    return circuit


def _branches_sharing_an_edge(circuit: Circuit) -> list[str]:
    """List the branches that the circuit has merged with another, as it does parallel ones."""
    edges = circuit.edge_of_branch.tolist()
    branch_count = Counter(edges)
    return [
        branch.id
        for branch, edge in zip(circuit.network.branches, edges, strict=True)
        if edge >= 0 and branch_count[edge] > 1
    ]


def solve_model(network: Network, max_operations: int | None, clock: Clock) -> ModelSolution:
    """Solve the model that `build_model` gives by default, until HiGHS ends or the clock stops."""
    circuit = model_circuit(network)
    model = textbook_model(circuit, "tangents", USUAL_ACCURACY_PERCENT, max_operations)
    variables = list(model.component_data_objects(pyo.Var))
    integers = np.flatnonzero([variable.is_integer() for variable in variables])
    matrices = CompiledModel(model, raise_if_stopped=lambda: None).matrices()
    values, bound_kw = solve_milp(matrices, integers, clock.seconds_left, lambda: clock.stopped)
    if math.isfinite(bound_kw):
        bound_kw -= _SOLVER_TOLERANCE * abs(bound_kw)
    if values is None:
        return ModelSolution(None, bound_kw)
    for variable, value in zip(variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    state = state_in(model, circuit)
    return ModelSolution(None if state is None else circuit.open_ids(state), bound_kw)
