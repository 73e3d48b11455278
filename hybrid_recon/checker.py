"""Checks a certificate of hybrid-recon in exact arithmetic:  python checker.py FILE.json

This file stands alone, and imports the standard library only. It exits with 0 if the lower bound
is proven, and with 1 if not. docs/certificate.md states the format and the argument, in the same
words. From the top, this file reads the network (`Grid`), divides it into junctions, chains and
dead ends (`Layout`), bounds the loss by prices (`PricedLoss`), and follows the steps (`check`).

A *junction* is a source or a bus where paths meet, a *chain* is a path between two junctions, and
a *dead end* is a tree that hangs on either. A *subproblem* allows some states of each chain. A
*price* is a Lagrange multiplier: λ of a bus's power balance, μ of a junction's being fed by one
chain, and ν of a chain's end having its junction's squared voltage. With those equations priced,
the loss is a sum of one *cost* for each junction and each chain, and each is minimised alone.

Powers are in MW and voltages in per unit. Nothing is rounded but downwards, where a lower value
can only weaken the bound.
"""

import hashlib
import json
import math
import sys
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

FORMAT_VERSION = 1
PRICE_UNITS = 10**7  # λ is a whole number of 1 / PRICE_UNITS.
COST_UNITS = 10**10  # μ and ν are whole numbers of 1 / COST_UNITS MW.
LIMIT_MARGIN = Fraction(1, 10**6)  # The voltage limits are widened by this.
MOST_BYTES = 40 * 10**6
MOST_BUSES = 5000
MOST_STATES_VISITED = 3 * 10**7

_FINE = COST_UNITS * 10**10  # Coefficients of |V|² are rounded down to whole 1 / _FINE.
_BUS_FIELDS = {"id", "kind", "base_kv", "p_kw", "q_kvar", "gen_kw", "gen_kvar"}
_BUS_FIELDS |= {"v_set_pu", "v_min_pu", "v_max_pu"}
_BRANCH_FIELDS = {"id", "from_bus", "to_bus", "r_ohm", "x_ohm", "closed", "switchable"}
# These change no loss. Leaving a rating or the lock of one end out can only lower the bound.
_IDLE_BUS_FIELDS = {"name", "x", "y", "priority", "customers", "angle_deg", "internal"}
_IDLE_BUS_FIELDS |= {"storage_kw", "storage_kvar", "fixed_kvar"}
_IDLE_BRANCH_FIELDS = {"name", "kind", "held", "max_a", "max_from_a", "length_km", "shift_deg"}
_IDLE_BRANCH_FIELDS |= {"failures_per_year", "repair_hours", "open_end", "locked_end"}
_IDLE_BRANCH_FIELDS |= {"from_switch", "to_switch", "from_switch_name", "to_switch_name"}

# A chain's two ends go by these numbers while it is priced, since they may be one junction.
_FIRST_END = -1
_LAST_END = -2

Pair = tuple[int, int]  # of active and of reactive power
Subproblem = list[frozenset[int]]  # for each chain, the states that it may take


class NotProven(Exception):
    """The certificate does not prove its bound."""


def require(holds: object, fault: str) -> None:
    """Refuse the certificate, with this fault as the reason, unless the condition holds."""
    if not holds:
        raise NotProven(fault)


def exact(number: Any) -> Fraction:
    """Return the decimal number that the file shows, as a fraction."""
    is_number = type(number) in (int, float)
    require(is_number and (number == 0 or 1e-30 < abs(number) < 1e30), "a number is out of range")
    return Fraction(repr(number))


def whole_numbers(values: Any, count: int) -> list[int]:
    """Return a value of the file, which must be a list of `count` whole numbers."""
    require(type(values) is list and len(values) == count, "a list has the wrong length")
    for value in values:
        require(type(value) is int and abs(value) < 10**18, "a number is not whole")
    return values


def index_into(items: list[Any], number: Any) -> int:
    """Return a value of the file, which must be the index of one of the items."""
    require(type(number) is int and 0 <= number < len(items), "an index is out of range")
    return number


