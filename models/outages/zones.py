"""A lower bound on reliability by sections, over the configurations of some allowed states.

The objective is a sum over pairs of a failing edge and a node that it interrupts, and no term is
negative. What all allowed states feed in the same way is the *certain* forest, whose pairs count
in full. Each other chain, and each other junction, adds at least its pairs with that forest and
with its own way to it. See "Zones" in docs/bound.md, and zone_tables.py for the terms.

A *step* is an edge with the node behind it, and a node's *weight* is what interrupting it costs.
On a walk away from the source, `rate` is that of all faults so far that interrupt the walk's last
node, and `behind` is the weight so far behind the device of that node's zone.
"""

from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.models.formulation.chains import LEFT, RIGHT
from hybrid_recon.models.outages.zone_tables import NOT_REACHED, ZoneMemory

_Chain = Any  # one record of `CHAIN`
_LEAST_RISE = 1e-9  # in the merit of a split, as a share of the bound, so that a 0 hides none


@kernel
def least_outages(memory: ZoneMemory, allowed: Flags, reduced_costs: Floats) -> float:
    """Return the bound, which is infinite if the allowed states make no radial configuration.

    States that cannot be chosen are cleared in `allowed`. Each other one gets its reduced cost:
    how much the bound rises at least if it is chosen.
    """
    if not _settle_arcs(memory, allowed):
        return np.inf
    bound = _grow_certain_forest(memory, allowed)
    bound += _reach_other_junctions(memory, allowed)
    for chain in memory.chains:
        if bound == np.inf:
            break
        bound += _least_cost_of_chain(memory, chain, allowed, reduced_costs)
    return bound


@kernel
def best_split(memory: ZoneMemory, allowed: Flags, trial: Flags, costs: Floats) -> int:
    """Return the state after which to split a chain, or -1 if no chain has a choice.

    It tries the middle of each chain, and takes the one that raises both sides' bounds most.
    `trial` and `costs` are working memory, by state.
    """
    _copy(allowed, trial)
    bound = least_outages(memory, trial, costs)
    least_rise = _LEAST_RISE * bound
    best = -1
    best_merit = -1.0
    for chain in memory.chains:
        split = _middle_state(chain, allowed)
        if split < 0:
            continue
        merit = 1.0
        for first, end in ((split + 1, chain.end_state), (chain.first_state, split + 1)):
            _copy(allowed, trial)
            for state in range(first, end):
                trial[state] = False
            # The rise is capped, so that an impossible side does not outweigh all else.
            rise = min(least_outages(memory, trial, costs) - bound, bound)
            merit *= max(rise, least_rise)
        if merit > best_merit:
            best = split
            best_merit = merit
    return best


@inner
def _copy(source: Flags, target: Flags) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@inner
def _middle_state(chain: _Chain, allowed: Flags) -> int:
    """Return the last of the first half of a chain's allowed states, or -1 if it has only one."""
    wanted = _count_allowed(chain, allowed) // 2
    for state in range(chain.first_state, chain.end_state):
        if allowed[state]:
            wanted -= 1
            if wanted == 0:
                return state
    return -1


@inner
def _count_allowed(chain: _Chain, allowed: Flags) -> int:
    count = 0
    for state in range(chain.first_state, chain.end_state):
        if allowed[state]:
            count += 1
    return count


@inner
def _arc_from(memory: ZoneMemory, chain: _Chain, side: int, allowed: Flags) -> int:
    """Return the allowed state in which a chain feeds through from this side, or -1."""
    state = chain.end_state - 1 if side == LEFT else chain.first_state
    position = chain.edge_count if side == LEFT else -1
    return state if allowed[state] and memory.states[state].position == position else -1


@inner
def _settle_arcs(memory: ZoneMemory, allowed: Flags) -> bool:
    """Apply the rule that just one arc feeds each junction. Return False if that cannot be."""
    allowed_count = -1
    while True:
        count_before = allowed_count
        allowed_count = _count_arcs(memory, allowed)
        if allowed_count == count_before or allowed_count < 0:
            return allowed_count >= 0
        for chain in memory.chains:
            for side in range(2):
                arc = _arc_from(memory, chain, side, allowed)
                junction = memory.nodes[chain.junctions[1 - side]]
                if arc >= 0 and junction.arcs == 1:
                    for state in range(chain.first_state, chain.end_state):
                        allowed[state] = state == arc
                elif arc >= 0 and junction.forced_arc >= 0:
                    allowed[arc] = arc == junction.forced_arc


@inner
def _count_arcs(memory: ZoneMemory, allowed: Flags) -> int:
    """Note the arcs into each junction. Return the number of allowed states, or -1.

    That is for a chain without any state.
    """
    for chain in memory.chains:
        for junction in chain.junctions:
            memory.nodes[junction].arcs = 0
            memory.nodes[junction].forced_arc = -1
    total = 0
    for chain in memory.chains:
        count = _count_allowed(chain, allowed)
        if count == 0:
            return -1
        total += count
        for side in range(2):
            arc = _arc_from(memory, chain, side, allowed)
            junction = memory.nodes[chain.junctions[1 - side]]
            if arc >= 0:
                junction.arcs += 1
                junction.forced_arc = arc if count == 1 else junction.forced_arc
    return total


