"""A network's switch states as commands to run after its own script, and running them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_target, replacing
from hybrid_recon.formats.opendss.state import (
    Rerun,
    closing_commands,
    element_name,
    quoted,
)
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network, index_of, phases_of
from hybrid_recon.network.phases import PhaseModel


def model_of(network: Network) -> PhaseModel:
    model = phases_of(network)
    if model is None or model.script is None:
        raise InputError(
            f"{network.name} does not come from an OpenDSS script, so no .dss can switch it"
        )
    return model


def switching_commands(network: Network) -> Iterator[str]:
    model = model_of(network)
    script: Rerun = model.script
    moved = [b for b, was in zip(network.branches, model.closed, strict=True) if b.closed != was]
    for branch in sorted(moved, key=lambda branch: not branch.closed):
        if ":" in branch.id and branch.kind != "line":
            raise InputError(f"{branch.id} is a third winding, so it cannot be switched")
        # Its control would put the switch back.
        yield from (f"disable {quoted(name)}" for name in script.controls.get(branch.id, ()))
        if branch.closed:
            yield from closing_commands(branch.id, script.openings[branch.id])
        else:
            yield from (f"open {element_name(branch.id)} {terminal}" for terminal in (1, 2))
    # They would trip in an island, and the engine finds no solution while they run.
    for bus in islanded_buses(network):
        yield from (f"disable {quoted(name)}" for name in script.generators.get(bus, ()))


def islanded_buses(network: Network) -> list[str]:
    number = index_of(network).bus
    ends = [(number[b.from_bus], number[b.to_bus]) for b in network.branches if b.closed]
    island = joined_groups(len(number), *np.array(ends, dtype=np.int64).reshape(-1, 2).T)
    live = {island[number[bus.id]] for bus in network.buses if bus.kind == "source"}
    return [bus.id for bus, own in zip(network.buses, island, strict=True) if own not in live]


def write_opendss(network: Network, path: Path) -> None:
    own = model_of(network).script.path
    check_target(path, model_of(network).script.files)
    heading = f"! Run this after {' '.join(own.name.split())}, and solve again."
    commands = "\n".join([heading, *switching_commands(network), ""])
    with replacing(path) as draft:
        draft.write_bytes(model_of(network).script.spelling.encoded(commands))