class ExactBranch(NamedTuple):
    """A branch whose admittance is (g + jb) / scale. One without impedance has scale 0."""

    ends: tuple[int, int]
    g: int
    b: int
    scale: int
    can_open: bool
    can_close: bool

    def other_end(self, bus: int) -> int:
        """Return the bus that the branch joins to this one."""
        require(bus in self.ends, "a chain is no path")
        return self.ends[1] if bus == self.ends[0] else self.ends[0]


class Grid:
    """The certificate's network in exact numbers, with its buses and branches counted from 0."""

    def __init__(self, network: dict[str, Any]) -> None:
        buses = network["buses"]
        branches = network["branches"]
        require(max(len(buses), len(branches) / 2) <= MOST_BUSES, "the network is too large")
        _check_fields("bus", buses, _BUS_FIELDS, _IDLE_BUS_FIELDS)
        _check_fields("branch", branches, _BRANCH_FIELDS, _IDLE_BRANCH_FIELDS)
        for bus in buses:
            require(bus["kind"] in ("source", "load"), f"bus {bus['id']!a} holds its voltage")
        self.is_source = [bus["kind"] == "source" for bus in buses]
        index_of_id = {bus["id"]: index for index, bus in enumerate(buses)}
        require(len(index_of_id) == len(buses), "two buses have one id")
        require(any(self.is_source), "there is no source")
        self.branches = [_read_branch(record, buses, index_of_id) for record in branches]
        self._refuse_fixed_loops(branches)
        loads_mw = [_net_load_mw(bus) for bus in buses]
        self.load_units = math.lcm(*(power.denominator for load in loads_mw for power in load))
        # By bus: its net load, in whole 1 / load_units MW and Mvar.
        self.loads = [(int(p * self.load_units), int(q * self.load_units)) for p, q in loads_mw]
        self.ranges = self._squared_voltage_ranges(buses)

    def _refuse_fixed_loops(self, records: list[dict[str, Any]]) -> None:
        """Refuse a loop that no switch can open, such as two transformers in parallel.

        Such a network is operated with that loop closed, so a bound on its radial configurations
        would say nothing of it. A path between two sources is a loop too. This is a union-find:
        buses that fixed branches join share a leader, and so do all sources.
        """
        first_source = self.is_source.index(True)
        leader = [first_source if source else bus for bus, source in enumerate(self.is_source)]

        def leader_of(bus: int) -> int:
            while leader[bus] != bus:
                leader[bus] = leader[leader[bus]]
                bus = leader[bus]
            return bus

        for branch, record in zip(self.branches, records, strict=True):
            if record["closed"] and not _has_a_free_switch(record):
                one, other = map(leader_of, branch.ends)
                require(one != other, f"branch {record['id']!a} is on a loop that cannot open")
                leader[one] = other

    def _squared_voltage_ranges(self, buses: list[Any]) -> list[tuple[Fraction, Fraction]]:
        """List each bus's lowest and highest squared voltage."""
        highest_source = max(abs(exact(b["v_set_pu"])) for b in buses if b["kind"] == "source")
        all_draw_power = all(min(load) >= 0 for load in self.loads)
        ranges = []
        for bus in buses:
            low = max(exact(bus["v_min_pu"]) - LIMIT_MARGIN, Fraction(0))
            high = max(exact(bus["v_max_pu"]) + LIMIT_MARGIN, low)
            if all_draw_power:  # Voltages then fall away from the sources.
                high = min(high, highest_source)
            if bus["kind"] == "source":
                low = high = exact(bus["v_set_pu"])
            ranges.append((low**2, high**2))
        return ranges


def _check_fields(what: str, records: list[Any], needed: set[str], idle: set[str]) -> None:
    """Require each record to have the needed fields, and no others but the idle ones."""
    for record in records:
        require(needed <= record.keys(), f"a {what} lacks a field")
        unknown = record.keys() - needed - idle
        if unknown:
            raise NotProven(f"{what} {record['id']!a} has {min(unknown)!a}, which is not covered")


