"""Everything that decides a campaign's runs, so that a folder never mixes unlike ones.

A campaign's identity is the "settings" of its manifest, as JSON data: a hash of each network, each
method's parameters, the objective under "goal", the budget and the seeds. Stored folders are held
against it, so the same command must give the same identity in every release. Whatever came after
format version 1 therefore enters only where it is used.
"""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, fields, replace
from operator import attrgetter
from typing import Any

import numpy as np

from hybrid_recon.comparison.runs import PortableQuestion
from hybrid_recon.comparison.stored.fingerprint import dependencies
from hybrid_recon.engine.circuit.load_cases import LoadCases
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import AMP_KM, KM, N1_UNSERVED, OPERATIONS, TRANSIT
from hybrid_recon.engine.study.measures.reliability import RELIABILITY
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.network.network import (
    Network,
    as_stored,
    branches_under_limits,
    outage_rules_of,
    phases_of,
    unchecked_copy,
)
from hybrid_recon.network.placing import Choice
from hybrid_recon.network.protection import fails_by_sections, protected_ends, reliability_model_of
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.network.switches import is_parked
from hybrid_recon.results.result import plain
from hybrid_recon.solving.preparing.objectives import UsersFunction
from hybrid_recon.solving.running.settings import Settings

Identity = dict[str, Any]

# The fields of format version 1, in the order in which they are hashed. Never change these.
_V1_FIELDS = {
    Bus: (
        "id", "kind", "base_kv", "p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu", "v_min_pu",
        "v_max_pu", "priority", "x", "y", "shunt_kw", "shunt_kvar", "angle_deg", "in_service",
    ),
    Branch: (
        "id", "from_bus", "to_bus", "r_ohm", "x_ohm", "closed", "max_a", "switchable", "length_km",
        "failures_per_year", "repair_hours", "kind", "g_us", "b_us", "ratio", "shift_deg",
        "max_from_a", "from_switch", "to_switch", "open_end", "locked_end",
    ),
}  # fmt: skip
# Later fields, in the order in which stored campaigns hashed them. Newer ones follow by name.
_LATER_FIELDS = {
    Bus: (
        "const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent",
        "internal", "customers",
    ),
    Branch: (),
}  # fmt: skip
_LABEL_FIELDS = {"name", "from_switch_name", "to_switch_name", "held"}
_PROFILE_FIELDS = {"storage_kw", "storage_kvar", "fixed_kvar"}  # Only a profile reads these.

_COMMON_SETTINGS = ("evaluations", "time_limit", "seed", "warm_start", "gap")
_TABLES_BY_NAME = ("networks", "methods", "choices")  # A later command may add entries to these.
_V1_IOACO_ITERATIONS = 30  # The default now goes by the network's size.


def identity_of(
    questions: list[PortableQuestion],
    entrants: list[Settings],
    common: Settings,
    runs: int,
    caps: str | Sequence[str],
) -> Identity:
    """Make the identity of a command.

    `entrants` are the settings of each method, `common` those that all share, and `caps` the
    user's texts for `--cap`.
    """
    identity = {
        "networks": {question.network.name: question_digest(question) for question in questions},
        "methods": {entrant.label: _method_identity(entrant) for entrant in entrants},
        "runs": runs,
        "goal": _goal(questions[0].objective, caps),
    }
    if len({question.objective.name for question in questions}) > 1:  # as in a suite
        identity["goal"] = {**_goal(Objective(), caps), "objective": "each network's objective"}
    for name in _COMMON_SETTINGS:
        identity[name] = getattr(common, name)
    if any(question.choice for question in questions):
        identity["choices"] = {
            question.network.name: _choice_identity(question.choice) for question in questions
        }
    return json.loads(json.dumps(plain(identity)))  # as it would be read from a manifest


def _choice_identity(choice: Choice | None) -> dict[str, Any] | None:
    """Give a choice's fields. Those after format version 1 enter only where they are used."""
    if choice is None:
        return None
    later = ("dispatch", "follows_profile")
    return {name: value for name, value in plain(choice).items() if value or name not in later}


def _method_identity(settings: Settings) -> dict[str, Any]:
    """Give a method's parameters. A user's own also has hashes, so that an edit is noticed."""
    identity = asdict(settings.checked_parameters()) | settings.own_parameters
    if settings.is_own:
        identity |= _code_hashes(settings.function)
    return identity


def _code_hashes(function: Callable[..., object]) -> dict[str, str]:
    """Hash all that a user's function depends on, and its own source if that can be found."""
    texts = {"depends_on": repr(list(dependencies(function, {})))}
    with suppress(OSError, TypeError):
        texts["code"] = inspect.getsource(function)
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()}


def _goal(objective: Objective, caps: str | Sequence[str]) -> dict[str, Any]:
    """Describe the objective and its caps.

    Format version 1 knew the loss and the cost, by their weights. The rest counts by its text.
    """
    goal: dict[str, Any] = {
        "per_kw_loss": 1.0 if objective.name == "loss" else 0.0,
        "per_amp_km": objective.weight(AMP_KM) * objective.scale,
        "per_km": objective.weight(KM) * objective.scale,
        "per_operation": 0.0,
        "per_shed_kw": 0.0,
        "max_operations": objective.cap(OPERATIONS),
        "max_ens_mwh": math.inf,
        "max_shed_kw": math.inf,
        "max_transit_kw": objective.cap(TRANSIT),
        "may_shed": False,
    }
    if objective.name not in ("loss", "cost"):
        goal["objective"] = objective.name
    if objective.watched:
        goal["watched"] = [further.text for further in objective.watched]
    cap_texts = [caps] if isinstance(caps, str) else caps
    if cap_texts:
        goal["caps"] = sorted("".join(text.split()) for text in cap_texts)
    if isinstance(objective.function, UsersFunction):
        goal["code"] = _code_hashes(objective.function.load())
    return goal


