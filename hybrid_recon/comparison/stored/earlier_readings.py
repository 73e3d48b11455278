"""Campaigns of release b286173, which read some files differently than this one does.

That release rated a three-winding transformer of pandapower at its star point too, restated the
voltage dependence of a bus's generation as that of its load, and did not rate a transformer of
OpenDSS by its kVA. Such a file has another hash today. So we rebuild the earlier reading, whose
hash shows that the file itself is the same, and then see whether the stored results still hold.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.comparison.runs import PortableQuestion, Record, find_reference
from hybrid_recon.comparison.stored.identity import question_digest
from hybrid_recon.engine.evaluation.progress import allowance
from hybrid_recon.formats.origin import content_of
from hybrid_recon.formats.pandapower.elements import Net, elements
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.network.network import Network, phases_of, unchecked_copy
from hybrid_recon.network.placing import read_units
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.results.flow import value_of
from hybrid_recon.solving.running.settings import Settings

_SAME_WITHIN = 1e-6  # as a share of a value


def earlier_digest(question: PortableQuestion) -> str | None:
    """Hash a question's network as that release read it, or return None if it read the same.

    The network must still have its origin.
    """
    earlier = _as_read_earlier(question.network)
    if (earlier.buses, earlier.branches) == (question.network.buses, question.network.branches):
        return None
    return question_digest(question._replace(network=earlier))


def _as_read_earlier(network: Network) -> Network:
    """Undo the changes of the readers, for a network from an OpenDSS script or from pandapower."""
    model = phases_of(network)
    if model:  # Only an OpenDSS script gives a three-phase model.
        rated_by_kva = model.script.elements.rated_by_kva
        branches = [_without_kva_rating(branch, rated_by_kva) for branch in network.branches]
        return unchecked_copy(network, branches=branches)
    pandapower_file = content_of(network, Original)
    if pandapower_file:
        star_ratings = _star_point_ratings(pandapower_file.net)
        buses = [_with_shares_of_load(bus) for bus in network.buses]
        branches = [replace(one, **star_ratings.get(one.id, {})) for one in network.branches]
        return unchecked_copy(network, buses=buses, branches=branches)
    return network


def _without_kva_rating(branch: Branch, rated_by_kva: set[str]) -> Branch:
    """Take the ratings off a branch if it belongs to one of the transformers `rated_by_kva`."""
    transformer, _, _winding = branch.id.partition(":")
    if transformer in rated_by_kva:
        return replace(branch, max_a=None, max_from_a=None)
    return branch


def _star_point_ratings(net: Net) -> dict[str, dict[str, Any]]:
    """Give, by the branch id of each winding, the field and the amperes of its rating at the star.

    The arithmetic is in that release's order, since a hash sees the last digit.
    """
    ratings = {}
    for trafo in elements(net, "trafo3w", all_of_them=True):
        for side, star_end in (("hv", "max_a"), ("mv", "max_from_a"), ("lv", "max_from_a")):
            mva = trafo.get(f"sn_{side}_mva", math.nan)
            allowed_kva = 1000 * mva * trafo.get("parallel", 1) * trafo.share_allowed
            star_kv = trafo.get("vn_hv_kv") or math.nan
            ratings[f"{trafo.id}:{side}"] = {star_end: allowed_kva / (3**0.5 * star_kv)}
    return ratings


def _with_shares_of_load(bus: Bus) -> Bus:
    """Restate the shares of constant impedance and current in a bus's net power as its load's.

    Where there is no load to carry them, the generation becomes a negative load.
    """
    if not bus.generation_follows_voltage:
        return bus
    changes: dict[str, Any] = {"generation_follows_voltage": False}
    for part, load_field, generation_field in (
        ("p", "p_kw", "gen_kw"),
        ("q", "q_kvar", "gen_kvar"),
    ):
        load = getattr(bus, load_field)
        generation = getattr(bus, generation_field)
        share_fields = (f"const_z_{part}_percent", f"const_i_{part}_percent")
        if load:
            for field in share_fields:
                changes[field] = getattr(bus, field) * (1 - generation / load)
        elif any(getattr(bus, field) for field in share_fields):
            changes[load_field] = 0.0 - generation  # Unlike −generation, this is never −0.0.
            changes[generation_field] = 0.0
    return replace(bus, **changes)


def changed_result(
    question: PortableQuestion, journal: list[Record], proof: Settings
) -> str | None:
    """Name a stored result for this network that today's reading changes, or return None.

    Each run's best configuration is solved again, and the reference is proven again under the
    settings `proof`.
    """
    records = [record for record in journal if record["network"] == question.network.name]
    # Many runs end on the same configuration, which need be solved only once.
    run_by_result = {
        (tuple(record["open"]), record.get("place")): record
        for record in records
        if record["kind"] == "run" and record.get("value") is not None
    }
    for run in run_by_result.values():
        if change := _change_of_run(question, run):
            return f"the result of {run['method']} with the seed {run['seed']} {change}"
    references = [record for record in records if record["kind"] == "reference"]
    if not references:
        return None
    stored = references[-1]
    today = find_reference(question, proof, with_front=bool(stored.get("front")))
    if _contradicts(stored, today, proof.gap) or _contradicts(today, stored, proof.gap):
        return "the optimum has changed"
    if stored.get("front") and today.get("front") and not _is_same_front(stored, today):
        return "the exact front has changed"
    return None


def _change_of_run(question: PortableQuestion, run: Record) -> str | None:
    """Solve a feasible run's result again, and end a sentence with how it differs, if it does."""
    flow, faults = question.judge(run["open"], read_units(question.network, run.get("place")))
    if faults:
        return f"no longer holds: {faults[0]}"
    value = value_of(flow, question.objective) or 0.0
    if not math.isclose(value, run["value"], rel_tol=_SAME_WITHIN):
        return f"is now {value:.7g}, not {run['value']:.7g}"
    return None


def _contradicts(reference: Record, other: Record, gap_percent: float) -> bool:
    """Say whether one reference has found a value that the other rules out, or cannot find."""
    value = reference.get("value")
    if value is None:
        return False
    if other.get("bound") is None:
        return other.get("value") is None
    return value < other["bound"] - allowance(value, gap_percent)


def _is_same_front(reference: Record, other: Record) -> bool:
    if len(reference["front"]) != len(other["front"]):
        return False
    return np.allclose(reference["front"], other["front"], rtol=_SAME_WITHIN, atol=0)
