"""A campaign's records, turned into the tables and the warnings of a `Comparison`.

A record is a line of the journal: a run, or a network's reference, which holds its proof. The
identity holds the campaign's settings, as its manifest has them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hybrid_recon.comparison import statistics
from hybrid_recon.comparison.imports import refuted_figure
from hybrid_recon.comparison.pooling import pooled_rows
from hybrid_recon.comparison.ranking import ENOUGH_NETWORKS, Friedman, rank_methods
from hybrid_recon.comparison.results import Comparison
from hybrid_recon.comparison.runs import METHODS_REVISION, Record
from hybrid_recon.comparison.statistics import RunsByMethod
from hybrid_recon.comparison.stored.identity import Identity
from hybrid_recon.errors import listed
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.placing import Choice, OutputRange
from hybrid_recon.results.result import Row

_MOST_WARNINGS_OF_A_KIND = 10


def analyse(records: list[Record], identity: Identity, warnings: list[str]) -> Comparison:
    """Work out all tables of a campaign. `warnings` are those that arose before, in reading."""
    objective = _objective_name(identity)
    unit = statistics.unit_of(objective)
    runs = [record for record in records if record["kind"] == "run"]
    proofs = {record["network"]: record for record in records if record["kind"] == "reference"}
    runs_by_network = _grouped(runs, identity)
    references = []
    run_rows: list[Row] = []
    summaries: list[Row] = []
    curves: list[Row] = []
    tests: list[Row] = []
    for network, runs_by_method in runs_by_network.items():
        network_runs = [run for method_runs in runs_by_method.values() for run in method_runs]
        proof = proofs.get(network, {"network": network})
        reference = statistics.reference_of(proof, network_runs, identity["gap"])
        references.append(reference)
        longest = max((run["evaluations"] for run in network_runs if "trace" in run), default=1)
        for method_runs in runs_by_method.values():
            rows = [statistics.run_row(run, reference, unit) for run in method_runs]
            run_rows += rows
            summary = statistics.summary_row(rows, reference, unit)
            summary["parameters"] = _parameters_text(method_runs, identity)
            summaries.append(summary)
            if not summary["imported"]:
                curves += statistics.curve_rows(method_runs, reference, longest)
        tests += statistics.pairwise_tests(network, runs_by_method)
    ranks, friedman = rank_methods(runs_by_network)
    all_warnings = [
        *warnings,
        *_failures(runs),
        *_warnings_of_proofs(records),
        *_older_revisions(runs),
        *_unread_parameters(runs_by_network),
        *_refuted_claims(runs),
        *_missing_fronts(summaries),
        *_doubts_of_ranks(friedman, list(runs_by_network)),
    ]
    return Comparison(
        objective=objective,
        budget=_budget_text(identity),
        references=tuple(references),
        methods=summaries,
        tests=tests,
        runs=run_rows,
        curves=curves,
        pooled_curves=pooled_rows(runs_by_network, references),
        warnings=tuple(dict.fromkeys(all_warnings)),
        ranks=ranks,
        friedman=friedman,
        choices={
            name: _stored_choice(fields) for name, fields in identity.get("choices", {}).items()
        },
    )


def _objective_name(identity: Identity) -> str:
    """Name a campaign's objective. The loss and the cost are stored by their weights alone."""
    goal = identity["goal"]
    if "objective" in goal:
        return goal["objective"]
    return "loss" if goal["per_kw_loss"] else "cost"


def _grouped(runs: list[Record], identity: Identity) -> dict[str, RunsByMethod]:
    """Group runs by network and method, in the order in which those were first asked for.

    Imported methods come last. Each method's runs are in the order of their seeds.
    """
    asked_for: dict[str, RunsByMethod] = {
        network: {method: [] for method in identity["methods"]} for network in identity["networks"]
    }
    for run in sorted(runs, key=lambda run: run["seed"]):
        runs_by_method = asked_for.setdefault(run["network"], {})
        runs_by_method.setdefault(run["method"], []).append(run)
    grouped: dict[str, RunsByMethod] = {}
    for network, runs_by_method in asked_for.items():
        for method, method_runs in runs_by_method.items():
            if method_runs:
                grouped.setdefault(network, {})[method] = method_runs
    return grouped


def _parameters_text(runs: list[Record], identity: Identity) -> str:
    """Write the parameters of one method's runs, as "ants=3, alpha=1.0".

    They are those that its last run used. If that has none, they are those that were asked for,
    less the hashes of a user's code, and with "auto" for one that goes by the network's size.
    One that a user's method never read is left out.
    """
    parameters = runs[-1].get("parameters") or identity["methods"].get(runs[0]["method"], {})
    left_out = ("code", "depends_on", *_never_read(runs))
    return ", ".join(
        f"{name}={'auto' if value is None else value}"
        for name, value in parameters.items()
        if name not in left_out
    )


