"""The commands that turn a script's circuit into a network that was changed after reading."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.running.syntax import quoted
from hybrid_recon.formats.opendss.script import (
    GENERATION_CONTROLS,
    closing_commands,
    element_of,
    model_and_script,
)
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network, index_of, tap_rules_of
from hybrid_recon.network.phases import GROUND, LoadAdmittances
from hybrid_recon.network.taps import position_of, turns_at

_SAME_POWER = 1e-9  # as a share


def switching_commands(network: Network) -> Iterator[str]:
    """Take failed sources out, close and then open switches, and trip islanded generation."""
    model, script = model_and_script(network)
    for bus in network.buses:
        if bus.kind != "source":
            yield from _disabling(script.elements.sources.get(bus.id, ()))

    moved = [
        branch
        for branch, was_closed in zip(network.branches, model.closed, strict=True)
        if branch.closed != was_closed
    ]
    for branch in sorted(moved, key=lambda branch: not branch.closed):
        if ":" in branch.id and branch.kind != "line":
            raise InputError(f"{branch.id} is a third winding, so it cannot be switched")
        # Its control would put the switch back.
        yield from _disabling(script.elements.switch_controls.get(branch.id, ()))
        if branch.closed:
            yield from closing_commands(branch.id, script.openings[branch.id])
        else:
            yield f"open {element_of(branch.id)} 1"
            yield f"open {element_of(branch.id)} 2"

    yield from _disabling(_islanded_generators(network))


def tap_commands(network: Network) -> Iterator[str]:
    """Set each tap that has moved since it was read, that a study moves, or that has a regulator.

    Where a regulator settles depends on where it starts, and a script need not solve at all.
    """
    model, _ = model_and_script(network)
    moving = [index_of(network).branch[name] for name in tap_rules_of(network).moving]
    for number in sorted({*model.moved_taps(network.branches), *moving, *model.followed_taps}):
        branch = network.branches[number]
        winding = model.taps[number].winding + 1
        turns_pu = turns_at(branch, position_of(branch))
        yield f"edit {element_of(branch.id)} wdg={winding} tap={turns_pu:.12g}"


def holding_commands(network: Network) -> Iterator[str]:
    """Keep the generators that control their voltage at their present output."""
    _, script = model_and_script(network)
    for name, kva in script.elements.held_kva.items():
        yield f"edit {quoted(name)} model=1 status=fixed kw={kva.real} kvar={kva.imag}"


def _disabling(elements: Iterable[str]) -> Iterator[str]:
    for name in elements:
        yield f"disable {quoted(name)}"


def _islanded_generators(network: Network) -> list[str]:
    """List the generation without a path to a source. The engine cannot solve while that runs."""
    _, script = model_and_script(network)
    number_of = index_of(network).bus
    closed_ends = [
        (number_of[branch.from_bus], number_of[branch.to_bus])
        for branch in network.branches
        if branch.closed
    ]
    island = joined_groups(len(number_of), *np.array(closed_ends, dtype=np.int64).reshape(-1, 2).T)
    live_islands = {island[number_of[bus.id]] for bus in network.buses if bus.kind == "source"}
    generators = []
    for bus, names in script.elements.generators.items():
        if island[number_of[bus]] not in live_islands:
            generators += names
    return generators


class PowerEditor:
    """Writes the commands that give a script's loads and generators other powers.

    It remembers what it has set, so it serves one engine. If `inverters_act`, a PV system with
    a control gets more or less sunshine, and its control then decides its output.
    """

    def __init__(self, network: Network, *, inverters_act: bool) -> None:
        self._model, self._script = model_and_script(network)
        self._elements = self._script.elements
        has_inverter_controls = bool(self._elements.controls_among(GENERATION_CONTROLS))
        self._inverters_act = inverters_act and has_inverter_controls
        self._islanded = set(_islanded_generators(network))
        self._rows_of: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(self._elements.of_loads):
            self._rows_of[name].append(row)
        self._as_read = self._model.loads["admittance"]
        self._as_set = self._as_read
        self._fixed_loads: set[str] = set()
        self._replaced: set[str] = set()

    def commands(self, admittances: LoadAdmittances) -> Iterator[str]:
        """Edit each element whose power differs from what it was given last."""
        is_same = np.isclose(admittances, self._as_set, rtol=_SAME_POWER, atol=0)
        self._as_set = admittances
        for name, rows in self._rows_of.items():
            if is_same[rows].all() or name in self._islanded:
                continue
            if not self._model.loads["generates"][rows[0]]:
                yield self._edit_load(name, rows)
            elif self._inverters_act and name in self._elements.irradiance:
                yield from self._edit_irradiance(name, rows)
            else:
                yield from self._replace_generation(name, rows)

    def _phase_kva(self, admittances: LoadAdmittances, row: int) -> complex:
        """Give the power that one phase of an element draws at its nominal voltage."""
        return complex(admittances[row].conj() * self._model.loads["base_v"][row] ** 2 / 1000)

    def _edit_load(self, name: str, rows: list[int]) -> str:
        """Scale a load's stated power, so that it keeps its shapes, or else fix its power."""
        old = self._phase_kva(self._as_read, rows[0])
        new = self._phase_kva(self._as_set, rows[0])
        stated = self._elements.stated_kva.get(name)
        comes_from_nothing = (new.real and not old.real) or (new.imag and not old.imag)
        if stated is None or comes_from_nothing or name in self._fixed_loads:
            self._fixed_loads.add(name)
            kva = new * len(rows)
            return f"edit {quoted(name)} status=fixed kw={kva.real} kvar={kva.imag}"
        kw = stated.real * new.real / (old.real or 1)
        kvar = stated.imag * new.imag / (old.imag or 1)
        return f"edit {quoted(name)} kw={kw} kvar={kvar}"

    def _edit_irradiance(self, name: str, rows: list[int]) -> Iterator[str]:
        if present := self._as_read[rows].real.sum():
            factor = self._as_set[rows].real.sum() / present
            yield f"edit {quoted(name)} irradiance={factor * self._elements.irradiance[name]}"

    def _replace_generation(self, name: str, rows: list[int]) -> Iterator[str]:
        """Put a plain generator in the place of each phase, since a rating or a curve may bind."""
        if name not in self._replaced:
            self._replaced.add(name)
            yield f"disable {quoted(name)}"
            for row in rows:
                yield self._new_stand_in(row)
        for row in rows:
            kva = -self._phase_kva(self._as_set, row)
            yield f"edit {_stand_in(row)} kw={kva.real} kvar={kva.imag}"

    def _new_stand_in(self, row: int) -> str:
        """Define a one-phase generator between the two nodes of one of the model's loads."""
        load = self._model.loads[row]
        nodes = (load["one"], load["other"])
        bus = self._script.node_names[max(nodes)].partition(".")[0]
        one, other = (0 if node == GROUND else self._model.phase_of_node[node] for node in nodes)
        connection = quoted(f"{bus}.{one}.{other}")
        return (
            f"new {_stand_in(row)} phases=1 bus1={connection} status=fixed "
            f"kv={load['base_v'] / 1000} vminpu={load['v_min']} vmaxpu={load['v_max']}"
        )


def _stand_in(row: int) -> str:
    return f"generator.hybrid_recon_{row}"
