"""The result of a campaign, and the sentences that sum it up.

A summary row is one of `Comparison.methods`: the statistics of one method on one network.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from hybrid_recon.comparison.paper import paper_tables
from hybrid_recon.comparison.ranking import Friedman
from hybrid_recon.comparison.significance import SIGNIFICANCE
from hybrid_recon.comparison.statistics import Reference, standing, unit_of, values_of
from hybrid_recon.errors import listed
from hybrid_recon.network.placing import Choice
from hybrid_recon.results.describing.description import Description, Plot, Position, ResultTable
from hybrid_recon.results.question import StudyInWords
from hybrid_recon.results.result import (
    Detailed,
    Result,
    Row,
    amount,
    cell_text,
    paragraph,
    with_unit,
    without_columns,
)

# The brief table shows these, by title, only if some method has a value in them.
_OPTIONAL_COLUMNS = {
    "warm start s": "median_warm_start_seconds",
    "start": "median_start_value",
    "runs that improved on it": "improved_runs",
    "hypervolume": "median_hypervolume",
    "IGD+": "median_igd_plus",
}
_MOST_TESTS_IN_TERMINAL = 15
_MOST_NETWORKS_WITH_OPEN_PLOTS = 2
_TESTS = "Mann–Whitney tests"
_MOST_NETWORKS_IN_HEADLINE = 3
_MOST_METHODS_NAMED = 30


@dataclass(frozen=True, repr=False, kw_only=True)
class Comparison(Result, Detailed[dict[str, StudyInWords]]):
    """The result of `compare`. Each list of rows is also a CSV file in the campaign's folder."""

    objective: str
    budget: str
    references: tuple[Reference, ...]
    methods: list[Row]  # summary.csv
    tests: list[Row]
    runs: list[Row]
    curves: list[Row]  # convergence.csv
    pooled_curves: list[Row]  # ecdf.csv, over several networks
    warnings: tuple[str, ...]
    ranks: list[Row]  # over several networks, the best first
    friedman: Friedman | None
    choices: dict[str, Choice]  # of units, by network
    suite: str | None = None  # whose networks these are
    # By network: what this command asked of it.
    _detail: dict[str, StudyInWords] = field(default_factory=dict, compare=False)

    def to_table(self) -> list[Row]:
        return self.methods

    def brief_table(self) -> list[Row]:
        """Give the summary rows with only the columns that say most about success and effort."""
        unit = unit_of(self.objective)
        rows = [_brief_row(summary, unit) for summary in self.methods]
        for title, column in _OPTIONAL_COLUMNS.items():
            if any(summary[column] for summary in self.methods):
                for row, summary in zip(rows, self.methods, strict=True):
                    row[title] = summary[column]
        return rows

    def summary(self) -> str:
        """Say who leads on each network and over all, and under what budget."""
        sentences = [self._standing_on(reference) for reference in self.references]
        if self.friedman:
            sentences.append(self._overall_standing(self.friedman))
        imported = list(dict.fromkeys(row["method"] for row in self.methods if row["imported"]))
        if not all(row["imported"] for row in self.methods):
            subject = "Each of our runs" if imported else "Each run"
            sentences.append(f"{subject} could use {self.budget}.")
        for choice in dict.fromkeys(map(str, self.choices.values())):
            sentences.append(f"The runs were allowed {choice}.")
        if imported:
            sentences.append(
                f"The runs of {listed(imported)} were imported, and are outside that budget."
            )
        return " ".join(sentences)

    def _overall_standing(self, friedman: Friedman) -> str:
        """Say which methods have the best mean rank, and what a conclusive Friedman test gives."""
        leaders = _best_ranked(self)
        verb = "tie for" if len(leaders) > 1 else "has"
        text = (
            f"Over {len(friedman.networks)} networks, {listed(leaders)} {verb} the best mean rank, "
            f"{self.ranks[0]['mean_rank']:.2f}."
        )
        if friedman.is_conclusive:
            text += f" Friedman's test gives p = {friedman.p:.3g}."
        return text

    def _standing_on(self, reference: Reference) -> str:
        """Say who leads on a reference's network, who beats whom, and who improved on a start."""
        network = reference.network
        leaders = _leaders_on(self, network)
        if not leaders:
            lead = "no run found a feasible configuration."
        elif _all_have_fronts(_feasible_rows(self, network)):
            lead = (
                f"{leaders[0]['method']} has the best median hypervolume, "
                f"{leaders[0]['median_hypervolume']:.4f} of the true front's."
            )
        else:
            lead = self._lead_in_objective(reference, leaders)
        return paragraph(
            f"{network}: {lead}", _significance(self, network), _gains_on_start(self, network)
        )

    def _lead_in_objective(self, reference: Reference, leaders: list[Row]) -> str:
        """Say what the best value is, and what the summary rows of the leading methods reach."""
        target = "the proven optimum" if reference.proven else "the best found (not proven optimal)"
        opening = f"{target} is {amount(self.objective, reference.best_found)}."
        names = cell_text([row["method"] for row in leaders])
        if len(leaders) > 1:
            names = f"a tie of {names}"
        first = leaders[0]
        median = amount(self.objective, first[f"median_{unit_of(self.objective)}"])
        if first["feasible_share"] < 1:
            feasible_runs = round(first["feasible_share"] * first["runs"])
            lead = f"Feasible most often: {names}, in {feasible_runs} of {first['runs']} runs"
            has_median = first["feasible_share"] > 0.5
            return f"{opening} {lead}" + (f", with a median of {median}." if has_median else ".")
        success_rates = ", ".join(f"{row['success_rate']:.0%}" for row in leaders)
        return (
            f"{opening} Best in median: {names}, with {median} "
            f"and the target reached in {success_rates} of runs."
        )

    def _describe(self) -> Description:
        """Say what the report shows."""
        tables = paper_tables(self)
        return Description(
            headline=paragraph(
                f"The suite {self.suite}." if self.suite else "", _who_is_better(self)
            ),
            asked=self._detail,
            tables=[
                ResultTable("Results", tables.get("Results", [])),
                ResultTable("Mean ranks", tables.get("Mean ranks", []), Position.ABOVE),
                self._networks_table(),
                *self._tables_by_network(),
                ResultTable("Parameters", tables.get("Parameters", []), Position.FOLDED),
                ResultTable("Success and effort", self.brief_table(), Position.FOLDED),
                self._failed_runs_table(),
            ],
            plots=self._plots(),
        )

    def _networks_table(self) -> ResultTable:
        """Tabulate who leads on each of several networks, and what the runs are held against."""
        rows = [
            {
                "network": reference.network,
                "leaders": [row["method"] for row in _leaders_on(self, reference.network)] or None,
                with_unit("best known", self.objective): reference.best_found,
                with_unit("lower bound", self.objective): reference.lower_bound,
                "proven optimal": reference.proven,
            }
            for reference in self.references
        ]
        return ResultTable("Networks", rows if len(rows) > 1 else [], Position.ABOVE_ON_THE_PAGE)

    def _tables_by_network(self) -> Iterator[ResultTable]:
        """Yield each network's ranking, and then its tests."""
        tests_position = Position.ABOVE_ON_THE_PAGE
        if len(self.tests) <= _MOST_TESTS_IN_TERMINAL:
            tests_position = Position.ABOVE
        for reference in self.references:
            network = reference.network
            of_network = partial(ResultTable, cells_on_sheet={"network": network})
            ranking = _ranking_rows(self, network)
            yield of_network(
                f"{network}: ranking", ranking, Position.ABOVE_ON_THE_PAGE, sheet="Rankings"
            )
            tests = _test_rows(self, network)
            yield of_network(f"{network}: {_TESTS}", tests, tests_position, sheet=_TESTS)

    def _failed_runs_table(self) -> ResultTable:
        """Tabulate the runs that ended with an error."""
        columns = ("network", "method", "seed", "error")
        rows = [{name: run[name] for name in columns} for run in self.runs if run["error"]]
        return ResultTable("Failed runs", rows, Position.ON_THE_PAGE)

    def _plots(self) -> list[Plot]:
        """List the plots over all networks, if there are several, and three for each."""
        plots = []
        if self.pooled_curves:
            plots.append(Plot("Targets reached on all networks (ECDF)", "pooled_ecdf", self))
        if self.friedman:
            plots.append(Plot("Mean ranks", "critical_difference", self))
        is_folded = len(self.references) > _MOST_NETWORKS_WITH_OPEN_PLOTS
        for reference in self.references:
            name = reference.network
            plot = partial(Plot, subject=self, options={"network": name}, is_folded=is_folded)
            plots.append(plot(f"{name}: gaps", "gaps"))
            plots.append(plot(f"{name}: convergence", "convergence"))
            plots.append(plot(f"{name}: runs at the target (ECDF)", "ecdf"))
        return plots


