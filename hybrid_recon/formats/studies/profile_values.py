"""From a table's columns of values to what each bus draws and gives in each row."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.pandapower.profiles import loads_by_index
from hybrid_recon.formats.studies.profile_headers import (
    BARE,
    LOAD_COLUMN,
    PROFILE_UNITS,
    Meaning,
    is_remark,
    meaning_of,
    states_energy,
)
from hybrid_recon.formats.studies.profile_layouts import Column, ProfileLayout
from hybrid_recon.formats.studies.technologies import Technologies
from hybrid_recon.formats.tables.sheets.sheet import is_numeric
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.profile import LOAD, Profile
from hybrid_recon.network.targets import FACTORS, Target, powers_kva, profile_from

Values = NDArray[np.float64]  # one for each row

_RANGES = {"load": (0, 20), "generation": (0, 20), "storage": (-20, 20), "v_set_pu": (0.5, 1.5)}
_ANY_POWER_KW = (-1e9, 1e9)
_WORDS = {
    "load": "a factor on load",
    "generation": "a factor on generation",
    "storage": "a factor on storage",
    "v_set_pu": "the set voltage in pu",
    "p_kw": "load in kW",
    "q_kvar": "load in kvar",
    "gen_kw": "generation in kW",
    "gen_kvar": "generation in kvar",
}
# A factor and a power of the same thing contradict each other.
_RIVAL = {"load": "p_kw", "p_kw": "load", "generation": "gen_kw", "gen_kw": "generation"}


class ValueReader:
    """Works out what each column of values means for a network, and makes the profile.

    `unit` and `named_by` are the options --profile-unit and --profile-by.
    """

    def __init__(
        self,
        layout: ProfileLayout,
        network: Network,
        unit: str | None,
        named_by: str | None,
        warnings: list[str],
    ) -> None:
        self.layout = layout
        self.sheet = layout.sheet
        self.network = network
        self.unit = unit
        self.warnings = warnings
        self.loads = loads_by_index(network)  # None unless it is a pandapower net
        self.named_by = named_by or self._named_by_long_table()
        if self.named_by == "load" and self.loads is None:
            raise InputError(
                f"--profile-by load is for pandapower nets, and {network.name} is none"
            )
        self.named_loads = self.loads if self.named_by == "load" else None
        # What a header may name: a bus, or else a load that stands as a bus of its own.
        self.places = {bus.id: bus for bus in network.buses}
        if self.named_loads:
            self.places = self.named_loads.records
        self.technologies = Technologies(network)
        self.meanings = self._meanings()

    def profile(self, labels: list[str], hours: list[float]) -> Profile:
        """Read the numbers, given each row's label and hours."""
        values: dict[Target, Values] = {}
        of_technologies: dict[Meaning, Values] = {}
        headers: dict[Target, str] = {}
        names_by_wording = defaultdict(list)
        has_bare_buses = bool(self._bare_columns_of_buses())
        for column, stated in self.meanings:
            meaning = self._with_unit(column, stated, has_bare_buses=has_bare_buses)
            numbers = self._numbers(column, meaning, np.array(hours))
            if meaning.technology:
                self._refuse_repeat(column, meaning.target, _targets(of_technologies, meaning))
                of_technologies[meaning] = numbers
            else:
                self._refuse_repeat(column, meaning.target, values)
                self._refuse_impossible(column, meaning.target)
                values[meaning.target] = numbers
                headers[meaning.target] = column.header
            names_by_wording[self._wording(meaning)].append(meaning.target.bus or column.header)
        if self.unit is None:
            self._ask_if_factors_look_like_powers(values)
        reading = "; ".join(
            wording.format(listed(names, 5)) for wording, names in names_by_wording.items()
        )
        parts = list(enumerate(self.network.buses))
        if self.named_loads:
            parts = self.named_loads.in_place_of_buses(values)
            values = self.named_loads.renamed(values)
        self.technologies.split_off(of_technologies, parts, values)
        profile = profile_from(self.network, labels, hours, values, reading, parts)
        profile = replace(profile, idle_factor_warning=self._warn_of_idle_columns(headers))
        if self.unit is None and has_bare_buses:
            self._warn_of_factors(profile)
        return profile

    def _error(self, column: Column, cause: str) -> InputError:
        return self.sheet.error(self.layout.header_row, column.header, cause)

    def _named_by_long_table(self) -> str | None:
        """Tell from a long table's header whether it lists buses or loads."""
        owner = self.layout.owner
        if owner is None:
            return None
        if owner.word not in LOAD_COLUMN:
            return "bus"
        if self.loads is None:
            cause = (
                f"{self.network.name} has its loads by bus, without ids of their own; "
                "if the column holds buses, give --profile-by bus"
            )
            raise self._error(owner, cause)
        return "load"

    def _meanings(self) -> list[tuple[Column, Meaning]]:
        """Pair each column that is no remark with what its header says."""
        meanings = []
        remarks = []
        for column in self.layout.values:
            if meaning := meaning_of(column.name, self.places):
                self._ask_if_bus_or_load(column, meaning)
                if meaning.technology and not self.technologies.are_known:
                    meaning = meaning._replace(technology=None)
                meanings.append((column, meaning))
            elif is_remark(column.header):
                remarks.append(column.header)
            else:
                raise self._unknown(column)
        if remarks:
            self._warn(f"ignored column {listed(dict.fromkeys(remarks))}, which is unused")
        if not meanings:
            raise InputError(
                f"{self.sheet.name}, row {self.layout.header_row}: there is no load column"
            )
        return meanings

    def _unknown(self, column: Column) -> InputError:
        place = "load index" if self.named_loads else "bus"
        advice = 'pick and rename columns with --profile-columns "THAT=load"'
        if column.word.startswith("duration"):
            advice = f'if it is in hours, give --profile-columns "{column.header}=duration_h"'
        elif self.layout.keys and not any(map(is_numeric, column.cells)):
            rename = f'--profile-columns "{column.header}=case"'
            advice = f"delete it, or if it names the rows in place of the time, give {rename}"
        elif not any(map(is_numeric, column.cells)):
            advice = f'if it names the rows, give --profile-columns "{column.header}=case"'
        elif self.loads and meaning_of(column.name, self.loads.records):
            advice = "if the names are indices of loads, give --profile-by load"
        cause = f"{column.name} names no {place} of {self.network.name} and no quantity with a unit"
        return self._error(column, f"{cause}, such as load, generation or BUS:p_kw; {advice}")

    def _ask_if_bus_or_load(self, column: Column, meaning: Meaning) -> None:
        """Ask about a header like "3" or "load_3", if load 3 is not all the load at bus 3."""
        name, quantity = meaning.target
        if self.named_by or self.loads is None or name not in self.loads.loads:
            return
        says_bus = re.search("(?i)bus|node", column.name) or column.name.startswith(f"{name}:")
        if says_bus or quantity not in (BARE, "load", "p_kw", "q_kvar"):
            return
        at_bus = [index for index, load in self.loads.loads.items() if load.bus() == name]
        if at_bus != [name]:
            cause = f"{name} is a bus, and the index of a load too; give --profile-by bus or load"
            raise self._error(column, cause)

    def _bare_columns_of_buses(self) -> list[tuple[Column, str]]:
        """List the columns that name a bus and no unit, each with that bus."""
        return [
            (column, meaning.target.bus)
            for column, meaning in self.meanings
            if meaning.target.quantity == BARE and meaning.target.bus is not None
        ]

    def _with_unit(self, column: Column, meaning: Meaning, *, has_bare_buses: bool) -> Meaning:
        """Settle by --profile-unit what a header leaves open."""
        bus, quantity = meaning.target
        unit = self.unit or "factor"
        is_open = quantity == BARE or meaning.scale is None
        # Beside columns for buses, `load` stays a factor on the other buses.
        if quantity == BARE and (unit == "factor" or (bus is None and has_bare_buses)):
            meaning = Meaning(Target(bus, "load"))
        elif is_open and (unit == "factor" or (meaning.is_energy and not unit.endswith("h"))):
            choices = "kwh or mwh" if meaning.is_energy else "kw or mw"
            raise self._error(column, f"the header gives no unit; give --profile-unit {choices}")
        elif is_open:
            target = Target(bus, "p_kw" if quantity == BARE else quantity)
            meaning = Meaning(target, PROFILE_UNITS[unit], unit.endswith("h"), meaning.technology)
        if states_energy(column.header) and not meaning.is_energy:
            cause = "it holds energy, so its new name needs that unit too, as in load_kwh"
            raise self._error(column, cause)
        return meaning

    def _refuse_repeat(self, column: Column, target: Target, earlier: Any) -> None:
        if target in earlier or Target(target.bus, _RIVAL.get(target.quantity, "")) in earlier:
            cause = "the column is repeated, or another gives the same"
            if re.search("(?i)pv|solar|wind", column.name):
                cause += f"; {self.network.name} does not say which generation is solar or wind"
            raise self._error(column, cause)

    def _refuse_impossible(self, column: Column, target: Target) -> None:
        bus, quantity = target
        if bus is not None and quantity == "v_set_pu" and self.places[bus].kind == "load":
            raise self._error(column, f"bus {bus} is no source, so its voltage cannot be set")
        if bus is not None and quantity == "storage":
            raise self._error(column, "storage has one factor for all buses; give BUS:p_kw instead")

    def _numbers(self, column: Column, meaning: Meaning, hours: Values) -> Values:
        """Read a column in its target's unit, and check its range."""
        scale = meaning.scale or 1.0
        numbers = self.sheet.plain_numbers(column.cells)
        if numbers is None:
            cells = zip(column.rows, column.cells, strict=True)
            numbers = [self._number(column, row, cell, scale) for row, cell in cells]
        values = scale * np.array(numbers)
        if meaning.is_energy:
            values = self._mean_powers(column, values, hours)
        quantity = meaning.target.quantity
        least, most = _RANGES.get(quantity, _ANY_POWER_KW)
        outside = np.flatnonzero(~((least <= values) & (values <= most)))
        if len(outside):
            what = "a factor" if quantity in FACTORS else _WORDS[quantity]
            cause = f"{values[outside[0]]:g} is not {what} between {least:g} and {most:g}"
            if quantity == "load":
                cause += (
                    "; 1 is the network's own load. For powers give --profile-unit kw or mw, "
                    "and for each row's energy kwh or mwh"
                )
            raise self.sheet.error(column.rows[outside[0]], column.header, cause)
        return values

    def _number(self, column: Column, row: int, cell: Any, scale: float) -> float:
        if cell == "":
            cause = "the cell is empty: fill the gap in the profile"
            raise self.sheet.error(row, column.header, cause)
        if isinstance(cell, str) and cell.endswith("%"):
            return self.sheet.number(cell[:-1].strip(), row, column.header) / 100 / scale
        return self.sheet.number(cell, row, column.header)

    def _mean_powers(self, column: Column, energies_kwh: Values, hours: Values) -> Values:
        """Divide each row's energy by its hours. A meter's running total is refused."""
        if not hours.all():
            raise self._error(column, "a row of 0 hours has no energy; give its power instead")
        powers_kw = energies_kwh / hours
        only_rises = energies_kwh[-1] > energies_kwh[0] and (np.diff(energies_kwh) >= 0).all()
        whole_load_kw = sum(abs(bus.p_kw) for bus in self.network.buses)
        if only_rises and (len(hours) >= 12 or powers_kw[-1] > 3 * whole_load_kw):
            cause = "it only rises, as a meter's running total does; give each row's own energy"
            raise self._error(column, cause)
        return powers_kw

    def _ask_if_factors_look_like_powers(self, values: dict[Target, Values]) -> None:
        """Ask about buses' columns without a unit that fit their loads better as kW or MW."""
        columns = self._bare_columns_of_buses()
        peaks = np.array([values[Target(bus, "load")].max() for _, bus in columns])
        loads_kw = np.array([abs(self.places[bus].p_kw) for _, bus in columns])
        if not peaks @ loads_kw:
            return
        # Each reading gives a peak load. Its misfit is how far that is from the stated load.
        misfit_of_factors = abs(math.log(peaks @ loads_kw / loads_kw.sum()))
        for unit, size_kw in (("kW", 1.0), ("MW", 1000.0)):
            misfit = abs(math.log(peaks.sum() * size_kw / loads_kw.sum()))
            if misfit < min(misfit_of_factors - 1e-9, math.log(2)):
                cause = (
                    f"the values have no unit, and fit the buses' loads better as {unit} than as "
                    "factors; give --profile-unit factor, kw or mw"
                )
                raise self._error(columns[0][0], cause)

    def _wording(self, meaning: Meaning) -> str:
        """Say what a column was read as, with {} where the names of all such columns go."""
        bus, quantity = meaning.target
        words = _WORDS[quantity]
        if meaning.technology:
            words = words.replace("generation", f"{meaning.technology} generation")
        is_power = quantity not in _RANGES
        if is_power:
            prefix = {1000: "M", 1: "k"}.get(round(meaning.scale or 1), "")
            words = words.replace(" k", f" {prefix}")
        if meaning.is_energy:
            words += "h"
        if bus is not None:
            return f"{words} at {'load' if self.named_loads else 'bus'} {{}}"
        return f"{{}} is the total {words}" if is_power else f"{{}} is {words}"

    def _warn(self, text: str) -> None:
        self.warnings.append(f"{self.sheet.name}: {text}")

    def _warn_of_idle_columns(self, headers: dict[Target, str]) -> str | None:
        """Warn of factors that have nothing to scale, and of storage that has no factor.

        Return the warning about the factor on all generation, which a placed generator ends.
        """
        is_balanced = phases_of(self.network) is None
        buses = self.network.buses
        has_storage = any(bus.storage_kw or bus.storage_kvar for bus in buses)
        if has_storage and Target(None, "storage") not in headers:
            self.warnings.append("storage keeps its present power throughout the profile")
        idle = defaultdict(list)
        for (name, quantity), header in headers.items():
            if quantity not in FACTORS:
                continue
            scaled = buses if name is None else [self.places[name]]
            if not any(powers_kva(bus, is_balanced)[quantity] for bus in scaled):
                idle[quantity].append(header if name is None else name)
        of_all_generation = None
        for quantity, names in idle.items():
            reason = f"there is no {quantity} to scale"
            if quantity == "generation":
                reason = "nothing generates there; capacitors do not follow it"
            self._warn(f"column {listed(names)} changes nothing, since {reason}")
            if names == [headers.get(Target(None, "generation"))]:
                of_all_generation = self.warnings[-1]
        return of_all_generation

    def _warn_of_factors(self, profile: Profile) -> None:
        names = [bus for _, bus in self._bare_columns_of_buses()]
        total_kw = profile.values @ profile.per_unit_value[LOAD].real.sum(axis=1)
        stated_kw = sum(bus.p_kw for bus in self.network.buses)
        self._warn(
            f"the values for {listed(names, 5)} were read as factors, which gives a total load of "
            f"{total_kw.min():,.0f} to {total_kw.max():,.0f} kW against the network's own "
            f"{stated_kw:,.0f}; --profile-unit factor, kw or mw says what they are"
        )


def _targets(of_technologies: dict[Meaning, Values], like: Meaning) -> list[Target]:
    """List the targets that earlier columns give for the same technology."""
    return [meaning.target for meaning in of_technologies if meaning.technology == like.technology]
