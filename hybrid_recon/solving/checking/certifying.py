"""Writing a certificate of a lower bound on the loss, for `checker.py` to check."""

import json
import math
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from hybrid_recon import checker
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import write_text
from hybrid_recon.models.certificate.exact_tree import ExactTree
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.network.network import (
    Network,
    as_stored,
    branches_under_limits,
    differences_of,
    phases_of,
)
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.result import plain

# The checker reads these fields, and knows no defaults.
_ALWAYS_WRITTEN = {
    *("p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu", "v_min_pu", "v_max_pu"),
    *("closed", "switchable"),
}
# An exact proof is dearer than one in floating point, so it is of a bound nearly twice as far off.
_TIMES_THE_GAP = 1.9
_LEAST_GAP_PERCENT = 0.01
_DIGITS_OF_THE_BOUND = 8


def records_of(network: Network) -> dict[str, Any]:
    """Return a network's buses and branches as a certificate states them."""
    branches = branches_under_limits(as_stored(network))
    return {
        "buses": [_stated_fields(bus) for bus in network.buses],
        "branches": [_stated_fields(branch) for branch in branches],
    }


def _stated_fields(record: Bus | Branch) -> dict[str, Any]:
    """Return a record's fields, but for those at their default that the checker does not read."""
    stated = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if field.name in _ALWAYS_WRITTEN or field.default is MISSING or value != field.default:
            stated[field.name] = bool(value) if field.type is bool else plain(value)
    return stated


def covered_grid(network: Network) -> checker.Grid:
    """Hand a network to the checker, or raise NotProven if no certificate may speak of it.

    The checker refuses what its argument does not cover. Only here is it known whether the
    records are the whole network, and whether the owner's own program reads the file alike.
    """
    checker.require(phases_of(network) is None, "it covers balanced networks only")
    checker.require(not differences_of(network), "our model differs from the file's own")
    return checker.Grid(records_of(network))


def certify(study: Study, best: Flow | None, gap: float, clock: Clock, path: Path) -> str | None:
    """Write a certificate that the plan `best` is near the optimum, or return why there is none."""
    try:
        certificate = _certificate(study, best, gap, clock)
        write_text(path, json.dumps(certificate, separators=(",", ":")))
    except (checker.NotProven, InputError) as reason:
        return f"no certificate was written: {reason}"
    except KeyboardInterrupt:
        clock.interrupt()
        return "no certificate was written: it was interrupted"
    return None


def _certificate(study: Study, best: Flow | None, gap: float, clock: Clock) -> dict[str, Any]:
    """Prove a bound just below the loss of `best` in exact arithmetic, and return the document."""
    network = study.circuit.network
    grid = covered_grid(network)
    _require_covered_study(study, grid)
    if best is None or not best.loss_kw:
        raise checker.NotProven("there is no plan with a loss to prove")
    bound_kw = _bound_to_prove(best.loss_kw, gap)
    proof = ExactTree(Model(study, Clock()), grid, best.loss_kw, bound_kw).grow(clock)
    return {
        "format_version": checker.FORMAT_VERSION,
        "open": list(best.open),
        "loss_kw": best.loss_kw,
        "lower_bound_kw": bound_kw,
        "network": records_of(network),
        "proof": proof,
    }


def _require_covered_study(study: Study, grid: checker.Grid) -> None:
    """Raise NotProven, with the reason, unless a certificate can speak of this study."""
    circuit = study.circuit
    objective = study.objective
    checker.require(circuit.cases is None, "it covers one load case, and no profile")
    has_caps = bool(objective.caps or objective.formula_caps)
    is_least_loss = objective.name == "loss" and not has_caps and not study.features
    checker.require(is_least_loss, "it covers the least loss by switching, without caps")
    is_merged = len(circuit.nodes) < len(circuit.buses) or len(circuit.edges) < len(grid.branches)
    checker.require(not is_merged, "fixed couplers and parallel transformers are not covered")


def _bound_to_prove(loss_kw: float, gap_percent: float) -> float:
    """Return a round number a little below a plan's loss."""
    share_below = _TIMES_THE_GAP * max(gap_percent, _LEAST_GAP_PERCENT) / 100
    whole_digits = math.floor(math.log10(loss_kw)) + 1
    return round(loss_kw * max(1 - share_below, 0), _DIGITS_OF_THE_BOUND - whole_digits)
