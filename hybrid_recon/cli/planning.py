"""The commands that find a plan."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import hybrid_recon as api
from hybrid_recon.cli import options as o
from hybrid_recon.cli.shell import command, read, showing_on_error, under, warn
from hybrid_recon.errors import InputError

app = typer.Typer()
_METHOD_HELP = (
    "hybrid, milp or exhaustive, which prove their result; lindistflow, branch-exchange, ioas, "
    "ioacs, iommas, iommacs, abc, constructive-aco, relief-aco, annealing, genetic or random; "
    "or your own, as file.py:function."
)


def _read_for_writing(
    name: str, reading: o.Reading, write: Path | None
) -> tuple["api.Network", "api.Network"]:
    """The network as stored, which --write switches, and as the study's options change it."""
    plain = replace(reading, v_min=None, v_max=None, load_scale=None, lock="", limits="stated")
    stored = read(name, plain)
    if write:
        from hybrid_recon.formats.networks import check_writable

        check_writable(stored, write)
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
    """Write the owner's own loads and limits, with what the plan changes."""
    from hybrid_recon.results.plan import carried_out

    if path is None:
        return
    if plan.status not in ("optimal", "feasible"):
        warn(f"{path} was not written, since there is no feasible plan")
        return
    with showing_on_error(plan):
        warn(*api.write_network(carried_out(plan, stored), path))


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
    shed_supplied: Annotated[
        bool,
        Option(
            "--shed-supplied",
            help="Let it switch off load that still has supply, and hold the limits as stated.",
        ),
    ] = False,
) -> "api.Restoration | api.OutageTable":
    """Restore supply after an outage.

    First the most priority-weighted load, then the fewest operations, then the least loss.
    """
    if each_outage == (outage is not None) or (each_outage and write):
        raise InputError("give either --outage IDS, with or without --write, or --each-outage")
    stored, studied = _read_for_writing(network, reading, write)
    if outage is None:
        return api.restore_each(
            studied,
            max_operations=max_operations,
            gap=gap,
            time_limit=time_limit,
            jobs=jobs,
            shed_supplied=shed_supplied,
        )
    plan = api.restore(
        studied,
        outage,
        max_operations=max_operations,
        gap=gap,
        time_limit=time_limit,
        shed_supplied=shed_supplied,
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