def _budget_text(identity: Identity) -> str:
    """Say what one run may spend."""
    limits = []
    if identity["evaluations"]:
        limits.append(
            f"{identity['evaluations']:,} evaluations, cached and estimated ones included"
        )
    if identity["time_limit"]:
        limits.append(f"{identity['time_limit']:g} s")
    return " or ".join(limits)


def _failures(runs: list[Record]) -> list[str]:
    """Warn of the first few distinct errors with which runs failed."""
    messages = [
        f"runs of {run['method']} failed: {run['error']}" for run in runs if run.get("error")
    ]
    return list(dict.fromkeys(messages))[:_MOST_WARNINGS_OF_A_KIND]


def _warnings_of_proofs(records: list[Record]) -> Iterator[str]:
    """Pass on the warnings that the proofs gave, each after its network's name."""
    for record in records:
        for warning in record.get("warnings", ()):
            yield f"{record['network']}: {warning}"


def _older_revisions(runs: list[Record]) -> Iterator[str]:
    """Warn of runs that an earlier revision of the methods made. The first stored no number."""
    our_runs = [run for run in runs if not run.get("imported")]
    older = [run for run in our_runs if run.get("revision", 1) < METHODS_REVISION]
    if not older:
        return
    methods = listed(dict.fromkeys(run["method"] for run in older))
    message = (
        f"runs of {methods} are from an earlier release, and were counted differently: estimates "
        "were free, and the present state could stand in for a result"
    )
    if len({run.get("revision", 1) for run in our_runs}) > 1:
        message += ". This campaign mixes different versions of the methods"
    yield f"{message}; use a new --out for a study that you publish"


def _never_read(runs: list[Record]) -> list[str]:
    """List the parameters that none of these runs of a user's own method has read."""
    finished = [set(run.get("unread_parameters", ())) for run in runs if "parameters" in run]
    return sorted(set.intersection(*finished)) if finished else []


def _unread_parameters(runs_by_network: dict[str, RunsByMethod]) -> Iterator[str]:
    """Warn of each user's method that was given a parameter and never read it."""
    for runs_by_method in runs_by_network.values():
        for method, runs in runs_by_method.items():
            if names := _never_read(runs):
                yield f"{method} never read the parameter {listed(names)}"


def _refuted_claims(runs: list[Record]) -> Iterator[str]:
    """Warn of the first few imported runs that are infeasible or claim a wrong figure."""
    refuted = [run for run in runs if run.get("claim_holds") is False or run.get("fault")]
    for run in refuted[:_MOST_WARNINGS_OF_A_KIND]:
        cause = run["fault"] or refuted_figure(run)
        yield (
            f"the claim of {run['method']}, seed {run['seed']}, on {run['network']} "
            f"does not hold: {cause}"
        )
    unlisted = len(refuted) - _MOST_WARNINGS_OF_A_KIND
    if unlisted > 0:
        yield f"{unlisted} more claims do not hold; see runs.csv"


def _missing_fronts(summaries: list[Row]) -> Iterator[str]:
    """Warn where one of our methods for fronts has no exact front to be measured against."""
    for row in summaries:
        seeks_front = row["method"].startswith(FRONT_METHODS) and not row["imported"]
        if seeks_front and row["median_hypervolume"] is None:
            yield f"{row['network']} has no proven front, so {row['method']} gets no hypervolume"


def _doubts_of_ranks(friedman: Friedman | None, networks: list[str]) -> Iterator[str]:
    """Warn if the ranks leave out some of the campaign's `networks`, or rest on too few."""
    if friedman is None:
        return
    if left_out := [name for name in networks if name not in friedman.networks]:
        yield f"the ranks leave out {listed(left_out)}, on which not every method has run"
    if len(friedman.networks) < ENOUGH_NETWORKS:
        yield (
            f"{len(friedman.networks)} networks are too few for Friedman's test and the critical "
            f"difference to say much; use {ENOUGH_NETWORKS} or more"
        )


def _stored_choice(fields: dict[str, Any]) -> Choice:
    """Make a choice of units from its entry in a campaign's identity."""
    dispatch = tuple(OutputRange(**output) for output in fields.get("dispatch", ()))
    return replace(Choice(**fields), dispatch=dispatch)
