"""Making one configuration from the better parts of two.

A feeder is all that hangs on one link of a source. Two feeders are in one *group* if some bus is on
one of them in the first configuration and on the other in the second. A group holds the same buses
in both, so it can be taken from either, and the result is radial. Sources hold their voltage, so a
group's power flow stays as it was, too.
"""

from hybrid_recon.engine.circuit.forest import group_of
from hybrid_recon.engine.evaluation.scoring import set_edge
from hybrid_recon.engine.native.arrays import Floats, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.memetic.penalties import Penalties, is_fed


class Parent(Struct):
    """A configuration that the engine held earlier, and working memory to recombine with it."""

    state: SwitchStates
    feeder_of_node: Integers
    feeder_costs: Floats
    groups: Integers  # by feeder: a union-find forest
    gains: Floats  # by a group's root: how much less the group costs in this configuration


@inner
def _feeder_cost(engine: Engine, penalties: Penalties, feeder: int) -> float:
    """Return a feeder's penalties, and its part of those terms of the value that add up."""
    cost = penalties.of_feeders[feeder]
    if penalties.terms[0].uses_loss:
        return cost + engine.feeders[feeder].loss_kw
    for slot in range(engine.counters[0].slots_in_use):
        measure = engine.measures[slot]
        if measure.weight and not measure.is_maximum:
            cost += measure.weight * engine.feeder_measures[feeder, slot]
    return cost


@inner
def keep_as_parent(engine: Engine, penalties: Penalties, parent: Parent) -> None:
    """Copy the engine's configuration, which has just been surveyed, into `parent`."""
    for edge in range(len(engine.state)):
        parent.state[edge] = engine.state[edge]
    for node in range(len(engine.nodes)):
        parent.feeder_of_node[node] = engine.places[node].feeder
    for feeder in range(len(engine.feeders)):
        parent.feeder_costs[feeder] = _feeder_cost(engine, penalties, feeder)


@inner
def _compare_groups(engine: Engine, penalties: Penalties, parent: Parent) -> None:
    """Fill in the parent's `groups` and `gains`, against the engine's configuration."""
    groups = parent.groups
    for feeder in range(len(groups)):
        groups[feeder] = feeder
        parent.gains[feeder] = 0.0
    for node in range(len(engine.nodes)):
        feeder = as_int(engine.places[node].feeder)
        if feeder != parent.feeder_of_node[node] and is_fed(engine, node):
            groups[group_of(groups, feeder)] = group_of(groups, parent.feeder_of_node[node])
    for feeder in range(len(groups)):
        gain = _feeder_cost(engine, penalties, feeder) - parent.feeder_costs[feeder]
        parent.gains[group_of(groups, feeder)] += gain


@inner
def _is_better_in_parent(engine: Engine, parent: Parent, edge: int) -> bool:
    """Say whether an edge lies in a group that costs less in the parent."""
    tail = engine.edges[edge].tail
    node = engine.edges[edge].head if engine.nodes[tail].is_source else tail
    return parent.gains[group_of(parent.groups, parent.feeder_of_node[node])] > 0


@inner
def recombine(engine: Engine, penalties: Penalties, parent: Parent) -> bool:
    """Put into the engine's configuration each group that costs less in the parent.

    The engine's must just have been surveyed. Returns whether the result is new.
    If it would be one of the two, the engine's configuration is left as it is.
    """
    _compare_groups(engine, penalties, parent)
    takes_some = False
    keeps_some = False
    for edge in range(len(engine.state)):
        if engine.state[edge] != parent.state[edge]:
            if _is_better_in_parent(engine, parent, edge):
                takes_some = True
            else:
                keeps_some = True
    if not (takes_some and keeps_some):
        return False
    for edge in range(len(engine.state)):
        if engine.state[edge] != parent.state[edge] and _is_better_in_parent(engine, parent, edge):
            set_edge(engine, edge, as_int(parent.state[edge]))
    return True
