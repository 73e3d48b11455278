"""The model taken apart into blocks, which only prices tie together.

Each equation that joins chains gets a price, and moves into the objective. A chain then
chooses its cheapest state by itself. It sees five prices at each of its ends:

    SURPLUS   on the active power that it delivers there, above the least that it can
    ACTIVE    on the active power that it draws from the junction
    REACTIVE  on the reactive power
    FEEDING   what it earns by being the one chain that feeds the junction
    VOLTAGE   on the squared voltage that it assumes there; a junction's add up to zero

A chain whose rating binds sees one price more: RATING, on its squared loading less 1, where it
feeds through.

A junction's own load is a block with one end. An inequality's slack is a block with one slot:
the surplus of each arc, the room under a rating, and the number of arcs that enter a set of
junctions, which is at least 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import register_source
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.chains import LEFT, RIGHT, Chains
from hybrid_recon.models.formulation.pieces import Pieces

register_source(__name__)  # Compiled code holds copies of these constants.

SURPLUS, ACTIVE, REACTIVE, FEEDING, VOLTAGE = range(5)
PER_END = 5
RATING = 2 * PER_END
SLOTS = RATING + 1
# Any room from 0 to 1 is valid. With none, the price of an open chain's rating would run away.
_ROOM_WHILE_OPEN = 0.01

BLOCK = record(
    first_option="i8",
    end_option="i8",
    width="i8",  # how many slots it uses
    junction=("i8", 2),  # at each end, or -1 if that has no prices
    loss_price="f8",
    base_price=("f8", SLOTS),  # before any multiplier
    price=("f8", SLOTS),
)
BlockTable = Annotated[Array, Holds(BLOCK)]
# One choice of a block.
OPTION = record(
    state="i8",  # it may be chosen only if this state is allowed; -1 if it always may
    piece=("i8", 2),  # at each end, or -1
    sender="i8",  # the end from which it feeds through, or -1
    cost="f8",  # other than loss, in units of loss
    uses=("f8", SLOTS),  # beside what its pieces use
)
OptionTable = Annotated[Array, Holds(OPTION)]
# A slot's price is its base price, plus sign · multiplier for each of its terms.
MULTIPLIER_TERM = record(block="i8", slot="i8", multiplier="i8", sign="f8")
MultiplierTermTable = Annotated[Array, Holds(MULTIPLIER_TERM)]


class CutSet(NamedTuple):
    """One of these arcs at least is chosen."""

    arcs: list[int]


class Rating(NamedTuple):
    """If the chain feeds through, it keeps its ratings."""

    chain: int


Inequality = CutSet | Rating  # These get a price only once a solution has broken them.


@dataclass(frozen=True, eq=False)
class Blocks:
    """The chains come first, so that an option of theirs has the index of its state."""

    blocks: Array
    options: Array
    terms: Array
    multipliers: int

    def part(self, shares: Array, multipliers: Array) -> "Blocks":
        """A share of each block, at that share of the prices which these multipliers give.

        A multiplier stays free if all the blocks that it prices have a share. Parts whose shares
        add up to 1 have bounds that add up to a bound on the whole.
        """
        blocks, terms, kept = self.blocks.copy(), self.terms, shares > 0
        prices = np.zeros((len(blocks), SLOTS))
        np.add.at(
            prices,
            (terms["block"], terms["slot"]),
            terms["sign"] * multipliers[terms["multiplier"]],
        )
        blocks["loss_price"], blocks["base_price"] = shares, shares[:, None] * prices
        terms = terms[~np.isin(terms["multiplier"], terms["multiplier"][~kept[terms["block"]]])]
        terms["block"] = (np.cumsum(kept) - 1)[terms["block"]]
        free, terms["multiplier"] = np.unique(terms["multiplier"], return_inverse=True)
        return Blocks(blocks[kept], self.options, terms, len(free))


def split_into_blocks(
    chains: Chains, layout: Pieces, costs: Array, inequalities: Sequence[Inequality]
) -> Blocks:
    """`costs` are the states', and then a constant, which goes to the first junction.

    The multipliers of the `inequalities` come last.
    """
    builder = _Builder(chains, layout)
    for index in range(len(chains.chains)):
        builder.add_chain(index, is_rated=Rating(index) in inequalities)
    for piece in np.flatnonzero(layout.pieces["state"] < 0).tolist():
        builder.add_junction(piece)
    for arc in (group.arc for group in layout.groups if group.arc is not None):
        builder.add_surplus(arc)
    builder.link_voltages()
    for own in inequalities:
        if isinstance(own, Rating):
            builder.add_rating(own.chain)
        else:
            builder.add_cut_set(own.arcs)
    options = np.array(builder.options, OPTION)
    options["cost"][: len(costs)] = costs
    return Blocks(
        blocks=np.array(builder.blocks, BLOCK),
        options=options,
        terms=np.array(builder.terms, MULTIPLIER_TERM),
        multipliers=builder.multipliers,
    )


class _Builder:
    def __init__(self, chains: Chains, layout: Pieces) -> None:
        self.chains, self.pieces = chains, layout.pieces
        self.blocks: list[tuple] = []
        self.options: list[tuple] = []
        self.terms: list[tuple[int, int, int, float]] = []
        loaded = [junction for junction in chains.junctions if chains.circuit.to_feed[junction]]
        self.first_multiplier = {junction: 3 * index for index, junction in enumerate(loaded)}
        self.place = {
            node: i for i, node in enumerate(chains.junctions) if node in self.first_multiplier
        }
        self.multipliers = 3 * len(loaded)
        self.ends_at: dict[int, list[tuple[int, int]]] = {junction: [] for junction in loaded}
        self.pieces_of_state = layout.by_state(len(chains.states))
        self.all_load = 2 * abs(layout.segments["load"]).sum() + 10

    def add_chain(self, index: int, *, is_rated: bool) -> None:
        chain, first = self.chains.chains[index], len(self.options)
        for state in chain.states:
            sender, uses = self.chains.states[state].fed_from, np.zeros(SLOTS)
            if sender is None:
                uses[RATING] = -_ROOM_WHILE_OPEN
            else:
                uses[PER_END * (1 - sender) + FEEDING] = -1
            pieces = self.pieces_of_state[state]
            self.options.append((state, pieces, -1 if sender is None else sender, 0.0, uses))
        for side in (LEFT, RIGHT):
            self._price_junction(side, chain.end(side))
        self._end_block(first, RATING + is_rated, (chain.end(LEFT), chain.end(RIGHT)))

    def add_junction(self, piece: int) -> None:
        self.options.append((-1, (piece, -1), -1, 0.0, np.eye(SLOTS)[FEEDING]))
        junction = int(self.pieces["junction"][piece])
        self._price_junction(LEFT, junction)
        self._end_block(len(self.options) - 1, PER_END, (junction, junction))

    def add_surplus(self, arc: int) -> None:
        self._add_slack([self._arrival(arc, SURPLUS)], 0.0, self.all_load, arc)
        self._end_block(len(self.options) - 2, 1, self.chains.arc_ends(arc))

    def add_cut_set(self, arcs: Sequence[int]) -> None:
        self._add_slack([self._arrival(arc, FEEDING) for arc in arcs], 1.0, len(arcs), -1)
        self._end_block(len(self.options) - 2, 1, (-1, -1))

    def add_rating(self, chain: int) -> None:
        self._add_slack([(chain, RATING)], 0.0, 1.0, -1)
        self._end_block(len(self.options) - 2, 1, (-1, -1))

    def _arrival(self, arc: int, slot: int) -> tuple[int, int]:
        """The block and the slot of a price at the end that an arc feeds."""
        state = self.chains.states[arc]
        return state.chain, (PER_END if state.fed_from == LEFT else 0) + slot

    def _add_slack(
        self, slots: list[tuple[int, int]], least: float, most: float, state: int
    ) -> None:
        """What these slots yield together lies between two amounts, which are the options."""
        for amount in (least, most):
            self.options.append((state, (-1, -1), -1, 0.0, amount * np.eye(SLOTS)[0]))
        self.terms += [(*slot, self.multipliers, 1.0) for slot in [*slots, (len(self.blocks), 0)]]
        self.multipliers += 1

    def link_voltages(self) -> None:
        """All that meet at a junction see one voltage, if each sees the same as the next."""
        for ends in self.ends_at.values():
            for one, other in pairwise(ends):
                self.terms += [(*one, self.multipliers, 1.0), (*other, self.multipliers, -1.0)]
                self.multipliers += 1

    def _price_junction(self, side: int, junction: int) -> None:
        """A source's power is free and its voltage is fixed, so it has no prices."""
        if junction in self.ends_at:
            block, first = len(self.blocks), self.first_multiplier[junction]
            for offset, slot in enumerate((ACTIVE, REACTIVE, FEEDING)):
                self.terms.append((block, PER_END * side + slot, first + offset, 1.0))
            self.ends_at[junction].append((block, PER_END * side + VOLTAGE))

    def _end_block(self, first_option: int, width: int, ends: tuple[int, int]) -> None:
        places = [self.place.get(node, -1) for node in ends]
        self.blocks.append((first_option, len(self.options), width, places, 1.0, 0.0, 0.0))
