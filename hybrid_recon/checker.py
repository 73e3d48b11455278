"""Checks a certificate of hybrid-recon in exact arithmetic:  python checker.py FILE.json

This file stands alone, and imports the standard library only. It exits with 0 if the claim is
proven, and with 1 if not. docs/certificate.md has the format and the argument, in the same order.

Buses that fixed couplers join are one *node*, and fixed parallel branches one *edge*. A *link* is
a closed edge through which a *parent* node feeds a *child*. A *junction* is a source or a node
where paths meet, a *chain* is a path between two junctions, and a *dead end* is a tree that hangs
on either. A *subproblem* allows some states of each chain. A *price* is a Lagrange multiplier.
All is per unit on 1 MVA. v is a squared voltage, ℓ a link's squared series current, and S = P + jQ
the power that its impedance delivers. Nothing is rounded but in the way that weakens the proof.
"""

import hashlib
import json
import math
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

FORMAT_VERSION = 2
USUAL_WEIGHT = 10**7  # of the loss, in a step that states none
PARTS = 1000  # All prices but λ count in so many parts of one.
MARGIN = Fraction(1, 10**6)  # It widens voltage limits in pu, and ratings as a share.
COLLAPSE_PU = Fraction(1, 5)  # No lower voltage counts as a supply.
MOST_BYTES = 40 * 10**6
MOST_BUSES = 5000  # in all load cases together
MOST_IN_PARALLEL = 8
MOST_STATES_VISITED = 3 * 10**7
MOST_NODES_SWEPT = 5 * 10**5  # or edges, if there are more of those
MOST_SWEEPS = 100  # that are made in one step
LONGEST_ID = 1000  # characters
_FINE = 10**13  # Costs and intervals are rounded to whole numbers of 1 / _FINE.
_PART = _FINE // PARTS

CASE_FIELDS = {"p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu"}  # A load case may set these.
_BUS_FIELDS = {"id", "kind", "base_kv", "v_min_pu", "v_max_pu", *CASE_FIELDS}
_BUS_DEFAULTS = {"shunt_kw": 0, "shunt_kvar": 0, "in_service": True}
_BRANCH_FIELDS = {"id", "from_bus", "to_bus", "r_ohm", "x_ohm", "closed", "switchable"}
_BRANCH_DEFAULTS = {"g_us": 0, "b_us": 0, "ratio": 1, "shift_deg": 0, "open_end": "both"}
_BRANCH_DEFAULTS |= dict.fromkeys(["max_a", "max_from_a", "from_switch", "to_switch", "locked_end"])
_FLAGS = ("closed", "switchable", "in_service")
# These change no voltage's magnitude, no current and no loss.
_IDLE_FIELDS = {"name", "x", "y", "priority", "customers", "angle_deg", "internal", "storage_kw"}
_IDLE_FIELDS |= {"storage_kvar", "fixed_kvar", "kind", "held", "length_km", "failures_per_year"}
_IDLE_FIELDS |= {"repair_hours", "from_switch_name", "to_switch_name"}

Record = dict[str, Any]
Pair = tuple[int, int]  # the prices of active and of reactive power
Subproblem = list[frozenset[int]]  # for each chain, the states that it may take
Limit = tuple[Fraction, "Complex", Fraction, Fraction]  # a, c, d, m: a ℓ + c · S + d v_child ≤ m
Ends = frozenset[str]  # of a branch
_BOTH_ENDS = frozenset(["from", "to"])
_ENDS = {None: Ends(), "from": Ends(["from"]), "to": Ends(["to"]), "both": _BOTH_ENDS}
_ZERO = Fraction(0)
_ONE = Fraction(1)


class NotProven(Exception):
    """The certificate does not prove its claim."""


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
    require(all(type(n) is int and abs(n) < 10**30 for n in values), "a number is not whole")
    return values


def natural(number: Any) -> int:
    """Return a value of the file, which must be a whole number that is not negative."""
    require(type(number) is int and 0 <= number < 10**30, "a number is negative, or not whole")
    return number


def _round_up(value: Fraction) -> Fraction:
    return Fraction(math.ceil(value * _FINE), _FINE)


@dataclass(frozen=True)
class Complex:
    """An exact complex number. Its operators take a plain number on their right too."""

    real: Fraction = _ZERO
    imag: Fraction = _ZERO

    def __add__(self, other: Any) -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    def __truediv__(self, other: Any) -> "Complex":
        return self * other.conjugate() * (_ONE / (other.real**2 + other.imag**2))

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def squared_size(self) -> Fraction:
        return self.real**2 + self.imag**2

    @cached_property
    def whole(self) -> tuple[int, int, int]:
        """The two parts as whole numbers, and then their common denominator."""
        scale = math.lcm(self.real.denominator, self.imag.denominator)
        return int(self.real * scale), int(self.imag * scale), scale

    def cost(self, price: Pair) -> int:
        """Return what this power costs at a price, in 1 / _FINE and rounded down."""
        p, q, scale = self.whole
        return _FINE * (price[0] * p + price[1] * q) // scale


class Interval(NamedTuple):
    low: Fraction
    high: Fraction

    def within(self, other: "Interval") -> "Interval":
        """Return what two intervals share. If that is nothing, its low end is above its high."""
        return Interval(max(self.low, other.low), min(self.high, other.high))


def _weighted_sum(*terms: tuple[Fraction | int, Interval]) -> Interval:
    """Enclose Σ factor · value, given each factor and the interval of its value."""
    low = high = _ZERO
    for factor, interval in terms:
        low += factor * (interval.low if factor > 0 else interval.high)
        high += factor * (interval.high if factor > 0 else interval.low)
    return Interval(-_round_up(-low), _round_up(high))


