"""What surrounds every command: shared options, errors, output and the exit status."""

import inspect
import json
import os
import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import typer

import hybrid_recon
from hybrid_recon.cli.helper import compiling_aside
from hybrid_recon.cli.options import Loading, Output, Placing, Reading
from hybrid_recon.cli.startup import hasten
from hybrid_recon.errors import HybridReconError, InputError

BAD_INPUT, OUR_FAULT, INTERRUPTED = 2, 70, 130
_INPUTS = ("network", "networks", "buses", "profile", "claims", "import_runs", "proof")
_OUTPUTS = ("report", "write", "certificate", "file")
_GROUPS: dict[str, type] = {"loading": Loading, "placing": Placing, "reading": Reading}


def command(app: typer.Typer, name: str | None = None) -> Callable[[Callable[..., Any]], None]:
    """Register a function as a command.

    A parameter `reading`, `loading` or `placing` becomes its group of options. Every command gets
    --json and --report, and the result that it returns is shown.
    """

    def register(function: Callable[..., Any]) -> None:
        signature = inspect.signature(function)
        groups = {name: group for name, group in _GROUPS.items() if name in signature.parameters}
        own = [one for one in signature.parameters.values() if one.name not in groups]
        shared = [one for group in (*groups.values(), Output) for one in _parameters(group)]

        def run(**arguments: Any) -> None:
            try:
                status = _run(function, arguments, groups)
            except HybridReconError as error:
                message = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(error))
                print(f"error: {message}", file=sys.stderr)
                status = BAD_INPUT if isinstance(error, InputError) else OUR_FAULT
            except KeyboardInterrupt:
                print("interrupted", file=sys.stderr)
                status = INTERRUPTED
            raise typer.Exit(status)

        run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        run.__annotations__ = {
            parameter.name: parameter.annotation for parameter in (*own, *shared)
        }
        app.command(name or function.__name__, help=function.__doc__)(run)

    return register


def _parameters(group: type) -> list[inspect.Parameter]:
    parameters = inspect.signature(group).parameters.values()
    return [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]


def _take(group: type, arguments: dict[str, Any]) -> Any:
    return group(**{p.name: arguments.pop(p.name) for p in _parameters(group)})


def _run(function: Callable[..., Any], arguments: dict[str, Any], groups: dict[str, type]) -> int:
    hasten()
    from hybrid_recon.report import terminal
    from hybrid_recon.results.result import answer_is_no

    _check_outputs(arguments)
    output: Output = _take(Output, arguments)
    for name, group in groups.items():
        arguments[name] = _take(group, arguments)
    aside = compiling_aside(function.__name__)
    with aside as start_helper, terminal.announcing_compilation(then=start_helper):
        # A user's own method may print, which must not end up in the JSON.
        with terminal.live_progress(), redirect_stdout(sys.stderr if output.json else sys.stdout):
            result = function(**arguments)
        about_the_report: list[str] = []
        try:
            if output.report:  # First, since whoever reads the output may not wait for its end.
                about_the_report = hybrid_recon.write_report(result, output.report)
        finally:
            _show(result, as_json=output.json)
        warn(*about_the_report)
    if getattr(result, "interrupted", False):
        warn("interrupted: this is the best so far")
        return INTERRUPTED
    return int(answer_is_no(result))


def _show(result: Any, *, as_json: bool) -> None:
    from hybrid_recon.report.terminal import print_result

    try:
        if as_json:
            print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
        else:
            print_result(result)
        sys.stdout.flush()
    except BrokenPipeError:  # As after `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    warn(*result.warnings)


def _check_outputs(arguments: dict[str, Any]) -> None:
    """Before any work is done, so that none is lost to a wrong path."""
    from hybrid_recon.formats.files import check_report, check_target
    from hybrid_recon.formats.networks import format_to_write

    given = [arguments.get(name) for name in _INPUTS]
    inputs = [
        one for value in given for one in (value if isinstance(value, list | tuple) else [value])
    ]
    for name in _OUTPUTS:
        if arguments.get(name):
            check_target(Path(arguments[name]), inputs)
    outputs = [os.path.realpath(arguments[name]) for name in _OUTPUTS if arguments.get(name)]
    if len(set(outputs)) < len(outputs):
        raise InputError(
            f"two options both name {max(outputs, key=outputs.count)}; give each its own"
        )
    if arguments.get("write"):
        format_to_write(Path(arguments["write"]))
    if arguments.get("report"):
        check_report(Path(arguments["report"]))


def warn(*warnings: str) -> None:
    from hybrid_recon.report.terminal import say

    for warning in warnings:
        say(f"warning: {warning}", "yellow", stderr=True)


def read(name: str, reading: Reading) -> "hybrid_recon.Network":
    return hybrid_recon.read_network(name, **asdict(reading))


def under(loading: Loading, reading: Reading) -> tuple[Reading, dict[str, Any]]:
    """How to read the network, and a task's keywords. Under a profile the task moves the limits."""
    keywords = asdict(loading) | {"encoding": reading.encoding, "decimal": reading.decimal}
    if loading.profile is None:
        return reading, keywords
    return replace(reading, limits="stated"), keywords | {"limits": reading.limits}