def _net_load_mw(bus: dict[str, Any]) -> tuple[Fraction, Fraction]:
    """Return a bus's load less its generation. That of a source flows nowhere, and counts as 0."""
    p_mw = (exact(bus["p_kw"]) - exact(bus["gen_kw"])) / 1000
    q_mvar = (exact(bus["q_kvar"]) - exact(bus["gen_kvar"])) / 1000
    return (p_mw, q_mvar) if bus["kind"] == "load" else (Fraction(0), Fraction(0))


def _has_a_free_switch(record: dict[str, Any]) -> bool:
    """Say whether a branch has a switch that is not locked."""
    locked_end = record.get("locked_end")
    if not record["switchable"] or locked_end == "both":
        return False
    ends_with_a_switch = {end for end in ("from", "to") if record.get(f"{end}_switch") is not None}
    if not ends_with_a_switch:  # The branch is the switch, and a lock at either end holds it.
        return locked_end is None
    return bool(ends_with_a_switch - {locked_end})


def _read_branch(record: Any, buses: list[Any], index_of_id: dict[str, int]) -> ExactBranch:
    """Read a branch, with its admittance 1 / (r + jx) per unit on 1 MVA."""
    ends = index_of_id[record["from_bus"]], index_of_id[record["to_bus"]]
    base_ohm = exact(buses[ends[1]]["base_kv"]) ** 2
    r = exact(record["r_ohm"]) / base_ohm
    x = exact(record["x_ohm"]) / base_ohm
    require(r >= 0 and x >= 0, f"branch {record['id']!a} has a negative impedance")
    closed = record["closed"]
    switchable = record["switchable"]
    require(type(closed) is type(switchable) is bool, "a switch's state is not true or false")
    can_open = switchable or not closed
    can_close = switchable or closed
    z_squared = r * r + x * x
    if z_squared == 0:
        return ExactBranch(ends, 0, 0, 0, can_open, can_close)
    g = r / z_squared
    b = -x / z_squared
    scale = math.lcm(g.denominator, b.denominator)
    return ExactBranch(ends, int(g * scale), int(b * scale), scale, can_open, can_close)


class TreeBranch(NamedTuple):
    """A closed branch, through which the bus `parent` feeds the bus `child`."""

    parent: int
    child: int
    branch: ExactBranch


@dataclass
class ExactChain:
    """A path between two junctions. With n branches, it has up to n + 2 states.

    In state 0 it feeds its first bus, in state k its k-th branch is open, and in state n + 1 it
    feeds its last bus.
    """

    path: list[int]  # its n + 1 buses, from junction to junction
    branches: list[ExactBranch]
    buses: list[int] = field(default_factory=list)  # inside it or hanging on it, in rising order
    dead_ends: list[TreeBranch] = field(default_factory=list)  # those far from the path first

    def fed_end(self, state: int) -> int | None:
        """Return the end at which the chain feeds a junction in this state, or None if open."""
        return {0: _FIRST_END, len(self.path): _LAST_END}.get(state)

    def closed_branches(self, state: int) -> list[TreeBranch]:
        """List the branches that carry power in this state, each after all that it feeds."""
        path = [_FIRST_END, *self.path[1:-1], _LAST_END]
        closed = list(self.dead_ends)
        for k in reversed(range(state - 1)):  # Before the open branch, the first end feeds.
            closed.append(TreeBranch(path[k], path[k + 1], self.branches[k]))
        for k in range(state, len(self.branches)):  # After it, the last end does.
            closed.append(TreeBranch(path[k + 1], path[k], self.branches[k]))
        return closed


