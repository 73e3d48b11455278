"""Everything that decides a campaign's runs, so that a folder never mixes unlike ones."""

import hashlib
import inspect
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.comparison.fingerprint import dependencies
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.measures import ENS
from hybrid_recon.engine.objective import Objective
from hybrid_recon.engine.study import Study
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.placing import Choice
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.network.switches import is_parked
from hybrid_recon.results.result import plain
from hybrid_recon.solving.settings import Settings
from hybrid_recon.tasks.pareto import watching_ens

# Raised whenever a method comes to give other runs for the same settings.
METHODS_REVISION = 2

# A field that came after format version 1 counts only where it is used. Labels never do.
_LAST_V1_FIELD = {Bus: "in_service", Branch: "locked_end"}
_LABELS: tuple[str, ...] = ("name", "from_switch_name", "to_switch_name", "held")
_LABELS += ("storage_kw", "storage_kvar", "fixed_kvar")  # Only a profile reads these.
_SHARED = ("evaluations", "time_limit", "seed", "warm_start", "gap")
_V1_DEFAULTS = {"iterations": 30}  # of IOACO, which now goes by the network's size
_V1_WEIGHTS = {"per_loss": "per_kw_loss", "per_amp_km": "per_amp_km", "per_km": "per_km"}
_V1_WEIGHTS |= {"per_operations": "per_operation", "per_shed": "per_shed_kw"}
_V1_CAPS = {"max_operations": "max_operations", "max_ens": "max_ens_mwh"}
_V1_CAPS |= {"max_shed": "max_shed_kw", "max_transit": "max_transit_kw"}
Identity = dict[str, Any]


class Question(NamedTuple):
    """A study that is cheap to send to another process."""

    network: Network
    objective: Objective
    choice: Choice | None

    def study(self, settings: Settings) -> Study:
        study = Study(build_circuit(self.network), self.objective, self.choice)
        has_rates = study.circuit.is_three_phase or not ENS.lacks(study.circuit)
        return watching_ens(study) if settings.name in FRONT_METHODS and has_rates else study


def identity_of(
    questions: list[Question], entrants: list[Settings], common: Settings, runs: int
) -> Identity:
    identity = {
        "networks": {own.network.name: digest(own.network) for own in questions},
        "methods": {s.label: asdict(s.checked_parameters()) | _code_hash(s) for s in entrants},
        "runs": runs,
        "goal": _goal(questions[0].objective),
    } | {name: getattr(common, name) for name in _SHARED}
    if any(own.choice for own in questions):
        identity["choices"] = {own.network.name: own.choice for own in questions}
    return json.loads(json.dumps(plain(identity)))


def _goal(objective: Objective) -> dict[str, Any]:
    """As format version 1 has it. A later measure counts only where it is used."""
    weights = {f"per_{m.name}": weight for m, weight in objective.weights.items()}
    caps = {f"max_{m.name}": cap for m, cap in objective.caps.items()}
    goal = dict.fromkeys(_V1_WEIGHTS.values(), 0.0) | dict.fromkeys(_V1_CAPS.values(), math.inf)
    goal |= {(_V1_WEIGHTS | _V1_CAPS).get(key, key): own for key, own in (weights | caps).items()}
    return goal | {"may_shed": False}


def digest(network: Network) -> str:
    """A hash of the data, whatever file it came from."""
    in_play = [branch for branch in network.branches if not is_parked(branch)]
    rows = [*_rows(Bus, network.buses), *_rows(Branch, in_play)]
    digest = hashlib.sha256(repr(rows).encode())
    if model := phases_of(network):
        digest.update(np.round(model.present_v / model.base_v, 5).tobytes())
        digest.update("".join(sorted(model.freed)).encode())
    return digest.hexdigest()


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
    if not settings.is_own:
        return {}
    hashes = {"depends_on": repr(list(dependencies(settings.function, {})))}
    with suppress(OSError, TypeError):
        hashes["code"] = inspect.getsource(settings.function)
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
