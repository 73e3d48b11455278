"""Reading and writing a network in whichever format a path names."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_target
from hybrid_recon.formats.matpower.case import read_case
from hybrid_recon.formats.matpower.reader import read_matpower
from hybrid_recon.formats.matpower.writer import case_to_write, write_matpower
from hybrid_recon.formats.omissions import omissions
from hybrid_recon.formats.opendss.reader import read_opendss
from hybrid_recon.formats.opendss.running.files import is_script
from hybrid_recon.formats.opendss.writer import write_opendss
from hybrid_recon.formats.pandapower.reader import read_pandapower_file
from hybrid_recon.formats.pandapower.writer import (
    require_records_suffice,
    to_pandapower,
    write_pandapower,
)
from hybrid_recon.formats.tables.options import ReadOptions
from hybrid_recon.formats.tables.reader import read_tables
from hybrid_recon.formats.tables.sheets.workbooks import is_pandapower_workbook
from hybrid_recon.formats.tables.writer import write_tables
from hybrid_recon.network.checks import has_source
from hybrid_recon.network.holds import poles_named, unlocked
from hybrid_recon.network.index import split_ids
from hybrid_recon.network.network import Network, files_of, index_of, phases_of, unchecked_copy

_WRITTEN_AS = {
    "": "tables",
    ".csv": "tables",
    ".xlsx": "tables",
    ".m": "matpower",
    ".mat": "matpower",
    ".json": "pandapower",
    ".dss": "opendss",
}
_READ_AS_TABLES = ("", ".csv", ".txt", ".tsv", ".dat", ".xlsx", ".xlsm", ".xls", ".m", ".mat")
_CHOICES = "a folder, .csv, .xlsx, MATPOWER .m or .mat, pandapower .json or OpenDSS .dss"


def read_path(path: Path, options: ReadOptions, check: Callable[[Network], Network]) -> Network:
    """Read a network from a file or a folder.

    `check` is applied to a network that another program can solve too, before any option is.
    """
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".json" or (suffix == ".xlsx" and is_pandapower_workbook(path)):
        return with_options(check(read_pandapower_file(path, options.unlock)), options)
    if suffix == ".dss" or (suffix in (".txt", ".dat", "") and is_script(path)):
        return with_options(check(read_opendss(path, options.encoding)), options)
    if suffix not in _READ_AS_TABLES:
        raise InputError(f"cannot read {path}: a network is {_CHOICES}")
    if suffix in (".m", ".mat") and options.branches is None:
        case = read_case(path, options.encoding)
        if case is not None:
            return with_options(read_matpower(case, path, options.base_kv), options)
    # The reader of tables applies `ties` itself.
    return with_options(read_tables(path, options), replace(options, ties=None))


def with_options(network: Network, options: ReadOptions) -> Network:
    """Apply the options that hold for every format."""
    if split_ids(options.unlock):
        index = index_of(network)
        model = phases_of(network)
        if model and (poles := poles_named(index, model.gangs, options.unlock)):
            model = model.with_poles_freed(poles)
        network = unchecked_copy(network, branches=unlocked(index, options.unlock), phases=model)
    return network if options.ties is None else network.with_open(options.ties)


def format_to_write(path: Path, network: Network | None = None) -> str:
    """Name the format that a path asks for, and refuse one that is not for this network."""
    check_target(path, files_of(network) if network else ())
    kind = "tables" if path.is_dir() else _WRITTEN_AS.get(path.suffix.lower())
    if kind is None:
        raise InputError(f"cannot write {path}: a network is {_CHOICES}")
    if network is None:
        return kind
    if not has_source(network.buses):
        raise InputError(f"cannot write {path}: no source is left, so it could not be read again")
    is_three_phase = phases_of(network) is not None
    if is_three_phase != (kind == "opendss"):
        raise InputError(
            f"cannot write {path}: a three-phase feeder is written as .dss, and only it is"
        )
    if kind in ("tables", "matpower"):
        with _naming(path):
            require_records_suffice(network)
    return kind


def check_writable(network: Network, path: Path) -> None:
    """Refuse, without writing anything, a network that `write_network` would refuse."""
    kind = format_to_write(path, network)
    with _naming(path):
        if kind == "matpower":
            case_to_write(network, path)
        elif kind == "pandapower":
            to_pandapower(network)


def write_network(network: Network, path: str | Path) -> list[str]:
    """Write a network in the format that the path names, and list what that leaves out.

    Nothing that is left out changes a result. Where it would, the write is refused.
    """
    target = Path(path)
    kind = format_to_write(target, network)
    writers = {
        "matpower": write_matpower,
        "opendss": write_opendss,
        "pandapower": write_pandapower,
        "tables": write_tables,
    }
    with _naming(target):
        writers[kind](network, target)
    return [f"{target} cannot hold {what}" for what in omissions(network, kind)]


@contextmanager
def _naming(target: Path) -> Iterator[None]:
    """Put the file that is being written into any refusal that does not name it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(("cannot write", "will not write")):
            raise
        raise InputError(f"cannot write {target}: {error}") from None
