"""`read_network`: turning whatever names a network into one, and into a circuit with its loads."""

import difflib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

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
from hybrid_recon.network.index import split_ids
from hybrid_recon.network.network import (
    Network,
    files_of,
    phases_of,
    require_balanced,
    tap_rules_of,
    unchecked_copy,
    with_files,
    with_tap_rules,
)
from hybrid_recon.request import FILE_FORMAT, PROFILE_FORMAT, READ, TEXT_FORMAT, Request, taking
from hybrid_recon.solving.checking.witness import (
    witnessed,
    witnessed_at_changed_loads,
    witnessed_in_rows,
)
from hybrid_recon.solving.preparing.limits import no_worse_in_each_case, with_limits_as
from hybrid_recon.solving.preparing.outage_options import with_outage_options
from hybrid_recon.solving.preparing.taps import with_taps_as_asked

# A Network, a bundled name, a path, or a pandapower net.
Source = Network | str | os.PathLike[str] | Any


@taking(READ)
def read_network(source: Source, *, request: Request) -> Network:
    """Read a bundled network, a file, a folder or a pandapower net, which is never changed."""
    return network_of(source, request)


def network_of(source: Source, request: Request) -> Network:
    """Read a network, and change its loads, locks and limits as a request asks."""
    return with_limits_as(with_stated_limits(source, request), request.limits)


def with_stated_limits(source: Source, request: Request) -> Network:
    """Do what `network_of` does, but leave `limits` to the caller, whose loads may yet change."""
    network = _as_stored(source, request)
    if (rules := tap_rules_of(network)).moving:  # It comes from an earlier plan.
        network = with_tap_rules(network, rules.with_none_moving())
    if request.v_min is not None or request.v_max is not None:
        network = network.with_limits(request.v_min, request.v_max)
    if request.load_scale is not None:
        network = _with_scaled_loads(network, request.load_scale)
    network = with_outage_options(witnessed_at_changed_loads(network), request)
    locked = split_ids(request.lock)
    return network.with_locked(locked) if locked else network


def circuit_for(
    source: Source, request: Request, rules: Rules | None = None, *, moves_taps: bool = False
) -> Circuit:
    """Read a network, and build its circuit with the load cases of any profile.

    Its taps are held, unless the task `moves_taps`.
    """

    def with_taps(circuit: Circuit) -> Circuit:
        return with_taps_as_asked(circuit, request.free_taps) if moves_taps else circuit

    options = ProfileOptions(**request.values_of((*PROFILE_FORMAT, *TEXT_FORMAT)))
    network = with_stated_limits(source, request)
    if request.idle_storage:
        network = witnessed_at_changed_loads(_with_idle_storage(network))
    if request.profile is None:
        if options.describe_a_table:
            raise InputError("--profile-unit, -by, -columns and -step need --profile")
        return with_taps(build_circuit(with_limits_as(network, request.limits), rules))

    # What is no worse than now differs from one load case to the next.
    is_no_worse = request.limits == "no-worse"
    if not is_no_worse:
        network = with_limits_as(network, request.limits)
    circuit, warnings = _under_profile(network, request.profile, options, rules)
    if moves_taps and circuit.is_three_phase:  # OpenDSS witnesses with its regulators acting.
        circuit = with_taps_as_asked(circuit, ())
    circuit = witnessed_in_rows(circuit, _own_profile(request.profile))
    circuit = with_taps(circuit)
    if is_no_worse:
        circuit, about_the_limits = no_worse_in_each_case(circuit)
        warnings += about_the_limits
    return replace(circuit, network=unchecked_copy(circuit.network, warnings=warnings))


def _under_profile(
    network: Network, source: ProfileSource, options: ProfileOptions, rules: Rules | None
) -> tuple[Circuit, list[str]]:
    """Read a profile, and return the circuit with its load cases, and the reader's warnings."""
    warnings: list[str] = []
    with guarding_inputs() as files:
        profile = read_profile(source, network, warnings, options)
    circuit = with_profile(build_circuit(with_files(network, files), rules), profile)
    return circuit, warnings


def _own_profile(source: ProfileSource) -> str | None:
    """Give the name of a profile that the network's own file holds, and None for any other."""
    return source if isinstance(source, str) and source in ("own", "own-cases") else None


def _as_stored(source: Source, request: Request) -> Network:
    """Read a network, and have it remember its files, which no output may then replace."""
    options = ReadOptions(**request.values_of((*FILE_FORMAT, *TEXT_FORMAT)))
    options = replace(options, unlock=split_ids(options.unlock))
    with guarding_inputs() as files:
        network = _read(source, options)
        model = phases_of(network)
        if model and model.script:
            note_inputs(model.script.files)
        note_inputs(files_of(network))
    return with_files(network, files)


def _with_scaled_loads(network: Network, factor: float) -> Network:
    """Multiply the loads. An OpenDSS script is run again, so that its taps settle anew."""
    scaled = network.with_loads(factor)
    settled = settled_at_load_factor(network, factor)
    return scaled if settled is None else witnessed(settled)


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
    """Hand a source to the reader for its kind."""
    if isinstance(source, Network):
        return with_options(source, options)
    if isinstance(source, dict) and "bus" in source:
        return with_options(witnessed(read_pandapower(source, options.unlock)), options)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"a network is a Network, a name, a path or a pandapower net, not {kind}")
    if isinstance(source, str) and source in catalogue():
        return _read_bundled(source, options)
    if not str(source) or not os.path.exists(source):
        similar = difflib.get_close_matches(str(source), catalogue(), 1)
        hint = f"did you mean {similar[0]}?" if similar else "`hybrid-recon list` shows the latter"
        raise InputError(f"{str(source)!r} is neither a file nor a bundled network; {hint}")
    note_inputs([Path(source)])
    return read_path(Path(source), options, witnessed)


def _read_bundled(name: str, options: ReadOptions) -> Network:
    entry = catalogue()[name]
    # The user's --encoding and --decimal are for the user's files.
    options = replace(options, encoding="utf-8", decimal=None)
    network = read_path(DATA / name / entry.get("file", ""), options, witnessed)
    return unchecked_copy(network, warnings=[entry["warning"]] if "warning" in entry else [])
