"""Reading and writing a network in whichever format a path names."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_target
from hybrid_recon.formats.matlab.variables import read_variables
from hybrid_recon.formats.matpower.case import case_in
from hybrid_recon.formats.matpower.reader import read_matpower
from hybrid_recon.formats.matpower.writer import write_matpower
from hybrid_recon.formats.omissions import omissions
from hybrid_recon.formats.opendss.reader import read_opendss
from hybrid_recon.formats.opendss.running import is_script
from hybrid_recon.formats.opendss.writer import write_opendss
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.pandapower.reader import read_pandapower_file
from hybrid_recon.formats.pandapower.writer import write_pandapower
from hybrid_recon.formats.tables.reader import read_tables
from hybrid_recon.formats.tables.sheets.workbooks import is_pandapower_workbook
from hybrid_recon.formats.tables.writer import write_tables
from hybrid_recon.network.holds import poles_named, unlocked
from hybrid_recon.network.index import split_ids
from hybrid_recon.network.network import Network, files_of, index_of, phases_of, unchecked_copy

_WRITTEN_AS = {".m": "matpower", ".mat": "matpower", ".json": "pandapower", ".dss": "opendss"}
_WRITTEN_AS |= dict.fromkeys(("", ".csv", ".xlsx"), "tables")
_READ_AS_TABLES = ("", ".csv", ".txt", ".tsv", ".dat", ".xlsx", ".xlsm", ".xls", ".m", ".mat")
_CHOICES = "a folder, .csv, .xlsx, MATPOWER .m or .mat, pandapower .json or OpenDSS .dss"


def read_path(path: Path, options: ReadOptions, check: Callable[[Network], Network]) -> Network:
    """`check` gets what another program can solve too, before any option changes it."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".json" or (suffix == ".xlsx" and is_pandapower_workbook(path)):
        return with_options(check(read_pandapower_file(path, options.unlock)), options)
    if suffix == ".dss" or (suffix in (".txt", ".dat", "") and is_script(path)):
        return with_options(check(read_opendss(path, options.encoding)), options)
    if suffix not in _READ_AS_TABLES:
        raise InputError(f"cannot read {path}: a network is {_CHOICES}")
    may_be_case = suffix in (".m", ".mat") and options.branches is None
    if may_be_case and (case := case_in(read_variables(path, options.encoding))):
        return with_options(read_matpower(case, path, options.base_kv), options)
    return with_options(read_tables(path, options), replace(options, ties=None))


def with_options(network: Network, options: ReadOptions) -> Network:
    """Apply the options that hold for every format."""
    if split_ids(options.unlock):
        index, model = index_of(network), phases_of(network)
        if model and (poles := poles_named(index, model.gangs, options.unlock)):
            model = model.with_poles_freed(poles)
        network = unchecked_copy(network, branches=unlocked(index, options.unlock), phases=model)
    return network if options.ties is None else network.with_open(options.ties)


def format_to_write(path: Path, network: Network | None = None) -> str:
    check_target(path, files_of(network) if network else ())
    kind = "tables" if path.is_dir() else _WRITTEN_AS.get(path.suffix.lower())
    if kind is None:
        raise InputError(f"cannot write {path}: a network is {_CHOICES}")
    if network and (kind == "opendss") != (phases_of(network) is not None):
        raise InputError(
            f"cannot write {path}: a three-phase feeder is written as .dss, and only it is"
        )
    return kind


def write_network(network: Network, path: str | Path) -> list[str]:
    """Write a network in the format that the path names. Returns what that cannot hold."""
    target = Path(path)
    kind = format_to_write(target, network)
    if kind == "opendss":
        write_opendss(network, target)
        return []
    write = {"matpower": write_matpower, "pandapower": write_pandapower, "tables": write_tables}
    write[kind](network, target)
    return [
        f"{target} cannot hold {what}" for what, lost in omissions(network, kind, target) if lost
    ]
