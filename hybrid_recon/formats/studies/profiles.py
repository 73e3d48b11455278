"""Load profiles as people save them."""

import re
from collections.abc import Sequence
from pathlib import Path

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.studies.times import durations_hours
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.opening import read_sheets
from hybrid_recon.formats.tables.sheets import Line, Sheet, text_of
from hybrid_recon.network.index import Index
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.records import Period

_TIME = {"time", "timestamp", "datetime", "date", "hour", "hours", "timeh", "timehours", "start"}
_FACTORS = {"load": "load", "loadfactor": "load", "loadpu": "load", "demand": "load"}
_FACTORS |= dict.fromkeys(("generation", "gen", "generationfactor", "generationpu"), "generation")


_GENERATION = ("pv", "solar", "wind", "dg", "sgen", "pvpu")  # unless a bus has that id
_REMARKS = ("remark", "remarks", "note", "notes", "comment", "comments", "description", "label")
MOST_PERIODS = 110_000  # a year in steps of five minutes
_MOST_FACTORS = 5_000_000


def read_profile(
    path: Path,
    network: Network,
    warnings: list[str],
    *,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[Period]:
    sheet, start = _find_header(path, read_sheets(path, warnings, encoding, decimal))
    header = [text_of(cell) for cell in sheet.lines[start][1]]
    clock = [index for index, text in enumerate(header) if squeezed(text) in _TIME][:2] or [0]
    header[clock[0]] = header[clock[0]] or "1"
    if len(sheet.lines) > MOST_PERIODS or len(sheet.lines) * len(header) > _MOST_FACTORS:
        raise InputError(
            f"{sheet.name} is too large: a profile may have {MOST_PERIODS:,} rows "
            f"and {_MOST_FACTORS:,} cells"
        )
    columns = _factor_columns(sheet, sheet.lines[start][0], header, clock, index_of(network))
    if ("generation", "") in columns and not any(bus.gen_kw for bus in network.buses):
        warnings.append(
            f"{sheet.name}: column {header[columns['generation', '']]} changes nothing, since "
            f"nothing generates in {network.name}; capacitors do not follow it"
        )
    if any(bus.storage_kw or bus.storage_kvar for bus in network.buses):
        warnings.append("storage keeps its present power throughout the profile")
    if remarks := [
        text for i, text in enumerate(header) if text and i not in (*clock, *columns.values())
    ]:
        warnings.append(f"{sheet.name}: ignored column {listed(remarks)}")
    lines = [line for line in sheet.lines[start + 1 :] if _is_period(sheet, line, header, warnings)]
    if len(lines) < 2:
        raise InputError(f"{sheet.name} needs two rows or more, so that a row has a duration")
    clock.sort(key=lambda index: squeezed(header[index]) != "date")
    stamps = [(row, [cells[index] for index in clock]) for row, cells in lines]
    times, hours = durations_hours(sheet, stamps, header[clock[-1]], date_order, warnings)
    return [
        _period(time, span, _factors(sheet, line, header, columns))
        for time, span, line in zip(times, hours, lines, strict=True)
    ]


def _find_header(path: Path, sheets: Sequence[Sheet]) -> tuple[Sheet, int]:
    for sheet in sheets:
        for index, (_, cells) in enumerate(sheet.lines[:50]):
            words = [squeezed(text_of(cell)) for cell in cells if cell != ""]
            if len(words) > 1 and _TIME.intersection(words) and not re.search(r"\d{8}", words[1]):
                return sheet, index
            # pandas writes its index first, and by default without a name.
            if cells[0] == "" and _FACTORS.keys() & words and _has_dates(sheet.lines[index + 1 :]):
                return sheet, index
    raise InputError(f"{path} has no header with the columns time and load")


def _has_dates(lines: list[Line]) -> bool:
    """Whether the first column does. Numbers there could count rows, not hours."""
    return bool(lines) and bool(re.match(r"\d+[-/:]\d", str(lines[0][1][0])))


def _factor_columns(
    sheet: Sheet, row: int, header: list[str], clock: list[int], network: Index
) -> dict[tuple[str, str], int]:
    """The position of each factor: ("load", ""), ("generation", "") or ("bus", its id)."""
    columns: dict[tuple[str, str], int] = {}
    for index, text in enumerate(header):
        if index in clock or not text:
            continue
        bus = text if text in network.bus else re.sub(r"(?i)^bus[ _]?", "", text)
        if squeezed(text) in _FACTORS:
            key = (_FACTORS[squeezed(text)], "")
        elif bus in network.bus:
            key = ("bus", bus)
        elif squeezed(text) in _GENERATION:
            key = ("generation", "")
        elif squeezed(text) in _REMARKS:
            continue
        else:
            raise sheet.error(row, text, f"it is not load, generation or a bus of {network.name}")
        if columns.setdefault(key, index) != index:
            raise sheet.error(row, text, "the column is repeated")
    if not columns:
        raise InputError(f"{sheet.name}, row {row}: there is no load column among {listed(header)}")
    return columns


def _is_period(sheet: Sheet, line: Line, header: list[str], warnings: list[str]) -> bool:
    row, cells = line
    filled = [text_of(cell) for cell in cells if cell != ""]
    is_note = len(filled) == 1 and bool(re.match(r"[#%]|[^\W\d]{4}", filled[0]))
    if is_note or filled == header or re.match(r"(?i)total|sum|mean|average", filled[0]):
        warnings.append(f"{sheet.name}, row {row} is not a period and was skipped")
        return False
    if any(cell != "" for cell in cells[len(header) :]):
        raise sheet.error(row, str(len(header) + 1), "the row has more cells than the header")
    cells += [""] * (len(header) - len(cells))
    return True


def _factors(
    sheet: Sheet, line: Line, header: list[str], columns: dict[tuple[str, str], int]
) -> dict[tuple[str, str], float]:
    row, cells = line
    factors = {}
    for key, index in columns.items():
        cell = cells[index]
        if cell == "":
            raise sheet.error(row, header[index], "the cell is empty: fill the gap in the profile")
        if isinstance(cell, str) and cell.endswith("%"):
            factors[key] = sheet.number(cell[:-1].strip(), row, header[index]) / 100
        else:
            factors[key] = sheet.number(cell, row, header[index])
        if not 0 <= factors[key] <= 20:
            cause = (
                f"{factors[key]:g} is not a factor between 0 and 20; 1 is the network's own load"
            )
            raise sheet.error(row, header[index], cause)
    return factors


def _period(time: str, hours: float, factors: dict[tuple[str, str], float]) -> Period:
    load, generation = factors.get(("load", ""), 1.0), factors.get(("generation", ""), 1.0)
    by_bus = {bus: factor for (kind, bus), factor in factors.items() if kind == "bus"}
    return Period(time, hours, load, generation, by_bus)
