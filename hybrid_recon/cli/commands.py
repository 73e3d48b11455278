"""The commands. Heavy modules load only when one runs, so that --help is instant."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import hybrid_recon as api
from hybrid_recon.cli import options as o
from hybrid_recon.cli.shell import command, read, under, warn
from hybrid_recon.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_METHOD_HELP = (
    "hybrid, milp or exhaustive, which prove their result; lindistflow, branch-exchange, ioas, "
    "ioacs, iommas, iommacs, abc, constructive-aco, relief-aco, annealing, genetic or random; "
    "or your own, as file.py:function."
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hybrid-recon {api.__version__}")
        raise typer.Exit


@app.callback()
def program(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Choose which switches of a distribution grid to open, and prove the choice optimal.

    Try `hybrid-recon solve baran33`. Exit status: 0 a result, 1 the answer is no, 2 bad input,
    130 interrupted.
    """


def _read_for_writing(
    name: str, reading: o.Reading, write: Path | None
) -> tuple["api.Network", "api.Network"]:
    """The network as stored, which --write switches, and as the study's options change it."""
    plain = replace(reading, v_min=None, v_max=None, load_scale=None, lock="", limits="stated")
    stored = read(name, plain)
    if write:
        from hybrid_recon.formats.networks import format_to_write

        format_to_write(write, stored)
    studied = api.read_network(
        stored,
        v_min=reading.v_min,
        v_max=reading.v_max,
        load_scale=reading.load_scale,
        lock=reading.lock,
        limits=reading.limits,
    )
    return stored, studied


def _write(stored: "api.Network", plan: "api.Plan", path: Path | None) -> None:
    if path and plan.status in ("optimal", "feasible"):
        from hybrid_recon.network.placing import with_units

        equipped = with_units(stored, getattr(plan, "placed", ()))
        warn(*api.write_network(equipped.with_open(plan.open), path))
    elif path:
        warn(f"{path} was not written, since there is no feasible plan")


@command(app)
def solve(
    network: o.NetworkName,
    reading: o.Reading,
    loading: o.Loading,
    method: Annotated[str, Option(metavar="M", help=_METHOD_HELP)] = "hybrid",
    gap: o.Gap = 0.01,
    time_limit: o.TimeLimit = 60,
    max_operations: o.MaxOperations = None,
    write: o.Write = None,
    warm_start: o.WarmStart = None,
    refine: o.Refine = False,
    parameters: o.Parameters = None,
    evaluations: o.Evaluations = None,
    seed: o.Seed = 0,
    objective: o.Objective = "loss",
    price_per_amp_km: o.PricePerAmpKm = 1,
    price_per_km: o.PricePerKm = 100,
    transit_limit_kw: o.TransitLimit = None,
    cap: o.Cap = None,
    certificate: o.Certificate = None,
) -> "api.Plan":
    """Find the best switches to open, with a proof."""
    reading, profile = under(loading, reading)
    stored, studied = _read_for_writing(network, reading, write)
    plan = api.solve(
        studied,
        method,
        warm_start=warm_start,
        refine=refine,
        parameters=o.parsed_parameters(parameters),
        objective=objective,
        cap=cap or (),
        price_per_amp_km=price_per_amp_km,
        price_per_km=price_per_km,
        transit_limit_kw=transit_limit_kw,
        max_operations=max_operations,
        gap=gap,
        time_limit=time_limit,
        evaluations=evaluations,
        seed=seed,
        certificate=certificate,
        **profile,
    )
    _write(stored, plan, write)
    return plan


@command(app)
def place(
    network: o.NetworkName,
    reading: o.Reading,
    placing: o.Placing,
    method: Annotated[
        str,
        Option(
            metavar="M", help="hybrid, which proves; abc, annealing, genetic, random; or yours."
        ),
    ] = "hybrid",
    gap: o.Gap = 0.01,
    time_limit: o.TimeLimit = 60,
    max_operations: o.MaxOperations = None,
    write: o.Write = None,
    parameters: o.Parameters = None,
    evaluations: o.Evaluations = None,
    seed: o.Seed = 0,
    objective: o.Objective = "loss",
    cap: o.Cap = None,
) -> "api.Placement":
    """Place generators and capacitors with the switching, with a proof."""
    stored, studied = _read_for_writing(network, reading, write)
    plan = api.place(
        studied,
        method,
        parameters=o.parsed_parameters(parameters),
        max_operations=max_operations,
        gap=gap,
        time_limit=time_limit,
        evaluations=evaluations,
        seed=seed,
        objective=objective,
        cap=cap or (),
        **asdict(placing),
    )
    _write(stored, plan, write)
    return plan


