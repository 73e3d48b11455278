"""Reading a table's cells as quantities in our units. A unit is never guessed."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeVar

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.tables.finding import Table
from hybrid_recon.formats.tables.headers import PER_UNIT, POWER, bracketed_unit, squeezed
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.sheets import text_of
from hybrid_recon.network.records import Branch, Bus

Kind = TypeVar("Kind", Bus, Branch)

_YES = {"1", "true", "yes", "y", "on", "wahr", "vrai", "verdadero", "ja"}
_NO = {"0", "false", "no", "n", "off", "falsch", "faux", "falso", "nein"}
_CLOSED = {"closed", "close", "nc", "normallyclosed", "sectionalizing", "sectionalising"}
_OPEN = {"open", "opened", "tie", "normallyopen", "tieswitch", "tieline"}


class Cells:
    """Typed access to a table's columns, which remembers those that were asked for."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options, self.has = table, options, table.has
        self._asked: set[str] = set()

    def __len__(self) -> int:
        return len(self.table.lines)

    def require(self, name: str, usual: str) -> None:
        if self.has(name):
            return
        found = listed(header.text for header in self.table.headers if header.text)
        cause = (
            f"{self.table.sheet.name}, row {self.table.header_row}: no column {usual} "
            f'among {found}; if one of them is it, in that unit, give --columns "THAT={usual}"'
        )
        taken = self.options.renames
        spare = [
            h.text
            for h in self.table.headers
            if h.text and not h.field and squeezed(h.text) not in taken
        ]
        if by_period := [text for text in spare if name in "pq" and _unit_in(text, name)]:
            own = f"{name}_{_unit_in(by_period[0], name)}"
            cause = (
                f"{self.table.sheet.name} has {name.upper()} under {listed(by_period)}; "
                f'say which period or column is the load, with --columns "THAT={own}"'
            )
            raise Question(cause, "columns", f"{by_period[0]}={own}", f"THAT={own}")
        if not spare or not self.table.header_row:
            raise InputError(cause)
        raise Question(cause, "columns", f"{spare[0]}={usual}", f"THAT={usual}")

    def unread(self) -> list[str]:
        return [h.text for h in self.table.headers if h.field not in self._asked and h.text]

    def _column(self, name: str) -> list[Any]:
        if not self.has(name):
            return [""] * len(self)
        self._asked.add(name)
        position = self.table.positions[name]
        return [cells[position] for _, cells in self.table.lines]

    def texts(self, name: str) -> list[str]:
        return [cell if type(cell) is str else text_of(cell) for cell in self._column(name)]

    def numbers(self, name: str, *, required: bool = False) -> Sequence[float | None]:
        if not self.has(name):
            return [None] * len(self)
        table, cells = self.table, self._column(name)
        if table.ties is None and (plain := table.sheet.plain_numbers(cells)) is not None:
            return plain
        return [
            None
            if cell == "" and not required
            else table.sheet_of(row).number(cell, table.lines[row][0], table.header(name).text)
            for row, cell in enumerate(cells)
        ]

    def quantities(
        self, name: str, sizes: Mapping[str, float | list[float]], *, required: bool = False
    ) -> Sequence[float | None]:
        """The column times the size of its unit, which may differ from row to row."""
        values = self.numbers(name, required=required)
        if values.count(None) == len(values) or (size := sizes[self.unit(name, sizes)]) == 1:
            return values
        by_row = size if isinstance(size, list) else [size] * len(values)
        return [value and value * factor for value, factor in zip(values, by_row, strict=True)]

    def unit(self, name: str, choices: Collection[str]) -> str:
        header = self.table.header(name)
        given = [unit for unit in self.options.default_units if unit in choices]
        unit, usual = header.unit or (given[0] if given else None), next(iter(choices))

        def error(cause: str) -> InputError:
            return self.table.sheet.error(self.table.header_row, header.text, cause)

        if unit is None:
            cause = f"the header gives no unit; give --units with one of {listed(choices, 6)}"
            raise Question(error(cause), "units", usual, "UNITS")
        if unit not in choices:
            raise error(f"{unit} is not a unit for this column, which takes {listed(choices)}")
        if unit in PER_UNIT and self.options.base_mva is None:
            raise Question(
                error("per-unit values need their base; give --base-mva"), "base_mva", 1.0, "MVA"
            )
        return unit

    def flags(self, name: str, default: bool | None = None) -> list[bool]:
        texts = self.texts(name)
        meanings = {text: _meaning(text, name) if text else default for text in set(texts)}
        if None in meanings.values():
            row = next(row for row, text in enumerate(texts) if meanings[text] is None)
            cause = f"{texts[row]!r} is neither 1 nor 0 (nor yes, no, true, false)"
            raise self.table.error(row, name, cause)
        return [bool(meanings[text]) for text in texts]


def _unit_in(header: str, name: str) -> str | None:
    """The unit in brackets, if it is one of active ("p") or reactive ("q") power."""
    unit = bracketed_unit(header)
    return unit if unit in POWER and ("var" in unit) == (name == "q") else None


def _meaning(text: str, column: str) -> bool | None:
    word = {"1.0": "1", "0.0": "0"}.get(text) or squeezed(text)
    if column in ("closed", "open") and word in _CLOSED | _OPEN:
        return (word in _CLOSED) == (column == "closed")
    return word in _YES if word in _YES | _NO and not text.startswith(("-", ".")) else None


def records_of(kind: type[Kind], columns: Mapping[str, Sequence[Any]]) -> list[Kind]:
    """A record for each row. None, and a column that is missing, stand for a field's default."""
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
