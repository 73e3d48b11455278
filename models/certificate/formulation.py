"""The cone programme whose dual has the prices of a certificate. See docs/certificate.md.

Each state of a chain has a *weight* from 0 to 1, and its own copy of the chain's power flow, all
multiplied by that weight. In it ℓ v = P² + Q² is relaxed to ≥, which is a cone. Each row that ties
the copies together, each node's balance and each limit then has one of the checker's prices.

The states of all chains are counted in one run. A row or cone belongs to one of them, or is
`SHARED`. The row of a limit, and its slack, also have the number of that limit. A *plain*
cone is one variable that must not be negative.

The *margin* is the share by which all lower voltage limits and ratings are kept. Rewarding it leads
the search to the limits that conflict. It only restricts the prices, so the checker ignores it.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hybrid_recon.checker import Chain, Claim, Complex, Layout, Link, State, require
from hybrid_recon.engine.native.arrays import FloatRows
from hybrid_recon.models.certificate.cones import WIDTH
from hybrid_recon.models.certificate.interior import Programme

SHARED = -1  # in place of a state
NO_LIMIT = -1
NO_ROW = -1  # for what has no price, such as a source's power
_HIGHEST_VOLTAGE = 1  # the index of that limit
_MOST_LINKS = 10**5  # in all copies together, to bound the memory
_MOST_MARGIN = 0.2
_LEAST_COST = 1e-4  # of one unit of a link's squared current, where the loss is about 1

# The order of elimination. A weight is in all rows of its state, so it comes after them.
_FLOW_RANK, _STATE_ROW_RANK, _WEIGHT_RANK, _SHARED_ROW_RANK = range(4)

Terms = list[tuple[int, float]]  # a linear expression, as columns and their factors
Balance = tuple[int, int]  # the rows of a node's active and reactive power


class Objective(NamedTuple):
    """What is minimised: so much for each MW of loss, for each ℓ, and for the margin."""

    per_loss: float
    per_current: float
    per_margin: float = 0.0


@dataclass
class PricedRows:
    """The rows that have the prices of one state, or of one junction with its dead ends."""

    power: list[int] = field(default_factory=list)  # in the order in which the λ are listed
    limits: list[tuple[int, int, int]] = field(default_factory=list)  # child, index and row


@dataclass
class CaseRows:
    """The rows that have the prices of one load case."""

    balance: dict[int, Balance] = field(default_factory=dict)  # by junction
    feeding: dict[int, int] = field(default_factory=dict)  # by junction
    voltage: list[list[int]] = field(default_factory=list)  # by chain and end
    junctions: list[PricedRows] = field(default_factory=list)
    states: list[PricedRows] = field(default_factory=list)


class _Flow(NamedTuple):
    """A link's squared current, the power that it delivers, and its child's squared voltage."""

    current: Terms
    p: Terms
    q: Terms
    v: Terms


class Formulation:
    """Builds the programme of all states, and notes where each price is."""

    def __init__(self, claim: Claim, objective: Objective, power_unit: float) -> None:
        """`power_unit` is a typical flow in MW, by which the variables are scaled."""
        chains = claim.layout.chains
        link_count = sum(len(chain.states) * (len(chain.nodes) + 1) for chain in chains)
        require(link_count * len(claim.layouts) <= _MOST_LINKS, "its chains are too long")
        self.objective = objective
        self.power_unit = power_unit
        self.states = [(index, k) for index, chain in enumerate(chains) for k in chain.states]
        self.owner = SHARED  # the state to which new rows and cones belong; the builders set it
        self.limit_numbers: dict[tuple[int, int, int], int] = {}  # by parent, child and index
        self._entries: list[tuple[int, int, float]] = []
        self._costs: Terms = []
        self._cones: list[tuple[int, int, bool, int]] = []  # state, limit, is plain and rank
        self._rows: list[tuple[int, int, float, float]] = []  # state, limit, right side and unit

        self.weights = self._add_weights(len(chains))
        self.operations_row = self._add_cap(claim)
        self.margins = self._add_margins(len(chains))
        self.cases = [
            _CaseBuilder(self, layout, float(hours / sum(claim.hours))).rows
            for layout, hours in zip(claim.layouts, claim.hours, strict=True)
        ]
        self._finish()

    def _finish(self) -> None:
        """Turn the rows and cones that were collected into arrays."""
        self.state_of_cone, self.limit_of_cone, is_plain, cone_rank = np.array(self._cones).T
        state_of_row, limit_of_row, right_side, self.row_unit = np.array(self._rows).T
        self.state_of_row = state_of_row.astype(np.int64)
        self.limit_of_row = limit_of_row.astype(np.int64)
        self.programme = Programme(
            matrix=self._matrix(),
            right_side=right_side / self.row_unit,
            cost=self._cost(),
            is_plain=is_plain.astype(bool),
            cone_rank=cone_rank,
            row_rank=np.where(self.state_of_row == SHARED, _SHARED_ROW_RANK, _STATE_ROW_RANK),
        )

    def _matrix(self) -> sparse.csr_array:
        """Put the entries together, with each row in its own unit."""
        rows, columns, values = np.array(self._entries).T
        rows = rows.astype(np.int64)
        entries = (values / self.row_unit[rows], (rows, columns.astype(np.int64)))
        matrix = sparse.csr_array(entries, shape=(len(self._rows), WIDTH * len(self._cones)))
        matrix.eliminate_zeros()
        return matrix

    def _cost(self) -> FloatRows:
        """Add up the cost of each column, by cone."""
        columns, values = np.array([(0, 0.0), *self._costs]).T
        cost = np.bincount(columns.astype(np.int64), values, WIDTH * len(self._cones))
        return cost.reshape(-1, WIDTH)

    def variable(self, limit: int = NO_LIMIT, rank: int = _FLOW_RANK) -> Terms:
        """Add a variable that must not be negative."""
        self._cones.append((self.owner, limit, True, rank))
        return [(WIDTH * (len(self._cones) - 1), 1.0)]

    def flow(self, link: Link) -> _Flow:
        """Add a link's cone. With ℓ = x₀ + x₁ and v = x₀ − x₁, it says that ℓ v ≥ P² + Q²."""
        first = WIDTH * len(self._cones)
        self._cones.append((self.owner, NO_LIMIT, False, _FLOW_RANK))
        unit = self.power_unit
        if self.objective.per_loss:  # A link of next to no resistance needs a larger unit.
            cost = self.objective.per_loss * abs(_complex(link.z).real) + self.objective.per_current
            unit = max(unit, math.sqrt(_LEAST_COST / cost))
        return _Flow(
            current=[(first, unit**2), (first + 1, unit**2)],
            p=[(first + 2, unit)],
            q=[(first + 3, unit)],
            v=[(first, 1.0), (first + 1, -1.0)],
        )

    def row(self, right_side: float = 0.0, unit: float = 1.0, limit: int = NO_LIMIT) -> int:
        """Add an equation, whose terms are about as large as `unit`."""
        self._rows.append((self.owner, limit, right_side, unit))
        return len(self._rows) - 1

    def add(self, row: int, factor: float, terms: Terms) -> None:
        """Add a multiple of an expression to the left side of a row."""
        if row != NO_ROW and factor:
            self._entries += [(row, column, factor * value) for column, value in terms]

    def charge(self, factor: float, terms: Terms) -> None:
        """Add a multiple of an expression to the objective."""
        self._costs += [(column, factor * value) for column, value in terms]

    def _add_weights(self, chain_count: int) -> list[Terms]:
        """Add each state's weight. They are the first cones, and a chain's add up to 1."""
        rows = [self.row(1.0) for _ in range(chain_count)]
        weights = []
        for state, (index, _) in enumerate(self.states):
            self.owner = state
            weights.append(self.variable(rank=_WEIGHT_RANK))
            self.add(rows[index], 1, weights[-1])
        self.owner = SHARED
        return weights

    def _add_margins(self, chain_count: int) -> list[Terms]:
        """Add each state's part of the margin, and last the whole. A chain's add up to that."""
        if not self.objective.per_margin:
            return [[] for _ in range(len(self.states) + 1)]
        whole = self.variable(rank=_SHARED_ROW_RANK)
        self.charge(self.objective.per_margin, whole)
        self.add(self.row(_MOST_MARGIN), 1, whole + self.variable())
        rows = [self.row() for _ in range(chain_count)]
        for row in rows:
            self.add(row, -1, whole)
        margins = []
        for state, (index, _) in enumerate(self.states):
            self.owner = state
            margins.append(self.variable(rank=_WEIGHT_RANK))
            self.add(rows[index], 1, margins[-1])
        self.owner = SHARED
        return [*margins, whole]

    def _add_cap(self, claim: Claim) -> int:
        """Add the row of the cap on operations, if there is one."""
        if claim.max_operations is None:
            return NO_ROW
        layout = claim.layout
        fixed = sum(home.operations(State()) for home in layout.junctions.values())
        row = self.row(fixed - claim.max_operations)
        self.add(row, -1, self.variable())
        for (index, number), weight in zip(self.states, self.weights, strict=True):
            chain = layout.chains[index]
            self.add(row, -chain.operations(chain.states[number]), weight)
        return row


