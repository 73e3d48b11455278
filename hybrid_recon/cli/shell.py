"""What surrounds every command: shared options, errors, output and the exit status.

Heavy modules are imported inside the functions, so that `--help` is instant.
"""

import errno
import inspect
import json
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand

import hybrid_recon
from hybrid_recon.cli.options import AsJson, Report, as_keywords, keyword_parameter, shared_option
from hybrid_recon.cli.startup import hasten
from hybrid_recon.errors import HybridReconError, InputError

# Exit statuses, beside 0 for a result and 1 for the answer no.
BAD_INPUT = 2
OUR_FAULT = 70
INTERRUPTED = 130
_CLOSED_PIPE_ON_WINDOWS = errno.EINVAL  # as after `| head`
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")

Command = Callable[..., Any]  # It returns a result.


class _Command(TyperCommand):
    """A command that refuses another's option by naming the commands that take it."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        commands = getattr(ctx.find_root().command, "commands", {})
        for argument in args:
            flag = argument.partition("=")[0]
            takers = [name for name, other in commands.items() if _takes(other, flag)]
            if takers and not _takes(self, flag):
                ctx.fail(f"No such option: {flag}. These commands take it: {', '.join(takers)}.")
        return super().parse_args(ctx, args)


def _takes(command: Any, flag: str) -> bool:
    """Say whether a command has the option that is typed as `flag`."""
    return flag.startswith("--") and any(flag in option.opts for option in command.params)


def command(
    app: typer.Typer, shared: Sequence[str] = (), name: str | None = None
) -> Callable[[Command], None]:
    """Register a function as a command, whose result is shown.

    The command has the function's own parameters, the fields of `Request` that `shared` names, and
    --json and --report. The function gets the shared ones together, as its parameter `options`.
    """

    def register(function: Command) -> None:
        def run(**arguments: Any) -> None:
            raise typer.Exit(_status_despite_errors(partial(_run, function, shared, arguments)))

        parameters = _parameters_of(function, shared)
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app.command(name or function.__name__, cls=_Command, help=function.__doc__)(run)

    return register


def _parameters_of(function: Command, shared: Sequence[str]) -> list[inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    return [
        *(parameter for parameter in parameters if parameter.name != "options"),
        *(shared_option(name) for name in shared),
        keyword_parameter("json", AsJson, False),
        keyword_parameter("report", Report, None),
    ]


def _status_despite_errors(run: Callable[[], int]) -> int:
    """Return a command's exit status. Our errors and Ctrl-C end in one line, not a traceback."""
    try:
        return run()
    except HybridReconError as error:
        # The message may quote a user's file, whose text must not steer the terminal.
        print(f"error: {_CONTROL_CHARACTER.sub(' ', str(error))}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else OUR_FAULT
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED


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


def _run(function: Command, shared: Sequence[str], arguments: dict[str, Any]) -> int:
    """Run a command with the arguments that typer has read, and return its exit status."""
    hasten()
    from hybrid_recon.tasks.warmup import compiling_aside

    # This comes before the heavy imports, so that a second process can import meanwhile.
    with compiling_aside(function.__name__) as start_second_process:
        from hybrid_recon.formats.inputs import guarding_inputs
        from hybrid_recon.report.terminal import announcing_compilation
        from hybrid_recon.results.result import answer_is_no

        outputs = _checked_outputs(arguments)
        as_json = arguments.pop("json")
        report = arguments.pop("report")
        if shared:
            arguments["options"] = as_keywords({name: arguments.pop(name) for name in shared})
        with guarding_inputs(outputs), announcing_compilation(then=start_second_process):
            result = _work_and_show(partial(function, **arguments), report, as_json=as_json)
    if getattr(result, "interrupted", False):
        warn("interrupted: this is the best so far")
        return INTERRUPTED
    return 1 if answer_is_no(result) else 0


def _work_and_show(work: Callable[[], Any], report: Path | None, *, as_json: bool) -> Any:
    """Get a result, write its report and print it. It is printed even if a write fails."""
    from hybrid_recon.report.terminal import live_progress

    # A user's own method may print, which must not end up in the JSON.
    stream_for_users_code = sys.stderr if as_json else sys.stdout
    about_the_report: list[str] = []
    try:
        with live_progress(), redirect_stdout(stream_for_users_code):
            result = work()
        if report:  # First, since whoever reads the output may not wait for its end.
            with showing_on_error(result):
                about_the_report = hybrid_recon.write_report(result, report)
    except _NotWritten as failure:
        _show(failure.result, as_json=as_json)
        raise failure.cause from None
    _show(result, as_json=as_json)
    warn(*about_the_report)
    return result


def _show(result: Any, *, as_json: bool) -> None:
    """Print a result and its warnings. A reader that closes the pipe early is no error."""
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

    check_by_argument: dict[str, Callable[[Path], object]] = {
        "report": check_report,
        "write": format_to_write,
        "certificate": check_file,
        "file": check_file,
    }
    outputs = {name: Path(arguments[name]) for name in check_by_argument if arguments.get(name)}
    real_paths = [os.path.realpath(path) for path in outputs.values()]
    for name, path in outputs.items():
        check_by_argument[name](path)
        if real_paths.count(os.path.realpath(path)) > 1:
            raise InputError(f"two options both name {path}; give each its own")
    return list(outputs.values())


def warn(*warnings: str) -> None:
    """Print warnings on standard error."""
    from hybrid_recon.report.terminal import say

    for warning in warnings:
        say(f"warning: {warning}", "yellow", stderr=True)