class Section(NamedTuple):
    """A branch, seen from the node `near`: an ideal ratio, and then a π section."""

    near: int
    far: int
    z: Complex
    half_shunt: Complex
    ratio: Fraction
    shift_deg: Fraction
    ratings: list[Fraction | None]  # the highest squared current at the near and at the far end

    def turned(self) -> "Section":
        """Return the section that acts the same, seen from the other end."""
        z = self.z * self.ratio**2
        shunt = self.half_shunt / self.ratio**2
        ratings = self.ratings[::-1]
        return Section(self.far, self.near, z, shunt, 1 / self.ratio, -self.shift_deg, ratings)


class Shunt(NamedTuple):
    """What draws `power` times the v of a node. It keeps its rating up to `highest_v`."""

    node: int
    power: Complex
    highest_v: Fraction | None = None


class Link(NamedTuple):
    """A closed edge. The voltages at its ends obey V_parent / ratio = V_child + z I."""

    parent: int
    child: int
    z: Complex
    ratio: Fraction
    parent_shunt: Shunt
    child_shunt: Shunt
    ratings: list[Limit]
    operations: int  # that close it


def _link_of(sections: list[Section], operations: int) -> Link:
    """Make the link that acts like one section, or several in parallel. See "Links"."""
    first = sections[0]
    z = first.z
    if len(sections) > 1:
        admittances = (Complex(1 / each.ratio) / each.z for each in sections)
        z = Complex(1 / first.ratio) / sum(admittances, Complex())
    at_parent = at_child = Complex()  # admittances
    ratings = []
    for _, _, own_z, shunt, ratio, shift_deg, (near_rating, far_rating) in sections:
        require((shift_deg - first.shift_deg) % 360 == 0, "parallel phase shifts differ")
        # This section's series current is share · I + circulating · V_child.
        step = first.ratio / ratio
        share = z * step / own_z if len(sections) > 1 else Complex(_ONE)
        circulating = Complex(step - 1) / own_z if step != 1 else Complex()
        at_parent += (shunt * step + circulating) / (ratio * first.ratio)
        at_child += shunt - circulating
        if near_rating is not None:
            most = near_rating * ratio**2
            ratings.append(_rating(share + shunt * z * step, circulating + shunt * step, most))
        if far_rating is not None:
            ratings.append(_rating(share, circulating - shunt, far_rating))
    shunts = Shunt(first.near, at_parent.conjugate()), Shunt(first.far, at_child.conjugate())
    return Link(first.near, first.far, z, first.ratio, *shunts, ratings, operations)


def _rating(per_ampere: Complex, per_volt: Complex, most: Fraction) -> Limit:
    """Write |per_ampere · I + per_volt · V_child|² ≤ most as a limit on ℓ, S and v."""
    per_power = per_ampere * per_volt.conjugate() * 2
    return per_ampere.squared_size(), per_power, per_volt.squared_size(), most


class State(NamedTuple):
    """One way to run a chain of n edges."""

    position: int = 0  # k: its k-th edge is open; 0: it feeds its first node; n + 1: its last
    fed: int | None = None  # the junction that it feeds
    operations: int = 0  # that open the edge
    shunts: tuple[Shunt, ...] = ()  # the open edge, if it is live from one end


def _open_state(section: Section, open_ends: Ends, operations: int) -> State:
    """Work out what a branch draws while these ends are open: (h + h / (1 + zh)) / ratio²."""
    if open_ends == _BOTH_ENDS:
        return State(operations=operations)
    node, _, z, h, ratio, _, (rating, _) = section if "to" in open_ends else section.turned()
    admittance = (h + h / (z * h + 1)) / ratio**2
    highest_v = None if rating is None else rating / admittance.squared_size()
    return State(operations=operations, shunts=(Shunt(node, admittance.conjugate(), highest_v),))


class Edge(NamedTuple):
    ends: tuple[int, int]
    links: dict[int, Link]  # by parent; there are none if it cannot close
    open_states: list[State]


def _switches_of(branch: Record) -> list[tuple[Any, Ends]]:
    """List each switch's id, and the ends that it opens. A branch without any is its own."""
    at_ends = [(branch[f"{end}_switch"], _ENDS[end]) for end in ("from", "to")]
    return [switch for switch in at_ends if switch[0] is not None] or [(branch["id"], _BOTH_ENDS)]


def _settings_of(branch: Record) -> dict[Ends, int]:
    """List the sets of ends that a branch's switches can leave open, each with its operations."""
    open_now = Ends() if branch["closed"] else _ENDS[branch["open_end"]]
    settings = {Ends().union(*(ends for _, ends in _switches_of(branch) if ends & open_now)): 0}
    require(branch["closed"] or Ends() not in settings, "a branch is open at no switch")
    for _, ends in _switches_of(branch):
        if branch["switchable"] and not ends & _ENDS[branch["locked_end"]]:
            settings |= {setting ^ ends: count + 1 for setting, count in settings.items()}
    return settings


