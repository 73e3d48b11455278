"""Runs that were made elsewhere. Their switches are scored again, and their claims checked."""

from collections import Counter
from collections.abc import Collection
from pathlib import Path

from hybrid_recon.comparison.identity import Question
from hybrid_recon.comparison.runs import Record
from hybrid_recon.engine.study.measures import TRANSIT
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.studies.claims import (
    claim_column,
    claimed_kw,
    open_switches,
    placed_units,
)
from hybrid_recon.formats.studies.rows import NamedRow, read_rows
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.network.placing import exactly, outside, units_text
from hybrid_recon.results.flow import flow_of, value_of
from hybrid_recon.results.verdict import agrees
from hybrid_recon.solving.checking.audit import objections

_TOLERANCE_PERCENT = 0.1  # as in `verify`
_COLUMNS = ("method", "network", "seed", "evaluations", "seconds")


def imported_runs(
    path: Path,
    questions: list[Question],
    own_labels: Collection[str],
    warnings: list[str],
    encoding: str | None,
    decimal: str | None,
) -> list[Record]:
    by_name = {question.network.name: question for question in questions}
    records: dict[tuple[str, str, int], Record] = {}
    counts: Counter[tuple[str, str]] = Counter()
    for row in read_rows(path, _column_name, warnings, encoding, decimal):
        name = row.text("network") or (next(iter(by_name)) if len(by_name) == 1 else "")
        if name not in by_name:
            raise row.error(
                "network", f"it must be one of this command's networks: {listed(by_name)}"
            )
        if not (method := row.text("method")):
            raise row.error("method", "the cell is empty")
        method += " (imported)" if method in own_labels else ""
        seed = _whole(row, "seed")
        key = name, method, counts[name, method] if seed is None else seed
        if key in records:
            raise row.error("seed", f"{method} already has a run with the seed {key[2]} on {name}")
        counts[name, method] += 1
        records[key] = {
            "kind": "run",
            "network": name,
            "method": method,
            "seed": key[2],
            "imported": True,
        }
        try:
            records[key] |= _scored(row, by_name[name])
        except InputError as error:
            records[key] |= {"status": "failed", "error": str(error)}
    return list(records.values())


def _column_name(header: str) -> str | None:
    """The switches, the units and the loss go by the same headers as in a table of claims."""
    name = squeezed(header) if squeezed(header) in _COLUMNS else claim_column(header)
    return None if name == "label" else name


def _whole(row: NamedRow, name: str) -> int | None:
    value = row.value(name)
    if value is not None and (value < 0 or value % 1):
        raise row.error(name, f"{value:g} is not a whole number")
    return None if value is None else int(value)


def _scored(row: NamedRow, question: Question) -> Record:
    network, objective, choice, _ = question
    opened, claimed, units = (
        open_switches(row, network),
        claimed_kw(row),
        placed_units(row, network),
    )
    if units and choice is None:
        raise row.error("place", "this campaign only switches; give --generators or --capacitors")
    units = exactly(choice, units) if choice else ()
    circuit = question.circuit(units)
    flow = flow_of(circuit, circuit.state_with_open(opened), objective.cap(TRANSIT))
    faults = objections(flow, Study(circuit, objective))
    faults += [f"it moves the locked switch {name}" for name in circuit.index.moved_locks(opened)]
    faults += outside(choice, units) if choice else []
    faults += ["it is not radial"] * (not flow.radial)
    record: Record = {
        "status": "infeasible" if faults else "feasible",
        "open": list(opened),
        "evaluations": _whole(row, "evaluations"),
        "seconds": row.value("seconds"),
        "claimed_kw": claimed,
        "fault": faults[0] if faults else None,
    }
    if units:
        record["place"] = units_text(units)
    if claimed is not None:
        record["claim_holds"] = not faults and agrees(
            claimed, flow.loss_kw or 0, _TOLERANCE_PERCENT
        )
    if (stated := row.value("claimed")) is not None:
        holds = not faults and agrees(stated, value_of(flow, objective) or 0, _TOLERANCE_PERCENT)
        record |= {"claimed": stated, "claim_holds": holds and record.get("claim_holds", True)}
    if not faults:
        record |= {"value": value_of(flow, objective), "loss_kw": flow.loss_kw}
    return record
