"""The engine's own names for its commands, options and properties, and their abbreviations."""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.running.engine import import_dss
from hybrid_recon.formats.opendss.running.syntax import Parameter


class Names:
    """A list of names. Any beginning of a name stands for the first name that has it."""

    def __init__(self, names: list[str]) -> None:
        self.names = [name.lower() for name in names]
        self._place: dict[str, int] = {}
        for place, name in enumerate(self.names):
            for length in range(1, len(name)):
                self._place.setdefault(name[:length], place)
        self._place |= {name: place for place, name in enumerate(self.names)}

    def in_full(self, abbreviation: str) -> str | None:
        place = self._place.get(abbreviation.lower())
        return None if place is None else self.names[place]

    def name_all(self, parameters: list[Parameter], owner: str, first: int = 0) -> list[Parameter]:
        """Give each parameter its full name. One without a name follows the one before it.

        `first` is the place of a first parameter without a name. `owner` is for messages.
        """
        named = []
        place = first - 1
        for name, value in parameters:
            if name and name.lower() not in self._place:
                raise InputError(f"{owner} has no property {name!r}")
            place = self._place[name.lower()] if name else place + 1
            if place >= len(self.names):
                raise InputError(f"{owner} has no property left for the value {value!r}")
            named.append(Parameter(self.names[place], value))
        return named


class Vocabulary(NamedTuple):
    commands: Names
    options: Names  # of `Set` and `Solve`
    properties: dict[str, Names]  # by class, in lower case


@cache
def vocabulary() -> Vocabulary:
    """Ask the engine for its names. It tells a class's properties only through an element."""
    dss = import_dss()
    engine = dss.DSS.NewContext()
    engine.Text.Command = "new circuit.vocabulary"
    properties = {}
    for kind in engine.Classes:
        with suppress(dss.DSSException):  # A control complains that it controls nothing.
            engine.Text.Command = f"new {kind}.example"
        engine.SetActiveClass(kind)
        engine.ActiveClass.Name = "example"
        properties[kind.lower()] = Names(engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames)
    executive = engine.Executive
    commands = [executive.Command(number + 1) for number in range(executive.NumCommands)]
    options = [executive.Option(number + 1) for number in range(executive.NumOptions)]
    engine.ClearAll()
    return Vocabulary(Names(commands), Names(options), properties)