def _who_is_better(comparison: Comparison) -> str:
    """Say in a line or two which method is best, and whether that is significant.

    It goes network by network, unless there are more than a few of them.
    """
    friedman = comparison.friedman
    if friedman and len(friedman.networks) > _MOST_NETWORKS_IN_HEADLINE:
        leaders = _best_ranked(comparison)
        rank = "rank" if len(leaders) > 1 else "ranks"
        lead = f"Over {len(friedman.networks)} networks, {listed(leaders)} {rank} best."
        if not friedman.is_conclusive:
            return f"{lead} Each network's tests say which differences are significant."
        is_significant = friedman.p is not None and friedman.p < SIGNIFICANCE
        differ = "differ" if is_significant else "do not differ"
        return f"{lead} The methods {differ} significantly (Friedman's test, p = {friedman.p:.3g})."
    sentences = []
    for reference in comparison.references:
        network = reference.network
        rows = _leaders_on(comparison, network)
        if not rows:
            continue
        lead = "the best in median" if rows[0]["feasible_share"] == 1 else "feasible most often"
        sentences.append(f"{network}: {lead} is {listed([row['method'] for row in rows])}.")
        sentences.append(_significance(comparison, network))
    return paragraph(*sentences) or comparison.summary()


def _best_ranked(comparison: Comparison) -> list[str]:
    """List the methods that share the best mean rank over several networks."""
    first = comparison.ranks[0]
    return [first["method"], *first["tied_with"]]


