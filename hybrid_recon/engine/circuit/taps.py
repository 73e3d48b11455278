"""The taps of a circuit that move, and the circuit with them held at other positions.

A *changer* is the tap changer of one edge, so transformers in parallel move together. A *setting*
is one of its positions, counted from its lowest, with the edge's electrical data there.

In a three-phase circuit, each phase of an edge may have a changer, and so may each transformer that
follows a regulator. Its settings hold no data, since that circuit's wiring follows the records.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.edges import current_limits_of, edge_table, links_of
from hybrid_recon.engine.circuit.sections import STATE_COUNT, sections_of
from hybrid_recon.engine.native.arrays import Array, Complexes, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import register_source
from hybrid_recon.engine.native.layout import LIMIT_SLACK, record
from hybrid_recon.network.network import phases_of, tap_rules_of, unchecked_copy, with_tap_rules
from hybrid_recon.network.records import Band, Branch, TapRules
from hybrid_recon.network.taps import at_position, at_positions, position_of, positions_of

register_source(__name__)  # Compiled code holds copies of this layout.

SETTING = record(
    ratio="f8",
    z="c16",
    shunts=("c16", (2, STATE_COUNT)),  # [end, state]
    idle_loading=("f8", STATE_COUNT),
)
SettingTable = Annotated[Array, Holds(SETTING)]


@dataclass(frozen=True, eq=False)
class Changer:
    """The tap changer of one edge, with all its settings."""

    branches: tuple[int, ...]
    present: int  # its setting
    band: Band | None  # of its controller
    is_free: bool  # If not, it follows that controller.
    settings: SettingTable
    current_limits: Array  # [setting, rated end of the edge]
    # If it only scales the voltage that a source gives its edge: the factor, by setting.
    source_factors: Floats | None

    def edge_in(self, circuit: Circuit) -> int:
        """Give its edge in a circuit, or -1 if that is a part of the network without it."""
        return int(circuit.edge_of_branch[self.branches[0]])

    def is_at_an_end(self, setting: int) -> bool:
        """Say whether a setting is its first or its last, where a controller can do no more."""
        return setting in (0, len(self.settings) - 1)


def with_moving_taps(circuit: Circuit, rules: TapRules) -> Circuit:
    """Give a circuit other rules for its taps, and the changers that go with them."""
    return with_changers(replace(circuit, network=with_tap_rules(circuit.network, rules)))


def with_changers(circuit: Circuit) -> Circuit:
    """Give a circuit a changer for each edge whose taps move by its network's rules."""
    moving = tap_rules_of(circuit.network).moving
    if not (moving or circuit.changers):
        return circuit
    if circuit.is_three_phase:
        return replace(circuit, changers=_three_phase_changers(circuit))
    edges = {int(circuit.edge_of_branch[circuit.index.branch[name]]) for name in moving}
    return replace(
        circuit, changers=tuple(_changer(circuit, edge) for edge in sorted(edges - {-1}))
    )


def in_parallel(circuit: Circuit, number: int) -> list[int]:
    """List the branches of a branch's edge, and in a three-phase circuit only those on its phases.

    One that is out of service has none.
    """
    edge = circuit.edge_of_branch[number]
    numbers: list[int] = np.flatnonzero((circuit.edge_of_branch == edge) & (edge >= 0)).tolist()
    model = phases_of(circuit.network)
    if model is None:
        return numbers
    parts = model.part_of_branch
    own_nodes = set(parts[number].nodes)
    return [other for other in numbers if other in parts and set(parts[other].nodes) == own_nodes]


def _three_phase_changers(circuit: Circuit) -> tuple[Changer, ...]:
    """Make a changer for each tap that follows its regulator, and for each group of free ones."""
    rules = tap_rules_of(circuit.network)
    changers = {}
    for name in rules.moving:
        number = circuit.index.branch[name]
        is_free = name in rules.free
        numbers: tuple[int, ...] = (number,)
        if is_free and circuit.edge_of_branch[number] >= 0:
            numbers = tuple(in_parallel(circuit, number))
        steps = _common_steps([circuit.network.branches[each] for each in numbers])
        changers[numbers] = Changer(
            branches=numbers,
            present=steps.index(0),
            band=None,
            is_free=is_free,
            settings=np.zeros(len(steps), SETTING),
            current_limits=np.zeros((len(steps), 0)),
            source_factors=None,
        )
    return tuple(changers.values())


