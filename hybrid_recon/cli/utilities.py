"""The commands that write a network or its model, and those about the program itself."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hybrid_recon.cli import options as o
from hybrid_recon.cli.shell import command, read

app = typer.Typer()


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
