"""A campaign's records, turned into tables."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from hybrid_recon.comparison import statistics
from hybrid_recon.comparison.identity import Identity
from hybrid_recon.comparison.ranking import ENOUGH_NETWORKS, Friedman, rank_methods
from hybrid_recon.comparison.runs import Record
from hybrid_recon.comparison.statistics import Reference
from hybrid_recon.errors import listed
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.placing import Choice
from hybrid_recon.results.question import StudyInWords
from hybrid_recon.results.result import Detailed, Result, Row, amount, cell_text
from hybrid_recon.results.verdict import agrees


@dataclass(frozen=True, repr=False)
class Comparison(Result, Detailed[dict[str, StudyInWords]]):
    """The result of `compare`. Each list of rows is also a CSV file in the campaign's folder."""

    objective: str
    budget: str
    references: tuple[Reference, ...]
    methods: list[Row]  # summary.csv
    tests: list[Row]
    runs: list[Row]
    curves: list[Row]  # convergence.csv
    warnings: tuple[str, ...]
    ranks: list[Row]  # over several networks
    friedman: Friedman | None
    choices: dict[str, Choice]  # of units, by network
    # By network: what this command asked of it.
    _detail: dict[str, StudyInWords] = field(default_factory=dict, compare=False)

    def to_table(self) -> list[Row]:
        return self.methods

    def brief_table(self) -> list[Row]:
        """The columns that say most about success and effort."""
        unit = statistics.unit_of(self.objective)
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
        outside = list(dict.fromkeys(row["method"] for row in self.methods if row["imported"]))
        parts = [*map(self._standing, self.references), self._overall()]
        if not all(row["imported"] for row in self.methods):
            parts.append(f"Each {'of our runs' if outside else 'run'} could use {self.budget}.")
        parts += [
            f"Judged within {choice}." for choice in dict.fromkeys(map(str, self.choices.values()))
        ]
        if outside:
            parts.append(
                f"The runs of {listed(outside)} were imported, and are outside that budget."
            )
        return " ".join(filter(None, parts))

    def _overall(self) -> str:
        if self.friedman is None:
            return ""
        first, p_value = self.ranks[0], self.friedman.p
        leaders = listed([first["method"], *first["tied_with"]])
        verb = "tie for" if first["tied_with"] else "has"
        test = "" if p_value is None else f" Friedman's test gives p = {p_value:.3g}."
        count = len(self.friedman.networks)
        rank = f"{first['mean_rank']:.2f}"
        return f"Over {count} networks, {leaders} {verb} the best mean rank, {rank}.{test}"

    def _standing(self, reference: Reference) -> str:
        name = statistics.unit_of(self.objective)
        rows = [
            r for r in self.methods if r["network"] == reference.network and r["feasible_share"]
        ]
        if not rows:
            return f"{reference.network}: no run found a feasible configuration."
        if all(row["median_hypervolume"] is not None for row in rows):
            best = leaders_on(self, reference.network)[0]
            share = f"{best['median_hypervolume']:.4f} of the true front's"
            return (
                f"{reference.network}: {best['method']} has the best median hypervolume, {share}."
                f"{significance(self, reference.network)}"
            )
        leaders = leaders_on(self, reference.network)
        shares = ", ".join(f"{row['success_rate']:.0%}" for row in leaders)
        median, best_found = (
            amount(self.objective, one)
            for one in (leaders[0][f"median_{name}"], reference.best_found)
        )
        target = "the proven optimum" if reference.proven else "the best found (not proven optimal)"
        return (
            f"{reference.network}: {target} is {best_found}. Best in median: "
            f"{'a tie of ' * (len(leaders) > 1)}{cell_text([row['method'] for row in leaders])}, "
            f"with {median} "
            f"and the target reached in {shares} of runs.{significance(self, reference.network)}"
        )


