"""The prices that a search has found, written as a step of a certificate, in whole numbers.

docs/certificate.md has the format. `prices` are by row of the cone programme, in the unit of λ.
"""

import numpy as np

from hybrid_recon.checker import PARTS, Claim
from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.models.certificate.formulation import CaseRows, PricedRows
from hybrid_recon.models.certificate.pricing import Pricing
from hybrid_recon.models.certificate.proof import Record


def price_step(claim: Claim, pricing: Pricing, prices: Floats, allowed: Flags) -> Record:
    """Write the step for a subproblem, given by a flag for each allowed state."""
    formulation = pricing.formulation
    for_all_cases = {
        "current": pricing.units.current_price,
        "operations": max(round(PARTS * prices[formulation.operations_row]), 0),
    }
    states = {state: formulation.states[state] for state in np.flatnonzero(allowed).tolist()}
    cases = []
    for rows, hours in zip(formulation.cases, claim.hours, strict=True):
        in_case = prices * float(sum(claim.hours) / hours)
        record: Record = {name: price for name, price in for_all_cases.items() if price}
        junctions = _junction_records(rows, in_case)
        record["junctions"] = list(junctions.values())
        record["chains"] = _chain_records(claim, rows, in_case, states, junctions)
        cases.append(record)
    if len(cases) == 1:
        return {"weight": pricing.units.weight, **cases[0]}
    return {"weight": pricing.units.weight, "load_cases": cases}


def _junction_records(rows: CaseRows, prices: Floats) -> dict[int, Record]:
    """Write the prices of each junction and its dead ends."""
    records = {}
    for junction, own_rows in zip(rows.balance, rows.junctions, strict=True):
        power = _whole_numbers(prices[list(rows.balance[junction])])
        feeding = round(PARTS * prices[rows.feeding[junction]])
        record: Record = {"prices": [*power, feeding]}
        record["dead_ends"] = _whole_numbers(prices[own_rows.power])
        if limits := _limit_prices(own_rows, prices):
            record["limits"] = limits
        records[junction] = record
    return records


def _chain_records(
    claim: Claim,
    rows: CaseRows,
    prices: Floats,
    states: dict[int, tuple[int, int]],
    junctions: dict[int, Record],
) -> list[Record]:
    """Write the prices of each chain. `states` has the chain and the number of those allowed."""
    records: list[Record] = [
        {"voltage": _whole_numbers(PARTS * prices[ends]), "states": {}} for ends in rows.voltage
    ]
    for state, (index, number) in states.items():
        listed = _whole_numbers(prices[rows.states[state].power])
        fed = claim.layout.chains[index].states[number].fed
        if fed is not None:  # The checker requires λ′ ≥ λ.
            listed[-2:] = map(max, listed[-2:], junctions[fed]["prices"])
        records[index]["states"][str(number)] = listed
        if limits := _limit_prices(rows.states[state], prices):
            records[index].setdefault("limits", {})[str(number)] = limits
    return records


def _limit_prices(rows: PricedRows, prices: Floats) -> list[list[int]]:
    """List the child, the index and the price of each limit that has one."""
    return [
        [child, index, round(PARTS * prices[row])]
        for child, index, row in rows.limits
        if PARTS * prices[row] > 1
    ]


def _whole_numbers(values: Floats) -> list[int]:
    """Round an array to Python's whole numbers, which cannot overflow."""
    return list(map(round, values.tolist()))
