"""Reliability by sections and N-1, fault by fault, from the records alone."""

import itertools
from dataclasses import replace

import numpy as np

from hybrid_recon import Branch, Bus, Network
from tests.truth.every_switch import ENDS, Records, is_free, outage_hours, solve, switch_at


def bus_at(branch, end):
    return getattr(branch, f"{end}_bus")


def has_device(network, branch, end):
    sources = {bus.id for bus in network.buses if bus.kind == "source"}
    return branch.protected_end in (end, "both") or bus_at(branch, end) in sources


def flood(network, start, is_passable):
    """The buses, and the branches as records, that can be reached over the passable ends."""
    reached = set(start)
    usable = {bus.id for bus in network.buses if bus.in_service}
    joints = [
        (branch, bus_at(branch, end))
        for branch in network.branches
        for end in ENDS
        if is_passable(branch, end) and bus_at(branch, end) in usable
    ]
    while more := [joint for joint in joints if (joint[0] in reached) != (joint[1] in reached)]:
        reached.update(*more)
    return reached


def supplied(network, is_passable, avoiding=frozenset()):
    sources = [bus.id for bus in network.buses if bus.kind == "source"]

    def is_usable(branch, end):
        return is_passable(branch, end) and avoiding.isdisjoint((branch, bus_at(branch, end)))

    return flood(network, sources, is_usable)


def section_of(network, failed, opened):
    def joins(branch, end):
        is_open = switch_at(branch, end) in opened
        return not (is_open or is_free(branch, end) or has_device(network, branch, end))

    return flood(network, [failed], joins)


def interruptions(network, opened, switching_hours=1.0):
    """For each bus, its interruptions and its hours without supply in a year."""

    def is_closed(branch, end):
        return switch_at(branch, end) not in opened

    live = supplied(network, is_closed)
    totals = {bus.id: np.zeros(2) for bus in network.buses if bus.id in live}
    for failed in network.branches:
        if failed not in live or not failed.failures_per_year:
            continue
        zone = flood(
            network, [failed], lambda b, end: is_closed(b, end) and not has_device(network, b, end)
        )
        untouched = supplied(network, is_closed, zone)
        section = section_of(network, failed, opened)
        restored = supplied(network, lambda b, end: is_closed(b, end) or is_free(b, end), section)
        for bus in totals.keys() - untouched:
            hours = switching_hours if bus in restored else failed.repair_hours
            totals[bus] += failed.failures_per_year * np.array([1, hours])
    return totals


def indices(network, opened, switching_hours=1.0):
    totals = interruptions(network, opened, switching_hours)
    buses = [bus for bus in network.buses if bus.id in totals]
    customers = np.array(
        [bus.p_kw > 0 if bus.customers is None else bus.customers for bus in buses]
    )
    failures, hours = np.array([totals[bus.id] for bus in buses]).T
    return {
        "ens": hours @ [bus.p_kw for bus in buses] / 1000,
        "saifi": failures @ customers / customers.sum(),
        "saidi": hours @ customers / customers.sum(),
    }


def n1_unserved(network, opened):
    lines = [b for b in network.branches if b.kind == "line"]
    closed = [b for b in lines if all(switch_at(b, end) not in opened for end in ENDS)]
    in_service = {bus.id for bus in network.buses if bus.in_service}
    closed = [b for b in closed if {b.from_bus, b.to_bus} <= in_service]
    return sum(least_dark_kw(network, opened, line) for line in closed)


def least_dark_kw(network, opened, failed):
    section = section_of(network, failed, opened)
    remains = Records(
        [
            replace(bus, in_service=bus.in_service and bus.id not in section)
            for bus in network.buses
        ],
        [branch for branch in network.branches if branch not in section],
    )
    # A branch that is its own switch is opened at both ends, so it draws no charging current.
    own_switches = {
        b.id
        for b in remains.branches
        if switch_at(b, "from") == switch_at(b, "to") and section & {b.from_bus, b.to_bus}
    }
    isolated = opened | own_switches
    free = {switch_at(b, end) for b in remains.branches for end in ENDS if is_free(b, end)}
    loads = {bus.id: bus.p_kw for bus in network.buses if bus.in_service}

    def dark_kw(fed):
        return sum(kw for bus, kw in loads.items() if bus not in fed)

    least = dark_kw(outage_hours(remains, isolated))
    for switch in (opened & free) - own_switches:
        fed = outage_hours(remains, isolated - {switch})
        if fed is not None and dark_kw(fed) < least:
            state = solve(remains, isolated - {switch}, fed)
            least = dark_kw(fed) if state and state.feasible else least
    return least


def radial_states(network):
    """Every state that feeds all buses. It opens a branch for each loop, in any way."""
    ways = []
    for branch in network.branches:
        free = sorted({switch_at(branch, end) for end in ENDS if is_free(branch, end)})
        choices = [{switch} for switch in free] + [set(free)] * (len(free) == 2)
        ways += [choices] * bool(free)
    loop_count = len(network.branches) - sum(bus.kind != "source" for bus in network.buses)
    for branches in itertools.combinations(ways, loop_count):
        fed = outage_hours(network, set().union(*(choices[0] for choices in branches)))
        if fed is not None and len(fed) == len(network.buses):
            for choice in itertools.product(*branches):
                yield solve(network, frozenset().union(*choice), fed)


def protected_grid(seed, size=9, tie_count=2):
    """Long feeders with switches and devices at either end, and limits that some closings break."""
    rng = np.random.default_rng(seed)
    source_count = int(rng.integers(1, 3))
    buses = [Bus(f"b{number}", "source", 10.0) for number in range(source_count)]
    v_min_pu = rng.uniform(0.92, 0.96)
    for number in range(source_count, size):
        p_kw = rng.uniform(50, 600) * (rng.random() < 0.9)
        gen_kw = rng.uniform(0, 900) * (rng.random() < 0.15)
        bus = Bus(f"b{number}", "load", 10.0, p_kw, 0.4 * p_kw, gen_kw, v_min_pu=v_min_pu)
        buses.append(replace(bus, customers=float(rng.integers(1, 50))))
    pairs = [
        (max(number - int(rng.choice([1, 2, 2, 3])), 0), number)
        for number in range(source_count, size)
    ]
    branches = [_line(rng, number, pair, True) for number, pair in enumerate(pairs)]
    for _ in range(tie_count):
        branches.append(_line(rng, len(branches), rng.choice(size, 2, replace=False), False))
    if seed % 2 == 0:  # Without charging, only the outages tell the ways to open a line apart.
        branches = [replace(branch, b_us=0.0) for branch in branches]
    return Network(buses, branches, f"protected{seed}")


def _line(rng, number, pair, closed):
    fitted = [["from"], ["to"], ["from", "to"], []][rng.choice(4, p=[0.25, 0.25, 0.25, 0.25])]
    return Branch(
        f"e{number}",
        *(f"b{end}" for end in rng.permutation(pair)),
        *rng.uniform(0.3, 1.5, 2),
        closed=closed,
        max_a=rng.uniform(80, 200) if rng.random() < 0.4 else None,
        switchable=bool(fitted or not closed or rng.random() < 0.5),
        failures_per_year=rng.uniform(0.05, 1),
        repair_hours=rng.uniform(0.5, 8),
        b_us=rng.uniform(0, 1000),
        protected_end=[None, "from", "to", "both"][rng.choice(4, p=[0.7, 0.12, 0.12, 0.06])],
        open_end=str(rng.choice(fitted + ["both"] * (len(fitted) != 1))),
        **{f"{end}_switch": f"s{number}{end}" for end in fitted},
    )