def _complete(what: str, records: list[Record], needed: set[str], defaults: Record) -> list[Record]:
    """Fill in the defaults of some records. A field that this file does not know is refused."""
    for record in records:
        require(needed <= record.keys(), f"a {what} lacks a field")
        ids = [record[k] for k in ("id", "from_switch", "to_switch") if record.get(k) is not None]
        require(all(type(id_) is str and len(id_) <= LONGEST_ID for id_ in ids), "an id is damaged")
        name = min(record.keys() - needed - defaults.keys() - _IDLE_FIELDS, default=None)
        require(name is None, f"{what} {record['id']!a} has {name!a:.80}, which is not covered")
        require(all(type(record.get(flag, True)) is bool for flag in _FLAGS), "a flag is damaged")
    return [defaults | record for record in records]


def _join(leader: list[int], one: int, other: int) -> bool:
    """Give two groups of buses their lowest bus as `leader`, and say whether they were apart."""
    kept, dropped = sorted([leader[one], leader[other]])
    leader[:] = [kept if bus == dropped else bus for bus in leader]
    return kept != dropped


class Grid:
    """A network as nodes and edges, each numbered like its first bus or branch. See "The grid"."""

    def __init__(self, buses: list[Record], branches: list[Record], couplers: Any) -> None:
        """Merge the listed `couplers`, and fixed parallel branches; with None, merge nothing."""
        self._buses = _complete("bus", buses, _BUS_FIELDS, _BUS_DEFAULTS)
        self._branches = _complete("branch", branches, _BRANCH_FIELDS, _BRANCH_DEFAULTS)
        self._number_of_id = {bus["id"]: number for number, bus in enumerate(buses)}
        require(len(self._number_of_id) == len(buses), "two buses have one id")
        switches = [name for branch in self._branches for name, _ in _switches_of(branch)]
        require(len(set(switches)) == len(switches), "two switches have one id")
        self._node_of = list(range(len(buses)))  # by bus
        for number in couplers or []:
            self._couple(self._branches[natural(number)])
        self.loads = dict.fromkeys(self._node_of, Complex())  # by node, less its generation
        self.bus_shunts = dict.fromkeys(self._node_of, Complex())  # what they draw at 1 pu
        self.ranges: dict[int, Interval] = {}  # of v, by node
        self.sources = self._read_buses()  # A bus out of service counts as one, of 0 pu.
        self.edges = self._read_edges(set(couplers or []), merges=couplers is not None)
        self._refuse_fixed_loops()
        self.links = [link for edge in self.edges.values() for link in edge.links.values()]
        self.shunts = [Shunt(node, power) for node, power in self.bus_shunts.items()]
        self.shunts += [link.child_shunt for link in self.links]  # Each edge has a link each way.
        for edge in self.edges.values():
            self.shunts += [shunt for state in edge.open_states for shunt in state.shunts]
        self.is_passive = all(min(link.z.real, link.z.imag) >= 0 for link in self.links)
        self._lower_the_ceiling()
        self.most_current = self._most_current() ** 2  # No ℓ is higher.

    def _read_branch(self, branch: Record) -> tuple[Section, dict[Ends, int]]:
        """Return a branch's section, and the fewest operations to each set of open ends."""
        numbers = [self._number_of_id[branch[key]] for key in ("from_bus", "to_bus")]
        from_bus, to_bus = (self._buses[number] for number in numbers)
        base_ohm = exact(to_bus["base_kv"]) ** 2
        z = Complex(exact(branch["r_ohm"]), exact(branch["x_ohm"])) / base_ohm
        shunt = Complex(exact(branch["g_us"]), exact(branch["b_us"])) * (base_ohm / (2 * 10**6))
        require((ratio := exact(branch["ratio"])) > 0, "a ratio is not positive")
        to_rating = _squared_rating(branch["max_a"], to_bus)
        ratings = [_squared_rating(branch["max_from_a"], from_bus) or to_rating, to_rating]
        near, far = (self._node_of[number] for number in numbers)
        section = Section(near, far, z, shunt, ratio, exact(branch["shift_deg"]), ratings)
        in_service = {"from": from_bus["in_service"], "to": to_bus["in_service"]}
        ways: dict[Ends, int] = {}
        for setting, operations in _settings_of(branch).items():
            open_ends = setting | {end for end in in_service if not in_service[end]}
            if open_ends and shunt == Complex():  # Without a shunt, the end makes no difference.
                open_ends = _BOTH_ENDS
            ways[open_ends] = min(operations, ways.get(open_ends, operations))
        return section, ways

    def _couple(self, branch: Record) -> None:
        """Make one node of the buses of a fixed, ideal coupler. Its rating is left out."""
        section, ways = self._read_branch(branch)
        require(ways == {Ends(): 0}, f"coupler {branch['id']!a} can be open")
        data = section.z, section.half_shunt, section.ratio, section.shift_deg
        require(data == (Complex(), Complex(), 1, 0), f"coupler {branch['id']!a} is not ideal")
        _join(self._node_of, section.near, section.far)

    def _read_buses(self) -> set[int]:
        """Give each node its buses' loads and tightest limits, and return the sources."""
        held: dict[int, Interval] = {}
        for bus, node in zip(self._buses, self._node_of, strict=True):
            require(bus["kind"] in ("source", "load"), f"bus {bus['id']!a} holds its voltage")
            low = max(exact(bus["v_min_pu"]), COLLAPSE_PU) - MARGIN
            high = max(exact(bus["v_max_pu"]) + MARGIN, low)
            limits = Interval(low**2, high**2)
            self.ranges[node] = limits.within(self.ranges.get(node, limits))
            self.loads[node] += _power(bus, "p_kw", "q_kvar") - _power(bus, "gen_kw", "gen_kvar")
            self.bus_shunts[node] += _power(bus, "shunt_kw", "shunt_kvar")
            if bus["kind"] == "source" or not bus["in_service"]:
                v = exact(bus["v_set_pu"]) ** 2 if bus["in_service"] else _ZERO
                require(held.setdefault(node, Interval(v, v)).low == v, "coupled sources differ")
        require(any(interval.low for interval in held.values()), "there is no source")
        self.ranges |= held
        for powers in (self.loads, self.bus_shunts):  # What a source draws flows through no edge.
            powers.update(dict.fromkeys(held, Complex()))
        return set(held)

    def _read_edges(self, couplers: set[int], *, merges: bool) -> dict[int, Edge]:
        """Make an edge of each branch, or of all the fixed impedances between two nodes."""
        branches = [self._read_branch(branch) for branch in self._branches]
        groups: dict[object, list[int]] = defaultdict(list)
        for number, (section, ways) in enumerate(branches):
            may_merge = merges and ways == {Ends(): 0} and section.z != Complex()
            if number not in couplers:
                groups[frozenset([section.near, section.far]) if may_merge else number] += [number]
        edges = {}
        for group in groups.values():
            require(len(group) <= MOST_IN_PARALLEL, "too many branches are in parallel")
            first, ways = branches[group[0]]
            links = {}
            if Ends() in ways:
                sections = [branches[number][0] for number in group]
                aligned = [each if each.near == first.near else each.turned() for each in sections]
                links[first.near] = _link_of(aligned, ways[Ends()])
                links[first.far] = _link_of([each.turned() for each in aligned], ways[Ends()])
            open_ways = [ends for ends in _ENDS.values() if ends and ends in ways]
            states = [_open_state(first, ends, ways[ends]) for ends in open_ways]
            if open_ways != [_BOTH_ENDS] or links:  # One that is always dead is left out.
                edges[group[0]] = Edge((first.near, first.far), links, states)
        return edges

    def _refuse_fixed_loops(self) -> None:
        """Refuse a loop, or a path between sources, that no switch opens: it is run closed."""
        first_source = min(self.sources)
        leader = [first_source if node in self.sources else node for node in self._node_of]
        for number, edge in self.edges.items():
            name = self._branches[number]["id"]
            is_fine = edge.open_states or _join(leader, *edge.ends)
            require(is_fine, f"branch {name!a} is on a loop that cannot open")

    def _lower_the_ceiling(self) -> None:
        """Keep all voltages below the highest source's, if nothing can raise one."""
        powers = [*self.loads.values(), *(shunt.power for shunt in self.shunts)]
        all_draw = all(min(power.real, power.imag) >= 0 for power in powers)
        if all_draw and self.is_passive and all(link.ratio == 1 for link in self.links):
            ceiling = Interval(_ZERO, max(self.ranges[source].high for source in self.sources))
            self.ranges = {node: limits.within(ceiling) for node, limits in self.ranges.items()}

    def _most_current(self) -> Fraction:
        """Bound any series current |I| by all that loads and shunts draw, through every ratio."""
        total = _ZERO
        for node in self.loads.keys() - self.sources:  # |V| lies between v and 1.
            load = self.loads[node]
            total += _round_up((abs(load.real) + abs(load.imag)) / min(self.ranges[node].low, _ONE))
        for node, power, _ in self.shunts:
            size = abs(power.real) + abs(power.imag)
            total += _round_up(size * max(self.ranges[node].high, _ONE))
        for link in self.links:
            total = _round_up(total * max(link.ratio, _ONE))
            require(total < 10**30, "a number is out of range")
        return total

    def limits_of(self, link: Link) -> list[Limit]:
        """List a link's limits: its child's lowest and highest voltage, and then its ratings."""
        low, high = self.ranges[link.child]
        return [(_ZERO, Complex(), -_ONE, -low), (_ZERO, Complex(), _ONE, high), *link.ratings]


