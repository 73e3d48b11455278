"""A table of configurations that someone claims a loss for."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.studies.rows import NamedRow, read_rows
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.network.index import Index
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.placing import Unit, read_units
from hybrid_recon.network.printed import Printed

_COLUMNS = {
    **dict.fromkeys(("open", "openswitches", "switches", "openbranches", "ties"), "open"),
    **dict.fromkeys(("label", "name", "method", "source", "paper", "claim", "id"), "label"),
    **dict.fromkeys(("place", "placed", "placement"), "place"),
    **dict.fromkeys(("claimed", "claimedvalue", "objectivevalue"), "claimed"),
}
_WORDS_OF_A_LOSS = (
    "claim|claimed|reported|total|active|real|power|p|loss|losses|final|after|best|min|in"
)
_LOSS = re.compile(rf"(?:{_WORDS_OF_A_LOSS})*(?P<unit>kw|mw|w)?")
_KW_PER = {"kw": 1.0, "mw": 1e3, "w": 1e-3}


@dataclass(frozen=True)
class Claim:
    """A configuration, with any units that are placed and the value that is claimed for it."""

    open: tuple[str, ...]
    claimed_kw: float | None = None
    label: str | None = None
    error: str | None = None  # why the row cannot be judged
    placed: tuple[Unit, ...] = ()
    claimed: float | None = None  # the objective's value
    is_figure_alone: bool = False  # whether it names no switches, and only claims a figure


_RANGE = re.compile(r"(\d{1,9})[-–](\d{1,9})")


def read_claims(
    path: Path,
    network: Network,
    warnings: list[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[Claim]:
    """Read a claim from each row. A faulty row carries its error, unless all rows are faulty."""
    rows = read_rows(path, claim_column, warnings, encoding, decimal)
    claims = [_claim(row, network) for row in rows]
    if all(claim.error for claim in claims):
        raise InputError(claims[0].error)
    warnings += [claim.error for claim in claims if claim.error]
    return claims


def claim_column(header: str) -> str | None:
    """Give our name for the column under a header, or None if it is not read."""
    word = squeezed(header)
    return _COLUMNS.get(word) or ("claimed_kw" if _is_loss(header) else None)


def _is_loss(header: str) -> bool:
    loss = _LOSS.fullmatch(squeezed(header))
    return bool(loss and (loss["unit"] or "loss" in loss[0]))


def _claim(row: NamedRow, network: Network) -> Claim:
    label = row.text("label") or f"row {row.number}"
    try:
        opened = open_switches(row, network)
        placed = placed_units(row, network)
        if (claimed := row.value("claimed")) is not None:
            claimed = Printed.of(claimed, row.text("claimed"))
        return Claim(opened, claimed_kw(row), label, placed=placed, claimed=claimed)
    except InputError as error:
        return Claim((), None, label, str(error))


def claimed_kw(row: NamedRow) -> float | None:
    """Read a row's claimed loss in kW, whichever unit its header gives."""
    if (value := row.value("claimed_kw")) is None:
        return None
    loss = _LOSS.fullmatch(squeezed(row.headers["claimed_kw"]))
    if not loss or not loss["unit"]:
        raise row.error("claimed_kw", "the header gives no unit; add kW or MW to it")
    return Printed.of(value, row.text("claimed_kw"), _KW_PER[loss["unit"]])


def placed_units(row: NamedRow, network: Network) -> tuple[Unit, ...]:
    """Read the generators and capacitors that a row places."""
    try:
        return read_units(network, row.text("place"))
    except InputError as error:
        raise row.error("place", str(error).removeprefix("--place: ")) from None


def open_switches(row: NamedRow, network: Network) -> tuple[str, ...]:
    """Read the ids of the switches that a row opens."""
    if row.has_extra_cells:
        raise row.error("open", "the row has too many cells; put the ids in quotes")
    if not (text := row.text("open").strip("[]{}")):
        if row.text("place"):  # Many papers place units without switching.
            return network.open
        raise row.error("open", "the cell is empty")
    try:
        return tuple(_switches_in(text, network))
    except InputError as error:
        raise row.error("open", str(error)) from None


def _switches_in(text: str, network: Network) -> list[str]:
    """Find the switches that a cell lists.

    A dash parts two ids, as in 7-9-14. Or it joins the buses of a branch, as in 7-8 9-10, or the
    ends of a range, as in 33-37. The first reading that gives as many switches as are open now is
    taken, or else the first whose switches exist.
    """
    index = index_of(network)
    as_ids = _split(text, index, r"[\s\-–()]+")
    as_pairs = _split(re.sub(r"\s*([-–])\s*", r"\1", text), index, r"[\s()]+")
    readings = []
    for ids in (as_ids, as_pairs, _with_ranges_written_out(as_pairs, len(network.open))):
        with suppress(InputError):
            readings.append(index.switch_ids(ids))
    for switches in readings:
        if len(switches) == len(network.open):
            return switches
    return readings[0] if readings else index.switch_ids(as_ids)  # That names the unknown id.


def _with_ranges_written_out(ids: list[str], most: int) -> list[str]:
    """Replace each range of at most so many whole numbers, such as 33-37, by those numbers."""
    written_out: list[str] = []
    for name in ids:
        ends = _RANGE.fullmatch(name)
        if ends and 0 < int(ends[2]) - int(ends[1]) < most:
            written_out += map(str, range(int(ends[1]), int(ends[2]) + 1))
        else:
            written_out.append(name)
    return written_out


def _split(text: str, index: Index, separators: str) -> list[str]:
    """Split at commas and semicolons, and at the separators unless they are part of an id."""
    ids: list[str] = []
    for part in map(str.strip, re.split(r"[,;]", text)):
        if part in index.switch:
            ids.append(part)
        else:
            ids += [name for name in re.split(separators, part) if name]
    return ids
