"""Whether a column or a sheet that was not read could have changed the result."""

import re
from collections.abc import Collection
from typing import Any

from hybrid_recon.errors import listed
from hybrid_recon.formats.tables.headers import Header, squeezed
from hybrid_recon.formats.tables.questions import Question, as_option_text
from hybrid_recon.formats.tables.sheets.sheet import Sheet, counts_rows, is_numeric, text_of
from hybrid_recon.formats.tables.table import Table


def _any_word(words: str) -> re.Pattern[str]:
    """Compile a pattern that finds any of these words, or its plural, in a header's words."""
    return re.compile(rf"\b(?:{'|'.join(words.split())})s?\b")


_REMARK = _any_word("comment remark note description desc info bemerkung kommentar")
_LABEL = _any_word(
    "name id code label tag ref reference uuid guid mrid index owner operator year date installed "
    "built commissioned age manufacturer make material conductor cable size mm area zone region "
    "district city town village street address location site feeder substation sector category "
    "class cost price colou?r elevation altitude asset serial drawing baujahr sl sr"
)
_ELECTRICAL = _any_word(
    "[km]?(?:w|wp|wh|va|var) kv ka amp ampere ohm pu rating rated limit ampacity capacity max min "
    "current voltage power demand generation impedance tap ratio status state open closed "
    "switchable locked slack phase parallel failure repair customer"
)
# What a power flow gives, and what only a study of faults needs.
_NO_INPUT = re.compile(
    r"(θ|δ|theta|delta|va|angle|voltageangle)(deg|degree|degrees|rad)?"
    r"|([pq]l|[pq]?loss|[pq]?losses)([km]?(w|var))|loading(percent)?"
    r"|[rxbc]0.*|(isc|ik|ikss|ssc|sk)(k?a|mva)?"
)
_EMERGENCY_RATING = re.compile(r"emerg.*|rate[bc].*")
# Cells that say how something is switched or fed, or that hold a number with a unit.
_TELLING_CELL = re.compile(
    r"yes|no|y|n|x|true|false|on|off|nc|nop|(normally)?(open|opened|closed)|tie(line|switch)?"
    r"|(out|in)(of)?service|(un)?locked|fixed|noswitch|source|slack|swing|infeed|generator"
    r"|transformer|trafo|constant(z|i|impedance|current)|\d+(a|amp|ka|[km](w|va|var))"
)
_EQUIPMENT = _any_word(
    "[km](?:w|wp|va|var) ohm load generator generation gen dg pv capacitor transformer tie rating"
)
_NO_EQUIPMENT = _any_word("time hour date case profile result loss losses summary readme note base")


def ask_about_unread_columns(table: Table, read: Collection[str], warnings: list[str]) -> None:
    """Ask about the unread columns that may be electrical. `read` are the fields that were read."""
    doubtful = []
    unknown = []
    for position, header in enumerate(table.headers):
        if header.field in read or header.is_skipped:
            continue
        cells = [cell for cell in table.column_at(position) if not _is_blank_or_zero(cell)]
        if not header.text:
            _refuse_numbers_without_header(table, position, cells)
        elif not cells or _is_harmless(table, header):
            continue
        elif _may_be_electrical(header, cells):
            doubtful.append(header.text)
        elif not _LABEL.search(_words(header.text)):
            unknown.append(header.text)
    if doubtful:
        raise _question(table, doubtful)
    if unknown:
        warnings.append(f"{table.sheet.name}: ignored column {listed(unknown)}, which holds text")


def may_hold_equipment(sheet: Sheet) -> bool:
    """Tell whether a sheet has rows of numbers, under a title or header that names equipment."""
    if not any(sum(map(is_numeric, cells)) > 1 for _, cells in sheet.lines[:50]):
        return False
    texts = [text_of(cell) for _, cells in sheet.lines[:3] for cell in cells[:50]]
    words = _words(" ".join([sheet.title, *texts]))
    return bool(_EQUIPMENT.search(words)) and not _NO_EQUIPMENT.search(words)


def _words(text: str) -> str:
    """Put a header's words in lower case with spaces between, as "LineID_2" gives "line id 2"."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", text)
    return re.sub(r"[\W_]+", " ", parted).casefold()


def _is_blank_or_zero(cell: Any) -> bool:
    return bool(re.fullmatch(r"[-–—]?|0+([.,]0*)?|n/?a", text_of(cell), re.I))


def _is_harmless(table: Table, header: Header) -> bool:
    """Tell whether a header alone shows that its column plays no part."""
    word = squeezed(header.text)
    if _EMERGENCY_RATING.fullmatch(word):
        return table.has("max")
    for name in ("p", "q"):
        # The user has picked one period's column, such as "t=0 (MW)", from several.
        picked = table.header(name).text if table.has(name) else ""
        if re.search(r"\d", picked) and re.sub(r"\d", "", picked) == re.sub(r"\d", "", header.text):
            return True
    return bool(_REMARK.search(_words(header.text)) or _NO_INPUT.fullmatch(word))


def _may_be_electrical(header: Header, cells: list[Any]) -> bool:
    """Judge a column by its header, and by its cells that are neither blank nor zero."""
    words = _words(header.text)
    if words.endswith((" id", " name", " code")):
        return False
    if _ELECTRICAL.search(words):
        return True
    if "switch" in words and "none" in (text_of(cell).casefold() for cell in cells):
        return True
    if _LABEL.search(words):
        # Under "Substation", a few marks among blanks may point out the sources.
        marks = {text_of(cell).casefold() for cell in cells}
        return "substation" in words and marks <= {"1", "x", "y", "n", "yes", "no", "true", "false"}
    return any(
        is_numeric(cell) or _TELLING_CELL.fullmatch(squeezed(text_of(cell))) for cell in set(cells)
    ) and not (len(cells) > 2 and counts_rows(cells))


def _refuse_numbers_without_header(table: Table, position: int, cells: list[Any]) -> None:
    """Refuse a column of numbers that has no header. A first one is the index that pandas saves."""
    is_index = position == 0 and all(text_of(cell).isdecimal() for cell in cells)
    if sum(map(is_numeric, cells)) > len(table.lines) / 2 and not is_index:
        column = f"after {table.headers[position - 1].text}" if position else "1"
        cause = "the column has numbers, but no header; give it one, or delete it"
        raise table.sheet.error(table.header_row, column, cause)


def _question(table: Table, headers: list[str]) -> Question:
    names = [as_option_text(header) for header in headers]
    cause = (
        f"{table.sheet.name}, row {table.header_row}: column {listed(headers)} was not read, and "
        "may change the result; say which of our columns it is, with its unit, by "
        f'--columns "{names[0]}=NAME", or skip it by --columns "{names[0]}=-"'
    )
    trial = ",".join(f"{name}=-" for name in names)
    return Question(cause, "columns", trial, ",".join(f"{name}=NAME" for name in names))
