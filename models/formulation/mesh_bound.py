"""A first bound on the loss, from one sparse solve: no tree loses less than the whole mesh.

It is the Lagrangian dual of DistFlow's power balance, so any prices give a valid bound. A node's
price is complex: that of its active power, plus j times that of its reactive power. The potentials
of the mesh as a resistor network are good prices. See "The first bound" in docs/bound.md.

`top` is each node's highest voltage, in per unit.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Complexes, Floats, Integers
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.models.formulation.ranges import highest_voltages, most_currents, voltage_limits

_LEAST_RESISTANCE = 1e-7  # as a share of the largest, which keeps the solve well conditioned


def mesh_bound_kw(circuit: Circuit) -> float:
    """Bound the loss of every configuration that feeds all buses within their limits."""
    if circuit.changers:  # Its prices take each ratio as fixed.
        return in_kw(circuit, -np.inf)
    top = highest_voltages(circuit)
    loads = circuit.nodes["load"] + circuit.nodes["current_load"]
    price = mesh_prices(circuit, top)(loads)
    return in_kw(circuit, priced_bound(circuit, price, top, most_currents(circuit, {})))


def in_kw(circuit: Circuit, bound: float) -> float:
    """Convert a bound on the loss from per unit. It is at least 0 if no resistance is negative."""
    if not (circuit.edges["z"].real < 0).any():
        bound = max(bound, 0)
    return float(bound) * KW_PER_UNIT


def priced_bound(circuit: Circuit, price: Complexes, top: Floats, most_current: Floats) -> float:
    """Return the bound, in per unit, that any prices of the nodes' power give.

    The loss plus the priced power balances is a sum of terms for the loads, the shunts and the
    edges. Each is taken at its least, within the voltages' limits and each edge's `most_current`.

    With the price λ, a power S costs Re(λ̄ S). A shunt is an admittance Y and draws Ȳ |V|², so it
    costs Re(λ Y) |V|². `top` is each node's highest voltage, and `circuit.shunts` goes by edge, end
    and state.
    """
    nodes = circuit.nodes
    edges = circuit.edges
    low, _ = voltage_limits(circuit)

    def least_of_shunts(per_squared_volt: Floats, at_nodes: Integers | slice) -> float:
        """Add up terms in |V|², each at the end of its node's range that makes it least."""
        voltage = np.where(per_squared_volt > 0, low[at_nodes], top[at_nodes])
        return float((per_squared_volt * voltage**2 * nodes["in_service"][at_nodes]).sum())

    # Loads of constant power, impedance and current.
    bound = (price.conj() * nodes["load"]).real.sum()
    bound += least_of_shunts((price * nodes["shunt"]).real, slice(None))
    per_volt = (price.conj() * nodes["current_load"]).real
    bound += np.minimum(per_volt * low, per_volt * top).sum()
    # An edge's shunts count as loss too, and each is taken in the edge's cheapest state.
    for end, name in enumerate(("tail", "head")):
        by_state = ((1 + price[edges[name], None]) * circuit.shunts[:, end]).real
        cheapest = np.where(edges["allowed"], by_state, np.inf).min(axis=1)
        bound += least_of_shunts(cheapest, edges[name])
    return float(bound + _least_of_impedances(circuit, price, top, most_current))


def _least_of_impedances(
    circuit: Circuit, price: Complexes, top: Floats, most_current: Floats
) -> float:
    """Add up each edge's least cost · I² − gain · I, over the currents I that it can carry.

    The cost is its priced loss, and the gain comes from moving power to a higher price.
    """
    closable = can_close(circuit)
    edges = circuit.edges[closable]
    cost = edges["z"].real + (price[edges["tail"]].conj() * edges["z"]).real
    gain = abs(price[edges["head"]] - price[edges["tail"]]) * top[edges["head"]]
    most = most_current[closable]
    at_vertex = np.divide(gain, 2 * cost, out=most.copy(), where=cost > 0)
    current = np.minimum(at_vertex, most)
    return (cost * current**2 - gain * current).sum()


def mesh_prices(circuit: Circuit, top: Floats) -> Callable[[Complexes], Complexes]:
    """Factorise the fully closed mesh, and return the function from its loads to their prices.

    A price is the marginal loss: twice the node's potential, with the sources at 0.
    """
    node_count = len(circuit.nodes)
    edges = circuit.edges[can_close(circuit)]
    fed = np.flatnonzero(circuit.to_feed)
    resistance = edges["z"].real
    if not (resistance > 0).any() or not len(fed):
        return np.zeros_like
    resistance = np.maximum(resistance, _LEAST_RESISTANCE * resistance.max())
    conductance = top[edges["head"]] ** 2 / resistance
    ends = edges["tail"], edges["head"]
    one_way = sparse.coo_array((conductance, ends), shape=(node_count, node_count)).tocsr()
    both_ways = one_way + one_way.T
    laplacian = (sparse.diags_array(both_ways.sum(axis=1)) - both_ways).tocsr()
    factors = splu(laplacian[fed][:, fed].tocsc())

    def prices(loads: Complexes) -> Complexes:
        price = np.zeros(node_count, dtype=complex)
        price[fed] = 2 * (factors.solve(loads[fed].real) + 1j * factors.solve(loads[fed].imag))
        return price

    return prices
