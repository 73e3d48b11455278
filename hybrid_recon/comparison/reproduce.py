"""`reproduce`: the papers' tables, recomputed."""

import math
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from hybrid_recon.engine.evaluation.progress import allowance
from hybrid_recon.errors import InputError
from hybrid_recon.instances.catalogue import catalogue
from hybrid_recon.network.network import Network
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.front import point_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import Result, Row
from hybrid_recon.results.verdict import agrees
from hybrid_recon.tasks.flow import power_flow
from hybrid_recon.tasks.pareto import pareto
from hybrid_recon.tasks.read import read_network
from hybrid_recon.tasks.solve import solve

_TOLERANCE_PERCENT = 0.1  # as in `verify`
_INDEX_TOLERANCE = 0.002  # A spread of voltages is more sensitive than a loss.


@dataclass(frozen=True, repr=False)
class Reproduction(Result):
    """The result of `reproduce`: a row for each printed result."""

    rows: list[Row]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_table(self) -> list[Row]:
        return self.rows

    def summary(self) -> str:
        checked = [row for row in self.rows if row["recomputed_kw"] is not None]
        same = sum(row["verdict"].startswith("reproduced") for row in checked)
        lacking = sum(
            row["verdict"] in ("needs --data", "cannot be reproduced") for row in self.rows
        )
        return (
            f"Of {len(checked)} printed losses that can be recomputed from their switches, {same} "
            f"agree within {_TOLERANCE_PERCENT:g} %. {lacking} rows lack the data."
        )


def reproduce(data: str | Path | None = None, *, seed: int = 0) -> Reproduction:
    """`data` is a folder with the Taiwan system, as tpc84/ and tpc84-dg/, which is not bundled."""
    if data is not None and not Path(data).is_dir():
        raise InputError(f"--data: {data} is not a folder")
    text = (Path(__file__).parent / "papers.toml").read_text(encoding="utf-8")
    rows, notes, warnings = [], [], []

    @cache
    def network_named(name: str) -> Network | None:
        if name in catalogue():
            return read_network(name)
        if data is not None and (Path(data) / name).exists():
            return read_network(Path(data) / name)
        warnings.append(
            f"{name} is not ours to bundle: give --data DIR, where DIR/{name} holds "
            "buses.csv and branches.csv of the Taiwan system (Su and Lee 2003)"
        )
        return None

    @cache
    def plan(name: str, method: str) -> Plan:
        result = solve(network_named(name), method, seed=seed)
        if result.interrupted:
            raise KeyboardInterrupt
        return result

    for table in tomllib.loads(text)["table"]:
        name, network = table["network"], network_named(table["network"])
        provable = network is not None and all(bus.kind != "generator" for bus in network.buses)
        best = plan(name, "hybrid") if provable else None
        for printed in table["rows"]:
            run = plan(name, printed["method"]) if network and "method" in printed else None
            rows.append(_row(table, printed, network, run, best) | _effort(printed, network, seed))
        if "note" in table:
            notes.append(f"{table['paper']}, {table['name']}: {table['note']}")
    return Reproduction(rows, tuple(notes), tuple(warnings))


def _row(
    table: dict[str, Any],
    printed: Row,
    network: Network | None,
    run: Plan | None,
    best: Plan | None,
) -> Row:
    flow = power_flow(network, printed["open"]) if network and "open" in printed else None
    optimum_kw = best.loss_kw if best and best.status == "optimal" else None
    point = point_of(flow) if flow and table["paper"] == "NSACO" else None
    has_index = "printed_voltage_index" in printed
    return {
        "paper": table["paper"],
        "table": table["name"],
        "network": table["network"],
        "row": printed["label"],
        "printed_kw": printed.get("printed_kw"),
        "recomputed_kw": flow.loss_kw if flow and flow.radial and not has_index else None,
        "our_run_kw": run.loss_kw if run and run.status != "unknown" else None,
        "optimum_kw": optimum_kw,
        "verdict": _verdict(printed, flow, optimum_kw) if network else "needs --data",
        "printed_ens_mwh": printed.get("printed_ens_mwh"),
        "recomputed_ens_mwh": point.ens_mwh if point and not has_index else None,
        "printed_voltage_index": printed.get("printed_voltage_index"),
        "recomputed_voltage_index": point.voltage_index if point and has_index else None,
        "open": printed["open"].split(",") if "open" in printed else None,
    }


def _effort(printed: Row, network: Network | None, seed: int) -> Row:
    """What a search for a front takes, and how much of the true front it finds."""
    evaluations = found = None
    if network and "front_method" in printed:
        run, true = pareto(network, printed["front_method"], seed=seed), pareto(network, "exact")
        if run.interrupted or true.interrupted:
            raise KeyboardInterrupt
        shared = {point.open for point in run.front} & {point.open for point in true.front}
        evaluations, found = run.evaluations, f"{len(shared)} of {len(true.front)}"
    return {
        "printed_evaluations": printed.get("printed_evaluations"),
        "our_evaluations": evaluations,
        "true_points_found": found,
    }


def _verdict(printed: Row, flow: Flow | None, optimum_kw: float | None) -> str:
    if flow is None:
        return "cannot be reproduced"
    if not flow.radial or flow.loss_kw is None:
        return "its switches are not radial" if not flow.radial else "its power flow diverges"
    if index := printed.get("printed_voltage_index"):
        is_same = math.isclose(index, point_of(flow).voltage_index, rel_tol=_INDEX_TOLERANCE)
        return "reproduced" if is_same else "not reproduced"
    verdict = "not reproduced"
    if agrees(printed["printed_kw"], flow.loss_kw, _TOLERANCE_PERCENT):
        verdict = "reproduced"
    elif optimum_kw is not None and printed["printed_kw"] < optimum_kw * (
        1 - _TOLERANCE_PERCENT / 100
    ):
        verdict = "printed below the optimum"
    if optimum_kw is None or printed["label"] == "initial":
        return verdict
    if not flow.feasible:
        return f"{verdict}; switches break limits"
    optimal = flow.loss_kw - optimum_kw <= allowance(optimum_kw, 0.01)
    return f"{verdict}; switches {'optimal' if optimal else 'not optimal'}"
