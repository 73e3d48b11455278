"""The model taken apart into *blocks*, which only prices tie together.

Each equation that joins chains gets a multiplier, and moves into the objective. A chain is then a
block that chooses its cheapest state by itself. Each choice of a block is an *option*, which *uses*
some amount in each of the block's *slots*, and pays that slot's price for it. An *arc* is a chain's
state in which it feeds through, from the junction at one end to that at the other.

A chain has five slots at each of its ends:

    SURPLUS   the active power that it delivers there above the least that it can, negated
    ACTIVE    the active power that it draws from the junction
    REACTIVE  the reactive power
    FEEDING   −1 if it is the one chain that feeds the junction
    VOLTAGE   the squared voltage that it assumes there; a junction's prices add up to zero

A chain whose rating binds has one slot more: RATING, its squared loading less 1, where it feeds
through.

A junction's own load is a block with one end. The slack of an inequality is a block with one slot,
whose two options are the ends of its range. There is one for each arc's surplus, for the margin to
a rating, and for the number of arcs that enter a set of junctions, which is at least 1.
See "Prices" in docs/bound.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Floats, Holds
from hybrid_recon.engine.native.jit import register_source
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.chains import LEFT, RIGHT, Chains
from hybrid_recon.models.formulation.pieces import Pieces

register_source(__name__)  # Compiled code holds copies of these constants.

SURPLUS, ACTIVE, REACTIVE, FEEDING, VOLTAGE = range(5)
PER_END = 5  # The slots of the right end follow those of the left.
RATING = 2 * PER_END
SLOTS = RATING + 1
# The slots whose multiplier is shared by all that meet at a junction.
_BALANCED_SLOTS = (ACTIVE, REACTIVE, FEEDING)
# Any margin from 0 to 1 is valid. With none, the price of an open chain's rating would run away.
_RATING_MARGIN_WHILE_OPEN = 0.01
_NONE = -1  # for a state, a piece, an end or a junction

BLOCK = record(
    first_option="i8",
    end_option="i8",
    width="i8",  # how many slots it uses
    junction=("i8", 2),  # at each end, or -1 if that has no prices
    loss_price="f8",  # the weight of its own cost: 1, or its share in a district
    base_price=("f8", SLOTS),  # before any multiplier
    price=("f8", SLOTS),
)
BlockTable = Annotated[Array, Holds(BLOCK)]
BlockRecord = Any

OPTION = record(
    state="i8",  # it may be chosen only if this state is allowed; -1 if it always may
    piece=("i8", 2),  # at each end, or -1
    sender="i8",  # the end from which it feeds through, or -1
    cost="f8",  # other than loss, in units of loss
    uses=("f8", SLOTS),  # beside what its pieces use
    least_cost="f8",  # in all, at the prices of the last bound
)
OptionTable = Annotated[Array, Holds(OPTION)]
OptionRecord = Any

# A slot's price is its base price, plus sign · multiplier for each of its terms.
MULTIPLIER_TERM = record(block="i8", slot="i8", multiplier="i8", sign="f8")
MultiplierTermTable = Annotated[Array, Holds(MULTIPLIER_TERM)]


class CutSet(NamedTuple):
    """The inequality that one at least of these arcs is chosen."""

    arcs: list[int]


class Rating(NamedTuple):
    """The inequality that a chain keeps its ratings if it feeds through."""

    chain: int


Inequality = CutSet | Rating  # These get a price only once a solution has broken them.


@dataclass(frozen=True, eq=False)
class Blocks:
    """All blocks of a model. The chains come first, so their options have their states' indices."""

    blocks: BlockTable
    options: OptionTable
    terms: MultiplierTermTable
    multiplier_count: int

    def for_district(self, shares: Floats, multipliers: Floats) -> "Blocks":
        """Return a share of each block, at that share of the prices which the multipliers give.

        Blocks with no share are left out. A multiplier can still be changed, starting from 0, if
        all the blocks that it prices are in. Districts whose shares add up to 1 have bounds that
        add up to a bound on the whole.
        """
        terms = self.terms
        prices = np.zeros((len(self.blocks), SLOTS))
        term_values = terms["sign"] * multipliers[terms["multiplier"]]
        np.add.at(prices, (terms["block"], terms["slot"]), term_values)
        blocks = self.blocks.copy()
        blocks["loss_price"] = shares
        blocks["base_price"] = shares[:, None] * prices

        is_inside = shares > 0
        fixed_multipliers = terms["multiplier"][~is_inside[terms["block"]]]
        free_terms = terms[~np.isin(terms["multiplier"], fixed_multipliers)]
        new_block_index = np.cumsum(is_inside) - 1
        free_terms["block"] = new_block_index[free_terms["block"]]
        free_multipliers, new_indices = np.unique(free_terms["multiplier"], return_inverse=True)
        free_terms["multiplier"] = new_indices
        return Blocks(blocks[is_inside], self.options, free_terms, len(free_multipliers))


