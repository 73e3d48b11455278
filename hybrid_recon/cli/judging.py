"""The commands that judge a state, a claim, a proof or a method."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import hybrid_recon as api
from hybrid_recon import request
from hybrid_recon.cli.options import NETWORK_HELP, NetworkName, Options
from hybrid_recon.cli.shell import command, showing_on_error
from hybrid_recon.errors import InputError
from hybrid_recon.network.printed import Printed

app = typer.Typer()


def _printed(text: str) -> Printed:
    """Read a claimed number so that it remembers how many digits it was typed with."""
    try:
        return Printed.of(float(text), text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number") from None


@command(app, request.FLOW)
def flow(
    network: NetworkName,
    options: Options,
    open: Annotated[
        str | None, Option(metavar="IDS", help="All the open switches. [default: as now]")
    ] = None,
) -> "api.Flow":
    """Run the AC power flow of any state, radial or meshed."""
    return api.power_flow(network, open, **options)


@command(app, request.VERIFY)
def verify(
    network: NetworkName,
    options: Options,
    open: Annotated[str | None, Option(metavar="IDS", help="All the open switches.")] = None,
    claimed_kw: Annotated[
        float | None, Option(metavar="X", parser=_printed, help="The claimed loss.")
    ] = None,
    claimed: Annotated[
        float | None,
        Option(metavar="X", parser=_printed, help="The claimed value of the objective."),
    ] = None,
    claims: Annotated[
        Path | None,
        Option(metavar="TABLE", help="Many claims: open, place, claimed_kw, claimed, label."),
    ] = None,
) -> "api.Verdict | api.Verdicts":
    """Check someone's configuration or schedule, and a claimed loss."""
    has_configuration = open is not None or "place" in options or "schedule" in options
    has_figure = claimed_kw is not None or claimed is not None
    if claims is None and (has_configuration or has_figure):
        return api.verify(network, open, claimed_kw, claimed=claimed, **options)
    if claims is None or has_configuration or has_figure:
        raise InputError(
            "give either --open IDS, --place or --claimed-kw, alone or together, "
            "or --claims TABLE, or --schedule TABLE"
        )
    if options.pop("switch_cost_kwh"):
        raise InputError("--switch-cost-kwh is for --schedule")
    return api.verify_claims(network, claims, **options)


@command(app, request.CHECK)
def check(
    network: NetworkName,
    proof: Annotated[
        Path, Argument(metavar="FILE.json", help="The file that --certificate has written.")
    ],
    options: Options,
) -> "api.Check":
    """Check a certificate in exact arithmetic."""
    return api.check(network, proof, **options)


@command(app, request.COMPARE)
def compare(
    options: Options,
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the results. Later commands add to them.")
    ],
    networks: Annotated[
        list[str] | None, Argument(metavar="[NETWORK]...", help=NETWORK_HELP)
    ] = None,
    suite: Annotated[
        str | None,
        Option(
            metavar="NAME", help="A suite in place of the networks; `list --suites` names them."
        ),
    ] = None,
    methods: Annotated[
        str,
        Option(metavar="M,M", help="Those of solve, and nsaco or pesa2. Add +bx to refine one."),
    ] = "",
    import_runs: Annotated[
        Path | None,
        Option("--import", metavar="TABLE", help="Runs made elsewhere: method, open, …"),
    ] = None,
    runs: Annotated[int, Option(metavar="N", help="How many seeds each method gets.")] = 30,
    evaluations: Annotated[
        int | None, Option(metavar="N", help="Each run's budget of evaluations. [default: 10000]")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Each run's budget in seconds instead.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of each method's first run.")] = 0,
    warm_start: Annotated[
        str, Option(metavar="milp|model|current|none|IDS", help="Where each heuristic starts.")
    ] = "none",
    gap: Annotated[
        float, Option(metavar="PERCENT", help="A run succeeds within this of the best.")
    ] = 0.01,
    proof_time_limit: Annotated[
        float, Option(metavar="S", help="Seconds for proving each network's optimum.")
    ] = 60,
) -> "api.Comparison":
    """Compare methods against the proven optimum."""
    from hybrid_recon.report.terminal import progress_bar

    with progress_bar("runs and proofs") as on_progress:
        comparison = api.compare(
            networks or (),
            methods,
            suite=suite,
            runs=runs,
            evaluations=evaluations,
            time_limit=time_limit,
            out=out,
            scheduler=scheduler,
            seed=seed,
            warm_start=warm_start,
            gap=gap,
            proof_time_limit=proof_time_limit,
            on_progress=on_progress,
            import_runs=import_runs,
            **options,
        )
    with showing_on_error(comparison):
        api.write_report(comparison, out / "report.html")
    return comparison


@command(app, ["seed"])
def reproduce(
    options: Options,
    data: Annotated[
        Path | None, Option(metavar="DIR", help="A folder with tpc84 and tpc84-dg.")
    ] = None,
) -> "api.Reproduction":
    """Recompute the five papers' tables."""
    return api.reproduce(data, **options)
