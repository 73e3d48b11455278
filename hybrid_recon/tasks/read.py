"""`read_network`: turning whatever names a network into one."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, cast

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import with_profile
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.errors import InputError
from hybrid_recon.formats.inputs import guarding_inputs, note_inputs
from hybrid_recon.formats.networks import read_path, with_options
from hybrid_recon.formats.opendss.reader import settled_at_load_factor
from hybrid_recon.formats.pandapower.reader import read_pandapower
from hybrid_recon.formats.studies.profiles import ProfileOptions, ProfileSource, read_profile
from hybrid_recon.formats.tables.options import ReadOptions
from hybrid_recon.instances.catalogue import DATA, catalogue
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import (
    Network,
    files_of,
    phases_of,
    require_balanced,
    unchecked_copy,
    with_files,
)
from hybrid_recon.network.placing import Placing
from hybrid_recon.solving.checking.witness import (
    witnessed,
    witnessed_at_changed_loads,
    witnessed_in_rows,
)
from hybrid_recon.solving.preparing.limits import no_worse_in_each_case, with_limits_as

# A Network, a bundled name, a path, or a pandapower net.
Source = Network | str | os.PathLike[str] | Any
ONLY_SWITCHING = "--profile is for one objective of the switching, without units or a front"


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
    with guarding_inputs() as files:
        network = _read(source, options)
        model = phases_of(network)
        note_inputs(model.script.files if model and model.script else ())
        note_inputs(files_of(network))
    network = with_files(network, files)
    if v_min is not None or v_max is not None:
        network = network.with_limits(v_min, v_max)
    if load_scale is not None:
        scaled = network.with_loads(load_scale)
        settled = settled_at_load_factor(network, load_scale)
        network = scaled if settled is None else witnessed(settled)
    network = witnessed_at_changed_loads(network)
    if names := split_ids(lock):
        network = network.with_locked(names)
    return with_limits_as(network, limits)


class ProfileKeywords(TypedDict, total=False):
    """The keywords that state a profile. Each is the command line's option of that name."""

    profile: ProfileSource | None
    profile_unit: str | None
    profile_by: str | None
    profile_columns: str | Mapping[str, str] | None
    profile_step: float | str | None
    date_order: str | None
    idle_storage: bool


class Loading(ProfileKeywords, total=False):
    encoding: str | None
    decimal: str | None


class PlacingAndLoading(Placing, ProfileKeywords, total=False):
    pass


def apart(options: PlacingAndLoading) -> tuple[Placing, Loading]:
    loading = {name: value for name, value in options.items() if name in Loading.__annotations__}
    placing = {name: value for name, value in options.items() if name not in loading}
    return cast(Placing, placing), cast(Loading, loading)


def read_circuit(
    source: Source, limits: str, loading: Loading, rules: Rules | None = None
) -> Circuit:
    """With the load cases of any profile. The limits are then judged in each of them."""
    if unknown := loading.keys() - Loading.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    options = dict(loading)
    if options.pop("idle_storage", False):
        source = _with_idle_storage(read_network(source))
    profile, how = options.pop("profile", None), ProfileOptions(**cast(Any, options))
    if profile is None:
        if how.describe_a_table:
            raise InputError("--profile-unit, -by, -columns and -step need --profile")
        return build_circuit(read_network(source, limits=limits), rules)
    network, notes = (
        read_network(source, limits="stated" if limits == "no-worse" else limits),
        list[str](),
    )
    with guarding_inputs() as files:
        read = read_profile(profile, network, notes, how)
    network = with_files(network, files)
    circuit = with_profile(build_circuit(network, rules), read)
    is_own = isinstance(profile, str) and profile in ("own", "own-cases")
    circuit = witnessed_in_rows(circuit, str(profile) if is_own else None)
    if limits == "no-worse":
        circuit, moved = no_worse_in_each_case(circuit)
        notes += moved
    return replace(circuit, network=unchecked_copy(circuit.network, warnings=notes))


def _with_idle_storage(network: Network) -> Network:
    """Take the power of all storage out of the loads."""
    require_balanced(network, "--idle-storage")
    buses = []
    for bus in network.buses:
        p_kw = bus.p_kw - bus.storage_kw
        q_kvar = bus.q_kvar - bus.storage_kvar
        buses.append(replace(bus, p_kw=p_kw, q_kvar=q_kvar, storage_kw=0.0, storage_kvar=0.0))
    return unchecked_copy(network, buses=buses)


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
        # The user's --encoding and --decimal are for the user's files.
        options = replace(options, encoding="utf-8", decimal=None)
        network = read_path(DATA / source / entry.get("file", ""), options, witnessed)
        return unchecked_copy(network, warnings=[entry["warning"]] if "warning" in entry else [])
    if not str(source) or not os.path.exists(source):
        similar = difflib.get_close_matches(str(source), catalogue(), 1)
        hint = f"did you mean {similar[0]}?" if similar else "`hybrid-recon list` shows the latter"
        raise InputError(f"{str(source)!r} is neither a file nor a bundled network; {hint}")
    note_inputs([Path(source)])
    return read_path(Path(source), options, witnessed)
