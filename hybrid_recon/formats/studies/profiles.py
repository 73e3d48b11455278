"""Load profiles as people save them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError, listed, require_choice
from hybrid_recon.formats.opendss.shapes import load_shapes
from hybrid_recon.formats.pandapower.profiles import (
    NamedLoads,
    loads_by_index,
    simbench_cases,
    simbench_year,
)
from hybrid_recon.formats.studies.profile_headers import BARE, UNITS, Meaning, is_remark, meaning_of
from hybrid_recon.formats.studies.profile_layouts import (
    Column,
    Layout,
    Picks,
    find_layout,
    sheet_of_frame,
)
from hybrid_recon.formats.tables.opening import read_sheets
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.profile import LOAD, Profile
from hybrid_recon.network.targets import FACTORS, Target, powers_kva, profile_from

ProfileSource = str | os.PathLike[str] | Any  # a table's path, "own", "own-cases", or a DataFrame
_RANGES = {"load": (0, 20), "generation": (0, 20), "storage": (-20, 20), "v_set_pu": (0.5, 1.5)}
_ANY_POWER_KW = (-1e9, 1e9)
_WORDS = {"load": "a factor on load", "generation": "a factor on generation"}
_WORDS |= {"storage": "a factor on storage", "v_set_pu": "the set voltage in pu"}
_WORDS |= {"p_kw": "load in kW", "q_kvar": "load in kvar"}
_WORDS |= {"gen_kw": "generation in kW", "gen_kvar": "generation in kvar"}


@dataclass(frozen=True)
class ProfileOptions:
    """Each is the command line's option of that name."""

    profile_unit: str | None = None
    profile_by: str | None = None
    profile_columns: str | Mapping[str, str] | None = None
    date_order: str | None = None
    encoding: str | None = None
    decimal: str | None = None


def read_profile(
    source: ProfileSource, network: Network, warnings: list[str], options: ProfileOptions
) -> Profile:
    require_choice("--profile-unit", (options.profile_unit or "kw").lower(), tuple(UNITS))
    require_choice("--profile-by", options.profile_by or "bus", ("bus", "load"))
    if isinstance(source, str) and source in ("own", "own-cases"):
        if options.profile_unit or options.profile_by or options.profile_columns:
            raise InputError(f"--profile {source} takes no --profile-unit, -by or -columns")
        if source == "own-cases":
            return simbench_cases(network, warnings)
        return (load_shapes if phases_of(network) else simbench_year)(network, warnings)
    if isinstance(source, str | os.PathLike):
        name, sheets = (
            str(source),
            read_sheets(Path(source), warnings, options.encoding, options.decimal),
        )
    elif hasattr(source, "notna"):
        name, sheets = "the profile", [sheet_of_frame(source)]
    else:
        raise InputError(f"a profile is a path or a DataFrame, not {type(source).__name__}")
    layout = find_layout(
        name, sheets, _picks(options.profile_columns), options.date_order, warnings
    )
    return _TableReader(layout, network, options, warnings).profile()


def _picks(text: str | Mapping[str, str] | None) -> Picks:
    if not isinstance(text, str):
        return {str(header): name for header, name in (text or {}).items()}
    pairs = (own.rpartition("=") for own in text.split(",") if own.strip())
    return {(header or name).strip(): name.strip() for header, _, name in pairs}


