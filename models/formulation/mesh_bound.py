"""A first bound on the loss, from one sparse solve: no tree loses less than the whole mesh.

It is the Lagrangian dual of DistFlow's power balance, so any prices give a valid bound. The
potentials of the mesh as a resistor network are good prices. See docs/bound.md.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.models.formulation.ranges import highest_voltages, most_currents, voltage_limits


def mesh_bound_kw(circuit: Circuit) -> float:
    """Valid for every configuration that feeds all buses within their limits."""
    top, loads = highest_voltages(circuit), circuit.nodes["load"] + circuit.nodes["current_load"]
    price = mesh_prices(circuit, top)(loads)
    return in_kw(circuit, priced_bound(circuit, price, top, most_currents(circuit, {})))


def in_kw(circuit: Circuit, bound: float) -> float:
    return float(bound if (circuit.edges["z"].real < 0).any() else max(bound, 0)) * KW_PER_UNIT


def priced_bound(circuit: Circuit, price: Array, top: Array, most_current: Array) -> float:
    """For any price of each node's active power, plus j times that of its reactive power."""
    nodes, all_edges, closable = circuit.nodes, circuit.edges, can_close(circuit)
    edges, low = all_edges[closable], voltage_limits(circuit)[0]
    bound = (price.conj() * nodes["load"]).real.sum()

    def least(per_squared_volt: Array, node: Array | slice) -> float:
        voltage = np.where(per_squared_volt > 0, low[node], top[node])
        return float((per_squared_volt * voltage**2 * nodes["in_service"][node]).sum())

    bound += least((price * nodes["shunt"]).real, slice(None))
    per_volt = (price.conj() * nodes["current_load"]).real
    bound += np.minimum(per_volt * low, per_volt * top).sum()
    for end, name in enumerate(("tail", "head")):
        priced = ((1 + price[all_edges[name], None]) * circuit.shunts[:, end]).real
        bound += least(np.where(all_edges["allowed"], priced, np.inf).min(axis=1), all_edges[name])

    # Each edge adds at least the minimum of cost · I² − gain · I over its possible currents.
    cost = edges["z"].real + (price[edges["tail"]].conj() * edges["z"]).real
    gain = abs(price[edges["head"]] - price[edges["tail"]]) * top[edges["head"]]
    most = most_current[closable]
    current = np.minimum(np.divide(gain, 2 * cost, out=most.copy(), where=cost > 0), most)
    return float(bound + (cost * current**2 - gain * current).sum())


def mesh_prices(circuit: Circuit, top: Array) -> Callable[[Array], Array]:
    """From the nodes' loads to their prices."""
    nodes, edges = circuit.nodes, circuit.edges[can_close(circuit)]
    free, resistance = np.flatnonzero(circuit.to_feed), edges["z"].real
    if not (resistance > 0).any() or not len(free):
        return np.zeros_like
    conductance = top[edges["head"]] ** 2 / np.maximum(resistance, 1e-7 * resistance.max())
    ends = edges["tail"], edges["head"]
    joined = sparse.coo_array((conductance, ends), shape=(len(nodes), len(nodes))).tocsr()
    joined = joined + joined.T
    laplacian = (sparse.diags_array(joined.sum(axis=1)) - joined).tocsr()[free][:, free]
    factors = splu(laplacian.tocsc())

    def prices(loads: Array) -> Array:
        price = np.zeros(len(nodes), dtype=complex)
        price[free] = 2 * (factors.solve(loads[free].real) + 1j * factors.solve(loads[free].imag))
        return price

    return prices
