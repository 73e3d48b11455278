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
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.result import plain

_ALWAYS = {"p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu", "v_min_pu", "v_max_pu"}
_ALWAYS |= {"closed", "switchable"}
_TIMES_THE_GAP, _LEAST_GAP_PERCENT = 1.9, 0.01


def records_of(network: Network) -> dict[str, Any]:
    """A field is left out only if it has its default, and the checker does not read it."""

    def of(record: Any) -> dict[str, Any]:
        values = ((item, getattr(record, item.name)) for item in fields(record))
        return {
            item.name: (bool(value) if item.type is bool else plain(value))
            for item, value in values
            if item.name in _ALWAYS or item.default is MISSING or value != item.default
        }

    branches = branches_under_limits(as_stored(network))
    return {"buses": list(map(of, network.buses)), "branches": list(map(of, branches))}


def covered_grid(network: Network) -> checker.Grid:
    """Hand a network to the checker, or raise NotProven if no certificate may speak of it.

    The checker refuses what its argument does not cover. Only here is it known whether the
    records are the whole network, and whether the owner's own program reads the file alike.
    """
    checker.require(phases_of(network) is None, "it covers balanced networks only")
    checker.require(not differences_of(network), "our model differs from the file's own")
    return checker.Grid(records_of(network))


def certify(study: Study, best: Flow | None, gap: float, clock: Clock, path: Path) -> str | None:
    """Write the file, or else return a warning with the reason why there is none."""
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
    circuit, objective, require = study.circuit, study.objective, checker.require
    grid = covered_grid(circuit.network)
    require(circuit.cases is None, "it covers one load case, and no profile")
    is_plain = objective.name == "loss" and not (objective.caps or objective.formula_caps)
    require(is_plain and not study.features, "it covers the least loss by switching, without caps")
    is_merged = len(circuit.nodes) < len(circuit.buses) or len(circuit.edges) < len(grid.branches)
    require(not is_merged, "fixed couplers and parallel transformers are not covered")
    if best is None or not best.loss_kw:
        raise checker.NotProven("there is no plan with a loss to prove")
    bound_kw = best.loss_kw * max(1 - _TIMES_THE_GAP * max(gap, _LEAST_GAP_PERCENT) / 100, 0)
    bound_kw = round(bound_kw, 7 - math.floor(math.log10(best.loss_kw)))
    proof = ExactTree(Model(study, Clock()), grid, best.loss_kw, bound_kw).grow(clock)
    claim = {"open": list(best.open), "loss_kw": best.loss_kw, "lower_bound_kw": bound_kw}
    records = records_of(circuit.network)
    return {"format_version": checker.FORMAT_VERSION, **claim, "network": records, "proof": proof}
