"""Everything that decides a campaign's runs, so that a folder never mixes unlike ones."""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, fields, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.comparison.fingerprint import dependencies
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases, with_cases
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import AMP_KM, ENS, KM, OPERATIONS, SAIDI, SAIFI, TRANSIT
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.network import (
    Network,
    as_stored,
    branches_under_limits,
    phases_of,
    unchecked_copy,
)
from hybrid_recon.network.placing import Choice, Unit, with_units
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.network.switches import is_parked
from hybrid_recon.results.result import plain
from hybrid_recon.solving.preparing.objectives import OfFlow, Texts
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.tasks.pareto import of_a_front

# Raised whenever a method comes to give other runs for the same settings.
METHODS_REVISION = 2

# A field that came after format version 1 counts only where it is used. Labels never do.
_LAST_V1_FIELD = {Bus: "in_service", Branch: "locked_end"}
_LABELS: tuple[str, ...] = ("name", "from_switch_name", "to_switch_name", "held")
_LABELS += ("storage_kw", "storage_kvar", "fixed_kvar")  # Only a profile reads these.
_SHARED = ("evaluations", "time_limit", "seed", "warm_start", "gap")
_V1_DEFAULTS = {"iterations": 30}  # of IOACO, which now goes by the network's size
Identity = dict[str, Any]


class Question(NamedTuple):
    """A study that is cheap to send to another process."""

    network: Network
    objective: Objective
    choice: Choice | None
    cases: LoadCases | None = None

    def circuit(self, units: tuple[Unit, ...] = ()) -> Circuit:
        return with_cases(build_circuit(with_units(self.network, units)), self.cases)

    def study(self, settings: Settings) -> Study:
        study = Study(self.circuit(), self.objective).placing(self.choice)
        has_rates = not ENS.lacks(study.circuit)
        return of_a_front(study) if settings.name in FRONT_METHODS and has_rates else study


def identity_of(
    questions: list[Question], entrants: list[Settings], common: Settings, runs: int, caps: Texts
) -> Identity:
    identity = {
        "networks": {own.network.name: digest(_as_used(own), own.cases) for own in questions},
        "methods": {
            s.label: asdict(s.checked_parameters()) | s.own_parameters | _code_hash(s)
            for s in entrants
        },
        "runs": runs,
        "goal": _goal(questions[0].objective, caps),
    } | {name: getattr(common, name) for name in _SHARED}
    if any(own.choice for own in questions):
        identity["choices"] = {own.network.name: own.choice for own in questions}
    return json.loads(json.dumps(plain(identity)))


def _goal(objective: Objective, caps: Texts) -> dict[str, Any]:
    """As format version 1 has it. What came later counts by its text, and only where it is used."""
    goal: dict[str, Any] = {
        "per_kw_loss": float(objective.name == "loss"),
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
    later = {
        "objective": None if objective.name in ("loss", "cost") else objective.name,
        "watched": [own.text for own in objective.watched],
        "caps": sorted("".join(own.split()) for own in ([caps] if isinstance(caps, str) else caps)),
        "code": isinstance(objective.function, OfFlow) and _hashes(objective.function.function),
    }
    return goal | {name: value for name, value in later.items() if value}


def _as_used(question: Question) -> Network:
    """Leave out of a script's network what earlier releases did not read, so that their hash holds.

    Fault rates count only where they are used. A rating that follows from a transformer's kVA
    need not count, since its impedance does.
    """
    network = question.network
    model = phases_of(network)
    if model is None:
        return network
    uses_fault_rates = bool({ENS, SAIFI, SAIDI} & {*question.objective.measures})
    branches = []
    for branch in network.branches:
        if not uses_fault_rates:
            branch = replace(branch, failures_per_year=None, repair_hours=None)
        if branch.id.partition(":")[0] in model.script.elements.rated_by_kva:
            branch = replace(branch, max_a=None, max_from_a=None)
        branches.append(branch)
    return unchecked_copy(network, branches=branches)


def digest(network: Network, cases: LoadCases | None = None) -> str:
    """A hash of the data, whatever file it came from."""
    in_play = [
        branch for branch in branches_under_limits(as_stored(network)) if not is_parked(branch)
    ]
    rows = [*_rows(Bus, network.buses), *_rows(Branch, in_play)]
    digest = hashlib.sha256(repr(rows).encode())
    if model := phases_of(network):
        digest.update(np.round(model.present_v / model.base_v, 5).tobytes())
        digest.update("".join(sorted(model.freed)).encode())
    for table in _tables_of(cases) if cases else ():
        digest.update(np.ascontiguousarray(table).tobytes())
    return digest.hexdigest()


def _tables_of(cases: LoadCases) -> Iterator[Array]:
    yield from (cases.values, cases.hours)
    for matrix in cases.profile.per_unit_value.values():
        yield from (*matrix.nonzero(), matrix.data.round(9))
    yield from (np.round(table, 7) for table in cases.limits or ())


def _rows(kind: type, records: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
    names = [item.name for item in fields(kind)]
    count = names.index(_LAST_V1_FIELD[kind]) + 1
    first = attrgetter(*names[:count])
    later = [item for item in fields(kind)[count:] if item.name not in _LABELS]
    for record in records:
        used = [item.name for item in later if getattr(record, item.name) != item.default]
        yield first(record) + tuple((name, getattr(record, name)) for name in used)


def _code_hash(settings: Settings) -> dict[str, str]:
    """So that runs of an edited method are not mixed with its earlier ones."""
    return _hashes(settings.function) if settings.is_own else {}


def _hashes(function: Callable[..., object]) -> dict[str, str]:
    hashes = {"depends_on": repr(list(dependencies(function, {})))}
    with suppress(OSError, TypeError):
        hashes["code"] = inspect.getsource(function)
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in hashes.items()}


def conflicts(stored: Identity, new: Identity) -> list[str]:
    """The settings that differ. More methods, runs or networks are no conflict."""
    shared = (stored.keys() | new.keys()) - {"networks", "methods", "runs", "choices"}
    found = sorted(name for name in shared if stored.get(name) != new.get(name))
    networks, methods = stored["networks"], stored["methods"]
    found += [f"network {n}" for n, one in new["networks"].items() if networks.get(n, one) != one]
    before, now = stored.get("choices", {}), new.get("choices", {})
    if bool(before) != bool(now) or any(before.get(name, one) != one for name, one in now.items()):
        found.append("the choice of units")
    for label, own in new["methods"].items():
        as_v1 = own | {
            k: v
            for k, v in _V1_DEFAULTS.items()
            if label.startswith("io") and own.get(k, v) is None
        }
        # The first two releases hashed a method's own source alone.
        as_before = {name: value for name, value in own.items() if name != "depends_on"}
        if methods.get(label, own) not in (own, as_v1, as_before):
            found.append(f"method {label}")
    return found


def extended(stored: Identity, new: Identity) -> Identity:
    growing = stored.keys() & {"networks", "methods", "choices"}
    both = {name: stored[name] | new[name] | stored[name] for name in growing}
    return stored | both | {"runs": max(stored["runs"], new["runs"])}
