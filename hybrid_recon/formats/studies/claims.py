"""A table of configurations that someone claims a loss for."""

import re
from dataclasses import dataclass
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.sheets import Sheet, read_sheets, text_of
from hybrid_recon.network.network import Network, split_ids

_COLUMNS = {
    **dict.fromkeys(("open", "openswitches", "switches", "openbranches", "ties"), "open"),
    **dict.fromkeys(("claimedkw", "losskw", "claimedlosskw", "claimkw", "kw"), "claimed_kw"),
    **dict.fromkeys(("label", "name", "method", "source", "paper", "claim", "id"), "label"),
}


@dataclass(frozen=True)
class Claim:
    open: tuple[str, ...]
    claimed_kw: float | None = None
    label: str | None = None


def read_claims(
    path: Path,
    network: Network,
    warnings: list[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[Claim]:
    for sheet in read_sheets(path, warnings, encoding, decimal):
        for start, (_, header) in enumerate(sheet.lines[:50]):
            names = [_COLUMNS.get(squeezed(text_of(cell))) for cell in header]
            if "open" not in names:
                continue
            for cell in (
                cell for cell, name in zip(header, names, strict=True) if not name and cell
            ):
                warnings.append(f"{sheet.name}: ignored column {cell}; a loss goes in claimed_kw")
            lines = [line for line in sheet.lines[start + 1 :] if not _is_total(line[1])]
            if lines:
                return [_claim(sheet, *line, names, network) for line in lines]
    raise InputError(f"{path} has no claims under a header with the columns open and claimed_kw")


def _is_total(cells: list) -> bool:
    return squeezed(text_of(cells[0])) in ("total", "sum", "mean", "average") and "" in cells


def _claim(sheet: Sheet, row: int, cells: list, names: list[str | None], network: Network) -> Claim:
    if any(cell != "" for cell in cells[len(names) :]):
        raise sheet.error(row, "open", "the row has too many cells; put the ids in quotes")
    values = dict(zip(names, cells, strict=False))
    text = text_of(values.get("open", "")).strip("[](){}")
    if not text:
        raise sheet.error(row, "open", "the cell is empty")
    try:
        ids = split_ids(_ids_in(text, network))
        network._states_with_open(ids)
    except InputError as error:
        raise sheet.error(row, "open", str(error)) from None
    claimed = values.get("claimed_kw", "")
    claimed_kw = None if claimed == "" else sheet.number(claimed, row, "claimed_kw")
    return Claim(tuple(ids), claimed_kw, text_of(values.get("label", "")) or f"row {row}")


def _ids_in(text: str, network: Network) -> list[str]:
    """Split at commas or semicolons, and at spaces or dashes unless they are part of an id."""
    ids = []
    for part in (part.strip() for part in re.split(r"[,;]", text)):
        ids += [part] if part in network._switch_index else re.split(r"[\s\-–]+", part)
    return ids
