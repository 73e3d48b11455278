"""Every state of the owner's switches, each open or closed, on a nodal power flow of its own.

Nothing is merged, folded or ruled out, and it reads only the fields of the records.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

ENDS = ("from", "to")


@dataclass
class State:
    open: frozenset
    fed: frozenset
    loss_kw: float
    ens_mwh: float
    feasible: bool
    v_pu: dict
    amperes: dict  # at the end that carries more


def switch_at(branch, end):
    if branch.from_switch is None and branch.to_switch is None:
        return branch.id
    return getattr(branch, f"{end}_switch")


def is_free(branch, end):
    return switch_at(branch, end) is not None and branch.switchable and branch.locked_end != end


def open_now(network):
    opened = (
        switch_at(branch, end)
        for branch in network.branches
        for end in ENDS
        if not branch.closed and branch.open_end in (end, "both")
    )
    return frozenset(opened) - {None}


def every_state(network, may_shed=False):
    """Those without a live loop that converge, within the limits or not."""
    free = sorted({switch_at(b, end) for b in network.branches for end in ENDS if is_free(b, end)})
    fixed, wanted = (
        open_now(network).difference(free),
        {b.id for b in network.buses if b.in_service},
    )
    states = []
    for choice in itertools.product((False, True), repeat=len(free)):
        opened = fixed.union(itertools.compress(free, choice))
        hours = outage_hours(network, opened)
        if hours is not None and (may_shed or hours.keys() == wanted):
            states.append(solve(network, opened, hours))
    return [state for state in states if state is not None]


def outage_hours(network, opened):
    """For each bus with supply, the hours a year that it is out. None if there is a live loop."""
    usable = {bus.id for bus in network.buses if bus.in_service}
    hours = {bus.id: 0.0 for bus in network.buses if bus.kind == "source" and bus.in_service}
    waiting = [
        b
        for b in network.branches
        if {b.from_bus, b.to_bus} <= usable and not any(switch_at(b, end) in opened for end in ENDS)
    ]
    while branch := next((b for b in waiting if b.from_bus in hours or b.to_bus in hours), None):
        waiting.remove(branch)
        near, far = sorted((branch.from_bus, branch.to_bus), key=lambda bus: bus not in hours)
        if far in hours:
            return None
        hours[far] = hours[near] + (branch.failures_per_year or 0) * (branch.repair_hours or 1)
    return hours


def solve(network, opened, hours):
    """Unknowns: each bus's voltage, and each live branch's two end voltages and end currents."""
    buses = [bus for bus in network.buses if bus.id in hours]
    place, base_ohm = {bus.id: i for i, bus in enumerate(buses)}, network.buses[0].base_kv ** 2
    live = []
    for branch in network.branches:
        ends = zip(ENDS, (branch.from_bus, branch.to_bus), strict=True)
        joined = [
            place.get(bus) if switch_at(branch, end) not in opened else None for end, bus in ends
        ]
        if joined != [None, None]:
            live.append((branch, joined))
    size = len(buses) + 4 * len(live)
    matrix = np.zeros((size, size), complex)
    for number, (branch, joined) in enumerate(live):
        v0, v1, i0, i1 = range(len(buses) + 4 * number, len(buses) + 4 * number + 4)
        z = complex(branch.r_ohm, branch.x_ohm) / base_ohm
        half = complex(branch.g_us, branch.b_us) * base_ohm / 2e6
        matrix[v0, [v0, v1, i0]] = 1 + z * half, -1, -z
        matrix[v1, [i0, i1, v0, v1]] = 1, 1, -half, -half
        for v, i, bus in ((v0, i0, joined[0]), (v1, i1, joined[1])):
            if bus is None:
                matrix[i, i] = 1
            else:
                matrix[i, [v, bus]], matrix[bus, i] = (1, -1), 1
    for row, bus in enumerate(buses):
        if bus.kind == "source":
            matrix[row] = np.arange(size) == row
    if (x := iterate(buses, np.linalg.inv(matrix))) is None:
        return None
    ends = x[len(buses) :].reshape(-1, 4)
    amperes = {
        b.id: abs(row[2:]).max() * 1000 / (3 * base_ohm) ** 0.5
        for (b, _), row in zip(live, ends, strict=True)
    }
    v_pu = {bus.id: abs(x[place[bus.id]]) for bus in buses if bus.kind != "source"}
    feasible = all(
        b.v_min_pu - 1e-9 <= v_pu[b.id] <= b.v_max_pu + 1e-9 for b in buses if b.id in v_pu
    )
    return State(
        open=frozenset(opened),
        fed=frozenset(hours),
        loss_kw=1000 * (ends[:, :2] * ends[:, 2:].conj()).real.sum(),
        ens_mwh=sum(hours[bus.id] * bus.p_kw / 1000 for bus in buses),
        feasible=feasible and all(amperes[b.id] <= (b.max_a or np.inf) for b, _ in live),
        v_pu=v_pu,
        amperes=amperes,
    )


def drawn_kva(bus, v):
    p = 1 + bus.const_i_p_percent / 100 * (v - 1) + bus.const_z_p_percent / 100 * (v * v - 1)
    q = 1 + bus.const_i_q_percent / 100 * (v - 1) + bus.const_z_q_percent / 100 * (v * v - 1)
    return complex(bus.p_kw * p - bus.gen_kw, bus.q_kvar * q - bus.gen_kvar)


def iterate(buses, inverse):
    v = np.ones(len(buses), complex)
    for _ in range(200):
        known = [
            bus.v_set_pu
            if bus.kind == "source"
            else -(drawn_kva(bus, abs(u)) / 1000 / u).conjugate()
            for bus, u in zip(buses, v.tolist(), strict=True)
        ]
        x = inverse[:, : len(buses)] @ np.array(known, complex)
        change, v = abs(x[: len(buses)] - v).max(initial=0), x[: len(buses)]
        if change < 1e-11:
            return x
    return None


def after_outage(network, name):
    """Every state that cuts the fault off, the switches open at first, and the buses still fed."""

    sources = {bus.id for bus in network.buses if bus.kind == "source"}

    def has_switch(branch, end):
        return is_free(branch, end) or switch_at(branch, end) in open_now(network)

    def can_part(branch, end):
        """A branch has a breaker where it leaves a source."""
        return has_switch(branch, end) or getattr(branch, f"{end}_bus") in sources

    failed = next(branch for branch in network.branches if branch.id == name)
    zone = {getattr(failed, f"{end}_bus") for end in ENDS if not can_part(failed, end)}
    rigid = [b for b in network.branches if not any(can_part(b, end) for end in ENDS)]
    for _ in rigid:
        zone |= {
            bus for b in rigid if zone & {b.from_bus, b.to_bus} for bus in (b.from_bus, b.to_bus)
        }
    tripped = [
        b
        for b in network.branches
        if zone & {b.from_bus, b.to_bus} and not any(has_switch(b, end) for end in ENDS)
    ]
    rest = [branch for branch in network.branches if branch is not failed and branch not in tripped]
    remains = Records(
        [replace(b, in_service=b.in_service and b.id not in zone) for b in network.buses], rest
    )
    border = [b for b in rest if (b.from_bus in zone) != (b.to_bus in zone)]
    states = [
        state
        for state in every_state(remains, may_shed=True)
        if all(any(switch_at(b, end) in state.open for end in ENDS) for b in border)
    ]
    return states, open_now(remains), reached(remains, border)


def reached(network, left_out):
    """The buses that the present state joins to a source, without these branches."""
    fed = {bus.id for bus in network.buses if bus.kind == "source" and bus.in_service}
    usable = {bus.id for bus in network.buses if bus.in_service}
    closed = [{b.from_bus, b.to_bus} for b in network.branches if b.closed and b not in left_out]
    for _ in closed:
        fed |= {bus for ends in closed if ends & fed and ends <= usable for bus in ends}
    return fed


def no_worse_than_now(network):
    """The records with each limit that the present state breaks moved to its value."""
    opened = open_now(network)
    everywhere = dict.fromkeys(reached(network, []), 0.0)
    if (now := solve(network, opened, everywhere)) is None:
        return network
    buses = [
        replace(bus, v_min_pu=min(bus.v_min_pu, v - 1e-9), v_max_pu=max(bus.v_max_pu, v + 1e-9))
        for bus in network.buses
        for v in [now.v_pu.get(bus.id, 1.0)]
    ]
    branches = [
        replace(b, max_a=b.max_a and max(b.max_a, now.amperes.get(b.id, 0) * (1 + 1e-9)))
        for b in network.branches
    ]
    return Records(buses, branches)


@dataclass
class Records:
    """A network that need not pass the package's checks."""

    buses: list
    branches: list