@inner
def _steps_to(memory: ZoneMemory, chain: _Chain, state: int, side: int) -> int:
    """Count the nodes that a state feeds from one side. It is -1 if the other side feeds all."""
    position = memory.states[state].position
    return position if side == LEFT else chain.edge_count - 1 - position


@inner
def _fewest_steps(memory: ZoneMemory, chain: _Chain, side: int, allowed: Flags) -> int:
    """Count the nodes that every allowed state feeds from one side."""
    fewest = chain.edge_count
    for state in range(chain.first_state, chain.end_state):
        if allowed[state]:
            fewest = min(fewest, _steps_to(memory, chain, state, side))
    return max(fewest, 0)


@inner
def _grow_certain_forest(memory: ZoneMemory, allowed: Flags) -> float:
    """Divide the certain forest into its zones, and return its value."""
    value = 0.0
    for node in memory.nodes:
        node.zone = NOT_REACHED if node.must_be_fed else 0
        value += node.inside
    for chain in memory.chains:
        for side in range(2):
            chain.zones[side] = NOT_REACHED
            chain.certain_steps[side] = 0
    _start_zone(memory, as_int(0), as_int(0), 0.0)
    zone_count = as_int(1)
    has_grown = True
    while has_grown:
        has_grown = False
        for chain in memory.chains:
            for side in range(2):
                is_reached = memory.nodes[chain.junctions[side]].zone != NOT_REACHED
                if is_reached and chain.zones[side] == NOT_REACHED:
                    zone_count = _take_certain_steps(memory, chain, side, allowed, zone_count)
                    has_grown = True
    for chain in memory.chains:
        _absorb_if_in_one_zone(memory, chain, allowed)
    return value + _value_of_zones(memory, zone_count)


@inner
def _start_zone(memory: ZoneMemory, index: int, parent: int, rate: float) -> None:
    zone = memory.zones[index]
    zone.parent = parent
    zone.rate = rate
    zone.behind = 0.0


@inner
def _take_certain_steps(
    memory: ZoneMemory, chain: _Chain, side: int, allowed: Flags, zone_count: int
) -> int:
    """Add a chain's certain steps from a junction of the forest. Return the number of zones."""
    zone = memory.nodes[chain.junctions[side]].zone
    count = _fewest_steps(memory, chain, side, allowed)
    for number in range(chain.first_step, chain.first_step + count):
        step = memory.steps[side, number]
        memory.zones[zone].rate += step.exposed
        if step.is_protected:
            _start_zone(memory, zone_count, zone, step.rate - step.exposed)
            zone = zone_count
            zone_count += 1
        node = memory.nodes[step.node]
        node.zone = zone
        memory.zones[zone].rate += node.rate
        memory.zones[zone].behind += node.weight
    chain.certain_steps[side] = count
    chain.zones[side] = zone
    return zone_count


@inner
def _saved_rate(memory: ZoneMemory, chain: _Chain, state: int) -> float:
    """Give the rate of a state's open edge if that is dead, and else 0."""
    record = memory.states[state]
    if record.is_live[LEFT] or record.is_live[RIGHT]:
        return 0.0
    return memory.steps[LEFT, chain.first_step + record.position].rate


@inner
def _absorb_if_in_one_zone(memory: ZoneMemory, chain: _Chain, allowed: Flags) -> None:
    """Add the rest of a chain to the forest, if it lies in one zone wherever the chain opens.

    An edge that is open at both ends cannot fail. The most that any state saves so is taken off
    here, and `_cost_of_state` charges back what a state saves less.
    """
    first = chain.first_step + chain.certain_steps[LEFT]
    end = chain.first_step + chain.edge_count - chain.certain_steps[RIGHT]
    chain.is_in_one_zone = first < end and chain.zones[LEFT] == chain.zones[RIGHT] != NOT_REACHED
    for number in range(first, end):
        chain.is_in_one_zone &= not memory.steps[LEFT, number].is_protected
    if not chain.is_in_one_zone:
        return
    chain.most_saved = 0.0
    for state in range(chain.first_state, chain.end_state):
        if allowed[state]:
            chain.most_saved = max(chain.most_saved, _saved_rate(memory, chain, state))
    zone = memory.zones[chain.zones[LEFT]]
    zone.rate -= chain.most_saved
    for number in range(first, end):
        step = memory.steps[LEFT, number]
        zone.rate += step.rate
        if number < end - 1:  # The last step leads to a node of the other side.
            zone.rate += memory.nodes[step.node].rate
            zone.behind += memory.nodes[step.node].weight


