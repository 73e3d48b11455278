"""A table of configurations that someone claims a loss for."""

import re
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
_LOSS = re.compile(rf"(?:{_WORDS_OF_A_LOSS})*(kw|mw|w)?")
_KW_PER = {"kw": 1.0, "mw": 1e3, "w": 1e-3}


@dataclass(frozen=True)
class Claim:
    open: tuple[str, ...]
    claimed_kw: float | None = None
    label: str | None = None
    error: str | None = None  # why the row cannot be judged
    placed: tuple[Unit, ...] = ()
    claimed: float | None = None  # the objective's value


def read_claims(
    path: Path,
    network: Network,
    warnings: list[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[Claim]:
    rows = read_rows(path, claim_column, warnings, encoding, decimal)
    claims = [_claim(row, network) for row in rows]
    if all(claim.error for claim in claims):
        raise InputError(claims[0].error)
    warnings += [claim.error for claim in claims if claim.error]
    return claims


def claim_column(header: str) -> str | None:
    word = squeezed(header)
    return _COLUMNS.get(word) or ("claimed_kw" if _is_loss(header) else None)


def _is_loss(header: str) -> bool:
    found = _LOSS.fullmatch(squeezed(header))
    return bool(found and (found[1] or "loss" in found[0]))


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
    if (value := row.value("claimed_kw")) is None:
        return None
    found = _LOSS.fullmatch(squeezed(row.headers["claimed_kw"]))
    if not found or not found[1]:
        raise row.error("claimed_kw", "the header gives no unit; add kW or MW to it")
    return Printed.of(value, row.text("claimed_kw"), _KW_PER[found[1]])


def placed_units(row: NamedRow, network: Network) -> tuple[Unit, ...]:
    try:
        return read_units(network, row.text("place"))
    except InputError as error:
        raise row.error("place", str(error).removeprefix("--place: ")) from None


def open_switches(row: NamedRow, network: Network) -> tuple[str, ...]:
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
    """A dash parts two ids, as in 7-9-14, unless the cell makes sense only as pairs of buses."""
    index, ties = index_of(network), len(network.open)
    as_ids = _split(text, index, r"[\s\-–()]+")
    as_pairs = _split(re.sub(r"\s*([-–])\s*", r"\1", text), index, r"[\s()]+")
    try:
        pairs = index.switch_ids(as_pairs)
    except InputError:
        return index.switch_ids(as_ids)
    if len(pairs) == ties != len(as_ids):
        return pairs
    try:
        return index.switch_ids(as_ids)
    except InputError:
        return pairs


def _split(text: str, index: Index, separators: str) -> list[str]:
    """At commas and semicolons, and at the separators unless they are part of an id."""
    ids: list[str] = []
    for part in map(str.strip, re.split(r"[,;]", text)):
        ids += [part] if part in index.switch else filter(None, re.split(separators, part))
    return ids