def _power(bus: Record, active: str, reactive: str) -> Complex:
    """Read two fields of a bus, in kW and kvar, as one power."""
    return Complex(exact(bus[active]) / 1000, exact(bus[reactive]) / 1000)


def _squared_rating(amperes: Any, bus: Record) -> Fraction | None:
    """Return the highest squared current that a rating allows at a bus, or None without one."""
    if amperes is None:
        return None
    return 3 * (exact(amperes) * (1 + MARGIN) * exact(bus["base_kv"]) / 1000) ** 2


@dataclass
class Chain:
    """A path between two junctions. A junction and its dead ends are one without edges."""

    path: list[int]  # its nodes, from junction to junction
    edges: list[Edge] = field(default_factory=list)
    nodes: list[int] = field(default_factory=list)  # inside it or hanging on it, in rising order
    dead_ends: list[Link] = field(default_factory=list)  # those far from the path first
    states: dict[int, State] = field(default_factory=dict)  # by number, in rising order

    def links(self, state: State) -> list[Link]:
        """List the links that carry power in this state, each after all that it feeds."""
        links = list(self.dead_ends)
        for k in reversed(range(state.position - 1)):  # Before the open edge, the first end feeds.
            links.append(self.edges[k].links[self.path[k]])
        for k in range(state.position, len(self.edges)):  # After it, the last end does.
            links.append(self.edges[k].links[self.path[k + 1]])
        return links

    def operations(self, state: State) -> int:
        """Count the operations that bring the chain and its dead ends into a state."""
        return state.operations + sum(link.operations for link in self.links(state))

    def number_states(self, sources: set[int]) -> None:
        """List the states along the path. A chain feeds no source, and not its own feeder."""
        may_feed = self.path[0] != self.path[-1] and all(edge.links for edge in self.edges)
        if may_feed and self.path[0] not in sources:
            self.states[0] = State(0, fed=self.path[0])
        number = 1
        for position, edge in enumerate(self.edges, start=1):
            for way, state in enumerate(edge.open_states):
                self.states[number + way] = state._replace(position=position)
            number += max(len(edge.open_states), 1)
        if may_feed and self.path[-1] not in sources:
            self.states[number] = State(len(self.path), fed=self.path[-1])