def leaders_on(comparison: Comparison, network: str) -> list[Row]:
    """The methods that are feasible most often, and of those the best in median."""
    rows = [r for r in comparison.methods if r["network"] == network and r["feasible_share"]]
    if all(row["median_hypervolume"] is not None for row in rows):
        order = [(0.0, -row["median_hypervolume"]) for row in rows]
    else:
        median = f"median_{statistics.unit_of(comparison.objective)}"
        order = [(-row["feasible_share"], float(f"{row[median]:.9g}")) for row in rows]
    return [row for row, key in zip(rows, order, strict=True) if key == min(order)]


def significance(comparison: Comparison, network: str) -> str:
    """A sentence to append: whom the first leader beats at 5 %, after Holm's correction."""
    leader = leaders_on(comparison, network)[0]["method"]
    beats = {
        row["against"] if row["method"] == leader else row["method"]: row["better"] == leader
        for row in comparison.tests
        if row["network"] == network and leader in (row["method"], row["against"])
    }
    beaten, others = ([name for name in beats if beats[name] == own] for own in (True, False))
    if not beaten:
        return f" {leader} is not significantly better than {listed(others)}." * bool(others)
    rest = f", but not than {listed(others)}" * bool(others)
    return f" {leader} is significantly better than {listed(beaten)}{rest}."


def who_is_better(comparison: Comparison) -> str:
    """In a line or two, with whether that is significant."""
    if friedman := comparison.friedman:
        first, count = comparison.ranks[0], len(friedman.networks)
        leaders = listed([first["method"], *first["tied_with"]])
        is_significant = friedman.p is not None and friedman.p < 0.05
        test = "" if friedman.p is None else f" (Friedman's test, p = {friedman.p:.3g})"
        return (
            f"Over {count} networks, {leaders} {'rank' if first['tied_with'] else 'ranks'} best. "
            f"The methods {'differ' if is_significant else 'do not differ'} significantly{test}."
        )
    standings = (
        f"{own.network}: the best in median is {listed(row['method'] for row in leading)}."
        + significance(comparison, own.network)
        for own in comparison.references
        if (leading := leaders_on(comparison, own.network))
    )
    return " ".join(standings) or comparison.summary()


def _rounded(row: Row) -> Row:
    gap, expected = row["median_gap_percent"], row["expected_evaluations"]
    return {
        "success": "{success_rate:.2f} ({success_low:.2f}–{success_high:.2f})".format(**row),
        "median_gap_percent": None if gap is None else round(gap, 3),
        "expected_evaluations": expected and round(expected),
    }


def analyse(records: list[Record], identity: Identity, warnings: list[str]) -> Comparison:
    goal, grouped = identity["goal"], _grouped(records, identity)
    objective = goal.get("objective", "loss" if goal["per_kw_loss"] else "cost")
    unit = statistics.unit_of(objective)
    proofs = {record["network"]: record for record in records if record["kind"] == "reference"}
    references, methods, tests, rows, curves = [], [], [], [], []
    for network, by_method in grouped.items():
        runs = [run for own in by_method.values() for run in own]
        proof = proofs.get(network, {"network": network})
        reference = statistics.reference_of(proof, runs, identity["gap"])
        most = max(run.get("evaluations", 1) if "trace" in run else 1 for run in runs)
        for own in by_method.values():
            own_rows = [statistics.run_row(run, reference, unit) for run in own]
            rows += own_rows
            methods.append(
                statistics.summary_row(own_rows, unit) | {"parameters": _parameters(own, identity)}
            )
            curves += [] if own[0].get("imported") else statistics.curve_rows(own, reference, most)
        references.append(reference)
        tests += statistics.pairwise_tests(network, by_method)
    ranks, friedman = rank_methods(grouped)
    notes = [*warnings, *_doubts(records, methods), *_doubts_of_ranks(friedman, list(grouped))]
    return Comparison(
        objective=objective,
        budget=_budget(identity),
        references=tuple(references),
        methods=methods,
        tests=tests,
        runs=rows,
        curves=curves,
        warnings=tuple(dict.fromkeys(notes)),
        ranks=ranks,
        friedman=friedman,
        choices={name: Choice(**own) for name, own in identity.get("choices", {}).items()},
    )


