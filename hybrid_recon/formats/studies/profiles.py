"""Reading a load profile: from a table, a DataFrame, or the network's own file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.formats.opendss.shapes import load_shapes
from hybrid_recon.formats.pandapower.profiles import simbench_cases, simbench_year
from hybrid_recon.formats.studies.durations import labels_and_hours, step_hours
from hybrid_recon.formats.studies.profile_headers import PROFILE_UNITS
from hybrid_recon.formats.studies.profile_layouts import (
    PROFILE_LIMIT,
    Picks,
    find_layout,
    sheet_of_frame,
)
from hybrid_recon.formats.studies.profile_values import ValueReader
from hybrid_recon.formats.tables.sheets.opening import read_sheets
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.profile import Profile

ProfileSource = str | os.PathLike[str] | Any  # a table's path, "own", "own-cases", or a DataFrame


@dataclass(frozen=True)
class ProfileOptions:
    """How to read a profile. Each field is the command line's option of that name."""

    profile_unit: str | None = None
    profile_by: str | None = None
    profile_columns: str | Mapping[str, str] | None = None
    profile_step: float | str | None = None
    date_order: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    @property
    def describe_a_table(self) -> bool:
        """Whether any option is given that only a table of loads can use."""
        has_step = self.profile_step is not None
        return bool(self.profile_unit or self.profile_by or self.profile_columns or has_step)


def read_profile(
    source: ProfileSource, network: Network, warnings: list[str], options: ProfileOptions
) -> Profile:
    """Read a profile for this network, and add any warnings to the list."""
    unit = options.profile_unit and options.profile_unit.lower()
    require_choice("--profile-unit", unit or "factor", PROFILE_UNITS)
    require_choice("--profile-by", options.profile_by or "bus", ("bus", "load"))
    step = step_hours(options.profile_step)
    if isinstance(source, str) and source in ("own", "own-cases"):
        if options.describe_a_table:
            raise InputError(f"--profile {source} takes no --profile-unit, -by, -columns or -step")
        if source == "own-cases":
            return simbench_cases(network, warnings)
        return (load_shapes if phases_of(network) else simbench_year)(network, warnings)
    if isinstance(source, str | os.PathLike):
        name = str(source)
        path = Path(source)
        sheets = read_sheets(path, warnings, options.encoding, options.decimal, PROFILE_LIMIT)
    elif hasattr(source, "notna"):
        name = "the profile"
        sheets = [sheet_of_frame(source)]
    else:
        raise InputError(f"a profile is a path or a DataFrame, not {type(source).__name__}")
    layout = find_layout(name, sheets, _picks(options.profile_columns), warnings)
    reader = ValueReader(layout, network, unit, options.profile_by, warnings)
    return reader.profile(*labels_and_hours(layout, step, options.date_order, warnings))


def _picks(columns: str | Mapping[str, str] | None) -> Picks:
    """Parse --profile-columns. A header without "=" is picked under its own name."""
    if not isinstance(columns, str):
        return {str(header): name for header, name in (columns or {}).items()}
    pairs = (pair.rpartition("=") for pair in columns.split(",") if pair.strip())
    return {(header or name).strip(): name.strip() for header, _, name in pairs}
