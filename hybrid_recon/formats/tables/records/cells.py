"""Reading a table's cells as quantities in our units. A unit is never guessed."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeVar

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.tables.headers import PER_UNIT, POWER, bracketed_unit, squeezed
from hybrid_recon.formats.tables.options import ReadOptions
from hybrid_recon.formats.tables.questions import Question, as_option_text
from hybrid_recon.formats.tables.sheets.sheet import text_of
from hybrid_recon.formats.tables.table import Table
from hybrid_recon.network.records import Branch, Bus

Record = TypeVar("Record", Bus, Branch)
Numbers = Sequence[float | None]  # a column, with None for each empty cell
Columns = dict[str, Sequence[Any]]  # by the name of a record's field
UnitSizes = Mapping[str, float | list[float]]  # in our unit: one size, or one for each row

_YES = {"1", "true", "yes", "y", "on", "wahr", "vrai", "verdadero", "ja"}
_NO = {"0", "false", "no", "n", "off", "falsch", "faux", "falso", "nein"}
_CLOSED = {"closed", "close", "nc", "normallyclosed", "sectionalizing", "sectionalising"}
OPEN_WORDS = {"open", "opened", "tie", "normallyopen", "tieswitch", "tieline"}


class Cells:
    """Typed access to a table's columns by their fields, which remembers those that were read."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table = table
        self.options = options
        self.fields_read: set[str] = set()

    def __len__(self) -> int:
        return len(self.table.lines)

    def has(self, name: str) -> bool:
        return self.table.has(name)

    def require(self, name: str, usual_header: str) -> None:
        """Ask which column holds a field, if no header names it."""
        if self.has(name):
            return
        table = self.table
        unknown = [
            header.text
            for header in table.headers
            if header.text and not header.field and not header.is_skipped
        ]
        if name in ("p", "q"):
            self._ask_which_period(name, unknown)
        present = listed(header.text for header in table.headers if header.text)
        cause = (
            f"{table.sheet.name}, row {table.header_row}: no column {usual_header} among "
            f'{present}; if one of them is it, in that unit, give --columns "THAT={usual_header}"'
        )
        if not unknown or not table.header_row:
            raise InputError(cause)
        trial = f"{as_option_text(unknown[0])}={usual_header}"
        raise Question(cause, "columns", trial, f"THAT={usual_header}")

    def _ask_which_period(self, name: str, unknown_headers: list[str]) -> None:
        """Ask which column is the load, if headers like "t=0 (MW)" have the unit of P or of Q."""
        powers = [
            text
            for text in unknown_headers
            if bracketed_unit(text) in POWER and ("var" in bracketed_unit(text)) == (name == "q")
        ]
        if not powers:
            return
        ours = f"{name}_{bracketed_unit(powers[0])}"
        cause = (
            f"{self.table.sheet.name} has {name.upper()} under {listed(powers)}; "
            f'say which period or column is the load, with --columns "THAT={ours}"'
        )
        raise Question(cause, "columns", f"{as_option_text(powers[0])}={ours}", f"THAT={ours}")

    def _column(self, name: str) -> list[Any]:
        if not self.has(name):
            return [""] * len(self)
        self.fields_read.add(name)
        return self.table.column_at(self.table.positions[name])

    def texts(self, name: str) -> list[str]:
        return [cell if type(cell) is str else text_of(cell) for cell in self._column(name)]

    def optional_texts(self, name: str) -> list[str | None]:
        return [text or None for text in self.texts(name)]

    def numbers(self, name: str, *, required: bool = False) -> Numbers:
        """Read a column as it stands. An empty cell is an error if a number is `required`."""
        if not self.has(name):
            return [None] * len(self)
        table = self.table
        cells = self._column(name)
        if table.ties is None and (plain := table.sheet.plain_numbers(cells)) is not None:
            return plain
        header = table.header(name).text
        numbers: list[float | None] = []
        for row, cell in enumerate(cells):
            if cell == "" and not required:
                numbers.append(None)
            else:
                row_in_file, _ = table.lines[row]
                numbers.append(table.sheet_of(row).number(cell, row_in_file, header))
        return numbers

    def quantities(self, name: str, sizes: UnitSizes, *, required: bool = False) -> Numbers:
        """Read a column, and multiply it by the size of its unit."""
        values = self.numbers(name, required=required)
        if values.count(None) == len(values):
            return values
        size = sizes[self.unit(name, sizes)]
        if size == 1:
            return values
        return scaled(values, size if isinstance(size, list) else [size] * len(values))

    def unit(self, name: str, choices: Collection[str]) -> str:
        """Return a column's unit, from its header or from --units."""
        header = self.table.header(name)
        given = (unit for unit in self.options.default_units if unit in choices)
        unit = header.unit or next(given, None)

        def error(cause: str) -> InputError:
            return self.table.sheet.error(self.table.header_row, header.text, cause)

        if unit is None:
            cause = f"the header gives no unit; give --units with one of {listed(choices, 6)}"
            raise Question(error(cause), "units", next(iter(choices)), "UNITS")
        if unit not in choices:
            raise error(f"{unit} is not a unit for this column, which takes {listed(choices)}")
        if unit in PER_UNIT and self.options.base_mva is None:
            cause = "per-unit values need their base; give --base-mva"
            raise Question(error(cause), "base_mva", 1.0, "MVA")
        return unit

    def flags(self, name: str, default: bool | None = None) -> list[bool]:
        """Read a column of yes and no. An empty cell is an error, unless there is a default."""
        texts = self.texts(name)
        meanings = {text: _flag(text, name) if text else default for text in set(texts)}
        if name == "open" and "nc" in map(squeezed, meanings):
            # Beside NC, NO stands for "normally open".
            meanings |= {text: True for text in meanings if squeezed(text) == "no"}
        if None in meanings.values():
            row = next(row for row, text in enumerate(texts) if meanings[text] is None)
            cause = f"{texts[row]!r} is neither 1 nor 0 (nor yes, no, true, false)"
            raise self.table.error(row, name, cause)
        return [bool(meanings[text]) for text in texts]


def scaled(values: Numbers, factors: Sequence[Any]) -> Numbers:
    """Multiply each value by its row's factor. Empty cells and zeros need none."""
    return [
        value * factor if value else value for value, factor in zip(values, factors, strict=True)
    ]


def _flag(text: str, column: str) -> bool | None:
    """Read a cell as yes or no, or return None if it is neither."""
    word = {"1.0": "1", "0.0": "0"}.get(text) or squeezed(text)
    if column == "closed" and word in _CLOSED | OPEN_WORDS:
        return word in _CLOSED
    if column == "open" and word in _CLOSED | OPEN_WORDS:
        return word in OPEN_WORDS
    if text.startswith(("-", ".")) or word not in _YES | _NO:  # -1 and .1 are squeezed to 1.
        return None
    return word in _YES


def records_of(kind: type[Record], columns: Columns) -> list[Record]:
    """Make a record of each row. None, and a missing column, stand for a field's default."""
    filled: list[Iterable[Any]] = []
    for item in fields(kind):
        values = columns.get(item.name)
        if values is None:
            filled.append(itertools.repeat(item.default))
        elif item.default is not None and None in values:
            filled.append([item.default if value is None else value for value in values])
        else:
            filled.append(values)
    return list(map(kind, *filled))