def _grouped(records: list[Record], identity: Identity) -> dict[str, dict[str, list[Record]]]:
    """The runs by network and method, in the order in which those were first asked for."""
    grouped: dict[str, dict[str, list[Record]]] = {
        network: {method: [] for method in identity["methods"]} for network in identity["networks"]
    }
    for run in sorted((r for r in records if r["kind"] == "run"), key=lambda run: run["seed"]):
        grouped.setdefault(run["network"], {}).setdefault(run["method"], []).append(run)
    ran = {
        network: {m: runs for m, runs in own.items() if runs} for network, own in grouped.items()
    }
    return {network: own for network, own in ran.items() if own}


def _parameters(runs: list[Record], identity: Identity) -> str:
    used = runs[-1].get("parameters") or identity["methods"].get(runs[0]["method"], {})
    return ", ".join(
        f"{k}={'auto' if v is None else v}"
        for k, v in used.items()
        if k not in ("code", "depends_on")
    )


def _budget(identity: Identity) -> str:
    evaluations, seconds = identity["evaluations"], identity["time_limit"]
    limits = [f"{evaluations:,} evaluations, cache hits included"] if evaluations else []
    return " or ".join(limits + ([f"{seconds:g} s"] if seconds else []))


def _doubts(records: list[Record], methods: list[Row]) -> list[str]:
    runs = [record for record in records if record["kind"] == "run"]
    failures = (
        f"runs of {run['method']} failed: {run['error']}" for run in runs if run.get("error")
    )
    notes = list(dict.fromkeys(failures))[:10]
    notes += [f"{r['network']}: {note}" for r in records for note in r.get("warnings", ())]
    if len({run.get("revision", 1) for run in runs if not run.get("imported")}) > 1:
        older = dict.fromkeys(
            r["method"] for r in runs if "revision" not in r and not r.get("imported")
        )
        notes.append(
            f"the runs come from different versions of the methods: those of {listed(older)} "
            "include older ones; use a new --out for a study that you publish"
        )
    if early := [r for r in runs if r.get("returned_early")]:
        notes.append(
            f"{listed(dict.fromkeys(run['method'] for run in early))} returned before the budget "
            f"was spent in {len(early)} runs, after {min(r['evaluations'] for r in early):,} "
            "evaluations in the shortest; it is not restarted"
        )
    refuted = [run for run in runs if run.get("claim_holds") is False or run.get("fault")]
    for run in refuted[:10]:
        cause = run["fault"] or _difference(run)
        notes.append(
            f"the claim of {run['method']}, seed {run['seed']}, on {run['network']} "
            f"does not hold: {cause}"
        )
    notes += [f"{len(refuted) - 10} more claims do not hold; see runs.csv"] * (len(refuted) > 10)
    return notes + [
        f"{row['network']} has no proven front, so {row['method']} gets no hypervolume"
        for row in methods
        if row["method"].startswith(FRONT_METHODS)
        and row["median_hypervolume"] is None
        and not row["imported"]
    ]


def _difference(run: Record) -> str:
    if "claimed" in run and not agrees(run["claimed"], run["value"], 0.1):
        return f"its switches give {run['value']:.6g}, not {run['claimed']:g}"
    return f"its switches lose {run['loss_kw']:.3f} kW, not {run['claimed_kw']:g}"


def _doubts_of_ranks(friedman: Friedman | None, networks: list[str]) -> Iterator[str]:
    if friedman is None:
        return
    if left_out := [name for name in networks if name not in friedman.networks]:
        yield f"the ranks leave out {listed(left_out)}, on which not every method has run"
    if len(friedman.networks) < ENOUGH_NETWORKS:
        yield (
            f"{len(friedman.networks)} networks are too few for Friedman's test and the critical "
            f"difference to say much; use {ENOUGH_NETWORKS} or more"
        )