class Layout:
    """The certificate's junctions and chains, checked to be the whole grid but its dead ends."""

    def __init__(self, grid: Grid, junctions: Any, chains: Any) -> None:
        self.grid = grid
        self.junctions = {natural(junction): Chain([junction]) for junction in junctions}
        require(self.junctions.keys() <= grid.loads.keys(), "a junction is no node")
        require(grid.sources <= self.junctions.keys(), "a source is no junction")
        self._unused = dict(grid.edges)
        self.chains = [self._read_chain(chain["from"], chain["branches"]) for chain in chains]
        self._hang_dead_ends()
        self.least_delivery = self._least_deliveries()

    def _read_chain(self, start: Any, numbers: Any) -> Chain:
        """Walk from the node `start` along edges that no other chain has, to a junction."""
        chain = Chain([natural(start)])
        for number in numbers:
            require(natural(number) in self._unused, "a branch is misused")
            edge = self._unused.pop(number)
            require(chain.path[-1] in edge.ends, "a chain is no path")
            require(edge.links or len(numbers) == 1, "a branch that cannot close is not alone")
            chain.edges.append(edge)
            chain.path.append(edge.ends[1] if edge.ends[0] == chain.path[-1] else edge.ends[0])
        has_ends = chain.path[0] in self.junctions and chain.path[-1] in self.junctions
        require(chain.edges and has_ends, "a chain does not join junctions")
        chain.nodes = chain.path[1:-1]
        chain.number_states(self.grid.sources)
        return chain

    def _hang_dead_ends(self) -> None:
        """Require the edges that are left to be trees, which every radial configuration closes."""
        places = [*self.junctions.items()] + [(k, each) for each in self.chains for k in each.nodes]
        home = dict(places)  # by node: the junction or the chain that holds it
        require(len(home) == len(places), "the chains hide a loop")
        links = [link for edge in self._unused.values() for link in edge.links.values()]
        dead_ends = _outwards(links, set(home))
        require(len(dead_ends) == len(self._unused), "a branch is in no chain and no dead end")
        for link in dead_ends:
            home[link.child] = home[link.parent]
            home[link.child].nodes.append(link.child)
            home[link.child].dead_ends.insert(0, link)
        require(len(home) == len(self.grid.loads), "a bus is in no chain and no dead end")
        for chain in [*self.junctions.values(), *self.chains]:
            chain.nodes.sort()

    def _least_deliveries(self) -> dict[int, Complex]:
        """Bound from below the power that each junction gets. See "Feeding"."""
        grid = self.grid
        if not grid.is_passive:  # |S| ≤ max(v ℓ, 1)
            most = max(max(high for _, high in grid.ranges.values()) * grid.most_current, _ONE)
            return dict.fromkeys(self.junctions, Complex(-most, -most))
        given = sum(map(_given, grid.loads.values()), Complex())
        for node, power, _ in grid.shunts:
            at_most = _given(power) * grid.ranges[node].high
            given += Complex(_round_up(at_most.real), _round_up(at_most.imag))
        least = dict.fromkeys(self.junctions, given * -1)
        for junction, home in self.junctions.items():
            for node in [junction, *home.nodes]:  # What these give is not to count twice.
                least[junction] += grid.loads[node] + _given(grid.loads[node])
        return least

    def is_empty(self, subproblem: Subproblem) -> bool:
        """Say whether a chain has no state left, or no source can reach some junction."""
        # For each junction that is not reached yet: the junctions that it may feed.
        unreached: dict[int, list[int]] = {junction: [] for junction in self.junctions}
        for chain, numbers in zip(self.chains, subproblem, strict=True):
            for number in numbers:
                if (fed := chain.states[number].fed) is not None:
                    unreached[chain.path[-1] if number == 0 else chain.path[0]].append(fed)
        waiting = list(self.grid.sources)
        while waiting:
            waiting += unreached.pop(waiting.pop(), [])
        return bool(unreached) or not all(subproblem)


def _given(drawn: Complex) -> Complex:
    """Return how much active and reactive power is given back by what draws this."""
    return Complex(max(-drawn.real, _ZERO), max(-drawn.imag, _ZERO))


def _outwards(links: list[Link], reached: set[int]) -> list[Link]:
    """Grow trees from some nodes along these links, and list those by which a node is reached."""
    links_from = defaultdict(list)
    for link in links:
        links_from[link.parent].append(link)
    feeding: dict[int, Link] = {}
    waiting = list(reached)
    while waiting:
        for link in links_from[waiting.pop()]:
            if link.child not in reached and link.child not in feeding:
                feeding[link.child] = link
                waiting.append(link.child)
    return list(feeding.values())