def split_into_blocks(
    chains: Chains, layout: Pieces, costs: Floats, inequalities: Sequence[Inequality]
) -> Blocks:
    """Make the blocks of a model, and the multipliers that tie them together.

    `costs` has each state's cost other than loss, and then a constant, which goes to the first
    junction. The multipliers of the `inequalities` come last.
    """
    builder = _BlockBuilder(chains, layout)
    for index in range(len(chains.chains)):
        builder.add_chain(index, is_rated=Rating(index) in inequalities)
    for piece in np.flatnonzero(layout.pieces["state"] < 0).tolist():
        builder.add_junction(piece)
    for group in layout.groups:
        if group.arc is not None:
            builder.add_surplus(group.arc)
    builder.link_voltages()
    for inequality in inequalities:
        if isinstance(inequality, Rating):
            builder.add_rating(inequality.chain)
        else:
            builder.add_cut_set(inequality.arcs)
    options = np.array(builder.options, OPTION)
    options["cost"][: len(costs)] = costs
    return Blocks(
        blocks=np.array(builder.blocks, BLOCK),
        options=options,
        terms=np.array(builder.terms, MULTIPLIER_TERM),
        multiplier_count=builder.multiplier_count,
    )


class _Slot(NamedTuple):
    block: int
    slot: int


