"""The prices of the Lagrangian dual, written as the steps of a certificate.

The model counts the states of all chains in one run, and says which are allowed by one flag for
each. The checker numbers each chain's states from 0, and keeps a set for each chain. Its prices
are whole numbers. docs/certificate.md has the format.
"""

from typing import Any

import numpy as np

from hybrid_recon.checker import COST_UNITS, PRICE_UNITS, Grid, Layout, Subproblem
from hybrid_recon.engine.native.arrays import Array, Complexes, Flags
from hybrid_recon.models.formulation.chains import LEFT
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import PieceTable
from hybrid_recon.models.prices.blocks import ACTIVE, FEEDING, PER_END, REACTIVE, VOLTAGE
from hybrid_recon.models.prices.dual import Dual, Prices

_LARGEST_NUMBER = 1e17  # The checker refuses whole numbers from 10¹⁸ on.


class Translator:
    """Translates between the model and the checker. The circuit must have a node for each bus."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self._model = model
        chains = model.chains
        branch_of_edge = chains.circuit.branch_of_edge
        self.layout_record = {
            "junctions": chains.junctions,
            "chains": [
                {"from": chain.nodes[0], "branches": branch_of_edge[chain.edges].tolist()}
                for chain in chains.chains
            ],
        }
        self.layout = Layout(grid, **self.layout_record)
        self.state_numbers = [self._state_number(state) for state in range(len(chains.states))]
        self._pieces_of_state = model.layout.by_state(len(chains.states))

    def _state_number(self, index: int) -> int:
        """Return the number that the checker gives to one of the model's states."""
        state = self._model.chains.states[index]
        if state.opened is not None:
            return state.opened + 1
        if state.fed_from == LEFT:
            return len(self._model.chains.chains[state.chain].nodes)
        return 0

    def as_subproblem(self, allowed: Flags) -> Subproblem:
        """Turn the model's flag for each state into the checker's set for each chain."""
        return [
            frozenset(self.state_numbers[state] for state in chain.states if allowed[state])
            for chain in self._model.chains.chains
        ]

    def as_flags(self, subproblem: Subproblem) -> Flags:
        """Turn the checker's set for each chain into the model's flag for each state."""
        pairs = zip(self._model.chains.chain_of_state.tolist(), self.state_numbers, strict=True)
        return np.array([number in subproblem[chain] for chain, number in pairs], dtype=bool)

    def pieces(self) -> PieceTable:
        """Copy the model's pieces, with the wider ranges that the checker can work out.

        Prices must prove the bound over those ranges, since the checker knows no tighter ones. They
        are each junction's lowest and highest voltage, and the least that each arc delivers.
        """
        model = self._model
        grid = self.layout.grid
        pieces = model.layout.pieces.copy()
        ranges = np.array(grid.ranges, dtype=float)
        pieces["bottom"], pieces["top"] = ranges[pieces["junction"]].T
        for arc, (_, receiver) in model.arcs.items():
            least_mw = complex(*self.layout.least_delivery[receiver]) / grid.load_units
            piece = self._pieces_of_state[arc].max()  # An arc has one piece; the other is -1.
            pieces["least_flow"][piece] = least_mw / model.layout.base
        return pieces

    def step(self, dual: Dual, prices: Prices, allowed: Flags) -> dict[str, Any]:
        """Write the step for prices from which the dual has just worked out a bound."""
        chains = self._model.chains
        by_piece = dual.bus_prices(prices)
        # The dual has a block for each chain, and then one for each junction. Each price is
        # rounded in both of the checker's units: λ is read from `power`, and μ and ν from `cost`.
        by_block = dual.blocks.blocks["price"]
        power = _whole_numbers(by_block * PRICE_UNITS)
        cost = _whole_numbers(by_block * self._model.layout.base * COST_UNITS)

        junction_records = []
        at_junction = {}
        for piece, junction in enumerate(chains.junctions):  # Their pieces come first.
            block = len(chains.chains) + piece
            at_junction[junction] = [power[block][ACTIVE], power[block][REACTIVE]]
            dead_ends = self._bus_prices([piece], by_piece, self.layout.home[junction].buses)
            junction_prices = [*at_junction[junction], cost[block][FEEDING]]
            junction_records.append({"prices": junction_prices, "dead_ends": dead_ends})

        chain_records = []
        for block, chain in enumerate(chains.chains):
            states = {
                str(self.state_numbers[state]): self._state_prices(state, by_piece, at_junction)
                for state in chain.states
                if allowed[state]
            }
            voltage = [cost[block][VOLTAGE], cost[block][PER_END + VOLTAGE]]
            chain_records.append({"voltage": voltage, "states": states})
        return {"junctions": junction_records, "chains": chain_records}

    def _state_prices(
        self, state: int, by_piece: list[Complexes], at_junction: dict[int, list[int]]
    ) -> list[int]:
        """List the λ of a chain's buses in one state, and then λ′ if it feeds a junction."""
        model = self._model
        pieces = [piece for piece in self._pieces_of_state[state] if piece >= 0]
        buses = self.layout.chains[model.chains.states[state].chain].buses
        listed = self._bus_prices(pieces, by_piece, buses)
        if state in model.arcs:
            at_far_end = by_piece[pieces[0]][model.layout.pieces["last"][pieces[0]]]
            paid = _whole_numbers(np.array([at_far_end.real, at_far_end.imag]) * PRICE_UNITS)
            _, receiver = model.arcs[state]
            listed += map(max, paid, at_junction[receiver])  # The checker requires λ′ ≥ λ.
        return listed

    def _bus_prices(
        self, pieces: list[int], by_piece: list[Complexes], buses: list[int]
    ) -> list[int]:
        """List the active and the reactive price of each of these buses, which the pieces hold.

        `by_piece` has for each piece the price of power at each of its segments.
        """
        layout = self._model.layout
        # The last entry takes the segments without a node.
        by_node = np.zeros(len(self._model.chains.circuit.nodes) + 1, dtype=complex)
        for piece in pieces:
            first = layout.pieces["first"][piece]
            nodes = layout.segments["node"][first : first + len(by_piece[piece])]
            by_node[nodes] = by_piece[piece]
        return _whole_numbers(by_node[buses].view(float) * PRICE_UNITS)


def _whole_numbers(values: Array) -> Any:
    """Round an array to lists of whole numbers that the checker takes, even if it holds NaN."""
    clipped = np.fmin(np.fmax(values, -_LARGEST_NUMBER), _LARGEST_NUMBER)
    return np.rint(clipped).astype(np.int64).tolist()