class Layout:
    """The certificate's junctions and chains, checked to be the whole network but dead ends."""

    def __init__(self, grid: Grid, junctions: Any, chains: Any) -> None:
        self.grid = grid
        self.junctions = [index_into(grid.loads, bus) for bus in junctions]
        # By bus: the chain that holds it. A junction and its dead ends are one without branches.
        self.home: dict[int, ExactChain] = {}
        for junction in self.junctions:
            self._place(junction, ExactChain([junction], []))
        for bus, is_source in enumerate(grid.is_source):
            require(bus in self.home or not is_source, "a source is no junction")
        self._unused = {index for index, branch in enumerate(grid.branches) if branch.can_close}
        self.chains = [self._read_chain(chain["from"], chain["branches"]) for chain in chains]
        self._hang_dead_ends()
        self.least_delivery = {bus: self._least_delivery_to(bus) for bus in self.junctions}

    def _place(self, bus: int, home: ExactChain) -> None:
        """Note the chain that holds a bus. A bus that is reached twice lies on a loop."""
        require(bus not in self.home, "the chains and dead ends hide a loop")
        self.home[bus] = home

    def _read_chain(self, start: Any, branch_indices: Any) -> ExactChain:
        """Walk from the bus `start` along branches that no other chain has, to a junction."""
        chain = ExactChain([index_into(self.grid.loads, start)], [])
        for index in branch_indices:
            require(index_into(self.grid.branches, index) in self._unused, "a branch is misused")
            self._unused.remove(index)
            branch = self.grid.branches[index]
            chain.branches.append(branch)
            chain.path.append(branch.other_end(chain.path[-1]))
        has_ends = chain.path[0] in self.junctions and chain.path[-1] in self.junctions
        require(chain.branches and has_ends, "a chain does not join junctions")
        for bus in chain.path[1:-1]:
            self._place(bus, chain)
            chain.buses.append(bus)
        return chain

    def _hang_dead_ends(self) -> None:
        """Give each bus that is left to the chain or junction that it hangs on.

        The branches that are left must be trees, which are closed in every radial configuration.
        """
        branches_at: list[list[int]] = [[] for _ in self.grid.loads]
        for index in self._unused:
            for end in self.grid.branches[index].ends:
                branches_at[end].append(index)
        reached = list(self.home)
        for bus in reached:  # The list grows as the search goes outwards.
            home = self.home[bus]
            for index in branches_at[bus]:
                if index not in self._unused:
                    continue
                self._unused.remove(index)
                branch = self.grid.branches[index]
                child = branch.other_end(bus)
                self._place(child, home)
                home.buses.append(child)
                home.dead_ends.insert(0, TreeBranch(bus, child, branch))
                reached.append(child)
        require(len(reached) == len(branches_at), "a bus is in no chain and no dead end")
        for junction in self.junctions:
            self.home[junction].buses.sort()
        for chain in self.chains:
            chain.buses.sort()

    def _least_delivery_to(self, junction: int) -> Pair:
        """Return a junction's and its dead ends' load, less all that other buses can inject."""
        always_fed = {junction, *self.home[junction].buses}
        least_p = least_q = 0
        for bus, (p, q) in enumerate(self.grid.loads):
            least_p += p if bus in always_fed else min(p, 0)
            least_q += q if bus in always_fed else min(q, 0)
        return least_p, least_q

    def all_states(self) -> Subproblem:
        """Return the subproblem that holds every radial configuration."""
        return [self._states_of(chain) for chain in self.chains]

    def _states_of(self, chain: ExactChain) -> frozenset[int]:
        """List a chain's states. It feeds neither a source, nor the junction that feeds it."""
        states = {k for k, branch in enumerate(chain.branches, start=1) if branch.can_open}
        if chain.path[0] != chain.path[-1]:
            if not self.grid.is_source[chain.path[0]]:
                states.add(0)
            if not self.grid.is_source[chain.path[-1]]:
                states.add(len(chain.path))
        return frozenset(states)

    def is_empty(self, subproblem: Subproblem) -> bool:
        """Say whether a chain has no state left, or no source can reach some junction."""
        # For each junction that is not reached yet: the junctions that it may feed.
        unreached: dict[int, list[int]] = {junction: [] for junction in self.junctions}
        for chain, states in zip(self.chains, subproblem, strict=True):
            if 0 in states:
                unreached[chain.path[-1]].append(chain.path[0])
            if len(chain.path) in states:
                unreached[chain.path[0]].append(chain.path[-1])
        waiting = [junction for junction in self.junctions if self.grid.is_source[junction]]
        while waiting:
            waiting += unreached.pop(waiting.pop(), [])
        return bool(unreached) or not all(subproblem)


