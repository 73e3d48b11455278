"""A bound for networks with too many trees to scan: the mesh, with units spread over all sites.

It is "The first bound" of docs/bound.md, which puts a price on each node's power balance. A complex
price holds that of active and that of reactive power. Any prices give a bound, once the units are
credited with the most that their injections could earn at them.
"""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.units import generation_factors
from hybrid_recon.engine.evaluation.siting import NOWHERE, Siting
from hybrid_recon.engine.native.arrays import Complexes, Floats
from hybrid_recon.models.formulation.mesh_bound import in_kw, mesh_prices, priced_bound
from hybrid_recon.models.formulation.ranges import most_currents, voltage_limits
from hybrid_recon.models.placement.tree import circuits_at_least_output

_ROUNDS = 200


def spread_bound_kw(circuit: Circuit, siting: Siting) -> float:
    """Return a bound on the mean loss, for every configuration and every placement of the units.

    Each load case is bounded by itself, as if it could have a placement of its own.
    """
    circuits = circuits_at_least_output(circuit, siting)
    rounds = max(_ROUNDS // len(circuits), 1)
    bound_kw = 0.0
    for (share, in_case), factor in zip(circuits, generation_factors(circuit), strict=True):
        if share:
            bound_kw += share * _bound_in_one_case_kw(in_case, _scaled(siting, factor), rounds)
    return bound_kw


def _scaled(siting: Siting, factor: float) -> Siting:
    """Multiply what the units that follow the profile can inject by one load case's factor."""
    kinds = siting.kinds.copy()
    for name in ("direction", "most_free"):
        kinds[name][kinds["follows_profile"]] *= factor
    return siting.replacing(kinds=kinds)


def _bound_in_one_case_kw(circuit: Circuit, siting: Siting, rounds: int) -> float:
    """Return the bound for a circuit without load cases.

    Good prices are those of the closed mesh under the best spread of injections over the nodes,
    which Frank–Wolfe steps approach.
    """
    _, highest_voltages = voltage_limits(circuit)
    prices_under = mesh_prices(circuit, highest_voltages)
    highest_currents = _most_currents_with_units(circuit, siting)
    loads = circuit.nodes["load"] + circuit.nodes["current_load"]
    spread = np.zeros_like(loads)
    bound = -np.inf
    for _ in range(rounds):
        prices = prices_under(loads - spread)
        # Where units can supply all of one kind of power, its best price is 0.
        for trial in (prices, prices.real + 0j, 1j * prices.imag):
            without_units = priced_bound(circuit, trial, highest_voltages, highest_currents)
            earned = np.vdot(trial, _best_earning_injections(siting, trial)).real
            bound = max(bound, without_units - earned)

        # Move towards the injections that earn most, as far as that lowers the mesh's loss.
        direction = _best_earning_injections(siting, prices) - spread
        curvature = np.vdot(prices_under(direction), direction).real
        if curvature <= 0:
            break
        best_length = np.vdot(prices, direction).real / curvature
        spread += direction * min(max(best_length, 0), 1)
    return in_kw(circuit, bound)


def _best_earning_injections(siting: Siting, prices: Complexes) -> Complexes:
    """Return, by node, the injections that earn most, if units of two kinds could share a site."""
    injected = np.zeros_like(prices)
    is_new = siting.kinds["own_site"] == NOWHERE
    dispatched = siting.kinds[~is_new]
    nodes = siting.site_nodes[dispatched["own_site"]]
    earns = (prices[nodes].conj() * dispatched["direction"]).real > 0
    np.add.at(injected, nodes, earns * dispatched["direction"] * dispatched["most"])

    site_prices = prices[siting.site_nodes[: siting.notes["open_site_count"][0]]]
    for is_generator in (True, False):
        units = siting.kinds[is_new & (siting.kinds["is_generator"] == is_generator)]
        if not len(units):
            continue
        # The best sites each get a whole unit, until the cap on their total is reached.
        earning = (site_prices.conj() * units["direction"][0]).real
        best_sites = np.argsort(-earning)[: len(units)]
        most_total = siting.notes["most_total"][0] if is_generator else np.inf
        sizes = np.diff(np.minimum(np.cumsum(units["most"]), most_total), prepend=0)
        sizes = np.where(earning[best_sites] > 0, sizes, 0.0)
        np.add.at(injected, siting.site_nodes[best_sites], units["direction"] * sizes)

        # With a free power factor, reactive power of either sign goes where it earns most.
        best_sites = np.argsort(-abs(site_prices.imag))[: len(units)]
        reactive = units["most_free"] * np.sign(site_prices[best_sites].imag)
        np.add.at(injected, siting.site_nodes[best_sites], 1j * reactive)
    return injected


def _most_currents_with_units(circuit: Circuit, siting: Siting) -> Floats:
    """Bound each edge's current, as if all units stood where the voltage may be lowest."""
    lowest_voltages, _ = voltage_limits(circuit)
    weakest = siting.site_nodes[np.argmin(lowest_voltages[siting.site_nodes])]
    units = siting.kinds
    most_apparent_power = (abs(units["direction"]) * units["most"] + units["most_free"]).sum()
    nodes = circuit.nodes.copy()
    nodes["load"][weakest] = abs(nodes["load"][weakest]) + most_apparent_power
    return most_currents(replace(circuit, nodes=nodes), {})
