"""Checks a certificate of hybrid-recon in exact arithmetic:  python checker.py FILE.json

This file stands alone, and imports the standard library only. It exits with 0 if the lower bound
is proven, and with 1 if not. docs/certificate.md states the format and the argument.

Powers are in MW and voltages in per unit. Nothing is rounded but downwards, where a lower value
can only weaken the bound.
"""

import hashlib
import json
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

FORMAT_VERSION = 1
PRICE_UNITS = 10**7  # A price of power is a whole number of 1 / PRICE_UNITS.
COST_UNITS = 10**10  # and a price of voltage or of feeding a whole number of 1 / COST_UNITS MW
LIMIT_MARGIN = Fraction(1, 10**6)  # The voltage limits are widened by this.
MOST_BYTES, MOST_BUSES, MOST_STATES_VISITED = 40 * 10**6, 5000, 3 * 10**7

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

Pair = tuple[int, int]  # of active and of reactive power
Allowed = list[frozenset[int]]  # for each chain, the states that are left


class NotProven(Exception):
    """The certificate does not prove its bound."""


def require(holds: object, fault: str) -> None:
    if not holds:
        raise NotProven(fault)


def exact(number: Any) -> Fraction:
    """The decimal number that the file shows."""
    is_number = type(number) in (int, float)
    require(is_number and (number == 0 or 1e-30 < abs(number) < 1e30), "a number is out of range")
    return Fraction(repr(number))


def whole_numbers(values: Any, count: int) -> list[int]:
    require(type(values) is list and len(values) == count, "a list has the wrong length")
    require(all(type(v) is int and abs(v) < 10**18 for v in values), "a number is not whole")
    return values


def index_into(items: list[Any], number: Any) -> int:
    require(type(number) is int and 0 <= number < len(items), "an index is out of range")
    return number


class Branch(NamedTuple):
    """Its admittance is (g + jb) / scale, with three whole numbers. An ideal one has scale 0."""

    ends: tuple[int, int]
    g: int
    b: int
    scale: int
    can_open: bool
    can_close: bool

    def other_end(self, bus: int) -> int:
        require(bus in self.ends, "a chain is no path")
        return sum(self.ends) - bus


class Grid:
    """The owner's records, and the ranges that follow from them."""

    def __init__(self, network: dict[str, Any]) -> None:
        buses, branches = network["buses"], network["branches"]
        require(max(len(buses), len(branches) / 2) <= MOST_BUSES, "the network is too large")
        _check_fields("bus", buses, _BUS_FIELDS, _IDLE_BUS_FIELDS)
        _check_fields("branch", branches, _BRANCH_FIELDS, _IDLE_BRANCH_FIELDS)
        for bus in buses:
            require(bus["kind"] in ("source", "load"), f"bus {bus['id']!a} holds its voltage")
        self.is_source = [bus["kind"] == "source" for bus in buses]
        number = {bus["id"]: index for index, bus in enumerate(buses)}
        require(len(number) == len(buses), "two buses have one id")
        require(any(self.is_source), "there is no source")
        self.branches = [_branch(record, buses, number) for record in branches]
        self._refuse_fixed_loops(branches)
        self._read_loads(buses)
        self._read_ranges(buses)

    def _refuse_fixed_loops(self, records: list[dict[str, Any]]) -> None:
        """Refuse a loop that no switch can open, such as two transformers in parallel.

        Such a network is operated with that loop closed, so a bound on its radial
        configurations would say nothing of it. A path between two sources is a loop too.
        """
        first_source = self.is_source.index(True)
        leader = [first_source if source else bus for bus, source in enumerate(self.is_source)]

        def group_of(bus: int) -> int:
            while leader[bus] != bus:
                leader[bus] = leader[leader[bus]]
                bus = leader[bus]
            return bus

        for branch, record in zip(self.branches, records, strict=True):
            if record["closed"] and not _has_a_free_switch(record):
                one, other = map(group_of, branch.ends)
                require(one != other, f"branch {record['id']!a} is on a loop that cannot open")
                leader[one] = other

    def _read_loads(self, buses: list[dict[str, Any]]) -> None:
        """Net of generation, in whole 1 / load_units MW. A source's own load flows nowhere."""

        def net(bus: dict[str, Any], load: str, generation: str) -> Fraction:
            return (exact(bus[load]) - exact(bus[generation])) / 1000 * (bus["kind"] == "load")

        loads = [(net(bus, "p_kw", "gen_kw"), net(bus, "q_kvar", "gen_kvar")) for bus in buses]
        self.load_units = math.lcm(*(part.denominator for load in loads for part in load))
        self.loads = [(int(p * self.load_units), int(q * self.load_units)) for p, q in loads]

    def _read_ranges(self, buses: list[dict[str, Any]]) -> None:
        """Of the squared voltages. Where all buses draw power, none is above the highest source."""
        held = [abs(exact(bus["v_set_pu"])) for bus in buses if bus["kind"] == "source"]
        only_draws = all(min(load) >= 0 for load in self.loads)
        self.ranges: list[tuple[Fraction, Fraction]] = []
        for bus in buses:
            low = max(exact(bus["v_min_pu"]) - LIMIT_MARGIN, Fraction(0))
            high = max(exact(bus["v_max_pu"]) + LIMIT_MARGIN, low)
            high = min(high, max(held)) if only_draws else high
            if bus["kind"] == "source":
                low = high = exact(bus["v_set_pu"])
            self.ranges.append((low**2, high**2))