class PricedCase:
    """One load case under one step's prices. Costs count in 1 / _FINE. See "Prices"."""

    def __init__(self, layout: Layout, prices: Record, weight: int) -> None:
        self._layout = layout
        self._grid = layout.grid
        self._prices = prices
        self._weight = weight  # w
        self._per_current = natural(prices.get("current", 0)) * _PART  # σ
        self.per_operation = natural(prices.get("operations", 0)) * _PART  # κ
        self._power_price: dict[int, Pair] = {}  # λ, by junction
        self._feeding_price: dict[int, int] = {}  # μ, by junction
        for junction, record in zip(layout.junctions, prices["junctions"], strict=True):
            active, reactive, feeding = whole_numbers(record["prices"], 3)
            is_free = active == reactive == feeding == 0
            require(is_free or junction not in self._grid.sources, "a source has a price")
            self._power_price[junction] = active, reactive
            self._feeding_price[junction] = feeding * _PART

    def junctions_cost(self) -> int:
        """Return the least cost of all junctions with their dead ends, less σ · most ℓ a link."""
        per_v: Counter[int] = Counter()  # A junction's ν is minus the sum of its chains'.
        for chain, record in zip(self._layout.chains, self._prices["chains"], strict=True):
            per_v.subtract(_voltage_prices(chain, record))
        link_count = len(self._grid.loads) - len(self._grid.sources)
        cost = -math.ceil(self._per_current * link_count * self._grid.most_current)
        homes = self._layout.junctions.items()
        for (junction, home), record in zip(homes, self._prices["junctions"], strict=True):
            price = self._power_price[junction]
            cost += self._grid.loads[junction].cost(price) + self._feeding_price[junction]
            per_v[junction] += self._grid.bus_shunts[junction].cost(price)
            cost += self._cost(home, State(), record["dead_ends"], record.get("limits", []), per_v)
        return cost

    def chain_cost(self, index: int, number: int) -> int:
        """Return the least cost of a chain in one state."""
        chain = self._layout.chains[index]
        record = self._prices["chains"][index]
        listed = record["states"][str(number)], record.get("limits", {}).get(str(number), [])
        return self._cost(chain, chain.states[number], *listed, _voltage_prices(chain, record))

    def _cost(self, chain: Chain, state: State, listed: Any, limits: Any, per_v: Counter) -> int:
        """Bound a state's cost, given its `listed` λ, its limits' ρ, and its ends' cost per v."""
        ends = {chain.path[0], chain.path[-1]}
        prices = {end: self._power_price[end] for end in ends}
        nodes = chain.nodes if state.fed is None else [*chain.nodes, state.fed]  # λ′ replaces a λ.
        numbers = whole_numbers(listed, 2 * len(nodes))
        prices.update(zip(nodes, zip(numbers[::2], numbers[1::2], strict=True), strict=True))
        cost = self.per_operation * chain.operations(state)
        for node in chain.nodes:
            cost += self._grid.loads[node].cost(prices[node])
            per_v[node] += self._grid.bus_shunts[node].cost(prices[node])
        with_loss = {node: (p + self._weight, q) for node, (p, q) in prices.items()}  # π = λ + w
        for node, power, _ in state.shunts:
            per_v[node] += power.cost(with_loss[node])
        cost += self._links_cost(chain.links(state), with_loss, limits, per_v)
        if state.fed is not None:
            cost += self._feeding_cost(state.fed, prices[state.fed])
        for root in ends - {state.fed}:
            low, high = self._grid.ranges[root]
            cost += math.floor(per_v[root] * (low if per_v[root] > 0 else high))
        return cost

    def _links_cost(self, links: list[Link], prices: dict, limits: Any, per_v: Counter) -> int:
        """Pass each child's cost per v on to its parent, and return −Σ ρ · most of the limits."""
        priced_limits = defaultdict(list)
        for child, index, price in limits:
            priced_limits[natural(child)].append((natural(index), natural(price) * _PART))
        cost = 0
        for link in links:
            sending = prices[link.parent]
            arriving = prices[link.child]
            beyond = per_v[link.child] + link.child_shunt.power.cost(arriving)
            per_current = self._per_current
            for index, price in priced_limits[link.child]:
                on_current, on_power, on_v, most = self._grid.limits_of(link)[index]
                per_power = on_power * Fraction(price, _FINE)
                arriving = arriving[0] - per_power.real, arriving[1] - per_power.imag
                per_current += math.floor(price * on_current)
                beyond += math.floor(price * on_v)
                cost -= math.ceil(price * most)
            through = _through(link.z, sending, arriving, per_current, beyond)
            through = through * link.ratio.denominator**2 // link.ratio.numerator**2
            per_v[link.parent] += through + link.parent_shunt.power.cost(sending)
        return cost

    def _feeding_cost(self, junction: int, paid: Pair) -> int:
        """Return (λ′ − λ) · least delivery − μ, for a chain that is `paid` λ′ by a junction."""
        extra = paid[0] - self._power_price[junction][0], paid[1] - self._power_price[junction][1]
        require(min(extra) >= 0, "a chain is paid less than its junction's price")
        return self._layout.least_delivery[junction].cost(extra) - self._feeding_price[junction]


def _voltage_prices(chain: Chain, record: Record) -> Counter[int]:
    """Read the ν at a chain's two ends, by junction."""
    first, last = whole_numbers(record["voltage"], 2)
    prices = Counter({chain.path[0]: first * _PART})
    prices[chain.path[-1]] += last * _PART
    return prices