def question_digest(question: PortableQuestion) -> str:
    """Hash a question's network and load cases.

    The first releases did not read a script's fault rates, so those count only where they are used.
    Nor did they know protective devices, which count only for N-1 and reliability by sections.
    """
    network = question.network
    measures = question.objective.measures
    if phases_of(network) and RELIABILITY.isdisjoint(measures):
        branches = [
            replace(branch, failures_per_year=None, repair_hours=None)
            for branch in network.branches
        ]
        network = unchecked_copy(network, branches=branches)
    of_records = digest(network, question.cases)
    if not (fails_by_sections(network) or N1_UNSERVED in measures):
        return of_records
    devices = protected_ends(network).tobytes()
    rules = (reliability_model_of(network), astuple(outage_rules_of(network)))
    return hashlib.sha256(of_records.encode() + devices + repr(rules).encode()).hexdigest()


def digest(network: Network, cases: LoadCases | None = None) -> str:
    """Hash a network's data and its load cases, whatever files they came from."""
    stored = as_stored(network)
    branches = [branch for branch in branches_under_limits(stored) if not is_parked(branch)]
    rows = [*_hashed_rows(Bus, stored.buses), *_hashed_rows(Branch, branches)]
    hashed = hashlib.sha256(repr(rows).encode())
    if model := phases_of(network):
        # The present voltages stand for the model by conductor, which the records do not hold.
        hashed.update(np.round(model.present_v / model.base_v, 5).tobytes())
        hashed.update("".join(sorted(model.freed)).encode())
    if cases:
        for array in _arrays_of(cases):
            hashed.update(np.ascontiguousarray(array).tobytes())
    return hashed.hexdigest()


def _arrays_of(cases: LoadCases) -> Iterator[Array]:
    """Yield the arrays that define load cases. Computed ones are rounded, so that they repeat."""
    yield cases.values
    yield cases.hours
    for matrix in cases.profile.per_unit_value.values():
        yield from matrix.nonzero()
        yield matrix.data.round(9)
    if cases.limits:
        for limits in cases.limits:
            yield np.round(limits, 7)


def _hashed_rows(kind: type, records: Sequence[Bus | Branch]) -> Iterator[tuple[Any, ...]]:
    """Yield for each record of a `kind`, Bus or Branch, the tuple that is hashed.

    It has the values of the fields of format version 1, and then (name, value) for each later
    field that differs from its default.
    """
    defaults = {field.name: field.default for field in fields(kind)}
    known = {*_V1_FIELDS[kind], *_LATER_FIELDS[kind], *_LABEL_FIELDS, *_PROFILE_FIELDS}
    later_names = [*_LATER_FIELDS[kind], *sorted(defaults.keys() - known)]
    v1_values_of = attrgetter(*_V1_FIELDS[kind])
    for record in records:
        later = [(name, getattr(record, name)) for name in later_names]
        used = [(name, value) for name, value in later if value != defaults[name]]
        yield (*v1_values_of(record), *used)


def changed_networks(stored: Identity, new: Identity) -> list[str]:
    """List the networks that both identities have, with different hashes."""
    return _changed_entries(stored["networks"], new["networks"])


def conflicts(stored: Identity, new: Identity) -> list[str]:
    """Name the settings that differ, apart from the networks. More methods or runs may be added."""
    fixed_settings = (stored.keys() | new.keys()) - {"runs", *_TABLES_BY_NAME}
    differing = sorted(name for name in fixed_settings if stored.get(name) != new.get(name))
    stored_choices = stored.get("choices", {})
    new_choices = new.get("choices", {})
    only_one_places = bool(stored_choices) != bool(new_choices)
    if only_one_places or _changed_entries(stored_choices, new_choices):
        differing.append("the choice of units")
    for label in _changed_entries(stored["methods"], new["methods"]):
        if stored["methods"][label] not in _earlier_forms(label, new["methods"][label]):
            differing.append(f"method {label}")
    return differing


def _changed_entries(stored: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """List the names that are in both tables, with different values."""
    return [name for name in new if name in stored and stored[name] != new[name]]


def _earlier_forms(label: str, method: dict[str, Any]) -> list[dict[str, Any]]:
    """List the identities under which earlier releases stored the same method."""
    # The first two releases hashed a method's own source alone.
    forms = [{name: value for name, value in method.items() if name != "depends_on"}]
    is_ioaco = label.startswith("io")
    if is_ioaco and "iterations" in method and method["iterations"] is None:
        forms.append(method | {"iterations": _V1_IOACO_ITERATIONS})
    return forms


def extended(stored: Identity, new: Identity) -> Identity:
    """Add a new command's networks, methods and runs to a stored identity that it agrees with."""
    identity = stored | {"runs": max(stored["runs"], new["runs"])}
    for table in _TABLES_BY_NAME:
        if table in stored:
            added = {name: entry for name, entry in new[table].items() if name not in stored[table]}
            identity[table] = stored[table] | added
    return identity
