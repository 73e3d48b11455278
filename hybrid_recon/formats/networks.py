"""Reading and writing a network in whichever format a path names."""

from collections.abc import Iterator
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_target
from hybrid_recon.formats.matpower import reader as matpower
from hybrid_recon.formats.options import ReadOptions, unlocked
from hybrid_recon.formats.origin import has_new_limits_or_locks, original
from hybrid_recon.formats.pandapower import writer as pandapower_writer
from hybrid_recon.formats.pandapower.reader import Original, read_pandapower_file
from hybrid_recon.formats.tables.reader import read_tables
from hybrid_recon.formats.tables.writer import write_tables
from hybrid_recon.network.network import Network, split_ids

_FORMATS = {".m": "matpower", ".mat": "matpower", ".json": "pandapower"}
_FORMATS |= dict.fromkeys(("", ".csv", ".xlsx"), "tables")
_READ_AS_TABLES = (".txt", ".tsv", ".dat", ".xlsm")
_RICHER_FORMATS: tuple[tuple[str, type, str], ...] = (
    (
        "pandapower",
        Original,
        "pandapower's names, tap changers and separate loads, only their effect",
    ),
    ("matpower", matpower.Case, "MATPOWER's generator limits, costs, areas and zones"),
)
_CHOICES = "a folder, .csv, .xlsx, MATPOWER .m or .mat, or pandapower .json"


def read_path(path: Path, options: ReadOptions) -> Network:
    suffix = "" if path.is_dir() else path.suffix.lower()
    kind = "tables" if suffix in _READ_AS_TABLES else _FORMATS.get(suffix)
    if kind is None:
        raise InputError(f"cannot read {path}: a network is {_CHOICES}")
    if kind == "pandapower":
        return with_ties(read_pandapower_file(path, split_ids(options.unlock)), options)
    if kind == "matpower":
        network = with_ties(matpower.read_matpower(path, options.base_kv), options)
    else:
        network = read_tables(path, options)
    return network._with(branches=unlocked(network.branches, split_ids(options.unlock)))


def with_ties(network: Network, options: ReadOptions) -> Network:
    return network if options.ties is None else network.with_open(options.ties)


def format_to_write(path: Path) -> str:
    check_target(path)
    if path.is_dir():
        return "tables"
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"cannot write {path}: a network is {_CHOICES}")
    return _FORMATS[path.suffix.lower()]


def write_network(network: Network, path: str | Path) -> list[str]:
    """Write a network in the format that the path names. Returns what that cannot hold."""
    target = Path(path)
    kind = format_to_write(target)
    if kind == "matpower":
        matpower.write_matpower(network, target)
    elif kind == "pandapower":
        pandapower_writer.write_pandapower(network, target)
    else:
        write_tables(network, target)
    return [f"{target} cannot hold {what}" for what, lost in _losses(network, kind) if lost]


def _losses(network: Network, kind: str) -> Iterator[tuple[str, bool]]:
    buses, branches = network.buses, network.branches
    for name, content, extras in _RICHER_FORMATS:
        if kind == name and original(network, content) is not None:
            yield "new limits or locks: only switches change", has_new_limits_or_locks(network)
            return
        yield extras, network._origin is not None and isinstance(network._origin.content, content)
    if kind == "tables":
        return
    yield "priorities", any(bus.priority != 1 for bus in buses)
    yield "failure rates and repair times", any(b.failures_per_year for b in branches)
    if kind == "pandapower":
        indices = pandapower_writer.are_indices
        numbered = indices([bus.id for bus in buses]) and indices(list(network._switch_index))
        yield "text ids as indices: they are in the `name` columns", not numbered
        yield "a transformer's charging", any(b.kind != "line" and b.b_us > 0 for b in branches)
        yield (
            "a lock on a switch",
            any(
                b.locked_end or not (b.switchable or (b.closed and b.id in b._switches))
                for b in branches
            ),
        )
        yield (
            "that transformers may be switched",
            any(b.switchable and b.kind != "line" for b in branches),
        )
        return
    yield "text ids: buses are numbered in order", not matpower.keeps_bus_ids(network)
    in_order = list(network._switch_index) == [str(row + 1) for row in range(len(branches))]
    yield "branch and switch ids: a branch's id is its row number", not in_order
    yield "which branches are locked", not all(b.switchable for b in branches)
    yield "coordinates", any(bus.x is not None for bus in buses)
    yield "lengths", any(b.length_km is not None for b in branches)
    yield "iron losses as branch loss: they become bus shunts", any(b.g_us for b in branches)
    yield (
        "the charging of lines that are open at one end only",
        any(b._state in (1, 2) and b.b_us for b in branches),
    )