def _changer(circuit: Circuit, edge: int) -> Changer:
    """Work out an edge's data at each setting, as if each were an edge of its own."""
    numbers = np.flatnonzero(circuit.edge_of_branch == edge)
    branches = [circuit.network.branches[number] for number in numbers]
    steps = _common_steps(branches)
    tapped = [at_position(each, position_of(each) + step) for step in steps for each in branches]
    network = unchecked_copy(circuit.network, branches=tapped)
    sections = sections_of(network).flipping(np.tile(circuit.sections.flipped[numbers], len(steps)))
    groups = np.arange(len(tapped)).reshape(len(steps), -1)
    edges, shunts = edge_table(network, sections, groups.tolist(), groups[:, 0])
    limits = current_limits_of(edges, sections, np.repeat(np.arange(len(steps)), len(branches)))

    settings = np.zeros(len(steps), SETTING)
    settings["shunts"] = shunts
    for name in ("ratio", "z", "idle_loading"):
        settings[name] = edges[name]
    present = steps.index(0)
    factors = edges["ratio"][present] / edges["ratio"]
    return Changer(
        branches=tuple(numbers.tolist()),
        present=present,
        band=tap_rules_of(circuit.network).bands.get(branches[0].id),
        is_free=branches[0].id in tap_rules_of(circuit.network).free,
        settings=settings,
        current_limits=limits.reshape(len(steps), len(limits) // len(steps)),
        source_factors=factors if _scales_a_source(circuit, branches) else None,
    )


def _common_steps(branches: list[Branch]) -> range:
    """List the numbers of steps, from where they are, that all these transformers can take."""
    lowest = max(positions_of(branch)[0] - position_of(branch) for branch in branches)
    highest = min(positions_of(branch)[-1] - position_of(branch) for branch in branches)
    return range(lowest, highest + 1)


def _scales_a_source(circuit: Circuit, branches: list[Branch]) -> bool:
    """Say whether these transformers all have like taps, on the winding that is at a source."""
    from_buses = [circuit.index.bus[branch.from_bus] for branch in branches]
    from_nodes = circuit.node_of_bus[from_buses]
    is_at_a_source = circuit.nodes["is_source"][from_nodes].all() and len(set(from_nodes)) == 1
    are_alike = len({(branch.tap_pos, branch.tap_step_percent) for branch in branches}) == 1
    return bool(is_at_a_source) and are_alike and all(each.tap_end != "to" for each in branches)


def positions_at(circuit: Circuit, settings: Integers) -> dict[str, Array]:
    """Give each moving transformer's positions by its id, from `settings[…, changer]`."""
    positions = {}
    for number, changer in enumerate(circuit.changers):
        steps = settings[..., number] - changer.present
        for branch in (circuit.network.branches[index] for index in changer.branches):
            positions[branch.id] = position_of(branch) + steps
    return positions


def at_settings(circuit: Circuit, settings: Integers) -> Circuit:
    """Give the circuit, and its network, with each changer held at a setting."""
    positions = {name: int(each) for name, each in positions_at(circuit, settings).items()}
    network = circuit.network
    network = unchecked_copy(network, branches=at_positions(network.branches, positions))
    if circuit.is_three_phase:
        return replace(circuit, network=network, changers=())
    nodes = circuit.nodes.copy()
    edges = circuit.edges.copy()
    shunts = circuit.shunts.copy()
    current_limits = circuit.current_limits.copy()
    for changer, setting in zip(circuit.changers, settings.tolist(), strict=True):
        if (edge := changer.edge_in(circuit)) < 0:
            continue
        for name in ("ratio", "z", "idle_loading"):
            edges[name][edge] = changer.settings[name][setting]
        shunts[edge] = changer.settings["shunts"][setting]
        rated_ends = slice(edges["first_limit"][edge], edges["end_limit"][edge])
        current_limits[rated_ends] = changer.current_limits[setting]
    return replace(
        circuit,
        network=network,
        nodes=nodes,
        edges=edges,
        links=links_of(nodes, edges, shunts),
        shunts=shunts,
        current_limits=current_limits,
        sections=sections_of(network).flipping(circuit.sections.flipped),
        changers=(),
    )


def within_bands(
    circuit: Circuit, changers: Sequence[Changer], settings: Integers, voltages: Complexes
) -> Circuit:
    """Make each band that these voltages of the nodes miss the limits of its bus."""
    for changer, setting in zip(changers, settings.tolist(), strict=True):
        band = changer.band
        if band is None or changer.is_at_an_end(setting):
            continue
        bus = circuit.index.bus[band.bus]
        v_pu = abs(voltages[circuit.node_of_bus[bus]])
        if v_pu and max(band.lowest_pu - v_pu, v_pu - band.highest_pu) > LIMIT_SLACK:
            buses = circuit.buses.copy()
            buses["v_min"][bus] = band.lowest_pu
            buses["v_max"][bus] = band.highest_pu
            circuit = replace(circuit, buses=buses)
    return circuit


def as_today(circuit: Circuit) -> Circuit:
    """Give a circuit whose taps are set for nothing, so that only their controllers move them."""
    rules = tap_rules_of(circuit.network)
    if rules.aim is None:
        return circuit
    return replace(circuit, network=with_tap_rules(circuit.network, replace(rules, aim=None)))
