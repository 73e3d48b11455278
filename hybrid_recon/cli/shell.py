"""What surrounds every command: shared options, errors, output and the exit status."""

import errno
import inspect
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import typer

import hybrid_recon
from hybrid_recon.cli.options import Loading, Output, Placing, Reading
from hybrid_recon.cli.startup import hasten
from hybrid_recon.errors import HybridReconError, InputError

BAD_INPUT, OUR_FAULT, INTERRUPTED = 2, 70, 130
_CLOSED_PIPE_ON_WINDOWS = errno.EINVAL  # as after `| head`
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


class _NotWritten(Exception):
    """A file could not be written, but the result that it was for is there."""

    def __init__(self, result: Any, cause: BaseException) -> None:
        self.result = result
        self.cause = cause


@contextmanager
def showing_on_error(result: Any) -> Iterator[None]:
    """Have a result shown even if this block fails to write it, so that no work is lost."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        raise _NotWritten(result, error) from None


def _parameters(group: type) -> list[inspect.Parameter]:
    parameters = inspect.signature(group).parameters.values()
    return [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]


def _take(group: type, arguments: dict[str, Any]) -> Any:
    return group(**{p.name: arguments.pop(p.name) for p in _parameters(group)})


def _run(function: Callable[..., Any], arguments: dict[str, Any], groups: dict[str, type]) -> int:
    hasten()
    from hybrid_recon.formats.inputs import guarding_inputs
    from hybrid_recon.report import terminal
    from hybrid_recon.results.result import answer_is_no
    from hybrid_recon.tasks.warmup import compiling_aside

    outputs = _checked_outputs(arguments)
    output: Output = _take(Output, arguments)
    for name, group in groups.items():
        arguments[name] = _take(group, arguments)
    aside = compiling_aside(function.__name__)
    with (
        guarding_inputs(outputs),
        aside as start_helper,
        terminal.announcing_compilation(then=start_helper),
    ):
        try:
            # A user's own method may print, which must not end up in the JSON.
            elsewhere = sys.stderr if output.json else sys.stdout
            with terminal.live_progress(), redirect_stdout(elsewhere):
                result = function(**arguments)
            about_the_report: list[str] = []
            if output.report:  # First, since whoever reads the output may not wait for its end.
                with showing_on_error(result):
                    about_the_report = hybrid_recon.write_report(result, output.report)
        except _NotWritten as failure:
            _show(failure.result, as_json=output.json)
            raise failure.cause from None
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
    except OSError as error:
        # Python would try to write the rest, and complain again, when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not (isinstance(error, BrokenPipeError) or error.errno == _CLOSED_PIPE_ON_WINDOWS):
            raise InputError(f"cannot print the result: {error.strerror}") from None
    warn(*result.warnings)


def _checked_outputs(arguments: dict[str, Any]) -> list[Path]:
    """Check the paths to write before any work is done, so that none is lost to a wrong one."""
    from hybrid_recon.formats.files import check_file, check_report
    from hybrid_recon.formats.networks import format_to_write

    checks: dict[str, Callable[[Path], object]] = {
        "report": check_report,
        "write": format_to_write,
        "certificate": check_file,
        "file": check_file,
    }
    outputs = {name: Path(arguments[name]) for name in checks if arguments.get(name)}
    real_paths = [os.path.realpath(path) for path in outputs.values()]
    for name, path in outputs.items():
        checks[name](path)
        if real_paths.count(os.path.realpath(path)) > 1:
            raise InputError(f"two options both name {path}; give each its own")
    return list(outputs.values())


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
