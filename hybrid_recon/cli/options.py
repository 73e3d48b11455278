"""The command line's options. The shared ones are made from the fields of `Request`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hybrid_recon.errors import InputError
from hybrid_recon.request import DEFAULTS, HELP

Options = dict[str, Any]  # the shared options of one command, as keywords for its task

NETWORK_HELP = (
    "A bundled name (see `list`), a folder with buses.csv and branches.csv, "
    "or a .csv, .xlsx, .xls, MATLAB .m or .mat, pandapower .json or OpenDSS .dss file."
)
NetworkName = Annotated[str, Argument(metavar="NETWORK", help=NETWORK_HELP, show_default=False)]
Write = Annotated[
    Path | None, Option(metavar="FILE", help="Write the switched network, in any format.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Report = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Write a page (.html), a workbook (.xlsx) or a GIS layer (.geojson)."
    ),
]


def keyword_parameter(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    """Describe an option as the parameter of a function, which is how typer learns of it."""
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def shared_option(name: str) -> inspect.Parameter:
    """Make the option for the field of `Request` with this name."""
    kind, placeholder, text = HELP[name]
    flag = "--param" if name == "parameters" else f"--{name.replace('_', '-')}"
    option = Option(flag, metavar=placeholder, help=text)
    default = getattr(DEFAULTS, name)
    if default in (None, ()):
        return keyword_parameter(name, Annotated[kind | None, option], None)
    return keyword_parameter(name, Annotated[kind, option], default)


def as_keywords(typed: dict[str, Any]) -> Options:
    """Turn the shared options, as typer has read them, into keywords for a task."""
    keywords = {name: value for name, value in typed.items() if value is not None}
    if "parameters" in keywords:
        keywords["parameters"] = _parsed_parameters(keywords["parameters"])
    return keywords


def _parsed_parameters(texts: list[str]) -> dict[str, float]:
    """Read each --param, which is NAME=NUMBER, or several of those with commas between."""
    parameters: dict[str, float] = {}
    for text in texts:
        for pair in text.split(","):
            name, _, value = pair.partition("=")
            try:
                parameters[name.strip()] = int(value) if value.strip().isdigit() else float(value)
            except ValueError:
                raise InputError(f"--param takes NAME=NUMBER, not {pair!r}") from None
    return parameters