class _BlockBuilder:
    """Collects the records of the blocks, options and terms as tuples, one block after another."""

    def __init__(self, chains: Chains, layout: Pieces) -> None:
        self._chains = chains
        self._pieces = layout.pieces
        self._pieces_of_state = layout.by_state(len(chains.states))
        self._most_surplus = 2 * abs(layout.segments["load"]).sum() + 10  # well above any flow
        self.blocks: list[tuple] = []
        self.options: list[tuple] = []
        self.terms: list[tuple[int, int, int, float]] = []
        self.multiplier_count = 0

        # These are by node, for the junctions that have prices. A source has none, since its power
        # is free and its voltage is fixed. Only one with a tap has prices on its voltage.
        self._junction_index: dict[int, int] = {}
        self._first_multiplier: dict[int, int] = {}
        self._voltage_slots: dict[int, list[_Slot]] = {}
        for index, node in enumerate(chains.junctions):
            if chains.circuit.to_feed[node]:
                self._junction_index[node] = index
                self._first_multiplier[node] = self.multiplier_count
                self._voltage_slots[node] = []
                self.multiplier_count += len(_BALANCED_SLOTS)
            elif chains.circuit.nodes["tap_range"][node].any():
                self._voltage_slots[node] = []

    def add_chain(self, index: int, *, is_rated: bool) -> None:
        """Add a chain's block, with an option for each of its states."""
        chain = self._chains.chains[index]
        first_option = len(self.options)
        for state in chain.states:
            sender = self._chains.states[state].fed_from
            uses = np.zeros(SLOTS)
            if sender is None:
                sender = _NONE
                uses[RATING] = -_RATING_MARGIN_WHILE_OPEN
            else:
                uses[PER_END * (1 - sender) + FEEDING] = -1
            self.options.append((state, self._pieces_of_state[state], sender, 0.0, uses, 0.0))
        for side in (LEFT, RIGHT):
            self._connect_end(side, chain.end(side))
        width = SLOTS if is_rated else 2 * PER_END
        self._finish_block(first_option, width, (chain.end(LEFT), chain.end(RIGHT)))

    def add_junction(self, piece: int) -> None:
        """Add the block of a junction's own piece. Its one option asks for one feeding chain."""
        first_option = len(self.options)
        uses = np.zeros(SLOTS)
        uses[FEEDING] = 1
        self.options.append((_NONE, (piece, _NONE), _NONE, 0.0, uses, 0.0))
        junction = int(self._pieces["junction"][piece])
        self._connect_end(LEFT, junction)
        self._finish_block(first_option, PER_END, (junction, junction))

    def add_surplus(self, arc: int) -> None:
        """Add the slack which says that an arc delivers no less than its least active power."""
        slots = [self._slot_at_fed_end(arc, SURPLUS)]
        self._add_slack(slots, 0.0, self._most_surplus, arc, self._chains.arc_ends(arc))

    def add_cut_set(self, arcs: Sequence[int]) -> None:
        """Add the slack which says that one at least of some arcs feeds its junction."""
        slots = [self._slot_at_fed_end(arc, FEEDING) for arc in arcs]
        self._add_slack(slots, 1.0, len(arcs))

    def add_rating(self, chain: int) -> None:
        """Add the slack which says that a chain's squared loading is from 0 to 1."""
        self._add_slack([_Slot(chain, RATING)], 0.0, 1.0)

    def link_voltages(self) -> None:
        """Make all that meet at a junction see one voltage, by equating each with the next."""
        for slots in self._voltage_slots.values():
            for one, other in pairwise(slots):
                self.terms.append((one.block, one.slot, self.multiplier_count, 1.0))
                self.terms.append((other.block, other.slot, self.multiplier_count, -1.0))
                self.multiplier_count += 1

    def _slot_at_fed_end(self, arc: int, slot_in_end: int) -> _Slot:
        """Return one of the slots of an arc's chain, at the end that the arc feeds."""
        state = self._chains.states[arc]
        fed_end = RIGHT if state.fed_from == LEFT else LEFT
        return _Slot(state.chain, PER_END * fed_end + slot_in_end)

    def _add_slack(
        self,
        slots: list[_Slot],
        least: float,
        most: float,
        state: int = _NONE,
        end_nodes: tuple[int, int] = (_NONE, _NONE),
    ) -> None:
        """Add a block and a multiplier which say that least ≤ −(the uses in some slots) ≤ most.

        The block counts only while `state` is allowed. Its `end_nodes` place it in a district.
        """
        first_option = len(self.options)
        for amount in (least, most):
            uses = np.zeros(SLOTS)
            uses[0] = amount
            self.options.append((state, (_NONE, _NONE), _NONE, 0.0, uses, 0.0))
        slot_of_slack = _Slot(len(self.blocks), 0)
        for block, slot in [*slots, slot_of_slack]:
            self.terms.append((block, slot, self.multiplier_count, 1.0))
        self.multiplier_count += 1
        self._finish_block(first_option, 1, end_nodes)

    def _connect_end(self, side: int, junction: int) -> None:
        """Give one end of the block being built the multipliers of its junction, if it has any."""
        block = len(self.blocks)
        if junction in self._voltage_slots:
            self._voltage_slots[junction].append(_Slot(block, PER_END * side + VOLTAGE))
        if junction not in self._first_multiplier:
            return
        for multiplier, slot in enumerate(_BALANCED_SLOTS, start=self._first_multiplier[junction]):
            self.terms.append((block, PER_END * side + slot, multiplier, 1.0))

    def _finish_block(self, first_option: int, width: int, end_nodes: tuple[int, int]) -> None:
        """Add the record of a block that has the options from `first_option` on, and no prices."""
        junctions = [self._junction_index.get(node, _NONE) for node in end_nodes]
        self.blocks.append((first_option, len(self.options), width, junctions, 1.0, 0.0, 0.0))
