"""`reproduce`: the papers' tables, recomputed.

`papers.toml` holds the tables as the papers print them. A printed row has a "label", and may have
the "open" switches, its printed figures, and the "method" or "front_method" of ours to run for it.
"""

import math
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrid_recon.engine.evaluation.progress import allowance
from hybrid_recon.errors import InputError
from hybrid_recon.instances.catalogue import catalogue
from hybrid_recon.network.network import Network
from hybrid_recon.results.describing.description import Description, ResultTable
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.front import point_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import Result, Row, without_columns
from hybrid_recon.results.verdict import USUAL_TOLERANCE_PERCENT, agrees
from hybrid_recon.tasks.flow import power_flow
from hybrid_recon.tasks.pareto import pareto
from hybrid_recon.tasks.read import read_network
from hybrid_recon.tasks.solve import solve

PrintedTable = dict[str, Any]  # its "paper", "name", "network", "rows", and perhaps a "note"

_INDEX_TOLERANCE = 0.002  # as a share. A spread of voltages is more sensitive than a loss.
_OPTIMAL_WITHIN_PERCENT = 0.01


@dataclass(frozen=True, repr=False, kw_only=True)
class Reproduction(Result):
    """The result of `reproduce`: a row for each printed result."""

    rows: list[Row]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_table(self) -> list[Row]:
        return self.rows

    def summary(self) -> str:
        """Say how many of the printed losses hold, and how many rows cannot be checked."""
        checked = [row for row in self.rows if row["recomputed_kw"] is not None]
        agreeing = [row for row in checked if row["verdict"].startswith("reproduced")]
        lacking = [
            row for row in self.rows if row["verdict"] in ("needs --data", "cannot be reproduced")
        ]
        return (
            f"Of {len(checked)} printed losses that can be recomputed from their switches, "
            f"{len(agreeing)} agree within {USUAL_TOLERANCE_PERCENT:g} %. "
            f"{len(lacking)} rows lack the data."
        )

    def _describe(self) -> Description:
        """Say what the report shows."""
        rows_by_title: dict[str, list[Row]] = {}
        for row in self.rows:
            title = f"{row['paper']}, {row['table']} ({row['network']})"
            rows_by_title.setdefault(title, []).append(row)
        tables = [
            ResultTable(title, without_columns(rows, "paper", "table", "network", "open"))
            for title, rows in rows_by_title.items()
        ]
        return Description(tables=tables, notes=self.notes)


def reproduce(data: str | Path | None = None, *, seed: int = 0) -> Reproduction:
    """Recompute each result that the papers print, and run their methods once with this seed.

    `data` is a folder with the Taiwan system, as tpc84/ and tpc84-dg/, which is not bundled.
    """
    if data is not None and not Path(data).is_dir():
        raise InputError(f"--data: {data} is not a folder")
    text = (Path(__file__).parent / "papers.toml").read_text(encoding="utf-8")
    tables: list[PrintedTable] = tomllib.loads(text)["table"]
    systems: dict[str, _TestSystem] = {}
    rows = []
    notes = []
    for table in tables:
        name = table["network"]
        if name not in systems:
            systems[name] = _TestSystem(_find_network(name, data), seed)
        rows += [_recomputed_row(table, printed, systems[name]) for printed in table["rows"]]
        if "note" in table:
            notes.append(f"{table['paper']}, {table['name']}: {table['note']}")
    warnings = [
        f"{name} is not ours to bundle: give --data DIR, where DIR/{name} holds "
        "buses.csv and branches.csv of the Taiwan system (Su and Lee 2003)"
        for name, system in systems.items()
        if system.network is None
    ]
    return Reproduction(rows=rows, notes=tuple(notes), warnings=tuple(warnings))


def _find_network(name: str, data: str | Path | None) -> Network | None:
    """Read a bundled network, or else one from the folder `data`. Return None if neither has it."""
    if name in catalogue():
        return read_network(name)
    if data is not None and (Path(data) / name).exists():
        return read_network(Path(data) / name)
    return None


