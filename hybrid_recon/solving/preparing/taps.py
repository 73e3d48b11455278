"""Which taps move in a study: those that the user frees, and those that have a controller."""

from dataclasses import replace

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.taps import in_parallel, with_moving_taps
from hybrid_recon.engine.study.measures import N1_UNSERVED
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import SetTaps, Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import phases_of, tap_rules_of, tapped_branch, unchecked_copy
from hybrid_recon.network.records import Branch
from hybrid_recon.network.taps import has_tap

ALL = "all"


def with_taps_as_asked(circuit: Circuit, free_taps: Ids) -> Circuit:
    """Let the taps that `--free-taps` names move, and all that follow a controller."""
    rules = tap_rules_of(circuit.network)
    free = _named(circuit, split_ids(free_taps))
    if circuit.nodes["holds_voltage"].any():
        if free:
            raise InputError("--free-taps takes no network with voltage-controlled generators")
        return circuit
    moving = [*free, *controlled_taps(circuit)]
    if not (moving or rules.moving):
        return circuit
    rules = replace(rules, moving=tuple(dict.fromkeys(moving)), free=frozenset(free), aim=None)
    return with_moving_taps(circuit, rules)


def _named(circuit: Circuit, names: list[str]) -> list[str]:
    """List the transformers that these names free, with those that are in parallel to them."""
    network = circuit.network
    if names == [ALL] and ALL not in circuit.index.branch:
        # Without any, naming a transformer whose tap data are faulty gives the cause.
        names = movable_taps(circuit) or list(tap_rules_of(network).faults)
        if not names:
            raise InputError(f"--free-taps all: {network.name} has no transformer with tap data")
    free = []
    for given in names:
        name = _full_name(circuit, given)
        group = _in_parallel(circuit, tapped_branch(network, name))
        if without := [branch.id for branch in group if not has_tap(branch)]:
            raise InputError(
                f"{name} runs in parallel with {listed(without)}, which has no tap data, "
                "and they must move together"
            )
        for branch in group:
            if control := _unfollowed_control(circuit, branch):
                raise InputError(
                    f"--free-taps: {control} would move the tap of {branch.id} again, and this "
                    "script has controls that the search cannot follow. Disable that control, or "
                    "end the script with `Solve` and `Set ControlMode=off`"
                )
        free += [branch.id for branch in group]
    return free


def _full_name(circuit: Circuit, given: str) -> str:
    """Give a transformer's id, which the user may have given without its table or class."""
    spellings = [f"trafo:{given}"]
    if circuit.is_three_phase:
        spellings = [f"transformer.{given.lower()}", given.lower()]
    return next((name for name in spellings if name in circuit.index.branch), given)


def _unfollowed_control(circuit: Circuit, branch: Branch) -> str | None:
    """Name the control of a three-phase transformer's tap, if we cannot follow it."""
    model = phases_of(circuit.network)
    tap = model.taps.get(circuit.index.branch[branch.id]) if model else None
    return tap.control if tap and not tap.regulator else None


def _in_parallel(circuit: Circuit, branch: Branch) -> list[Branch]:
    """List the branches that run in parallel with a branch, and itself, if it is in service."""
    numbers = in_parallel(circuit, circuit.index.branch[branch.id])
    return [circuit.network.branches[number] for number in numbers]


def movable_taps(circuit: Circuit) -> list[str]:
    """List the transformers in service that have tap data, as all in parallel with them do."""
    groups = (_in_parallel(circuit, each) for each in circuit.network.branches if has_tap(each))
    ids = (branch.id for group in groups if all(map(has_tap, group)) for branch in group)
    return list(dict.fromkeys(ids))


def controlled_taps(circuit: Circuit) -> list[str]:
    """List the transformers that follow a controller. Those in parallel must have the same band."""
    if model := phases_of(circuit.network):
        return [circuit.network.branches[number].id for number in model.followed_taps]
    bands = tap_rules_of(circuit.network).bands
    if not bands:
        return []

    def band_of(branch: Branch) -> tuple[int, float, float] | None:
        band = bands.get(branch.id)
        if band is None or band.bus not in circuit.index.bus:
            return None
        return circuit.node_of_bus[circuit.index.bus[band.bus]], band.lowest_pu, band.highest_pu

    controlled = []
    for name in movable_taps(circuit):
        group = _in_parallel(circuit, tapped_branch(circuit.network, name))
        its_bands = {band_of(branch) for branch in group}
        if len(its_bands) == 1 and None not in its_bands:
            controlled.append(name)
    return controlled


def with_taps_held(circuit: Circuit, free_taps: Ids, reason: str) -> Circuit:
    """Hold all taps for a study that cannot move them. Refuse it if the user has freed any."""
    if split_ids(free_taps):
        raise InputError(f"--free-taps does not go with {reason}")
    rules = tap_rules_of(circuit.network)
    if not rules.moving:
        return circuit
    if circuit.is_three_phase and circuit.cases:  # OpenDSS has witnessed its rows as they move.
        doubt = f"the taps of {listed(rules.moving)} are held in every row, because of {reason}"
        network = unchecked_copy(circuit.network, warnings=[doubt], differences=[doubt])
        circuit = replace(circuit, network=network)
    return with_moving_taps(circuit, rules.with_none_moving())


def study_with_taps(circuit: Circuit, objective: Objective, free_taps: Ids) -> Study:
    """Make the study that sets the switches, and the taps too wherever its objective allows."""
    if N1_UNSERVED in objective.measures:
        circuit = with_taps_held(circuit, free_taps, N1_UNSERVED.name)
    elif objective.watched:
        circuit = with_taps_held(circuit, free_taps, "--objectives")
    return Study(circuit, objective).deciding(SetTaps())
