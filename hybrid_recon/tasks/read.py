"""`read_network`: turning whatever names a network into one."""

import difflib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.networks import read_path, with_options
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.pandapower.reader import read_pandapower
from hybrid_recon.instances.catalogue import DATA, catalogue
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, unchecked_copy
from hybrid_recon.solving.limits import with_limits_as
from hybrid_recon.solving.witness import witnessed

# A Network, a bundled name, a path, or a pandapower net.
Source = Network | str | os.PathLike[str] | Any


def read_network(
    source: Source,
    *,
    v_min: float | None = None,
    v_max: float | None = None,
    load_scale: float | None = None,
    limits: str = "stated",
    lock: Ids = (),
    unlock: Ids = (),
    base_kv: float | None = None,
    base_mva: float | None = None,
    ties: Ids | None = None,
    sources: Ids | None = None,
    units: str | None = None,
    columns: str | None = None,
    branches: str | None = None,
    buses: str | Path | None = None,
    bus_columns: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read a bundled network, a file, a folder or a pandapower net, which is never changed.

    Each keyword does what the command line's option of that name does.
    """
    options = ReadOptions(
        base_kv=base_kv,
        base_mva=base_mva,
        ties=ties,
        sources=sources,
        units=units,
        columns=columns,
        branches=branches,
        buses=buses,
        bus_columns=bus_columns,
        encoding=encoding,
        decimal=decimal,
        unlock=split_ids(unlock),
    )
    network = _read(source, options)
    if v_min is not None or v_max is not None:
        network = network.with_limits(v_min, v_max)
    if load_scale is not None:
        network = network.with_loads(load_scale)
    if names := split_ids(lock):
        network = network.with_locked(names)
    return with_limits_as(network, limits)


def _read(source: Source, options: ReadOptions) -> Network:
    if isinstance(source, Network):
        return with_options(source, options)
    if isinstance(source, dict) and "bus" in source:
        return with_options(witnessed(read_pandapower(source, options.unlock)), options)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"a network is a Network, a name, a path or a pandapower net, not {kind}")
    if isinstance(source, str) and source in catalogue():
        entry = catalogue()[source]
        options = replace(options, encoding=None, decimal=None)  # Those are for the user's files.
        network = read_path(DATA / source / entry.get("file", ""), options, witnessed)
        return unchecked_copy(network, warnings=[entry["warning"]] if "warning" in entry else [])
    if not str(source) or not os.path.exists(source):
        similar = difflib.get_close_matches(str(source), catalogue(), 1)
        hint = f"did you mean {similar[0]}?" if similar else "`hybrid-recon list` shows the latter"
        raise InputError(f"{str(source)!r} is neither a file nor a bundled network; {hint}")
    return read_path(Path(source), options, witnessed)