def _feasible_rows(comparison: Comparison, network: str) -> list[Row]:
    """List the summary rows of the methods that have a feasible run on a network."""
    return [
        row for row in comparison.methods if row["network"] == network and row["feasible_share"]
    ]


def _all_have_fronts(summaries: list[Row]) -> bool:
    return all(row["median_hypervolume"] is not None for row in summaries)


def _standings_on(comparison: Comparison, network: str) -> list[tuple[tuple[float, ...], Row]]:
    """List a network's summary rows, each after the key by which it is ranked, the leaders first.

    Those are feasible most often, and among such have the best median. If all methods with a
    feasible run find fronts, the median hypervolume alone decides.
    """
    rows = [row for row in comparison.methods if row["network"] == network]
    keys: list[tuple[float, ...]]
    if _all_have_fronts(_feasible_rows(comparison, network)):
        keys = [(not row["feasible_share"], -(row["median_hypervolume"] or 0)) for row in rows]
    else:
        runs_by_method: dict[str, list[Row]] = {}
        for run in comparison.runs:
            if run["network"] == network:
                runs_by_method.setdefault(run["method"], []).append(run)
        unit = unit_of(comparison.objective)
        keys = [standing(values_of(runs_by_method[row["method"]], unit)) for row in rows]
    return sorted(zip(keys, rows, strict=True), key=lambda pair: pair[0])


def _leaders_on(comparison: Comparison, network: str) -> list[Row]:
    """List the summary rows of the methods with a feasible run that tie for a network's lead."""
    standings = _standings_on(comparison, network)
    return [row for key, row in standings if key == standings[0][0] and row["feasible_share"]]