class _Copy(NamedTuple):
    """One copy of a power flow: its weight, and its nodes' squared voltages and balances."""

    weight: Terms
    v: dict[int, Terms]
    balance: dict[int, Balance]
    rows: PricedRows


class _CaseBuilder:
    """Adds the rows and cones of one load case. A balance says that inflow − outflow = 0."""

    def __init__(self, formulation: Formulation, layout: Layout, share: float) -> None:
        self._formulation = formulation
        self._layout = layout
        self._grid = layout.grid
        self._per_loss = share * formulation.objective.per_loss
        self._per_current = share * formulation.objective.per_current
        self._limits: dict[int, list[list[float]]] = {}  # in floats, by the link's identity
        self.rows = CaseRows()

        formulation.owner = SHARED
        copies = {junction: self._add_dead_ends(junction) for junction in layout.junctions}
        self._add_shared_rows(copies)
        for state, (index, number) in enumerate(formulation.states):
            formulation.owner = state
            self._add_state(index, layout.chains[index].states[number])

    def _add_dead_ends(self, junction: int) -> _Copy:
        """Add a junction with its dead ends, which is one copy of weight 1."""
        home = self._layout.junctions[junction]
        copy = _Copy(self._formulation.variable(rank=_SHARED_ROW_RANK), {}, {}, PricedRows())
        flows = self._add_nodes(copy, home.dead_ends, [junction])
        self._formulation.add(self._formulation.row(1.0), 1, copy.weight)
        is_source = junction in self._grid.sources
        copy.balance[junction] = (NO_ROW, NO_ROW) if is_source else self._new_balance()
        self._add_power_flow(copy, home.dead_ends, flows, [junction, *home.nodes])
        copy.rows.power = [row for node in home.nodes for row in copy.balance[node]]
        self.rows.junctions.append(copy.rows)
        self.rows.balance[junction] = copy.balance[junction]
        return copy

    def _add_shared_rows(self, copies: dict[int, _Copy]) -> None:
        """Add the rows which say that one chain feeds a junction, and that all see its voltage."""
        sources = self._grid.sources
        for junction in copies:
            self.rows.feeding[junction] = (
                NO_ROW if junction in sources else self._formulation.row(1.0)
            )
        for chain in self._layout.chains:
            rows = [NO_ROW, NO_ROW]
            for side, end in enumerate(_ends_of(chain)):
                if end not in sources:
                    rows[side] = self._formulation.row()
                    self._formulation.add(rows[side], 1, copies[end].v[end])
            self.rows.voltage.append(rows)

    def _add_state(self, index: int, state: State) -> None:
        """Add the copy of a chain in one state."""
        chain = self._layout.chains[index]
        links = chain.links(state)
        copy = _Copy(self._formulation.weights[self._formulation.owner], {}, {}, PricedRows())
        roots = [end for end in _ends_of(chain) if end != state.fed]
        flows = self._add_nodes(copy, links, roots)
        copy.balance.update({root: self.rows.balance[root] for root in roots})
        self._add_power_flow(copy, links, flows, chain.nodes)
        for node, power, _ in state.shunts:
            self._add_branch_draw(copy.balance[node], power, copy.v[node])
        # A chain that returns to its start has only one end.
        for end, row in zip(_ends_of(chain), self.rows.voltage[index], strict=False):
            self._formulation.add(row, -1, copy.v[end])
        priced_nodes = chain.nodes
        if state.fed is not None:  # the junction that it feeds
            self._add_delivery(copy, state.fed)
            priced_nodes = [*priced_nodes, state.fed]
        copy.rows.power = [row for node in priced_nodes for row in copy.balance[node]]
        self.rows.states.append(copy.rows)

    def _add_nodes(self, copy: _Copy, links: list[Link], roots: list[int]) -> list[_Flow]:
        """Give a copy's nodes their voltages and balances, and return its links' flows."""
        flows = [self._formulation.flow(link) for link in links]
        for link, flow in zip(links, flows, strict=True):
            copy.v[link.child] = flow.v
        for root in roots:
            copy.v[root] = self._voltage_in_range(root, copy.weight)
        return flows

    def _new_balance(self) -> Balance:
        unit = self._formulation.power_unit
        return self._formulation.row(unit=unit), self._formulation.row(unit=unit)

    def _voltage_in_range(self, junction: int, weight: Terms) -> Terms:
        """Return a squared voltage that is a mix of the two ends of a junction's range."""
        low, high = map(float, self._grid.ranges[junction])
        if junction in self._grid.sources:
            return _times(low, weight)
        at_low = self._formulation.variable()
        at_high = self._formulation.variable()
        self._formulation.add(self._formulation.row(), 1, at_low + at_high + _times(-1, weight))
        return _times(low, at_low) + _times(high, at_high)

    def _add_power_flow(
        self, copy: _Copy, links: list[Link], flows: list[_Flow], loaded: list[int]
    ) -> None:
        """Add the DistFlow equations of some links, and what the `loaded` nodes draw."""
        for link, flow in zip(links, flows, strict=True):  # Leaves come first, as fill is least so.
            self._add_limits(copy, link, flow)
            copy.balance[link.child] = self._new_balance()
            z = _complex(link.z)
            drop = self._formulation.row()
            self._formulation.add(drop, float(link.ratio) ** -2, copy.v[link.parent])
            self._formulation.add(drop, -1, flow.v)
            self._formulation.add(drop, -2 * z.real, flow.p)
            self._formulation.add(drop, -2 * z.imag, flow.q)
            self._formulation.add(drop, -(abs(z) ** 2), flow.current)
        for link, flow in zip(links, flows, strict=True):
            at_parent = copy.balance[link.parent]
            at_child = copy.balance[link.child]
            for sent, received, power in zip(at_parent, at_child, (flow.p, flow.q), strict=True):
                self._formulation.add(sent, -1, power)
                self._formulation.add(received, 1, power)
            self._add_branch_draw(at_parent, link.z, flow.current)
            self._add_branch_draw(at_parent, link.parent_shunt.power, copy.v[link.parent])
            self._add_branch_draw(at_child, link.child_shunt.power, flow.v)
            self._formulation.charge(self._per_current, flow.current)
        for node in loaded:
            self._add_draw(copy.balance[node], _complex(self._grid.loads[node]), copy.weight)
            self._add_draw(copy.balance[node], _complex(self._grid.bus_shunts[node]), copy.v[node])

    def _add_draw(self, balance: Balance, power: complex, terms: Terms) -> None:
        """Let a node draw this power, times an expression."""
        self._formulation.add(balance[0], -power.real, terms)
        self._formulation.add(balance[1], -power.imag, terms)

    def _add_branch_draw(self, balance: Balance, power: Complex, terms: Terms) -> None:
        """Add a draw whose active part is loss."""
        if drawn := _complex(power):
            self._add_draw(balance, drawn, terms)
            self._formulation.charge(self._per_loss * drawn.real, terms)

    def _add_limits(self, copy: _Copy, link: Link, flow: _Flow) -> None:
        """Add a row for each of a link's limits: most · weight − what is limited − slack = 0."""
        if id(link) not in self._limits:
            self._limits[id(link)] = [
                [*map(float, (per_current, per_power.real, per_power.imag, per_v, most))]
                for per_current, per_power, per_v, most in self._grid.limits_of(link)
            ]
        numbers = self._formulation.limit_numbers
        for index, (*factors, most) in enumerate(self._limits[id(link)]):
            limit = numbers.setdefault((link.parent, link.child, index), len(numbers))
            row = self._formulation.row(unit=abs(most), limit=limit)
            self._formulation.add(row, most, copy.weight)
            self._formulation.add(row, -abs(most), self._formulation.variable(limit))
            if index != _HIGHEST_VOLTAGE:
                self._formulation.add(
                    row, -abs(most), self._formulation.margins[self._formulation.owner]
                )
            for factor, terms in zip(factors, flow, strict=True):
                self._formulation.add(row, -factor, terms)
            copy.rows.limits.append((link.child, index, row))

    def _add_delivery(self, copy: _Copy, junction: int) -> None:
        """Let a chain feed a junction with its least delivery, and any surplus."""
        least = _complex(self._layout.least_delivery[junction])
        rows = zip(copy.balance[junction], self.rows.balance[junction], strict=True)
        for (in_chain, at_junction), amount in zip(rows, (least.real, least.imag), strict=True):
            surplus = _times(
                max(self._formulation.power_unit, -amount), self._formulation.variable()
            )
            delivered = _times(amount, copy.weight) + surplus
            self._formulation.add(in_chain, -1, delivered)
            self._formulation.add(at_junction, 1, delivered)
        self._formulation.add(self.rows.feeding[junction], 1, copy.weight)


def _ends_of(chain: Chain) -> list[int]:
    """List a chain's first and last junction, or just one if it returns to where it starts."""
    return list(dict.fromkeys([chain.path[0], chain.path[-1]]))


def _times(factor: float, terms: Terms) -> Terms:
    return [(column, factor * value) for column, value in terms]


def _complex(number: Complex) -> complex:
    real, imag, scale = number.whole
    return complex(real / scale, imag / scale)
