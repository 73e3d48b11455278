"""Writing a certificate of a lower bound on the loss, or of `infeasible`, for `checker.py`."""

import json
import math
from contextlib import suppress
from dataclasses import MISSING, fields
from pathlib import Path

from hybrid_recon import checker
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import write_text
from hybrid_recon.models.certificate.cone_tree import ConeTree
from hybrid_recon.models.certificate.dual_steps import layout_of_model
from hybrid_recon.models.certificate.dual_tree import DualTree
from hybrid_recon.models.certificate.layout import layout_of_network
from hybrid_recon.models.certificate.proof import Proof, Record
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.network.network import (
    Network,
    as_stored,
    branches_under_limits,
    differences_of,
    phases_of,
)
from hybrid_recon.network.profile import GENERATION, LOAD, V_SET
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.result import plain
from hybrid_recon.solving.checking.confirming import program_of

# The checker reads these fields, and knows no defaults.
_ALWAYS_WRITTEN = {*checker.CASE_FIELDS, "v_min_pu", "v_max_pu", "closed", "switchable"}
# An exact proof is dearer than one in floating point, so it is of a bound nearly twice as far off.
_TIMES_THE_GAP = 1.9
_LEAST_GAP_PERCENT = 0.01
_DIGITS_OF_THE_BOUND = 8
_SHARE_FOR_QUICK_SEARCH = 0.6  # of the time


def covered_records(circuit: Circuit, *, is_infeasible: bool) -> Record:
    """Return a certificate's `network`, or raise NotProven if none may speak of this circuit.

    The checker refuses what its argument does not cover. Only here is it known whether the
    records are the whole network, and whether the owner's own program reads the file alike.
    """
    network = circuit.network
    checker.require(phases_of(network) is None, "it covers balanced networks only")
    checker.require(not differences_of(network), "our model differs from the file's own")
    checker.require(not circuit.changers, "it covers no taps that move, by a controller or freely")
    if is_infeasible and (program := program_of(network)) and program.regulating_controls:
        controls = listed(program.regulating_controls)
        raise checker.NotProven(f"{controls} may move, and so make a configuration feasible")
    size = circuit.case_count * max(len(network.buses), len(network.branches) / 2)
    too_large = f"it covers at most {checker.MOST_BUSES:,} buses, in all load cases together"
    checker.require(size <= checker.MOST_BUSES, too_large)
    records = records_of(network)
    if circuit.cases:
        records["load_cases"] = _case_records(circuit.cases)
    return records


def records_of(network: Network) -> Record:
    """Return a network's buses and branches as a certificate states them."""
    branches = branches_under_limits(as_stored(network))
    return {
        "buses": [_stated_fields(bus) for bus in as_stored(network).buses],
        "branches": [_stated_fields(branch) for branch in branches],
    }


def _stated_fields(record: Bus | Branch) -> Record:
    """Return a record's fields, but for those at their default that the checker does not need."""
    stated = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if field.name in _ALWAYS_WRITTEN or field.default is MISSING or value != field.default:
            stated[field.name] = bool(value) if field.type is bool else plain(value)
    return stated


def _case_records(cases: LoadCases) -> list[Record]:
    """List each load case's hours, and its buses' loads, generation and set voltages."""
    checker.require(cases.limits is None, "it covers no limits that differ between load cases")
    records = []
    for hours, values in zip(cases.hours.tolist(), cases.values, strict=True):
        columns = [values @ cases.profile.per_unit_value[key] for key in (LOAD, GENERATION, V_SET)]
        buses = []
        for load, generation, v_set_pu in zip(*(each.tolist() for each in columns), strict=True):
            bus = {"p_kw": load.real, "q_kvar": load.imag}
            bus |= {"gen_kw": generation.real, "gen_kvar": generation.imag}
            if v_set_pu:
                bus["v_set_pu"] = v_set_pu.real
            buses.append(bus)
        records.append({"hours": hours, "buses": buses})
    return records


def certify(study: Study, best: Flow | None, gap: float, clock: Clock, path: Path) -> str | None:
    """Write a certificate, or return why there is none.

    It proves that the plan `best` is near the optimum, or without a plan that there is none.
    """
    try:
        certificate = _claim(study, best, gap)
        certificate["proof"] = _proof(certificate, study, clock).record
        checker.check(certificate)
        text = json.dumps(certificate, separators=(",", ":"))
        checker.require(len(text) <= checker.MOST_BYTES, "it is too large")
        write_text(path, text)
    except (checker.NotProven, InputError) as reason:
        return f"no certificate was written: {reason}"
    except KeyboardInterrupt:
        clock.interrupt()
        return "no certificate was written: it was interrupted"
    return None


def _claim(study: Study, best: Flow | None, gap: float) -> Record:
    """Return a certificate without its proof, or raise NotProven if none can speak of the study."""
    records = covered_records(study.circuit, is_infeasible=best is None)
    objective = study.objective
    has_other_caps = objective.caps.keys() - {OPERATIONS} or objective.formula_caps
    checker.require(not has_other_caps, "it covers no caps but that on operations")
    features = [feature.value for feature in study.features if feature is not Feature.LOAD_CASES]
    checker.require(not features, f"it covers switching alone, and not: {listed(features)}")
    claim: Record = {"format_version": checker.FORMAT_VERSION}
    claim |= dict.fromkeys(["open", "loss_kw", "lower_bound_kw"])
    if best is not None:
        checker.require(objective.name == "loss", "it covers no objective but the loss")
        loss_kw = best.loss_kw or 0.0
        checker.require(loss_kw > 0, "there is no plan with a loss to prove")
        claim |= {"open": list(best.open), "loss_kw": loss_kw}
        claim["lower_bound_kw"] = _bound_to_prove(loss_kw, gap)
    if study.max_operations < math.inf:
        checker.require(study.max_operations >= 0, "it covers no negative cap")
        claim["max_operations"] = math.floor(study.max_operations)
    return claim | {"network": records}


def _proof(certificate: Record, study: Study, clock: Clock) -> Proof:
    """Find the proof of a certificate's claim: by the quick search if that can, or the general."""
    couplers = study.circuit.merged_couplers.tolist()
    proof = Proof(certificate, layout_of_network(certificate["network"], couplers))
    is_plain_study = not study.objective.caps and not study.circuit.cases
    if is_plain_study and proof.loss_kw is not None:
        with suppress(checker.NotProven):
            model = Model(study, Clock())
            quick_proof = Proof(certificate, layout_of_model(model))
            DualTree(model, quick_proof).grow(clock.share(_SHARE_FOR_QUICK_SEARCH))
            return quick_proof
    ConeTree(proof).grow(clock)
    return proof


def _bound_to_prove(loss_kw: float, gap_percent: float) -> float:
    """Return a round number a little below a plan's loss."""
    share_below = _TIMES_THE_GAP * max(gap_percent, _LEAST_GAP_PERCENT) / 100
    whole_digits = math.floor(math.log10(loss_kw)) + 1
    return round(loss_kw * max(1 - share_below, 0), _DIGITS_OF_THE_BOUND - whole_digits)
