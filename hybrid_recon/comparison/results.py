"""A campaign's records, turned into tables."""

from dataclasses import dataclass

from hybrid_recon.comparison import statistics
from hybrid_recon.comparison.runs import Record
from hybrid_recon.comparison.statistics import Reference
from hybrid_recon.results.result import Result, Row, cell_text
from hybrid_recon.solving.running import Settings


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """The result of `compare`. Each list of rows is also a CSV file in the campaign's folder."""

    objective: str
    budget: str
    references: tuple[Reference, ...]
    methods: list[Row]  # summary.csv
    tests: list[Row]
    runs: list[Row]
    curves: list[Row]  # convergence.csv
    warnings: tuple[str, ...]

    def to_table(self) -> list[Row]:
        return self.methods

    def brief_table(self) -> list[Row]:
        """The columns that a paper would print."""
        unit = "cost" if self.objective == "cost" else "kw"
        columns = {"network": "network", "method": "method"}
        columns |= {name: f"{name}_{unit}" for name in ("best", "median", "worst")}
        columns |= {"feasible": "feasible_share", "gap %": "median_gap_percent"}
        columns |= {"success": "success", "evaluations to target": "expected_evaluations"}
        optional = {
            "warm start s": "warm_start_seconds",
            "hypervolume": "hypervolume",
            "IGD+": "igd_plus",
        }
        for title, name in optional.items():
            if any(row[f"median_{name}"] for row in self.methods):
                columns[title] = f"median_{name}"
        rows = (row | _rounded(row) for row in self.methods)
        return [{title: row[name] for title, name in columns.items()} for row in rows]

    def summary(self) -> str:
        return " ".join([*map(self._standing, self.references), f"Each run had {self.budget}."])

    def _standing(self, reference: Reference) -> str:
        unit, name = ("", "cost") if self.objective == "cost" else (" kW", "kw")
        rows = [
            r for r in self.methods if r["network"] == reference.network and r["feasible_share"]
        ]
        if not rows:
            return f"{reference.network}: no run found a feasible configuration."
        order = [
            (-r["feasible_share"], round(r[f"median_{name}"], 6), -r["success_rate"]) for r in rows
        ]
        leaders = [row for row, key in zip(rows, order, strict=True) if key == min(order)]
        target = "the proven optimum" if reference.proven else "the best found (not proven optimal)"
        return (
            f"{reference.network}: {target} is {reference.best_found:.3f}{unit}. Best in median: "
            f"{cell_text([row['method'] for row in leaders])}, "
            f"with {leaders[0][f'median_{name}']:.3f}"
            f"{unit} and the target reached in {leaders[0]['success_rate']:.0%} of runs."
        )


def _rounded(row: Row) -> Row:
    gap, expected = row["median_gap_percent"], row["expected_evaluations"]
    return {
        "success": "{success_rate:.2f} ({success_low:.2f}–{success_high:.2f})".format(**row),
        "median_gap_percent": None if gap is None else round(gap, 3),
        "expected_evaluations": expected and round(expected),
    }


def analyse(records: list[Record], settings: Settings, *, by_cost: bool) -> Comparison:
    references, methods, tests, rows, curves = [], [], [], [], []
    for record in (record for record in records if record["kind"] == "reference"):
        runs = [r for r in records if r["kind"] == "run" and r["network"] == record["network"]]
        reference = statistics.reference_of(record, runs, settings.gap)
        by_method: dict[str, list[Record]] = {}
        for run in runs:
            by_method.setdefault(run["method"], []).append(run)
        most = max(run.get("evaluations", 1) for run in runs)
        for own in by_method.values():
            own_rows = [statistics.run_row(run, reference, by_cost) for run in own]
            rows += own_rows
            methods.append(statistics.summary_row(own_rows, by_cost))
            curves += statistics.curve_rows(own, reference, most)
        references.append(reference)
        tests += statistics.pairwise_tests(record["network"], by_method)
    limits = (
        [f"{settings.evaluations:,} evaluations, cache hits included"]
        if settings.evaluations
        else []
    )
    limits += [f"{settings.time_limit:g} s"] if settings.time_limit else []
    warnings = [f"runs of {row['method']} failed: {row['error']}" for row in rows if row["error"]]
    warnings += [
        f"{row['network']} has no proven front, so {row['method']} gets no hypervolume"
        for row in methods
        if row["method"].startswith(("nsaco", "pesa2")) and row["median_hypervolume"] is None
    ]
    return Comparison(
        *("cost" if by_cost else "loss", " or ".join(limits), tuple(references), methods, tests),
        *(rows, curves, tuple(dict.fromkeys(warnings))[:10]),
    )
