"""The program. Heavy modules load only when a command runs, so that --help is instant."""

from typing import Annotated

import typer
from typer import Option

import hybrid_recon as api
from hybrid_recon.cli import judging, planning, utilities

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for group in (planning, judging, utilities):
    app.add_typer(group.app)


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
