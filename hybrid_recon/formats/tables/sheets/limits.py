"""How large a file of rows and cells may be."""

from dataclasses import dataclass

from hybrid_recon.errors import InputError
from hybrid_recon.network.checks import MOST_BRANCHES, MOST_BUSES


@dataclass(frozen=True)
class SizeLimit:
    """The most rows and cells that a kind of file may have, and how a message states them."""

    most_rows: int
    most_cells: int
    wording: str

    def check(self, name: str, *, rows: int = 0, cells: int = 0) -> None:
        """Refuse the file of this name if it has too many rows or cells."""
        if rows > self.most_rows or cells > self.most_cells:
            raise InputError(f"{name} is too large: {self.wording}")


_MOST_CELLS = 12_000_000
_ROWS_OF_TITLES_AND_NOTES = 1000

NETWORK_LIMIT = SizeLimit(
    MOST_BUSES + MOST_BRANCHES + _ROWS_OF_TITLES_AND_NOTES,
    _MOST_CELLS,
    f"the limits are {MOST_BUSES:,} buses, {MOST_BRANCHES:,} branches and {_MOST_CELLS:,} cells, "
    "counting empty ones",
)
