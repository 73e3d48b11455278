"""The commands that write a network or its model, and those about the program itself."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import hybrid_recon as api
from hybrid_recon import request
from hybrid_recon.cli.options import NetworkName, Options
from hybrid_recon.cli.shell import command

app = typer.Typer()


@command(app, request.READ)
def convert(
    network: NetworkName,
    write: Annotated[
        Path, Argument(metavar="OUT", help="A folder, or a .csv, .xlsx, .m, .mat or .json file.")
    ],
    options: Options,
) -> object:
    """Write a network in another format."""
    from hybrid_recon.tasks.catalogue import convert_network

    return convert_network(api.read_network(network, **options), write)


@command(app, request.MODEL)
def export(
    network: NetworkName,
    file: Annotated[Path, Argument(metavar="FILE.lp|FILE.mps", help="The file to write.")],
    options: Options,
    form: Annotated[
        str,
        Option(
            metavar="tangents|cone|lossless",
            help="How the losses are modelled. The lossless model gives no bound.",
        ),
    ] = "tangents",
    accuracy: Annotated[
        float, Option(metavar="PERCENT", help="The most by which tangents understate a loss.")
    ] = 0.5,
) -> object:
    """Write the model for any MILP solver."""
    from hybrid_recon.tasks.model import export as export_model

    return export_model(network, file, form=form, accuracy=accuracy, **options)


@command(app)
def suite(
    name: Annotated[str, Argument(metavar="NAME", help="One of those that `list --suites` names.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write into.")],
) -> object:
    """Write a suite's networks and proven optima, for use in other tools."""
    from hybrid_recon.tasks.suites import write_suite

    return write_suite(name, out)


@command(app)
def warmup() -> object:
    """Compile all inner loops now, so that no later command waits for that."""
    from hybrid_recon.tasks.warmup import warm_up

    return warm_up()


@command(app, name="list")
def list_(
    methods: Annotated[
        bool, Option("--methods", help="List the methods and their parameters.")
    ] = False,
    measures: Annotated[
        bool, Option("--measures", help="List what can be minimised or capped.")
    ] = False,
    suites: Annotated[
        bool, Option("--suites", help="List the suites of networks for comparing methods.")
    ] = False,
) -> object:
    """List the bundled networks, the methods, the measures or the suites."""
    from hybrid_recon.tasks.catalogue import list_measures, list_methods, list_networks
    from hybrid_recon.tasks.suites import list_suites

    if [methods, measures, suites].count(True) > 1:
        raise api.InputError("give either --methods or --suites or --measures")
    if methods:
        return list_methods()
    if measures:
        return list_measures()
    if suites:
        return list_suites()
    return list_networks()