def _through(z: Complex, sending: Pair, arriving: Pair, per_current: int, beyond: int) -> int:
    """Return a′ − |C|² / 4B, rounded down: the least cost per v before an impedance.

    a′ is the cost per v `beyond` it, and π and π′ are the prices of the power that it is sent and
    that arrives. B = π′ · z + a′|z|² + `per_current`, and C = π − π′ − 2a′z.
    """
    r, x, scale = z.whole
    c_real = _FINE * scale * (sending[0] - arriving[0]) - 2 * beyond * r  # all times _FINE · scale
    c_imag = _FINE * scale * (sending[1] - arriving[1]) - 2 * beyond * x
    b = _FINE * scale * (arriving[0] * r + arriving[1] * x)  # all times _FINE · scale²
    b += beyond * (r * r + x * x) + per_current * scale**2
    if b == c_real == c_imag == 0:
        return beyond
    require(b > 0, "a branch's priced loss has no least value")
    return (4 * b * beyond - c_real**2 - c_imag**2) // (4 * b)


def _swept_loss(grid: Grid, links: list[Link], shunts: list[Shunt], sweeps: int) -> Fraction | None:
    """Bound the loss of a tree, whose `links` run outwards. None says that it breaks a limit."""
    v = dict(grid.ranges)
    draws = dict(grid.bus_shunts)  # by node, at 1 pu
    for node, power, highest_v in shunts:
        draws[node] += power
        if highest_v is not None:
            v[node] = v[node].within(Interval(_ZERO, highest_v))
    for _ in range(min(sweeps, MOST_SWEEPS)):
        if any(low > high for low, high in v.values()):
            return None
        losses = [(power.real, v[node]) for node, power, _ in shunts]
        for link, p, q, current in reversed(_flows(grid, links, draws, v)):
            for per_current, per_power, per_v, most in link.ratings:
                terms = (per_current, current), (per_power.real, p), (per_power.imag, q)
                if _weighted_sum(*terms, (per_v, v[link.child])).low > most:
                    return None
            drop = (-2 * link.z.real, p), (-2 * link.z.imag, q), (-link.z.squared_size(), current)
            arriving = _weighted_sum((1 / link.ratio**2, v[link.parent]), *drop)
            v[link.child] = v[link.child].within(arriving)
            losses.append((link.z.real, current))
    return _weighted_sum(*losses).low


def _flows(grid: Grid, links: list[Link], draws: dict, v: dict[int, Interval]) -> list[tuple]:
    """List each link with intervals of its P, Q and ℓ, from the leaves inwards."""
    one = Interval(_ONE, _ONE)
    p_terms = {node: [(grid.loads[node].real, one), (draws[node].real, v[node])] for node in v}
    q_terms = {node: [(grid.loads[node].imag, one), (draws[node].imag, v[node])] for node in v}
    flows = []
    for link in reversed(links):
        p = _weighted_sum(*p_terms[link.child])
        q = _weighted_sum(*q_terms[link.child])
        least = sum(max(low, -high, _ZERO) ** 2 for low, high in (p, q)) / v[link.child].high
        most = sum(max(-low, high) ** 2 for low, high in (p, q)) / v[link.child].low
        current = Interval(min(least, grid.most_current), min(most, grid.most_current))
        p_terms[link.parent] += [(_ONE, p), (link.z.real, current)]
        q_terms[link.parent] += [(_ONE, q), (link.z.imag, current)]
        flows.append((link, p, q, current))
    return flows


