"""What a user can tell a reader that the file does not."""

from dataclasses import dataclass
from pathlib import Path

from hybrid_recon.errors import InputError, require_choice, require_number
from hybrid_recon.formats.tables.headers import SKIP, UNITS, parse_header, squeezed
from hybrid_recon.network.index import Ids


@dataclass(frozen=True)
class ReadOptions:
    """How to read a network. Each field is the command line's option of that name."""

    base_kv: float | None = None
    base_mva: float | None = None
    ties: Ids | None = None
    sources: Ids | None = None
    units: str | None = None
    columns: str | None = None
    branches: str | None = None
    buses: str | Path | None = None
    bus_columns: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    unlock: Ids = ()

    def __post_init__(self) -> None:
        require_number("--base-kv", self.base_kv, above=0)
        require_number("--base-mva", self.base_mva, above=0)
        if self.decimal is not None:
            require_choice("--decimal", self.decimal, ("point", "comma"))
        for unit in self.default_units:
            require_choice("--units", unit, sorted(UNITS))

    @property
    def default_units(self) -> list[str]:
        """The units for the columns whose headers give none."""
        return [squeezed(unit) for unit in _split_at_commas(self.units)]

    @property
    def renames(self) -> dict[str, str]:
        """By squeezed header: the name to read it as, from the "Theirs=ours" pairs of --columns."""
        renames = {}
        for pair in _split_at_commas(self.columns):
            if "=" in pair:
                theirs, _, ours = pair.rpartition("=")
                renames[squeezed(theirs)] = _known_column(ours.strip())
        return renames

    def column_names(self, *, of_buses: bool) -> list[str]:
        """List the columns of a table without a header, in order."""
        names = _split_at_commas(self.bus_columns if of_buses else self.columns)
        return [_known_column(name) for name in names if "=" not in name]


def _split_at_commas(text: str | None) -> list[str]:
    return [part.strip() for part in (text or "").split(",") if part.strip()]


def _known_column(name: str) -> str:
    """Return the name, or refuse it if it is none of our columns."""
    if name != SKIP and parse_header(name).field is None:
        raise InputError(
            f"--columns: {name!r} is not a column that we know; use names such as from_bus, "
            "r_ohm or p_kw, and - for a column to skip"
        )
    return name
