"""The commands that find a plan. Each calls the function of the API with the same options."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import hybrid_recon as api
from hybrid_recon import request
from hybrid_recon.cli.options import NetworkName, Options, Write
from hybrid_recon.cli.shell import command, showing_on_error, warn
from hybrid_recon.errors import InputError

app = typer.Typer()
_SOLVE_METHODS = (
    "hybrid, milp or exhaustive, which prove their result; lindistflow, branch-exchange, ioas, "
    "ioacs, iommas, iommacs, abc, constructive-aco, relief-aco, annealing, genetic or random; "
    "or your own, as file.py:function."
)
_PLACE_METHODS = "hybrid, which proves its result; abc, annealing, genetic or random; or your own."
_PARETO_METHODS = "nsaco or pesa2; exact, which proves the front; or your own."
Outage = Annotated[
    str | None,
    Option(metavar="IDS", help="The failed branches; bus:ID for a busbar or a source."),
]


def _plan_and_write(
    task: Callable[..., "api.Plan"],
    network: str,
    argument: Any,
    options: Options,
    path: Path | None,
) -> "api.Plan":
    """Call `task(network, argument, **options)`, and write the switched network to any path.

    What is written has the owner's own loads and limits, whatever the options change for the study.
    """
    if path is None:
        return task(network, argument, **options)
    from hybrid_recon.formats.networks import check_writable
    from hybrid_recon.results.plan import carried_out

    of_files = (*request.FILE_FORMAT, *request.TEXT_FORMAT)
    stored = api.read_network(
        network, **{name: options[name] for name in of_files & options.keys()}
    )
    check_writable(stored, path)
    of_study = {name: options[name] for name in options.keys() - request.FILE_FORMAT}
    plan = task(stored, argument, **of_study)
    if plan.status in ("optimal", "feasible"):
        with showing_on_error(plan):
            warn(*api.write_network(carried_out(plan, stored), path))
    else:
        warn(f"{path} was not written, since there is no feasible plan")
    return plan


@command(app, request.SOLVE)
def solve(
    network: NetworkName,
    options: Options,
    method: Annotated[str, Option(metavar="M", help=_SOLVE_METHODS)] = "hybrid",
    write: Write = None,
) -> "api.Plan":
    """Find the best switches to open, with a proof."""
    return _plan_and_write(api.solve, network, method, options, write)


@command(app, request.PLACE)
def place(
    network: NetworkName,
    options: Options,
    method: Annotated[str, Option(metavar="M", help=_PLACE_METHODS)] = "hybrid",
    write: Write = None,
) -> "api.Plan":
    """Place or dispatch generators and capacitors with the switching, with a proof."""
    return _plan_and_write(api.place, network, method, options, write)


@command(app, request.OPERATIONS_CURVE)
def operations(
    network: NetworkName, options: Options, outage: Outage = None
) -> "api.OperationsCurve":
    """Show the loss, or the unserved load after an outage, against the number of operations."""
    return api.operations_curve(network, outage, **options)


@command(app, request.RESTORE_EACH)
def restore(
    network: NetworkName,
    options: Options,
    outage: Outage = None,
    each_outage: Annotated[
        bool,
        Option("--each-outage", help="Study every single outage; the time limit is for each."),
    ] = False,
    write: Write = None,
) -> "api.Plan | api.OutageTable":
    """Restore supply after an outage.

    First the most priority-weighted load, then the fewest operations, then the least loss.
    """
    if each_outage and outage is None and not write:
        return api.restore_each(network, **options)
    if each_outage or outage is None:
        raise InputError("give either --outage IDS, with or without --write, or --each-outage")
    options.pop("jobs", None)  # One outage takes one process.
    return _plan_and_write(api.restore, network, outage, options, write)


@command(app, request.HOSTING)
def hosting(
    network: NetworkName,
    options: Options,
    at: Annotated[str | None, Option(metavar="BUS", help="The bus of a new generator.")] = None,
    each_bus: Annotated[
        bool, Option("--each-bus", help="Study every bus in turn; the time limit is for all.")
    ] = False,
    scale: Annotated[
        str | None, Option(metavar="load|generation", help="Find the highest factor on all of it.")
    ] = None,
    gap: Annotated[
        float, Option(metavar="PERCENT", help="Stop when the capacity is proven within this.")
    ] = 0.1,
) -> "api.Hosting | api.HostingByBus":
    """Find how much more generation or load fits, with a proof."""
    from hybrid_recon.report.terminal import progress_bar

    with progress_bar("buses") as show:
        on_progress = show if each_bus else None
        return api.hosting(
            network, at, each_bus=each_bus, scale=scale, gap=gap, on_progress=on_progress, **options
        )


@command(app, request.SCHEDULE)
def schedule(network: NetworkName, options: Options) -> "api.Schedule":
    """Schedule the switches over a load profile."""
    profile = options.pop("profile", None)
    return api.schedule(network, profile, **options)


@command(app, request.PARETO)
def pareto(
    network: NetworkName,
    options: Options,
    method: Annotated[str, Option(metavar="M", help=_PARETO_METHODS)] = "nsaco",
) -> "api.Front":
    """Trade loss against energy not supplied, or any objectives against each other."""
    return api.pareto(network, method, **options)