class Claim:
    """What a certificate claims, and what each kind of step rules out of a subproblem."""

    def __init__(self, certificate: Record) -> None:
        proof = certificate["proof"]
        junctions = proof["junctions"]
        network = certificate["network"]
        buses = network["buses"]
        branches = network["branches"]
        bound_kw = certificate["lower_bound_kw"]
        self.bound_mw = None if bound_kw is None else exact(bound_kw) / 1000  # None: infeasible
        self.max_operations = certificate.get("max_operations")
        require({*network} <= {"buses", "branches", "load_cases"}, "the network has an unknown key")
        cases = network.get("load_cases", [{"hours": 1, "buses": [{}] * len(buses)}])
        sizes = len(buses), len(branches) / 2, len(proof.get("couplers", [])), len(junctions)
        require(len(cases) * max(1, *sizes) <= MOST_BUSES, "the network is too large")
        self.hours = [exact(case["hours"]) for case in cases]
        require(min(self.hours) > 0, "a load case has no hours")
        self.layouts = []  # by load case; they differ in no chain and no state
        for case in cases:
            require({*case} <= {"hours", "buses"}, "a load case has an unknown key")
            pairs = list(zip(buses, case["buses"], strict=True))
            require(all({*new} <= CASE_FIELDS & {*bus} for bus, new in pairs), "a case is damaged")
            grid = Grid([bus | new for bus, new in pairs], branches, proof.get("couplers"))
            self.layouts.append(Layout(grid, junctions, proof["chains"]))
        self.layout = self.layouts[0]

    def left_by_prices(self, subproblem: Subproblem, step: Record) -> Subproblem:
        """Return the subproblem without the states in which the costs exceed w · bound."""
        weight = natural(step.get("weight", USUAL_WEIGHT))
        require(self.bound_mw is not None or weight == 0, "infeasibility rests on the loss")
        costs = [dict.fromkeys(numbers, _ZERO) for numbers in subproblem]
        headroom = weight * (self.bound_mw or 0) * _FINE * sum(self.hours)  # w · bound − D
        cases = zip(self.layouts, self.hours, step.get("load_cases", [step]), strict=True)
        for layout, hours, prices in cases:
            priced = PricedCase(layout, prices, weight)
            headroom -= hours * priced.junctions_cost()
            if priced.per_operation:  # Without a cap, `natural` refuses this.
                headroom += hours * priced.per_operation * natural(self.max_operations)
            for index, by_state in enumerate(costs):
                for number in by_state:
                    by_state[number] += hours * priced.chain_cost(index, number)
        headroom -= sum(min(by_state.values()) for by_state in costs)
        left = []
        for by_state in costs:
            highest = min(by_state.values()) + headroom
            left.append(frozenset(number for number in by_state if by_state[number] <= highest))
        return left

    def is_ruled_out_by_sweeps(self, subproblem: Subproblem, sweeps: int) -> bool:
        """Say whether the one configuration of a subproblem is shown not to refute the claim."""
        require(sweeps and all(len(each) == 1 for each in subproblem), "a sweep is misused")
        energy = _ZERO
        for layout, hours in zip(self.layouts, self.hours, strict=True):
            links = [link for home in layout.junctions.values() for link in home.dead_ends]
            shunts: list[Shunt] = []
            for chain, (number,) in zip(layout.chains, subproblem, strict=True):
                links += chain.links(chain.states[number])
                shunts += chain.states[number].shunts
            tree = _outwards(links, layout.grid.sources)
            shunts += [shunt for link in tree for shunt in (link.parent_shunt, link.child_shunt)]
            is_radial = len(tree) == len(links)
            if not is_radial or (loss := _swept_loss(layout.grid, tree, shunts, sweeps)) is None:
                return True
            energy += hours * loss
        return self.bound_mw is not None and energy >= self.bound_mw * sum(self.hours)

    def check_steps(self, steps: list[Record]) -> None:
        """Follow the steps, each on the last subproblem of a stack, until none may be left."""
        size = len(self.layout.junctions) + sum(len(chain.states) for chain in self.layout.chains)
        sweeps = sum(natural(step.get("sweeps", 0)) for step in steps) * len(self.layouts)
        require(len(steps) * size <= MOST_STATES_VISITED, "the proof has too many steps")
        swept = max(len(self.layout.grid.loads), len(self.layout.grid.edges))
        require(sweeps * swept <= MOST_NODES_SWEPT, "it has too many sweeps")
        stack = [[frozenset(chain.states) for chain in self.layout.chains]]
        if self.layout.is_empty(stack[0]):
            require(self.bound_mw is None, "the network has no radial configuration")
            stack.pop()
        for step in steps:
            require(stack, "there are more steps than subproblems")
            subproblem = stack.pop()
            if "split" in step:
                chain, last_state = whole_numbers(step["split"], 2)
                stack += split(subproblem, natural(chain), last_state)
            elif "sweeps" in step:
                require(self.is_ruled_out_by_sweeps(subproblem, step["sweeps"]), "a sweep fails")
            else:
                stack.append(self.left_by_prices(subproblem, step))
            while stack and self.layout.is_empty(stack[-1]):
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


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    """Build a JSON object. A repeated key is refused, since readers differ on its value."""
    require(len(dict(pairs)) == len(pairs), "a key is repeated")
    return dict(pairs)


def check(certificate: Any) -> None:
    """Raise NotProven unless the certificate proves what `statement` says of it."""
    try:
        require(natural(certificate["format_version"]) in (1, 2), "its format version is not known")
        if certificate["lower_bound_kw"] is not None or certificate["loss_kw"] is not None:
            is_below = exact(certificate["lower_bound_kw"]) <= exact(certificate["loss_kw"])
            require(is_below, "its bound is above its own loss")
        natural(certificate.get("max_operations", 0))
        Claim(certificate).check_steps(certificate["proof"]["steps"])
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise NotProven(f"it is damaged ({type(error).__name__})") from None


def described(network: Record) -> str:
    """Give the network's size, load and hash, by which a reader can tell which one it is."""
    load = sum((_power(bus, "p_kw", "q_kvar") for bus in network["buses"]), Complex()) * 1000
    power = f"{float(load.real):.3f} kW and {float(load.imag):.3f} kvar"
    size = f"{len(network['buses'])} buses and {len(network['branches'])} branches"
    text = json.dumps(network, sort_keys=True, separators=(",", ":"))
    return f"{size}, with a load of {power}; SHA-256 {hashlib.sha256(text.encode()).hexdigest()}"


def statement(bound_kw: float | None, max_operations: int | None, case_count: int) -> str:
    """Say what a valid certificate proves. `case_count` is 0 if it has no load cases."""
    cap = "" if max_operations is None else f" within {max_operations} operations"
    cases = f" in all {case_count} load cases" if case_count else ""
    keeps = f"feeds every bus{cases} within the voltage limits and ratings"
    if bound_kw is None:
        return f"infeasible: no radial configuration{cap} keeps the locks and taps, and {keeps}"
    loss = f"{bound_kw} kW on average" if case_count else f"{bound_kw} kW"
    return f"no radial configuration{cap} that keeps the locks, and {keeps}, loses less than {loss}"


def main(arguments: list[str]) -> int:
    """Check the one file that is named, print the verdict, and return the exit status."""
    try:
        require(len(arguments) == 1, "give one file, as in: python checker.py FILE.json")
        certificate = read(Path(arguments[0]))
        check(certificate)
        print(f"The network has {described(certificate['network'])}.")
    except NotProven as fault:
        print(f"NOT PROVEN: {fault}")
        return 1
    bound_kw = certificate["lower_bound_kw"]
    case_count = len(certificate["network"].get("load_cases", []))
    print(f"PROVEN: {statement(bound_kw, certificate.get('max_operations'), case_count)}.")
    if bound_kw is not None:
        print(f"Not checked here: that the switches in `open` lose {certificate['loss_kw']} kW.")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