def _check_fields(what: str, records: list[Any], needed: set[str], idle: set[str]) -> None:
    for record in records:
        require(needed <= record.keys(), f"a {what} lacks a field")
        for name in sorted(record.keys() - needed - idle):
            raise NotProven(f"{what} {record['id']!a} has {name!a}, which is not covered")


def _has_a_free_switch(record: dict[str, Any]) -> bool:
    """A branch that names no switch is its own, and a lock at either end then holds it."""
    locked_end = record.get("locked_end")
    if not record["switchable"] or locked_end == "both":
        return False
    ends_with_a_switch = {end for end in ("from", "to") if record.get(f"{end}_switch") is not None}
    if not ends_with_a_switch:
        return locked_end is None
    return bool(ends_with_a_switch - {locked_end})


def _branch(record: dict[str, Any], buses: list[Any], number: dict[str, int]) -> Branch:
    ends = number[record["from_bus"]], number[record["to_bus"]]
    base_ohm = exact(buses[ends[1]]["base_kv"]) ** 2
    r, x = exact(record["r_ohm"]) / base_ohm, exact(record["x_ohm"]) / base_ohm
    require(r >= 0 and x >= 0, f"branch {record['id']!a} has a negative impedance")
    closed, switchable = record["closed"], record["switchable"]
    require(type(closed) is type(switchable) is bool, "a switch's state is not true or false")
    states = switchable or not closed, switchable or closed
    if not (size := r * r + x * x):
        return Branch(ends, 0, 0, 0, *states)
    g, b = r / size, -x / size
    scale = math.lcm(g.denominator, b.denominator)
    return Branch(ends, int(g * scale), int(b * scale), scale, *states)


class Link(NamedTuple):
    """A branch of a tree, and the bus that it feeds."""

    parent: int
    child: int
    branch: Branch


@dataclass
class Chain:
    """A path between two junctions. With n branches, it has up to n + 2 states.

    In state 0 it feeds its first bus, in state k its k-th branch is open, and in state n + 1 it
    feeds its last bus.
    """

    path: list[int]
    branches: list[Branch]
    buses: list[int] = field(default_factory=list)  # inside it or hanging on it, in rising order
    dead_ends: list[Link] = field(default_factory=list)  # those far from the path first

    def receiver(self, state: int) -> int | None:
        return {0: self.path[0], len(self.path): self.path[-1]}.get(state)