class PricedLoss:
    """The loss under one step's prices. See "Prices" in docs/certificate.md."""

    def __init__(self, layout: Layout, step: dict[str, Any]) -> None:
        self._layout = layout
        self._grid = layout.grid
        self._step = step
        self._power_price: dict[int, Pair] = {}  # λ, by junction
        self._feeding_price: dict[int, int] = {}  # μ, by junction
        for junction, record in zip(layout.junctions, step["junctions"], strict=True):
            prices = whole_numbers(record["prices"], 3)
            require(not (self._grid.is_source[junction] and any(prices)), "a source has a price")
            self._power_price[junction] = prices[0], prices[1]
            self._feeding_price[junction] = prices[2]

    def states_left(self, subproblem: Subproblem, bound_mw: Fraction) -> Subproblem:
        """Return the subproblem without the states in which the loss reaches the bound."""
        layout = self._layout
        voltage_price = dict.fromkeys(layout.junctions, 0)  # ν: minus the sum of its chains'
        costs_by_chain: list[dict[int, Fraction]] = []
        records = self._step["chains"]
        for chain, states, record in zip(layout.chains, subproblem, records, strict=True):
            at_ends = whole_numbers(record["voltage"], 2)
            voltage_price[chain.path[0]] -= at_ends[0]
            voltage_price[chain.path[-1]] -= at_ends[1]
            costs = {}
            for state in states:
                costs[state] = self._chain_cost(chain, state, record["states"][str(state)], at_ends)
            costs_by_chain.append(costs)

        least_loss = sum((min(costs.values()) for costs in costs_by_chain), Fraction(0))  # D
        for junction, record in zip(layout.junctions, self._step["junctions"], strict=True):
            least_loss += self._junction_cost(junction, record, voltage_price[junction])

        left = []
        for costs in costs_by_chain:
            all_else = least_loss - min(costs.values())
            left.append(frozenset(state for state in costs if all_else + costs[state] < bound_mw))
        return left

    def _junction_cost(self, junction: int, record: Any, voltage_price: int) -> Fraction:
        """Return the least cost of a junction and its dead ends: Σ λ · load + a|V|² + μ."""
        home = self._layout.home[junction]
        prices = _prices_by_bus(home.buses, record["dead_ends"])
        prices[junction] = self._power_price[junction]
        coefficients = _voltage_coefficients(home.dead_ends, prices, {junction: voltage_price})
        cost = self._priced_loads(prices, [junction, *home.buses])
        cost += self._least_over_range(junction, coefficients[junction])
        return cost + Fraction(self._feeding_price[junction], COST_UNITS)

    def _chain_cost(
        self, chain: ExactChain, state: int, listed_prices: Any, voltage_prices: list[int]
    ) -> Fraction:
        """Return the least cost of a chain in one state, whatever the voltages are.

        An open chain is two trees, one on each junction. A chain that feeds is one tree, and its
        far end is a leaf of it. The cost is Σ λ · load, plus a|V|² at each tree's root.
        `listed_prices` are the λ of the chain's buses, and then λ′ if it feeds a junction.
        `voltage_prices` are the ν of its first and its last end.
        """
        junction_at = {_FIRST_END: chain.path[0], _LAST_END: chain.path[-1]}
        fed_end = chain.fed_end(state)
        prices = {end: self._power_price[junction] for end, junction in junction_at.items()}
        listed_buses = chain.buses if fed_end is None else [*chain.buses, fed_end]
        prices |= _prices_by_bus(listed_buses, listed_prices)  # At the fed end, λ′ replaces λ.
        at_ends = {_FIRST_END: voltage_prices[0], _LAST_END: voltage_prices[1]}
        coefficients = _voltage_coefficients(chain.closed_branches(state), prices, at_ends)

        cost = self._priced_loads(prices, chain.buses)
        for end, junction in junction_at.items():
            if end == fed_end:
                cost += self._feeding_cost(junction, prices[end])
            else:
                cost += self._least_over_range(junction, coefficients[end])
        return cost

    def _feeding_cost(self, junction: int, paid: Pair) -> Fraction:
        """Return (λ′ − λ) · least − μ, for a chain that feeds a junction and is `paid` λ′.

        The chain delivers at least the *least*, so with λ′ ≥ λ this never overrates its cost.
        """
        extra_p = paid[0] - self._power_price[junction][0]
        extra_q = paid[1] - self._power_price[junction][1]
        require(extra_p >= 0 and extra_q >= 0, "a chain is paid less than its junction's price")
        p, q = self._layout.least_delivery[junction]
        extra = Fraction(extra_p * p + extra_q * q, PRICE_UNITS * self._grid.load_units)
        return extra - Fraction(self._feeding_price[junction], COST_UNITS)

    def _priced_loads(self, prices: dict[int, Pair], buses: list[int]) -> Fraction:
        """Return Σ λ · load over these buses."""
        total = 0
        for bus in buses:
            p, q = self._grid.loads[bus]
            total += prices[bus][0] * p + prices[bus][1] * q
        return Fraction(total, PRICE_UNITS * self._grid.load_units)

    def _least_over_range(self, junction: int, coefficient: int) -> Fraction:
        """Return the least a|V|² in a junction's range of voltage, for a = coefficient / _FINE."""
        low, high = self._grid.ranges[junction]
        return Fraction(coefficient, _FINE) * (low if coefficient > 0 else high)


