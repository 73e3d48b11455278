"""The prices of the dual, written as the steps of a certificate. See docs/certificate.md."""

from typing import Any

import numpy as np

from hybrid_recon.checker import COST_UNITS, PRICE_UNITS, Allowed, Grid, Prover
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.chains import LEFT
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.prices.blocks import ACTIVE, FEEDING, PER_END, REACTIVE, VOLTAGE
from hybrid_recon.models.prices.dual import Dual, Prices

_LARGEST = 1e17


class Translator:
    """Between the model and the checker. The circuit must have a node for each bus."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self._model, chains = model, model.chains
        branch_of_edge = chains.circuit.branch_of_edge
        self.layout = {
            "junctions": chains.junctions,
            "chains": [
                {"from": own.nodes[0], "branches": branch_of_edge[own.edges].tolist()}
                for own in chains.chains
            ],
        }
        self.prover = Prover(grid, **self.layout)
        self.numbers = [self._number(state) for state in range(len(chains.states))]
        self._pieces_of_state = model.layout.by_state(len(chains.states))

    def _number(self, index: int) -> int:
        state = self._model.chains.states[index]
        if state.opened is not None:
            return state.opened + 1
        return len(self._model.chains.chains[state.chain].nodes) if state.fed_from == LEFT else 0

    def as_sets(self, allowed: Array) -> Allowed:
        chains = self._model.chains.chains
        return [frozenset(self.numbers[s] for s in chain.states if allowed[s]) for chain in chains]

    def as_mask(self, allowed: Allowed) -> Array:
        pairs = zip(self._model.chains.chain_of_state.tolist(), self.numbers, strict=True)
        return np.array([number in allowed[chain] for chain, number in pairs], dtype=bool)

    def pieces(self) -> Array:
        """With the ranges that the checker can work out, which are wider than the model's."""
        model, prover = self._model, self.prover
        pieces = model.layout.pieces.copy()
        ranges = np.array(prover.grid.ranges, dtype=float)
        pieces["bottom"], pieces["top"] = ranges[pieces["junction"]].T
        for arc, (_, receiver) in model.arcs.items():
            least = prover.least_mw_into(receiver) / model.layout.base
            pieces["least_flow"][self._pieces_of_state[arc].max()] = least
        return pieces

    def step(self, dual: Dual, prices: Prices, allowed: Array) -> dict[str, Any]:
        chains, by_piece = self._model.chains, dual.bus_prices(prices)
        by_block = dual.blocks.blocks["price"]
        power = _whole(by_block * PRICE_UNITS)
        cost = _whole(by_block * self._model.layout.base * COST_UNITS)
        junctions, at_junction = [], {}
        for piece, junction in enumerate(chains.junctions):  # Their pieces come first.
            block = len(chains.chains) + piece
            at_junction[junction] = [power[block][ACTIVE], power[block][REACTIVE]]
            hanging = self._listed([piece], by_piece, self.prover.hanging_on(junction))
            own = [*at_junction[junction], cost[block][FEEDING]]
            junctions.append({"prices": own, "dead_ends": hanging})
        records = []
        for block, (chain, checked) in enumerate(
            zip(chains.chains, self.prover.chains, strict=True)
        ):
            states = {}
            for state in (state for state in chain.states if allowed[state]):
                pieces = [piece for piece in self._pieces_of_state[state] if piece >= 0]
                own = self._listed(pieces, by_piece, checked.buses)
                if state in self._model.arcs:
                    paid = by_piece[pieces[0]][self._model.layout.pieces["last"][pieces[0]]]
                    least = at_junction[self._model.arcs[state][1]]
                    own += map(max, _whole(np.array([paid.real, paid.imag]) * PRICE_UNITS), least)
                states[str(self.numbers[state])] = own
            voltage = [cost[block][VOLTAGE], cost[block][PER_END + VOLTAGE]]
            records.append({"voltage": voltage, "states": states})
        return {"junctions": junctions, "chains": records}

    def _listed(self, pieces: list[int], by_piece: list[Array], buses: list[int]) -> list[int]:
        layout = self._model.layout
        by_node = np.zeros(len(self._model.chains.circuit.nodes) + 1, dtype=complex)
        for piece in pieces:
            first, count = layout.pieces["first"][piece], len(by_piece[piece])
            by_node[layout.segments["node"][first : first + count]] = by_piece[piece]
        return _whole(by_node[buses].view(float) * PRICE_UNITS)


def _whole(values: Array) -> Any:
    return np.rint(np.fmin(np.fmax(values, -_LARGEST), _LARGEST)).astype(np.int64).tolist()