class Prover:
    """The network as junctions, chains and dead ends, which it checks to be all of it."""

    def __init__(self, grid: Grid, junctions: Any, chains: Any) -> None:
        self.grid, self._home = grid, dict[int, Chain]()
        self.junctions = [index_into(grid.loads, bus) for bus in junctions]
        for junction in self.junctions:  # With its dead ends, each is a chain without branches.
            self._settle(junction, Chain([junction], []))
        sources = (bus for bus, is_source in enumerate(grid.is_source) if is_source)
        require(all(bus in self._home for bus in sources), "a source is no junction")
        self._unused = {index for index, own in enumerate(grid.branches) if own.can_close}
        self.chains = [self._chain(own["from"], own["branches"]) for own in chains]
        self._hang_dead_ends()
        self._least_drawn = {bus: self._least_into(bus) for bus in self.junctions}

    def _settle(self, bus: int, home: Chain) -> None:
        require(bus not in self._home, "the chains and dead ends hide a loop")
        self._home[bus] = home

    def _chain(self, start: Any, numbers: Any) -> Chain:
        chain = Chain([index_into(self.grid.loads, start)], [])
        for number in numbers:
            require(index_into(self.grid.branches, number) in self._unused, "a branch is misused")
            self._unused.remove(number)
            chain.branches.append(self.grid.branches[number])
            chain.path.append(chain.branches[-1].other_end(chain.path[-1]))
        has_ends = chain.path[0] in self.junctions and chain.path[-1] in self.junctions
        require(chain.branches and has_ends, "a chain does not join junctions")
        for bus in chain.path[1:-1]:
            self._settle(bus, chain)
            chain.buses.append(bus)
        return chain

    def _hang_dead_ends(self) -> None:
        """What is left must be trees, which are closed in every radial configuration."""
        at_bus: list[list[int]] = [[] for _ in self.grid.loads]
        for number in self._unused:
            for end in self.grid.branches[number].ends:
                at_bus[end].append(number)
        reached = list(self._home)
        for bus in reached:
            for number in (number for number in at_bus[bus] if number in self._unused):
                self._unused.remove(number)
                branch, home = self.grid.branches[number], self._home[bus]
                child = branch.other_end(bus)
                self._settle(child, home)
                home.buses.append(child)
                home.dead_ends.insert(0, Link(bus, child, branch))
                reached.append(child)
        require(len(reached) == len(at_bus), "a bus is in no chain and no dead end")
        for bus in self.junctions:
            self._home[bus].buses.sort()
        for chain in self.chains:
            chain.buses.sort()

    def _least_into(self, junction: int) -> Pair:
        """Its own and its dead ends' load, less all that other buses can inject."""
        own = {junction, *self._home[junction].buses}
        p, q = (
            sum(
                load[part] if bus in own else min(load[part], 0)
                for bus, load in enumerate(self.grid.loads)
            )
            for part in (0, 1)
        )
        return p, q

    def least_mw_into(self, junction: int) -> complex:
        return complex(*self._least_drawn[junction]) / self.grid.load_units

    def hanging_on(self, junction: int) -> list[int]:
        return self._home[junction].buses

    def all_states(self) -> Allowed:
        """No chain feeds a source, or the junction that feeds it."""

        def states(chain: Chain) -> Iterator[int]:
            yield from (k for k, branch in enumerate(chain.branches, start=1) if branch.can_open)
            for state, end in ((0, chain.path[0]), (len(chain.path), chain.path[-1])):
                if chain.path[0] != chain.path[-1] and not self.grid.is_source[end]:
                    yield state

        return [frozenset(states(chain)) for chain in self.chains]

    def is_empty(self, allowed: Allowed) -> bool:
        """Whether a chain has no state left, or no source can reach some junction."""
        feeds: dict[int, list[int]] = {junction: [] for junction in self.junctions}
        for chain, states in zip(self.chains, allowed, strict=True):
            feeds[chain.path[-1]] += [chain.path[0]] * (0 in states)
            feeds[chain.path[0]] += [chain.path[-1]] * (len(chain.path) in states)
        waiting = [junction for junction in self.junctions if self.grid.is_source[junction]]
        while waiting:
            waiting += feeds.pop(waiting.pop(), ())
        return bool(feeds) or not all(allowed)

    def left_by(self, step: dict[str, Any], allowed: Allowed, bound_mw: Fraction) -> Allowed:
        """The states with which these prices still allow a loss below the bound."""
        power, feeding = self._junction_prices(step["junctions"])
        voltage = dict.fromkeys(self.junctions, 0)
        costs: list[dict[int, Fraction]] = []
        for chain, states, own in zip(self.chains, allowed, step["chains"], strict=True):
            at_ends = whole_numbers(own["voltage"], 2)
            voltage[chain.path[0]] -= at_ends[0]
            voltage[chain.path[-1]] -= at_ends[1]
            listed = ((state, own["states"][str(state)]) for state in states)
            costs.append({s: self._cost(chain, s, p, power, feeding, at_ends) for s, p in listed})
        total = sum((min(own.values()) for own in costs), Fraction(0))
        for junction, own in zip(self.junctions, step["junctions"], strict=True):
            home = self._home[junction]
            prices = _by_bus(home.buses, own["dead_ends"]) | {junction: power[junction]}
            total += self._priced_loads(prices, [junction, *home.buses])
            form = _eliminated(
                home.dead_ends, prices, {junction: voltage[junction] * _FINE // COST_UNITS}
            )
            total += self._least(junction, form[junction]) + Fraction(feeding[junction], COST_UNITS)
        return [
            frozenset(state for state, cost in own.items() if total + cost - least < bound_mw)
            for own, least in ((own, min(own.values())) for own in costs)
        ]

    def _junction_prices(self, records: Any) -> tuple[dict[int, Pair], dict[int, int]]:
        power, feeding = {}, {}
        for junction, record in zip(self.junctions, records, strict=True):
            p, q, feeding[junction] = prices = whole_numbers(record["prices"], 3)
            require(not (self.grid.is_source[junction] and any(prices)), "a source has a price")
            power[junction] = p, q
        return power, feeding

    def _cost(
        self,
        chain: Chain,
        state: int,
        numbers: Any,
        power: dict[int, Pair],
        feeding: dict[int, int],
        voltage: list[int],
    ) -> Fraction:
        """The least priced loss of a chain in one state, whatever the voltages are."""
        # Its two ends go by -1 and -2, since they may be one junction.
        path, receiver = [-1, *chain.path[1:-1], -2], chain.receiver(state)
        junction = {-1: chain.path[0], -2: chain.path[-1]}
        fed = [] if receiver is None else [path[-1] if state else path[0]]
        prices = {end: power[bus] for end, bus in junction.items()}
        prices |= _by_bus([*chain.buses, *fed], numbers)
        leftwards = [Link(path[k], path[k + 1], chain.branches[k]) for k in range(state - 1)]
        rightwards = [
            Link(path[k + 1], path[k], chain.branches[k]) for k in range(state, len(path) - 1)
        ]
        form = {-1: voltage[0] * _FINE // COST_UNITS, -2: voltage[1] * _FINE // COST_UNITS}
        form = _eliminated([*chain.dead_ends, *reversed(leftwards), *rightwards], prices, form)
        cost = self._priced_loads(prices, chain.buses)
        cost += sum(self._least(junction[end], form[end]) for end in junction if end not in fed)
        if receiver is None:
            return cost
        return (
            cost
            + self._surplus(receiver, prices[fed[0]], power)
            - Fraction(feeding[receiver], COST_UNITS)
        )

    def _surplus(self, junction: int, paid: Pair, power: dict[int, Pair]) -> Fraction:
        """A chain may be paid extra for what it delivers above the least that it can."""
        extra = [own - usual for own, usual in zip(paid, power[junction], strict=True)]
        require(min(extra) >= 0, "a chain is paid less than its junction's price")
        p, q = self._least_drawn[junction]
        return Fraction(extra[0] * p + extra[1] * q, PRICE_UNITS * self.grid.load_units)

    def _priced_loads(self, prices: dict[int, Pair], buses: list[int]) -> Fraction:
        loads = self.grid.loads
        total = sum(
            prices[bus][0] * loads[bus][0] + prices[bus][1] * loads[bus][1] for bus in buses
        )
        return Fraction(total, PRICE_UNITS * self.grid.load_units)

    def _least(self, junction: int, coefficient: int) -> Fraction:
        low, high = self.grid.ranges[junction]
        return Fraction(coefficient, _FINE) * (low if coefficient > 0 else high)


def _by_bus(buses: list[int], numbers: Any) -> dict[int, Pair]:
    numbers = whole_numbers(numbers, 2 * len(buses))
    return dict(zip(buses, zip(numbers[::2], numbers[1::2], strict=True), strict=True))


def _eliminated(links: list[Link], prices: dict[int, Pair], form: dict[int, int]) -> dict[int, int]:
    """For each bus, an a such that the priced loss of all that it feeds is at least a·|V|².

    With y a branch's admittance and π = 1 + price at its parent and its child, its priced loss is
    A|V|² + B|W|² − 2 Re(C V* W), with A = Re π y, B = Re π' y and 2C = π y + (π' y)*. Over all W,
    that and the child's a'|W|² are at least (A − |C|² / (B + a'))·|V|², if B + a' is positive.
    """
    for parent, child, (_, g, b, scale, _, _) in links:
        beyond = form.get(child, 0)
        if not scale:
            require(prices[parent] == prices[child], "an ideal branch has two prices")
            form[parent] = form.get(parent, 0) + beyond
            continue
        (p, q), (child_p, child_q) = prices[parent], prices[child]
        # A, B and 2C, each times this unit.
        unit = scale * PRICE_UNITS
        near, far = (PRICE_UNITS + p) * g - q * b, (PRICE_UNITS + child_p) * g - child_q * b
        cross_squared = (near + far) ** 2 + ((p - child_p) * b + (q - child_q) * g) ** 2
        divisor = far * _FINE + beyond * unit
        require(divisor > 0, "a branch's priced loss has no least value")
        rounded_down = _FINE * (4 * near * divisor - _FINE * cross_squared) // (4 * unit * divisor)
        form[parent] = form.get(parent, 0) + rounded_down
    return form


def check_steps(prover: Prover, steps: list[Any], bound_mw: Fraction) -> None:
    """Each step takes the last open case, and splits it or rules states out. None may be left."""
    cases = [prover.all_states()]
    require(not prover.is_empty(cases[0]), "the network has no radial configuration")
    size = len(prover.junctions) + sum(map(len, cases[0]))
    require(len(steps) * size <= MOST_STATES_VISITED, "the proof is too long")
    for step in steps:
        cases = _without_empty_last(prover, cases)
        require(cases, "there are more steps than cases")
        allowed = cases.pop()
        if "split" in step:
            chain, last = whole_numbers(step["split"], 2)
            cases += split(allowed, index_into(allowed, chain), last)
        else:
            cases.append(prover.left_by(step, allowed, bound_mw))
    require(not _without_empty_last(prover, cases), "the steps do not rule out every configuration")


def split(allowed: Allowed, chain: int, last: int) -> list[Allowed]:
    """A chain's states after the `last`, and those up to it, which are taken first."""
    up_to = frozenset(state for state in allowed[chain] if state <= last)
    return [
        [*allowed[:chain], own, *allowed[chain + 1 :]] for own in (allowed[chain] - up_to, up_to)
    ]


def _without_empty_last(prover: Prover, cases: list[Allowed]) -> list[Allowed]:
    while cases and prover.is_empty(cases[-1]):
        cases.pop()
    return cases


def read(path: Path) -> Any:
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
    """Another reader might take the other of two values."""
    require(len(dict(pairs)) == len(pairs), "a key is repeated")
    return dict(pairs)


def check(certificate: Any) -> None:
    """Raises NotProven unless no radial configuration within the limits loses less than claimed."""
    try:
        require(certificate["format_version"] == FORMAT_VERSION, "its format version is not known")
        proof, bound_kw = certificate["proof"], exact(certificate["lower_bound_kw"])
        require(bound_kw <= exact(certificate["loss_kw"]), "its bound is above its own loss")
        prover = Prover(Grid(certificate["network"]), proof["junctions"], proof["chains"])
        check_steps(prover, proof["steps"], bound_kw / 1000)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise NotProven(f"it is damaged ({type(error).__name__})") from None


def described(network: dict[str, Any]) -> str:
    buses, text = network["buses"], json.dumps(network, sort_keys=True, separators=(",", ":"))
    p_kw, q_kvar = (float(sum(exact(bus[name]) for bus in buses)) for name in ("p_kw", "q_kvar"))
    return (
        f"{len(buses)} buses and {len(network['branches'])} branches, with a load of "
        f"{p_kw:.3f} kW and {q_kvar:.3f} kvar; SHA-256 {hashlib.sha256(text.encode()).hexdigest()}"
    )


def statement(bound_kw: float) -> str:
    return (
        "no radial configuration that feeds every bus within its voltage limits, and keeps "
        f"the locks, loses less than {bound_kw} kW"
    )


def main(arguments: list[str]) -> int:
    try:
        require(len(arguments) == 1, "give one file, as in: python checker.py FILE.json")
        check(certificate := read(Path(arguments[0])))
    except NotProven as fault:
        print(f"NOT PROVEN: {fault}")
        return 1
    print(f"The network has {described(certificate['network'])}.")
    print(f"PROVEN: {statement(certificate['lower_bound_kw'])}.")
    print(f"Not checked here: that the switches in `open` lose {certificate['loss_kw']} kW.")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
