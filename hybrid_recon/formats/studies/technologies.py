"""Letting a profile's column `pv` or `wind` scale only the generators of that technology."""

import re
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.pandapower.profiles import generators_of
from hybrid_recon.formats.studies.profile_headers import Meaning
from hybrid_recon.network.network import Network, index_of, phases_of
from hybrid_recon.network.records import Bus
from hybrid_recon.network.targets import GENERATION_QUANTITIES, Target

# By technology: the words for it in a generator's type or name.
_WORDS = {
    "pv": re.compile(r"pv|solar|photovolt"),
    "wind": re.compile(r"wind|(?<![a-z])(wp|wt|wtg|wka|wea)(?![a-z])"),
    "other": re.compile(r"chp|bhkw|bio|hydro|diesel|gas|fuel|battery|storage|sync|(?<![a-z])res"),
}


class _Generator(NamedTuple):
    id: str
    bus: int  # its number
    kva: complex
    technology: str | None  # a key of `_WORDS`, or None if it is not known
    is_machine: bool  # Then it is no PV, whatever else it is.


class Technologies:
    """A network's generators, as far as its file says which are solar and which are wind."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def _generators(self) -> dict[str | None, list[_Generator]]:
        """By technology, or None where it is not known: the generators that give any power."""
        by_technology: dict[str | None, list[_Generator]] = {}
        for generator in _of_pandapower(self.network) + _of_opendss(self.network):
            if generator.kva:
                by_technology.setdefault(generator.technology, []).append(generator)
        return by_technology

    @property
    def are_known(self) -> bool:
        """Whether the file names any technology. If not, `pv` or `wind` is all generation."""
        return bool(self._generators.keys() - {None})

    def split_off(
        self, columns: dict[Meaning, Any], parts: list[tuple[int, Bus]], values: dict[Target, Any]
    ) -> None:
        """Move each column's generators from their buses into parts that follow that column.

        `parts` and `values` are those of `profile_from`, and are changed in place. The first
        parts must be the network's buses, in their order.
        """
        for technology in dict.fromkeys(str(meaning.technology) for meaning in columns):
            name = f"all {technology} generation"
            generators = self._following(technology, values)
            for generator in generators:
                _split_off(generator, name, parts)
            total_kw = sum(generator.kva.real for generator in generators)
            for meaning, numbers in columns.items():
                if meaning.technology == technology:
                    values[Target(name, "generation")] = self._factors(meaning, numbers, total_kw)

    def _following(self, technology: str, values: dict[Target, Any]) -> list[_Generator]:
        """List a technology's generators, but for those at a bus that has a column of its own."""
        unknown = self._generators.get(None, [])
        if technology == "pv" and "pv" in self._generators:
            unknown = [generator for generator in unknown if not generator.is_machine]
        if unknown:
            raise InputError(
                f"{self.network.name} does not say whether {listed(one.id for one in unknown)} is "
                f"{technology}; put PV, wind or CHP in its name, or give the profile a "
                "column for each bus, such as BUS:generation"
            )
        with_column = {bus for bus, quantity in values if quantity in GENERATION_QUANTITIES}
        return [
            generator
            for generator in self._generators.get(technology, [])
            if self.network.buses[generator.bus].id not in with_column
        ]

    def _factors(self, meaning: Meaning, numbers: Any, total_kw: float) -> Any:
        """Turn a technology's column into factors on its generators."""
        if meaning.target.quantity == "generation":
            return numbers
        if meaning.target.quantity == "gen_kvar" or not total_kw:
            raise InputError(
                f"{self.network.name} has no {meaning.technology} generation by which to share "
                f"out a total {meaning.target.quantity}; give a column for each bus"
            )
        return numbers / total_kw


def _of_pandapower(network: Network) -> list[_Generator]:
    generators = []
    for element, kva in generators_of(network):
        technology = _technology_in(str(element.get("type", "")), element.name or "")
        bus = index_of(network).bus[element.bus()]
        generators.append(_Generator(element.id, bus, kva, technology, element.table == "gen"))
    return generators


def _of_opendss(network: Network) -> list[_Generator]:
    """Take all generation at each bus as one, since a feeder's records hold no more."""
    model = phases_of(network)
    if model is None or model.script is None:
        return []
    generators = []
    for number, bus in enumerate(network.buses):
        names = model.script.elements.generators.get(bus.id, [])
        names = [name for name in names if not name.startswith("storage.")]
        technologies = {_technology_in(name) for name in names}
        technology = technologies.pop() if len(technologies) == 1 else None
        are_machines = not any(_technology_in(name) == "pv" for name in names)
        kva = complex(bus.gen_kw, bus.gen_kvar)
        name = f"all generation at bus {bus.id}"
        generators.append(_Generator(name, number, kva, technology, are_machines))
    return generators


def _technology_in(*texts: str) -> str | None:
    """Find the technology that the first of these types or names states."""
    for text in texts:
        for technology, words in _WORDS.items():
            if words.search(text.casefold()):
                return technology
    return None


def _split_off(generator: _Generator, name: str, parts: list[tuple[int, Bus]]) -> None:
    """Take a generator's power out of its bus, and add it as a part of this name."""
    place, bus = parts[generator.bus]
    kva = generator.kva
    rest_kw = round(bus.gen_kw - kva.real, 9)
    rest_kvar = round(bus.gen_kvar - kva.imag, 9)
    parts[generator.bus] = place, replace(bus, gen_kw=rest_kw, gen_kvar=rest_kvar)
    part = Bus(name, "load", bus.base_kv, gen_kw=kva.real, gen_kvar=kva.imag)
    parts.append((place, replace(part, in_service=bus.in_service)))