def _ranking_rows(comparison: Comparison, network: str) -> list[Row]:
    """Give a row for each method on a network, the best first. Methods that tie share a rank."""
    standings = _standings_on(comparison, network)
    keys = [key for key, _ in standings]
    losers_by_winner = _losers_by_winner(comparison, network)
    median = f"median_{unit_of(comparison.objective)}"
    return [
        {
            "rank": keys.index(key) + 1,
            "method": summary["method"],
            "runs": summary["runs"],
            "feasible": round(summary["feasible_share"] * summary["runs"]),
            "failed": summary["failed"] or None,
            with_unit("median", comparison.objective): summary[median],
            "median hypervolume": summary["median_hypervolume"],
            "success % of runs": round(100 * summary["success_rate"]),
            "significantly better than": losers_by_winner.get(summary["method"]),
        }
        for key, summary in standings
    ]


def _test_rows(comparison: Comparison, network: str) -> list[Row]:
    """Give a network's pairwise tests with their outcomes in words, the significant ones first."""
    tests = [test for test in comparison.tests if test["network"] == network]
    tests.sort(key=lambda test: not test["better"])
    rows = without_columns(tests, "network", "tie", "better")
    for row, test in zip(rows, tests, strict=True):
        without_winner = "a tie" if test["tie"] else "not significant"
        row["better"] = test["better"] or without_winner
    return rows


def _losers_by_winner(comparison: Comparison, network: str) -> dict[str, list[str]]:
    """List, for each method that beats any significantly on a network, those that it beats."""
    losers_by_winner: dict[str, list[str]] = {}
    for test in comparison.tests:
        winner = test["better"]
        if winner and test["network"] == network:
            loser = test["against"] if winner == test["method"] else test["method"]
            losers_by_winner.setdefault(winner, []).append(loser)
    return losers_by_winner


def _significance(comparison: Comparison, network: str) -> str:
    """Say who beats whom significantly on a network. The text is empty without any pair to test."""
    if not any(test["network"] == network for test in comparison.tests):
        return ""
    losers_by_winner = _losers_by_winner(comparison, network)
    winners_by_losers: dict[tuple[str, ...], list[str]] = {}
    for winner, losers in losers_by_winner.items():
        winners_by_losers.setdefault(tuple(losers), []).append(winner)
    sentences = []
    for beaten in sorted(winners_by_losers, key=len, reverse=True):
        winners = winners_by_losers[beaten]
        verb = "are" if len(winners) > 1 else "is"
        sentences.append(
            f"{listed(winners, _MOST_METHODS_NAMED)} {verb} significantly better than "
            f"{listed(beaten, _MOST_METHODS_NAMED)}."
        )
    return paragraph(*sentences) or "No difference between the methods is significant."


def _gains_on_start(comparison: Comparison, network: str) -> str:
    """Say how often each method improved on its warm start. The text is empty if none had one."""
    gains = [
        f"{row['method']} in {row['improved_runs']} of {row['runs']} runs"
        for row in comparison.methods
        if row["network"] == network and row["improved_runs"] is not None
    ]
    return f"Improved on the warm start: {', '.join(gains)}." if gains else ""


def _brief_row(summary: Row, unit: str) -> Row:
    """Pick and round a summary row's main figures. `unit` ends the names of its value columns."""
    gap = summary["median_gap_percent"]
    expected = summary["expected_evaluations"]
    seconds = summary["median_seconds"]
    return {
        "network": summary["network"],
        "method": summary["method"],
        "best": summary[f"best_{unit}"],
        "median": summary[f"median_{unit}"],
        "worst": summary[f"worst_{unit}"],
        "feasible": summary["feasible_share"],
        "gap, % of median": None if gap is None else round(gap, 3),
        "success": "{success_rate:.2f} ({success_low:.2f}–{success_high:.2f})".format(**summary),
        "evaluations to target": None if expected is None else round(expected),
        "seconds": None if seconds is None else round(seconds, 3),
    }
