"""The result of a campaign, and the sentences that sum it up.

A summary row is one of `Comparison.methods`: the statistics of one method on one network.
"""

from dataclasses import dataclass, field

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
_MOST_TESTS_UNFOLDED = 15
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
        return Description(
            headline=_who_is_better(self),
            asked=self._detail,
            tables=[
                *self._paper_tables(),
                ResultTable("Success and effort", self.brief_table(), Position.FOLDED),
                self._tests_table(),
            ],
            plots=self._plots(),
        )

    def _paper_tables(self) -> list[ResultTable]:
        """List the tables that a journal would print, with the parameters folded away."""
        return [
            ResultTable(title, rows, Position.FOLDED if title == "Parameters" else Position.ABOVE)
            for title, rows in paper_tables(self).items()
        ]

    def _tests_table(self) -> ResultTable:
        """Tabulate the pairwise tests, each with its outcome in words."""
        rows = without_columns(self.tests, "tie", "better")
        for row, test in zip(rows, self.tests, strict=True):
            without_winner = "a tie" if test["tie"] else "not significant"
            row["better"] = test["better"] or without_winner
        position = Position.FOLDED if len(rows) > _MOST_TESTS_UNFOLDED else Position.ABOVE
        return ResultTable("Mann–Whitney tests", rows, position)

    def _plots(self) -> list[Plot]:
        """List the plots over all networks, if there are several, and three for each."""
        plots = []
        if self.pooled_curves:
            plots.append(Plot("Targets reached on all networks (ECDF)", "pooled_ecdf", self))
        if self.friedman:
            plots.append(Plot("Mean ranks", "critical_difference", self))
        for reference in self.references:
            name = reference.network
            options = {"network": name}
            plots.append(Plot(f"{name}: gaps", "gaps", self, options))
            plots.append(Plot(f"{name}: convergence", "convergence", self, options))
            plots.append(Plot(f"{name}: runs at the target (ECDF)", "ecdf", self, options))
        return plots


def _who_is_better(comparison: Comparison) -> str:
    """Say in a line or two which method is best, and whether that is significant.

    It goes network by network, unless there are enough of them for Friedman's test.
    """
    friedman = comparison.friedman
    if friedman and friedman.is_conclusive:
        leaders = _best_ranked(comparison)
        rank = "rank" if len(leaders) > 1 else "ranks"
        is_significant = friedman.p is not None and friedman.p < SIGNIFICANCE
        differ = "differ" if is_significant else "do not differ"
        return (
            f"Over {len(friedman.networks)} networks, {listed(leaders)} {rank} best. "
            f"The methods {differ} significantly (Friedman's test, p = {friedman.p:.3g})."
        )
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


def _leaders_on(comparison: Comparison, network: str) -> list[Row]:
    """List the summary rows of the methods that tie for the lead on a network.

    Those are feasible most often, and among such have the best median. If all methods find fronts,
    the median hypervolume alone decides.
    """
    rows = _feasible_rows(comparison, network)
    keys: list[tuple[float, ...]]  # The least leads.
    if _all_have_fronts(rows):
        keys = [(-row["median_hypervolume"],) for row in rows]
    else:
        runs_by_method: dict[str, list[Row]] = {}
        for run in comparison.runs:
            if run["network"] == network:
                runs_by_method.setdefault(run["method"], []).append(run)
        unit = unit_of(comparison.objective)
        keys = [standing(values_of(runs_by_method[row["method"]], unit)) for row in rows]
    return [row for row, key in zip(rows, keys, strict=True) if key == min(keys)]


def _significance(comparison: Comparison, network: str) -> str:
    """Say who beats whom significantly on a network. The text is empty without any pair to test."""
    tests = [test for test in comparison.tests if test["network"] == network]
    if not tests:
        return ""
    losers_by_winner: dict[str, list[str]] = {}
    for test in tests:
        if winner := test["better"]:
            loser = test["against"] if winner == test["method"] else test["method"]
            losers_by_winner.setdefault(winner, []).append(loser)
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