def _prices_by_bus(buses: list[int], listed: Any) -> dict[int, Pair]:
    """Read a list that holds the active and then the reactive price of each bus in turn."""
    numbers = whole_numbers(listed, 2 * len(buses))
    return {bus: (numbers[2 * k], numbers[2 * k + 1]) for k, bus in enumerate(buses)}


def _voltage_coefficients(
    branches: list[TreeBranch], prices: dict[int, Pair], voltage_prices: dict[int, int]
) -> dict[int, int]:
    """Find for each bus an a, in 1 / _FINE, such that all that it feeds costs at least a|V|².

    That leaves out the priced loads. Each branch must come after all that it feeds. A bus's a
    starts as its ν in `voltage_prices`, or as 0, and each branch that it feeds adds to it.
    """
    coefficients = {bus: price * _FINE // COST_UNITS for bus, price in voltage_prices.items()}
    for parent, child, branch in branches:
        beyond = coefficients.get(child, 0)
        added = _through_branch(branch, prices[parent], prices[child], beyond)
        coefficients[parent] = coefficients.get(parent, 0) + added
    return coefficients


def _through_branch(branch: ExactBranch, parent_price: Pair, child_price: Pair, beyond: int) -> int:
    """Return a = A − |C|² / (B + a′), rounded down. Both a and a′ (`beyond`) are in 1 / _FINE.

    Let y be the admittance, and π = 1 + λ at the parent, with voltage V, and π′ at the child, with
    W. The branch costs A|V|² + B|W|² − 2 Re(C V* W), with A = Re π y, B = Re π′ y and
    2C = π y + (π′ y)*. If B + a′ > 0, that and the child's a′|W|² are at least a|V|² for all W.
    """
    if branch.scale == 0:
        require(parent_price == child_price, "an ideal branch has two prices")
        return beyond
    p, q = parent_price
    child_p, child_q = child_price
    unit = branch.scale * PRICE_UNITS
    near = (PRICE_UNITS + p) * branch.g - q * branch.b  # A · unit
    far = (PRICE_UNITS + child_p) * branch.g - child_q * branch.b  # B · unit
    cross_imaginary = (p - child_p) * branch.b + (q - child_q) * branch.g  # Im 2C · unit
    cross_squared = (near + far) ** 2 + cross_imaginary**2  # |2C|² · unit²
    divisor = far * _FINE + beyond * unit  # (B + a′) · unit · _FINE
    require(divisor > 0, "a branch's priced loss has no least value")
    return _FINE * (4 * near * divisor - _FINE * cross_squared) // (4 * unit * divisor)


def check_steps(layout: Layout, steps: list[Any], bound_mw: Fraction) -> None:
    """Follow the steps, and require that they leave no subproblem.

    Each step takes the last subproblem of a stack, and splits it or rules states out.
    """
    stack = [layout.all_states()]
    require(not layout.is_empty(stack[0]), "the network has no radial configuration")
    size = len(layout.junctions) + sum(map(len, stack[0]))
    require(len(steps) * size <= MOST_STATES_VISITED, "the proof is too long")
    for step in steps:
        require(stack, "there are more steps than subproblems")
        subproblem = stack.pop()
        if "split" in step:
            chain, last_state = whole_numbers(step["split"], 2)
            stack += split(subproblem, index_into(subproblem, chain), last_state)
        else:
            stack.append(PricedLoss(layout, step).states_left(subproblem, bound_mw))
        while stack and layout.is_empty(stack[-1]):
            stack.pop()
    require(not stack, "the steps do not rule out every configuration")


def split(subproblem: Subproblem, chain: int, last_state: int) -> list[Subproblem]:
    """Return two subproblems: with a chain's states after `last_state`, and with those up to it."""
    up_to = frozenset(state for state in subproblem[chain] if state <= last_state)
    after = subproblem[chain] - up_to
    return [[*subproblem[:chain], states, *subproblem[chain + 1 :]] for states in (after, up_to)]


def read(path: Path) -> Any:
    """Read a certificate's JSON, or raise NotProven."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        require(len(data) <= MOST_BYTES, f"the file is larger than {MOST_BYTES:,} bytes")
        return json.loads(data, object_pairs_hook=_without_repeats)
    except OSError as error:
        raise NotProven(f"the file cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise NotProven("the file is not JSON") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object. A repeated key is refused, since readers differ on its value."""
    require(len(dict(pairs)) == len(pairs), "a key is repeated")
    return dict(pairs)


def check(certificate: Any) -> None:
    """Raise NotProven unless no radial configuration within the limits loses less than claimed."""
    try:
        require(certificate["format_version"] == FORMAT_VERSION, "its format version is not known")
        proof = certificate["proof"]
        bound_kw = exact(certificate["lower_bound_kw"])
        require(bound_kw <= exact(certificate["loss_kw"]), "its bound is above its own loss")
        layout = Layout(Grid(certificate["network"]), proof["junctions"], proof["chains"])
        check_steps(layout, proof["steps"], bound_kw / 1000)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise NotProven(f"it is damaged ({type(error).__name__})") from None


def described(network: dict[str, Any]) -> str:
    """Give a network's size, load and hash, by which a reader can tell which one it is."""
    buses = network["buses"]
    p_kw = float(sum(exact(bus["p_kw"]) for bus in buses))
    q_kvar = float(sum(exact(bus["q_kvar"]) for bus in buses))
    text = json.dumps(network, sort_keys=True, separators=(",", ":"))
    return (
        f"{len(buses)} buses and {len(network['branches'])} branches, with a load of "
        f"{p_kw:.3f} kW and {q_kvar:.3f} kvar; SHA-256 {hashlib.sha256(text.encode()).hexdigest()}"
    )


def statement(bound_kw: float) -> str:
    """Say what a valid certificate proves."""
    return (
        "no radial configuration that feeds every bus within its voltage limits, and keeps "
        f"the locks, loses less than {bound_kw} kW"
    )


def main(arguments: list[str]) -> int:
    """Check the one file that is named, print the verdict, and return the exit status."""
    try:
        require(len(arguments) == 1, "give one file, as in: python checker.py FILE.json")
        certificate = read(Path(arguments[0]))
        check(certificate)
    except NotProven as fault:
        print(f"NOT PROVEN: {fault}")
        return 1
    print(f"The network has {described(certificate['network'])}.")
    print(f"PROVEN: {statement(certificate['lower_bound_kw'])}.")
    print(f"Not checked here: that the switches in `open` lose {certificate['loss_kw']} kW.")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
