"""Runs that were made elsewhere. Their switches are scored again, and their claims checked."""

from collections import Counter
from collections.abc import Collection
from pathlib import Path

from hybrid_recon.comparison.runs import PortableQuestion, Record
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
from hybrid_recon.results.flow import value_of
from hybrid_recon.results.verdict import USUAL_TOLERANCE_PERCENT, agrees

_RUN_COLUMNS = ("method", "network", "seed", "evaluations", "seconds")


def imported_runs(
    path: Path,
    questions: list[PortableQuestion],
    taken_labels: Collection[str],
    warnings: list[str],
    encoding: str | None,
    decimal: str | None,
) -> list[Record]:
    """Read a table of runs as journal records. A row that cannot be scored is a failed run.

    A method whose name is among `taken_labels` gets "(imported)" after it. A run without a seed
    gets its number among that method's runs on its network. Warnings are appended to `warnings`.
    """
    question_by_name = {question.network.name: question for question in questions}
    records: dict[tuple[str, str, int], Record] = {}
    run_counts: Counter[tuple[str, str]] = Counter()
    for row in read_rows(path, _column_name, warnings, encoding, decimal):
        network = _network_name(row, list(question_by_name))
        method = _method_label(row, taken_labels)
        seed = _whole_number(row, "seed")
        if seed is None:
            seed = run_counts[network, method]
        if (network, method, seed) in records:
            raise row.error("seed", f"{method} already has a run with the seed {seed} on {network}")
        run_counts[network, method] += 1
        record = {
            "kind": "run",
            "network": network,
            "method": method,
            "seed": seed,
            "imported": True,
        }
        try:
            record |= _scored(row, question_by_name[network])
        except InputError as error:
            record |= {"status": "failed", "error": str(error)}
        records[network, method, seed] = record
    return list(records.values())


def _column_name(header: str) -> str | None:
    """Say which column a header names, or None if it is not read.

    The switches, the units and the loss go by the same headers as in a table of claims.
    """
    if squeezed(header) in _RUN_COLUMNS:
        return squeezed(header)
    name = claim_column(header)
    return None if name == "label" else name


def _network_name(row: NamedRow, names: list[str]) -> str:
    """Read which of these networks a row is about. If there is only one, it need not say."""
    name = row.text("network")
    if not name and len(names) == 1:
        return names[0]
    if name not in names:
        raise row.error("network", f"it must be one of this command's networks: {listed(names)}")
    return name


def _method_label(row: NamedRow, taken_labels: Collection[str]) -> str:
    """Read a row's method, and mark it as imported if one of the campaign's has that name."""
    method = row.text("method")
    if not method:
        raise row.error("method", "the cell is empty")
    return f"{method} (imported)" if method in taken_labels else method


def _whole_number(row: NamedRow, column: str) -> int | None:
    """Read a cell that is empty, or holds a whole number from 0 up."""
    value = row.value(column)
    if value is None:
        return None
    if value < 0 or value % 1:
        raise row.error(column, f"{value:g} is not a whole number")
    return int(value)


def _scored(row: NamedRow, question: PortableQuestion) -> Record:
    """Solve the power flow of a row's switches and units, and return the fields of its result.

    A row may claim a loss, in "claimed_kw", and a value of the objective, in "claimed".
    """
    choice = question.choice
    opened = open_switches(row, question.network)
    claimed_loss_kw = claimed_kw(row)
    units = placed_units(row, question.network)
    if units and choice is None:
        raise row.error(
            "place", "this campaign only switches; give --generators, --capacitors or --dispatch"
        )
    units = exactly(choice, units) if choice else ()
    flow, faults = question.judge(opened, units)
    if choice:
        faults += outside(choice, units)
    if not flow.radial:
        faults.append("it is not radial")
    record: Record = {
        "status": "infeasible" if faults else "feasible",
        "open": list(opened),
        "evaluations": _whole_number(row, "evaluations"),
        "seconds": row.value("seconds"),
        "claimed_kw": claimed_loss_kw,
        "fault": faults[0] if faults else None,
    }
    if units:
        record["place"] = units_text(units)
    claimed_value = row.value("claimed")
    if claimed_value is not None:
        record["claimed"] = claimed_value
    if not faults:
        record["value"] = value_of(flow, question.objective)
        record["loss_kw"] = flow.loss_kw
    if claimed_loss_kw is not None or claimed_value is not None:
        record["claim_holds"] = not faults and refuted_figure(record) is None
    return record


def refuted_figure(run: Record) -> str | None:
    """Say which figure a feasible imported run claims wrongly, or return None if all hold."""
    claimed_value = run.get("claimed")
    if claimed_value is not None and not _holds(claimed_value, run["value"]):
        return f"its switches give {run['value']:.6g}, not {claimed_value:g}"
    claimed_loss_kw = run["claimed_kw"]
    if claimed_loss_kw is not None and not _holds(claimed_loss_kw, run["loss_kw"]):
        return f"its switches lose {run['loss_kw']:.3f} kW, not {claimed_loss_kw:g}"
    return None


def _holds(claimed: float, true: float | None) -> bool:
    """Say whether a claimed figure is within the tolerance that `verify` usually allows."""
    return agrees(claimed, true or 0, USUAL_TOLERANCE_PERCENT)