@inner
def _value_of_zones(memory: ZoneMemory, zone_count: int) -> float:
    """Pass the zones' weights up and their rates down, and add up each rate times its weight."""
    zones = memory.zones
    value = 0.0
    for index in range(zone_count - 1, 0, -1):
        value += zones[index].rate * zones[index].behind
        zones[zones[index].parent].behind += zones[index].behind
    zones[0].rate_on_the_way = 0.0
    for zone in zones[1:zone_count]:
        zone.rate_on_the_way = zones[zone.parent].rate_on_the_way + zone.rate
    return value


@inner
def _walk(memory: ZoneMemory, chain: _Chain, side: int, count: int) -> tuple[float, float, float]:
    """Walk a chain from one side's certain steps on, up to `count` steps in all.

    It notes what the nodes so far add, and the weight `behind`, after each step. A junction at the
    end is not added, and the walk's cost, `rate` and `behind` just before it are returned.
    """
    junction = memory.nodes[chain.junctions[side]]
    rate = junction.least_rate
    behind = junction.least_behind
    if chain.zones[side] != NOT_REACHED:
        rate = memory.zones[chain.zones[side]].rate_on_the_way
        behind = memory.zones[chain.zones[side]].behind
    cost = 0.0
    for taken in range(chain.certain_steps[side], count + 1):
        memory.side_costs[side, taken] = cost
        memory.side_behind[side, taken] = behind
        if taken == count:
            break
        step = memory.steps[side, chain.first_step + taken]
        cost += step.exposed * behind
        rate += step.rate
        if step.is_protected:
            behind = 0.0
        if taken + 1 < chain.edge_count:
            node = memory.nodes[step.node]
            behind += node.weight
            cost += node.weight * rate + node.rate * behind
            rate += node.rate
    return cost, rate, behind


@inner
def _reach_other_junctions(memory: ZoneMemory, allowed: Flags) -> float:
    """Give each junction outside the forest the least figures of any way to it.

    This is Bellman and Ford's method. Returns the least that those junctions add themselves.
    """
    for chain in memory.chains:
        for junction in chain.junctions:
            memory.nodes[junction].least_rate = np.inf
            memory.nodes[junction].least_behind = np.inf
            memory.nodes[junction].least_cost = np.inf
    has_changed = True
    while has_changed:
        has_changed = False
        for chain in memory.chains:
            for side in range(2):
                if _arc_from(memory, chain, side, allowed) >= 0:
                    has_changed |= _relax_arc(memory, chain, side)
    total = 0.0
    for chain in memory.chains:
        for junction in chain.junctions:
            node = memory.nodes[junction]
            if node.zone == NOT_REACHED and node.arcs >= 0:
                total += node.least_cost
                node.arcs = -1  # It is at several chains, and counts once.
    return total


@inner
def _relax_arc(memory: ZoneMemory, chain: _Chain, side: int) -> bool:
    """Lower the figures of the junction that a chain may feed. Return whether any has fallen."""
    sender = memory.nodes[chain.junctions[side]]
    receiver = memory.nodes[chain.junctions[1 - side]]
    has_no_way_yet = sender.zone == NOT_REACHED and sender.least_rate == np.inf
    if has_no_way_yet or receiver.zone != NOT_REACHED:
        return False
    _, rate, behind = _walk(memory, chain, side, chain.edge_count)
    behind += receiver.weight
    cost = receiver.weight * rate + receiver.rate * behind
    rate += receiver.rate
    has_fallen = rate < receiver.least_rate or behind < receiver.least_behind
    receiver.least_rate = min(receiver.least_rate, rate)
    receiver.least_behind = min(receiver.least_behind, behind)
    receiver.least_cost = min(receiver.least_cost, cost)
    return has_fallen


@inner
def _least_cost_of_chain(
    memory: ZoneMemory, chain: _Chain, allowed: Flags, reduced_costs: Floats
) -> float:
    """Return the least that a chain adds to the forest, and note each state's cost beyond that."""
    if not chain.is_in_one_zone:
        for side in range(2):
            _walk(memory, chain, side, chain.edge_count - chain.certain_steps[1 - side])
    least = np.inf
    for state in range(chain.first_state, chain.end_state):
        if allowed[state]:
            reduced_costs[state] = _cost_of_state(memory, chain, state)
            least = min(least, reduced_costs[state])
    for state in range(chain.first_state, chain.end_state):
        reduced_costs[state] = reduced_costs[state] - least if allowed[state] else np.inf
    return least


@inner
def _cost_of_state(memory: ZoneMemory, chain: _Chain, state: int) -> float:
    """Give the least that a state adds to the forest, once its chain has been walked."""
    if chain.is_in_one_zone:
        not_saved = chain.most_saved - _saved_rate(memory, chain, state)
        return not_saved * memory.zones[chain.zones[LEFT]].behind
    cost = 0.0
    for side in range(2):
        taken = _steps_to(memory, chain, state, side)
        if taken < 0:
            continue
        cost += memory.side_costs[side, taken]
        if memory.states[state].is_live[side]:
            exposed = memory.steps[side, chain.first_step + taken].exposed
            cost += exposed * memory.side_behind[side, taken]
    return cost
