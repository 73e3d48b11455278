"""The prices of the solver's Lagrangian dual, written as the steps of a certificate.

The model counts the states of all chains in one run, and says which are allowed by one flag for
each. The checker numbers each chain's states, and keeps a set for each chain. It numbers a node
like its first bus, and its prices are whole numbers. docs/certificate.md has the format.
"""

from typing import Any

import numpy as np

from hybrid_recon.checker import PARTS, Subproblem, require
from hybrid_recon.engine.native.arrays import Array, Complexes, Flags, Integers
from hybrid_recon.models.certificate.proof import Proof, Record
from hybrid_recon.models.certificate.units import units_for
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import PieceTable
from hybrid_recon.models.prices.blocks import ACTIVE, FEEDING, PER_END, REACTIVE, VOLTAGE
from hybrid_recon.models.prices.dual import Dual, Prices

_LARGEST_NUMBER = 1e18  # It fits in 64 bits.


def layout_of_model(model: Model) -> Record:
    """Return a model's couplers, junctions and chains as a proof states them."""
    circuit = model.chains.circuit
    first_bus = _first_buses(model).tolist()
    chains = [
        {
            "from": first_bus[chain.nodes[0]],
            "branches": circuit.branch_of_edge[chain.edges].tolist(),
        }
        for chain in model.chains.chains
    ]
    junctions = [first_bus[junction] for junction in model.chains.junctions]
    return {"couplers": circuit.merged_couplers.tolist(), "junctions": junctions, "chains": chains}


def _first_buses(model: Model) -> Integers:
    """Give for each of a model's nodes the checker's number."""
    _, first_bus = np.unique(model.chains.circuit.node_of_bus, return_index=True)
    return first_bus


class Translator:
    """Translates between a model and a proof that has its layout."""

    def __init__(self, model: Model, proof: Proof) -> None:
        self._model = model
        self.layout = proof.claim.layout
        chains = model.chains
        for ours, checkers in zip(chains.chains, self.layout.chains, strict=True):
            require(len(ours.states) == len(checkers.states), "the model has other states")
        self.state_numbers = [number for chain in self.layout.chains for number in chain.states]
        self._pieces_of_state = model.layout.by_state(len(chains.states))
        self._first_bus = _first_buses(model).tolist()
        self._units = units_for(proof.claim, proof.loss_kw)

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
        ranges = np.array([grid.ranges[bus] for bus in self._first_bus], dtype=float)
        pieces["bottom"], pieces["top"] = ranges[pieces["junction"]].T
        for arc, (_, receiver) in model.arcs.items():
            least = self.layout.least_delivery[self._first_bus[receiver]]
            least_mw = complex(least.real, least.imag)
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
        power = _whole_numbers(by_block * self._units.weight)
        cost = _whole_numbers(by_block * self._model.layout.base * self._units.weight * PARTS)

        junction_records = []
        at_junction = {}
        for piece, junction in enumerate(chains.junctions):  # Their pieces come first.
            block = len(chains.chains) + piece
            at_junction[junction] = [power[block][ACTIVE], power[block][REACTIVE]]
            home = self.layout.junctions[self._first_bus[junction]]
            dead_ends = self._bus_prices([piece], by_piece, home.nodes)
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
        step: Record = {"weight": self._units.weight, "current": self._units.current_price}
        return step | {"junctions": junction_records, "chains": chain_records}

    def _state_prices(
        self, state: int, by_piece: list[Complexes], at_junction: dict[int, list[int]]
    ) -> list[int]:
        """List the λ of a chain's buses in one state, and then λ′ if it feeds a junction."""
        model = self._model
        pieces = [piece for piece in self._pieces_of_state[state] if piece >= 0]
        buses = self.layout.chains[model.chains.states[state].chain].nodes
        listed = self._bus_prices(pieces, by_piece, buses)
        if state in model.arcs:
            at_far_end = by_piece[pieces[0]][model.layout.pieces["last"][pieces[0]]]
            paid = _whole_numbers(np.array([at_far_end.real, at_far_end.imag]) * self._units.weight)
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
        by_bus = by_node[self._model.chains.circuit.node_of_bus[buses]]
        return _whole_numbers(by_bus.view(float) * self._units.weight)


def _whole_numbers(values: Array) -> Any:
    """Round an array to lists of whole numbers that the checker takes, even if it holds NaN."""
    clipped = np.fmin(np.fmax(values, -_LARGEST_NUMBER), _LARGEST_NUMBER)
    return np.rint(clipped).astype(np.int64).tolist()