@command(app)
def verify(
    network: o.NetworkName,
    reading: o.Reading,
    placing: o.Placing,
    loading: o.Loading,
    open: Annotated[str | None, Option(metavar="IDS", help="All the open switches.")] = None,
    place: o.Place = None,
    claimed_kw: Annotated[
        float | None, Option(metavar="X", help="The loss claimed for them.")
    ] = None,
    claims: Annotated[
        Path | None,
        Option(metavar="TABLE", help="Columns: open, place, claimed_kw, claimed, label."),
    ] = None,
    tolerance: Annotated[float, Option(metavar="PERCENT", help="A claim holds within this.")] = 0.1,
    gap: o.Gap = 0.01,
    time_limit: o.TimeLimit = 60,
    objective: o.Objective = "loss",
    cap: o.Cap = None,
    claimed: Annotated[
        float | None, Option(metavar="X", help="The objective's value claimed for them.")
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
def operations(
    network: o.NetworkName,
    reading: o.Reading,
    loading: o.Loading,
    max_operations: o.MaxOperations = None,
    gap: o.Gap = 0.01,
    time_limit: o.TimeLimit = 60,
    objective: o.Objective = "loss",
    cap: o.Cap = None,
) -> "api.OperationsCurve":
    """Show loss against the number of switch operations."""
    reading, profile = under(loading, reading)
    return api.operations_curve(
        read(network, reading),
        max_operations=max_operations,
        gap=gap,
        time_limit=time_limit,
        objective=objective,
        cap=cap or (),
        **profile,
    )


@command(app)
def restore(
    network: o.NetworkName,
    reading: o.Reading,
    outage: Annotated[
        str | None, Option(metavar="IDS", help="Failed branches; bus:ID for a source.")
    ] = None,
    each_outage: Annotated[
        bool, Option("--each-outage", help="The N-1 table; the time limit is for each.")
    ] = False,
    max_operations: o.MaxOperations = None,
    gap: o.Gap = 0.01,
    time_limit: o.TimeLimit = 60,
    jobs: o.Jobs = None,
    write: o.Write = None,
) -> "api.Restoration | api.OutageTable":
    """Restore supply after an outage.

    First the most priority-weighted load, then the fewest operations, then the least loss.
    """
    if each_outage == (outage is not None) or (each_outage and write):
        raise InputError("give either --outage IDS, with or without --write, or --each-outage")
    stored, studied = _read_for_writing(network, reading, write)
    if outage is None:
        return api.restore_each(
            studied, max_operations=max_operations, gap=gap, time_limit=time_limit, jobs=jobs
        )
    plan = api.restore(
        studied, outage, max_operations=max_operations, gap=gap, time_limit=time_limit
    )
    _write(stored, plan, write)
    return plan


@command(app)
def schedule(
    network: o.NetworkName,
    reading: o.Reading,
    loading: o.Loading,
    switch_cost_kwh: Annotated[float, Option(metavar="X", help="The cost of one operation.")] = 0,
    max_operations: o.MaxOperations = None,
    single: Annotated[
        bool, Option("--single", help="One configuration for the whole profile.")
    ] = False,
    gap: o.Gap = 0.01,
    time_limit: o.TimeLimit = 60,
) -> "api.Schedule":
    """Schedule the switches over a load profile."""
    reading, profile = under(loading, reading)
    return api.schedule(
        read(network, reading),
        switch_cost_kwh=switch_cost_kwh,
        max_operations=max_operations,
        single=single,
        gap=gap,
        time_limit=time_limit,
        **profile,
    )


@command(app)
def pareto(
    network: o.NetworkName,
    reading: o.Reading,
    method: Annotated[
        str, Option(metavar="nsaco|pesa2|exact", help="exact proves the front. Or your own.")
    ] = "nsaco",
    warm_start: o.WarmStart = None,
    refine: o.Refine = False,
    parameters: o.Parameters = None,
    max_operations: o.MaxOperations = None,
    time_limit: o.TimeLimit = 60,
    evaluations: o.Evaluations = None,
    seed: o.Seed = 0,
    objectives: o.Objectives = "loss,ens",
    cap: o.Cap = None,
) -> "api.Front":
    """Trade loss against energy not supplied, or any objectives against each other."""
    return api.pareto(
        read(network, reading),
        method,
        warm_start=warm_start,
        refine=refine,
        parameters=o.parsed_parameters(parameters),
        max_operations=max_operations,
        time_limit=time_limit,
        evaluations=evaluations,
        seed=seed,
        objectives=objectives or "",
        cap=cap or (),
    )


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


@command(app)
def convert(
    network: o.NetworkName,
    write: Annotated[
        Path, Argument(metavar="OUT", help="A folder, .csv, .xlsx, .m, .mat or .json.")
    ],
    reading: o.Reading,
) -> "object":
    """Write a network in another format."""
    from hybrid_recon.tasks.catalogue import convert_network

    return convert_network(read(network, reading), write)


@command(app)
def export(
    network: o.NetworkName,
    file: Annotated[Path, Argument(metavar="FILE.lp|FILE.mps")],
    reading: o.Reading,
    form: Annotated[
        str, Option(metavar="tangents|cone|lossless", help="lossless is no bound.")
    ] = "tangents",
    accuracy: Annotated[
        float, Option(metavar="PERCENT", help="The most that tangents understate a loss.")
    ] = 0.5,
    max_operations: o.MaxOperations = None,
) -> "object":
    """Write the model for any MILP solver."""
    from hybrid_recon.tasks.model import export as export_model

    grid = read(network, reading)
    return export_model(grid, file, form=form, accuracy=accuracy, max_operations=max_operations)


@command(app)
def check(
    network: o.NetworkName,
    proof: Annotated[Path, Argument(metavar="FILE.json", help="From --certificate.")],
    reading: o.Reading,
) -> "api.Check":
    """Check a certificate in exact arithmetic."""
    return api.check(read(network, reading), proof)


@command(app)
def warmup() -> "object":
    """Compile all inner loops now, so that no later command waits for that."""
    from hybrid_recon.tasks.warmup import warm_up

    return warm_up()


@command(app, "list")
def list_(
    methods: Annotated[
        bool, Option("--methods", help="List the methods and their parameters.")
    ] = False,
) -> "object":
    """List the bundled networks, or the methods."""
    from hybrid_recon.tasks.catalogue import list_methods, list_networks

    return list_methods() if methods else list_networks()
