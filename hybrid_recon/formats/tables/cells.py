"""Reading a table's cells as quantities in our units. A unit is never guessed."""

from collections.abc import Mapping

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.tables.finding import Table
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.sheets import Line, text_of

_YES = {"1", "true", "yes", "y", "on", "wahr", "vrai", "verdadero", "ja"}
_NO = {"0", "false", "no", "n", "off", "falsch", "faux", "falso", "nein"}
_CLOSED = {"closed", "close", "nc", "normallyclosed", "sectionalizing", "sectionalising"}
_OPEN = {"open", "opened", "tie", "normallyopen", "tieswitch", "tieline"}


class Cells:
    """Typed access to one table, which remembers the columns that were asked for."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self._positions = table.positions
        self._asked: set[str] = set()
        self._units: dict[str, str] = {}

    def require(self, columns: Mapping[str, str]) -> None:
        for name, usual in columns.items():
            if not self.table.has(name):
                found = listed(header.text for header in self.table.headers if header.text)
                raise InputError(
                    f"{self.table.sheet.name}, row {self.table.header_row}: no column {usual} "
                    f'among {found}; if one of them is it, give --columns "THAT={usual}"'
                )

    def unread(self) -> list[str]:
        return [h.text for h in self.table.headers if h.field not in self._asked and h.text]

    def text(self, line: Line, name: str) -> str:
        if name not in self._positions:
            return ""
        self._asked.add(name)
        return text_of(line[1][self._positions[name]])

    def number(self, line: Line, name: str, *, required: bool = False) -> float | None:
        if name not in self._positions:
            return None
        self._asked.add(name)
        cell = line[1][self._positions[name]]
        if cell == "" and not required:
            return None
        return self.table.sheet.number(
            cell, line[0], self.table.headers[self._positions[name]].text
        )

    def quantity(
        self, line: Line, name: str, sizes: Mapping[str, float], *, required: bool = False
    ) -> float | None:
        """The cell times the size of its column's unit."""
        value = self.number(line, name, required=required)
        return None if value is None else value * sizes[self.unit(name, sizes)]

    def unit(self, name: str, choices: Mapping[str, float]) -> str:
        if name not in self._units:
            self._units[name] = self._find_unit(name, choices)
        return self._units[name]

    def _find_unit(self, name: str, choices: Mapping[str, float]) -> str:
        header, table = self.table.header(name), self.table
        given = [unit for unit in self.options.default_units if unit in choices]
        unit = header.unit or (given[0] if given else None)
        usual = next(iter(choices))
        if unit is None:
            others = listed(list(choices)[1:5])
            cause = f"the header gives no unit; give --units {usual}" + f" (or {others})" * bool(
                others
            )
        elif unit not in choices:
            cause = f"{unit} is not a unit for this column, which takes {listed(choices)}"
        elif unit == "pu" and self.options.base_mva is None:
            cause = "per-unit values need their base; give --base-mva"
        else:
            return unit
        raise table.sheet.error(table.header_row, header.text, cause)

    def flag(self, line: Line, name: str, default: bool | None = None) -> bool:
        text = self.text(line, name)
        if not text and default is not None:
            return default
        word = {"1.0": "1", "0.0": "0"}.get(text) or squeezed(text)
        if name in ("closed", "open") and word in _CLOSED | _OPEN:
            return (word in _CLOSED) == (name == "closed")
        if word in _YES | _NO and not text.startswith(("-", ".")):
            return word in _YES
        raise self.table.error(
            line, name, f"{text!r} is neither 1 nor 0 (nor yes, no, true, false)"
        )