@dataclass
class _TableReader:
    layout: Layout
    network: Network
    options: ProfileOptions
    warnings: list[str]

    def __post_init__(self) -> None:
        self.sheet, self.by_load = self.layout.sheet, self.options.profile_by == "load"
        self.loads = loads_by_index(self.network)
        if self.by_load and self.loads is None:
            raise InputError(
                f"--profile-by load is for pandapower nets, and {self.network.name} is none"
            )
        self.named: NamedLoads | None = self.loads if self.by_load else None
        self.places = self.named.records if self.named else {b.id: b for b in self.network.buses}

    def profile(self) -> Profile:
        found = [(own, self._meaning(own)) for own in self.layout.columns]
        if remarks := dict.fromkeys(own.header for own, meaning in found if meaning is None):
            self._warn(f"ignored column {listed(remarks)}, which is unused")
        meanings = [(own, meaning) for own, meaning in found if meaning]
        if not meanings:
            raise InputError(
                f"{self.sheet.name}, row {self.layout.header_row}: there is no load column"
            )
        bare = [meaning.target.bus for _, meaning in meanings if meaning.target.quantity == BARE]
        values, headers = dict[Target, Any](), dict[Target, str]()
        wording: dict[str, list[str]] = {}
        for column, meaning in meanings:
            target, scale = self._with_unit(meaning, has_buses=any(bare))
            self._check(column, target, values)
            values[target], headers[target] = self._numbers(column, target, scale), column.header
            wording.setdefault(self._words(target, scale), []).append(target.bus or column.header)
        reading = "; ".join(words.format(listed(names, 5)) for words, names in wording.items())
        parts = self.named.in_place_of_buses(values) if self.named else ()
        if self.named:
            values = self.named.renamed(values)
        labels, hours = self.layout.labels, self.layout.hours
        profile = profile_from(self.network, labels, hours, values, reading, parts)
        self._warn_of_idle_columns(headers)
        if any(bare) and self.options.profile_unit is None:
            self._warn_of_factors([bus for bus in bare if bus], profile)
        return profile

    def _warn(self, text: str) -> None:
        self.warnings.append(f"{self.sheet.name}: {text}")

    def _error(self, column: Column, cause: str) -> InputError:
        return self.sheet.error(self.layout.header_row, column.header, cause)

    def _meaning(self, column: Column) -> Meaning | None:
        if meaning := meaning_of(column.name, self.places):
            return meaning
        if is_remark(column.header):
            return None
        place = "load index" if self.by_load else "bus"
        advice = 'pick and rename columns with --profile-columns "THAT=load"'
        if self.loads and meaning_of(column.name, self.loads.records):
            advice = "if the names are indices of loads, give --profile-by load"
        cause = f"{column.name} names no {place} of {self.network.name} and no quantity with a unit"
        raise self._error(column, f"{cause}, such as load, generation or BUS:p_kw; {advice}")

    def _with_unit(self, meaning: Meaning, *, has_buses: bool) -> Meaning:
        """Beside columns for buses, `load` stays a factor on the other buses."""
        (bus, quantity), unit = meaning.target, (self.options.profile_unit or "factor").lower()
        if quantity != BARE:
            return meaning
        if unit == "factor" or (bus is None and has_buses):
            return Meaning(Target(bus, "load"))
        return Meaning(Target(bus, "p_kw"), UNITS[unit])

    def _check(self, column: Column, target: Target, earlier: dict[Target, Any]) -> None:
        bus, quantity = target
        twin = {"load": "p_kw", "p_kw": "load", "generation": "gen_kw", "gen_kw": "generation"}
        if target in earlier or Target(bus, twin.get(quantity, "")) in earlier:
            raise self._error(column, "the column is repeated, or another gives the same")
        if bus is not None and quantity == "v_set_pu" and self.places[bus].kind == "load":
            raise self._error(column, f"bus {bus} is no source, so its voltage cannot be set")
        if bus is not None and quantity == "storage":
            raise self._error(column, "storage has one factor for all buses; give BUS:p_kw instead")

    def _numbers(self, column: Column, target: Target, scale: float) -> NDArray[np.float64]:
        cells = zip(column.rows, column.cells, strict=True)
        plain = self.sheet.plain_numbers(column.cells)
        values = scale * np.array(plain or [self._number(column, *own, scale) for own in cells])
        least, most = _RANGES.get(target.quantity, _ANY_POWER_KW)
        for line in np.flatnonzero(~((least <= values) & (values <= most)))[:1]:
            what = "a factor" if target.quantity in FACTORS else _WORDS[target.quantity]
            cause = f"{values[line]:g} is not {what} between {least:g} and {most:g}"
            if target.quantity == "load":
                cause += "; 1 is the network's own load. For powers, give --profile-unit kw or mw"
            raise self.sheet.error(column.rows[line], column.header, cause)
        return values

    def _number(self, column: Column, row: int, cell: Any, scale: float) -> float:
        if cell == "":
            raise self.sheet.error(
                row, column.header, "the cell is empty: fill the gap in the profile"
            )
        if isinstance(cell, str) and cell.endswith("%"):
            return self.sheet.number(cell[:-1].strip(), row, column.header) / 100 / scale
        return self.sheet.number(cell, row, column.header)

    def _words(self, target: Target, scale: float) -> str:
        """What a column was read as, with a gap for the names."""
        words, is_power = _WORDS[target.quantity], target.quantity not in _RANGES
        if is_power:
            words = words.replace(" k", {1000: " M", 1: " k"}.get(round(scale), " "))
        if target.bus is None:
            return f"{{}} is {'the total ' * is_power}{words}"
        return f"{words} at {'load' if self.by_load else 'bus'} {{}}"

    def _warn_of_idle_columns(self, headers: dict[Target, str]) -> None:
        is_balanced, buses = phases_of(self.network) is None, self.network.buses
        has_storage = any(bus.storage_kw or bus.storage_kvar for bus in buses)
        if has_storage and Target(None, "storage") not in headers:
            self.warnings.append("storage keeps its present power throughout the profile")
        idle: dict[str, list[str]] = {}
        for (bus, quantity), header in headers.items():
            own = buses if bus is None else [self.places[bus]]
            if quantity in FACTORS and not any(powers_kva(b, is_balanced)[quantity] for b in own):
                idle.setdefault(quantity, []).append(header if bus is None else bus)
        for quantity, names in idle.items():
            reason = f"there is no {quantity} to scale"
            if quantity == "generation":
                reason = "nothing generates there; capacitors do not follow it"
            self._warn(f"column {listed(names)} changes nothing, since {reason}")

    def _warn_of_factors(self, names: list[str], profile: Profile) -> None:
        total_kw = profile.values @ profile.per_unit_value[LOAD].real.sum(axis=1)
        own_kw = sum(bus.p_kw for bus in self.network.buses)
        self._warn(
            f"the values for {listed(names, 5)} were read as factors, which gives a total load of "
            f"{total_kw.min():,.0f} to {total_kw.max():,.0f} kW against the network's own "
            f"{own_kw:,.0f}; --profile-unit factor, kw or mw says what they are"
        )
        if self.options.profile_by is None and self.loads and {*names} <= self.loads.records.keys():
            self._warn(
                "its names were read as buses, but are indices of loads too; "
                "--profile-by bus or load says which"
            )
