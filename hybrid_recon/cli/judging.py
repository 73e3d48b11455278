"""The commands that judge a state, a claim, a proof or a method."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import hybrid_recon as api
from hybrid_recon.cli import options as o
from hybrid_recon.cli.shell import command, read, showing_on_error, under
from hybrid_recon.errors import InputError
from hybrid_recon.network.printed import Printed

app = typer.Typer()


def _printed(text: str) -> Printed:
    try:
        return Printed.of(float(text), text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number") from None


@command(app)
def flow(
    network: o.NetworkName,
    reading: o.Reading,
    loading: o.Loading,
    open: Annotated[
        str | None, Option(metavar="IDS", help="All the open switches. [default: as now]")
    ] = None,
    place: o.Place = None,
) -> "api.Flow":
    """Run the AC power flow of any state, radial or meshed."""
    reading, profile = under(loading, reading)
    return api.power_flow(read(network, reading), open, place=place, **profile)


@command(app)
def verify(
    network: o.NetworkName,
    reading: o.Reading,
    placing: o.Placing,
    loading: o.Loading,
    open: Annotated[str | None, Option(metavar="IDS", help="All the open switches.")] = None,
    place: o.Place = None,
    claimed_kw: Annotated[
        float | None, Option(metavar="X", parser=_printed, help="The loss claimed for them.")
    ] = None,
    claims: Annotated[
        Path | None,
        Option(metavar="TABLE", help="Columns: open, place, claimed_kw, claimed, label."),
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(
            metavar="PERCENT",
            help="A claim holds within this. [default: 0.1, and not below the bound]",
        ),
    ] = None,
    gap: o.Gap = 0.01,
    time_limit: o.TimeLimit = 60,
    objective: o.Objective = "loss",
    cap: o.Cap = None,
    claimed: Annotated[
        float | None,
        Option(metavar="X", parser=_printed, help="The objective's value claimed for them."),
    ] = None,
    objectives: o.Objectives = None,
    certificate: o.Certificate = None,
) -> "api.Verdict | api.Verdicts":
    """Check someone's configuration and claimed loss."""
    effort: dict[str, Any] = {"tolerance": tolerance, "gap": gap, "time_limit": time_limit}
    effort |= asdict(placing) | {"objective": objective, "cap": cap or (), "objectives": objectives}
    reading, profile = under(loading, reading)
    effort |= profile | {"certificate": certificate}
    is_one_claim = open is not None or place is not None
    if is_one_claim and claims is None:
        grid = read(network, reading)
        return api.verify(grid, open, claimed_kw, place=place, claimed=claimed, **effort)
    if claims is None or is_one_claim or (claimed_kw, claimed) != (None, None):
        raise InputError(
            "give either --open IDS or --place, with or without --claimed-kw, or --claims TABLE"
        )
    return api.verify_claims(read(network, reading), claims, **effort)


@command(app)
def check(
    network: o.NetworkName,
    proof: Annotated[Path, Argument(metavar="FILE.json", help="From --certificate.")],
    reading: o.Reading,
) -> "api.Check":
    """Check a certificate in exact arithmetic."""
    return api.check(read(network, reading), proof)


@command(app)
def compare(
    networks: Annotated[list[str], Argument(metavar="NETWORK...", help=o.NETWORK_HELP)],
    reading: o.Reading,
    placing: o.Placing,
    loading: o.Loading,
    out: Annotated[
        Path, Option(metavar="DIR", help="For the results. Later commands add to them.")
    ],
    methods: Annotated[
        str, Option(metavar="M,M", help="As for solve, and nsaco or pesa2. Add +bx to refine one.")
    ] = "",
    import_runs: Annotated[
        Path | None,
        Option("--import", metavar="TABLE", help="Runs made elsewhere: method, open, …"),
    ] = None,
    runs: Annotated[int, Option(metavar="N", help="Seeds for each method.")] = 30,
    evaluations: Annotated[
        int | None, Option(metavar="N", help="Each run's budget. [default: 10000]")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Each run's budget in seconds instead.")
    ] = None,
    jobs: o.Jobs = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Of a Dask cluster to run on.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The first seed.")] = 0,
    warm_start: o.WarmStart = "none",
    refine: o.Refine = False,
    parameters: o.Parameters = None,
    objective: o.Objective = "loss",
    price_per_amp_km: o.PricePerAmpKm = 1,
    price_per_km: o.PricePerKm = 100,
    transit_limit_kw: o.TransitLimit = None,
    max_operations: o.MaxOperations = None,
    gap: Annotated[
        float, Option(metavar="PERCENT", help="A run succeeds within this of the best.")
    ] = 0.01,
    proof_time_limit: Annotated[float, Option(metavar="S", help="For each network's bound.")] = 60,
    cap: o.Cap = None,
    objectives: o.Objectives = None,
) -> "api.Comparison":
    """Compare methods against the proven optimum."""
    from hybrid_recon.report.terminal import progress_bar

    reading, profile = under(loading, reading)
    with progress_bar() as on_progress:
        comparison = api.compare(
            [read(name, reading) for name in networks],
            methods,
            runs=runs,
            evaluations=evaluations,
            time_limit=time_limit,
            out=out,
            jobs=jobs,
            scheduler=scheduler,
            seed=seed,
            warm_start=warm_start or "none",
            refine=refine,
            parameters=o.parsed_parameters(parameters),
            objective=objective,
            cap=cap or (),
            objectives=objectives,
            price_per_amp_km=price_per_amp_km,
            price_per_km=price_per_km,
            transit_limit_kw=transit_limit_kw,
            max_operations=max_operations,
            gap=gap,
            proof_time_limit=proof_time_limit,
            on_progress=on_progress,
            import_runs=import_runs,
            **profile,
            **asdict(placing),
        )
    with showing_on_error(comparison):
        api.write_report(comparison, out / "report.html")
    return comparison


@command(app)
def reproduce(
    data: Annotated[
        Path | None, Option(metavar="DIR", help="A folder with tpc84 and tpc84-dg.")
    ] = None,
    seed: o.Seed = 0,
) -> "api.Reproduction":
    """Recompute the five papers' tables."""
    return api.reproduce(data, seed=seed)
