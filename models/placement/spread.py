"""A bound for networks with too many trees to scan: the mesh, with units spread over all sites."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.mesh_bound import in_kw, mesh_prices, priced_bound
from hybrid_recon.models.formulation.ranges import most_currents, voltage_limits

_ROUNDS = 200


def spread_bound_kw(circuit: Circuit, siting: Siting, top: Array) -> float:
    """Any prices give a bound, once the units are credited the most that they can earn at them.

    Good prices are the mesh's own under the best spread, which Frank–Wolfe steps approach.
    """
    nodes, prices_of = circuit.nodes, mesh_prices(circuit, top)
    most, loads = _most_currents(circuit, siting), nodes["load"] + nodes["current_load"]
    spread, bound = np.zeros_like(loads), -np.inf
    for _ in range(_ROUNDS):
        price = prices_of(loads - spread)
        # Where units can supply all of one kind of power, its best price is 0.
        for tried in (price, price.real + 0j, 1j * price.imag):
            earned = np.vdot(tried, _most_earning(siting, tried)).real
            bound = max(bound, priced_bound(circuit, tried, top, most) - earned)
        change = _most_earning(siting, price) - spread
        curvature = np.vdot(prices_of(change), change).real
        if curvature <= 0:
            break
        spread += change * min(max(np.vdot(price, change).real / curvature, 0), 1)
    return in_kw(circuit, bound)


def _most_earning(siting: Siting, price: Array) -> Array:
    """By node: the injections that earn most, if units of different kinds could share a site."""
    injected, at_sites = np.zeros_like(price), price[siting.site_nodes]
    for is_generator in (True, False):
        kinds = siting.kinds[siting.kinds["is_generator"] == is_generator]
        if not len(kinds):
            continue
        earning = (at_sites.conj() * kinds["direction"][0]).real
        best = np.argsort(-earning)[: len(kinds)]
        total = siting.notes["most_total"][0] if is_generator else np.inf
        sizes = np.diff(np.minimum(np.cumsum(kinds["most"]), total), prepend=0)
        np.add.at(
            injected, siting.site_nodes[best], kinds["direction"] * sizes * (earning[best] > 0)
        )
        best = np.argsort(-abs(at_sites.imag))[: len(kinds)]
        reactive = kinds["most_free"] * np.sign(at_sites[best].imag)
        np.add.at(injected, siting.site_nodes[best], 1j * reactive)
    return injected


def _most_currents(circuit: Circuit, siting: Siting) -> Array:
    """As if all units stood where the voltage may be lowest."""
    nodes, kinds = circuit.nodes.copy(), siting.kinds
    weakest = siting.site_nodes[np.argmin(voltage_limits(circuit)[0][siting.site_nodes])]
    units = (abs(kinds["direction"]) * kinds["most"] + kinds["most_free"]).sum()
    nodes["load"][weakest] = abs(nodes["load"][weakest]) + units
    return most_currents(replace(circuit, nodes=nodes), {})