class _TestSystem:
    """A network of the papers, or None if its data is missing, and our runs on it."""

    def __init__(self, network: Network | None, seed: int) -> None:
        self.network = network
        self._seed = seed
        self._plans: dict[str, Plan] = {}  # by method, since several tables ask for the same

    def optimum_kw(self) -> float | None:
        """Prove the least loss. There is no proof where generators hold their voltage."""
        if self.network is None or any(bus.kind == "generator" for bus in self.network.buses):
            return None
        plan = self._plan(self.network, "hybrid")
        return plan.loss_kw if plan.status == "optimal" else None

    def run_kw(self, method: str | None) -> float | None:
        """Give the loss that one run of a method reaches, if there is a method and it finds one."""
        if self.network is None or method is None:
            return None
        plan = self._plan(self.network, method)
        return None if plan.status == "unknown" else plan.loss_kw

    def search_front(self, method: str | None) -> tuple[int | None, str | None]:
        """Run a method for fronts, and give its evaluations and how many true points it found."""
        if self.network is None or method is None:
            return None, None
        run = pareto(self.network, method, seed=self._seed)
        exact = pareto(self.network, "exact")
        if run.interrupted or exact.interrupted:
            raise KeyboardInterrupt
        shared = {point.open for point in run.front} & {point.open for point in exact.front}
        return run.evaluations, f"{len(shared)} of {len(exact.front)}"

    def _plan(self, network: Network, method: str) -> Plan:
        """Solve the network by a method, or return the plan that it gave before."""
        if method not in self._plans:
            plan = solve(network, method, seed=self._seed)
            if plan.interrupted:
                raise KeyboardInterrupt
            self._plans[method] = plan
        return self._plans[method]


def _recomputed_row(table: PrintedTable, printed: Row, system: _TestSystem) -> Row:
    """Set a printed row beside our power flow of its switches, and our run of its method.

    A row that prints a voltage index is judged by that alone, and not by its loss.
    """
    network = system.network
    flow = power_flow(network, printed["open"]) if network and "open" in printed else None
    # Only that paper prints the energy not supplied and the voltage index.
    point = point_of(flow) if flow and table["paper"] == "NSACO" else None
    has_index = "printed_voltage_index" in printed
    optimum_kw = system.optimum_kw()
    evaluations, true_points_found = system.search_front(printed.get("front_method"))
    return {
        "paper": table["paper"],
        "table": table["name"],
        "network": table["network"],
        "row": printed["label"],
        "printed_kw": printed.get("printed_kw"),
        "recomputed_kw": flow.loss_kw if flow and flow.radial and not has_index else None,
        "our_run_kw": system.run_kw(printed.get("method")),
        "optimum_kw": optimum_kw,
        "verdict": _verdict(printed, flow, optimum_kw) if network else "needs --data",
        "printed_ens_mwh": printed.get("printed_ens_mwh"),
        "recomputed_ens_mwh": point.ens_mwh if point and not has_index else None,
        "printed_voltage_index": printed.get("printed_voltage_index"),
        "recomputed_voltage_index": point.voltage_index if point and has_index else None,
        "open": printed["open"].split(",") if "open" in printed else None,
        "printed_evaluations": printed.get("printed_evaluations"),
        "our_evaluations": evaluations,
        "true_points_found": true_points_found,
    }


def _verdict(printed: Row, flow: Flow | None, optimum_kw: float | None) -> str:
    """Say whether a printed figure follows from its switches, and whether those are optimal.

    `flow` is our power flow of the switches, or None if the paper prints none.
    """
    if flow is None:
        return "cannot be reproduced"
    if not flow.radial:
        return "its switches are not radial"
    if flow.loss_kw is None:
        return "its power flow diverges"
    if printed_index := printed.get("printed_voltage_index"):
        our_index = point_of(flow).voltage_index
        is_same = math.isclose(printed_index, our_index, rel_tol=_INDEX_TOLERANCE)
        return "reproduced" if is_same else "not reproduced"
    verdict = _verdict_on_loss(printed["printed_kw"], flow.loss_kw, optimum_kw)
    if optimum_kw is None or printed["label"] == "initial":
        return verdict
    if not flow.feasible:
        return f"{verdict}; switches break limits"
    if flow.loss_kw - optimum_kw <= allowance(optimum_kw, _OPTIMAL_WITHIN_PERCENT):
        return f"{verdict}; switches optimal"
    return f"{verdict}; switches not optimal"


def _verdict_on_loss(printed_kw: float, recomputed_kw: float, optimum_kw: float | None) -> str:
    """Say whether a printed loss is that of its switches, and if not, whether it is impossible."""
    if agrees(printed_kw, recomputed_kw, USUAL_TOLERANCE_PERCENT):
        return "reproduced"
    if optimum_kw is not None and printed_kw < optimum_kw * (1 - USUAL_TOLERANCE_PERCENT / 100):
        return "printed below the optimum"
    return "not reproduced"
