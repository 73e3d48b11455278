"""Results and progress on a terminal. Users' names are printed as text, never as markup."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console, JustifyMethod
from rich.live import Live
from rich.progress import MofNCompleteColumn
from rich.progress import Progress as ProgressBar
from rich.table import Table
from rich.text import Text

from hybrid_recon.engine.evaluation.progress import Progress, gap_percent
from hybrid_recon.report.cells import is_numeric, shown_tables, text_rows
from hybrid_recon.results.describing.description import (
    Description,
    Position,
    ResultTable,
    describe,
)
from hybrid_recon.results.result import Result, cell_text
from hybrid_recon.solving.running.threads import watching

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_WIDTH_OF_A_PIPE = 200  # A file or a pipe has no width to fit.
_LEAST_LABEL_WIDTH = 16
_SECONDS_BEFORE_PROGRESS = 1


def _safe_text(value: Any, style: str = "") -> Text:
    """Make a value into text that neither Rich nor the terminal will take as a command."""
    return Text(_CONTROL_CHARACTERS.sub("?", cell_text(value)), style)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Raise the error. Rich would exit with status 1, which here says that the answer is no."""
        raise BrokenPipeError


def _console(*, stderr: bool = False) -> Console:
    """Open a console on standard output, or on standard error."""
    console = _Console(stderr=stderr, highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_OF_A_PIPE
    return console


def say(message: str, style: str = "", *, stderr: bool = False) -> None:
    """Print one line, in a style of Rich's such as "bold"."""
    _console(stderr=stderr).print(_safe_text(message, style), soft_wrap=True)


def print_result(result: Result) -> None:
    """Print a result's answer, its key figures, its main tables and its notes."""
    description = describe(result)
    say(result.summary(), "bold")
    if description.advice:
        say(description.advice)
    if description.caveat:
        say(description.caveat)
    _print_figures(description)
    for table in shown_tables(description):
        if table.position in (Position.ABOVE, Position.BELOW):
            _print_table(table)
    for note in description.notes:
        say("")
        say(note)


def _print_figures(description: Description) -> None:
    """Print the key figures, the profile and the open switches, with their values aligned."""
    lines = [(figure.label, figure.text) for figure in description.known_figures]
    if description.profile:
        lines.append(("profile", str(description.profile)))
    if description.open:
        lines.append(("open switches", cell_text(description.open)))
    if not lines:
        return
    longest_label = max(len(label) for label, _ in lines)
    width = max(_LEAST_LABEL_WIDTH, longest_label + 2)
    say("")
    for label, text in lines:
        say(f"  {label:<{width}}{text}")


def _print_table(table: ResultTable) -> None:
    """Print a table under its title, and say how many rows were left out, if any."""
    rows = table.rows[: table.most_rows_in_terminal]
    printed = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for heading in rows[0]:
        side: JustifyMethod = "right" if is_numeric(rows, heading) else "left"
        printed.add_column(_safe_text(heading), justify=side, overflow="fold")
    for cells in text_rows(rows):
        printed.add_row(*map(_safe_text, cells))
    say("")
    if table.title:
        say(table.caption, "bold")
    _console().print(printed)
    if len(rows) < len(table.rows):
        say(f" and {len(table.rows) - len(rows)} more; --json lists them all")


@contextmanager
def live_progress() -> Iterator[None]:
    """Show the incumbent and the gap of a long solve, if a terminal is there to see it."""
    console = _console(stderr=True)
    live = Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False)

    def show(progress: Progress) -> None:
        if progress.clock.seconds > _SECONDS_BEFORE_PROGRESS:
            live.start()
            live.update(progress_line(progress), refresh=True)

    try:
        with watching(show if console.is_terminal else None):
            yield
    finally:
        live.stop()


def progress_line(progress: Progress) -> str:
    """Put a running solve's time, best value, bound and gap on one line."""
    best = f"best {progress.value:.3f}" if math.isfinite(progress.value) else "nothing feasible yet"
    gap = gap_percent(progress.value, progress.bound)
    bound = "" if gap is None else f"  bound {progress.bound:.3f}  gap {gap:.3f} %"
    return f"{progress.clock.seconds:5.0f} s  {best}{bound}  (Ctrl-C keeps it)"


@contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function `update(done, total)` that counts `what`. Its first call shows the bar."""
    columns = (*ProgressBar.get_default_columns(), MofNCompleteColumn())
    bar = ProgressBar(*columns, console=_console(stderr=True), redirect_stdout=False)

    def update(done: int, total: int) -> None:
        if not bar.tasks:
            bar.start()
            bar.add_task(what)
        bar.update(bar.task_ids[0], completed=done, total=total)

    try:
        yield update
    finally:
        if bar.tasks:
            bar.stop()


@contextmanager
def announcing_compilation(then: Callable[[], None]) -> Iterator[None]:
    """Say so when the first function is compiled, and call `then`."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say(
                    "Compiling inner loops that no earlier command needed. They are kept.",
                    stderr=True,
                )
                then()

        def on_end(self, _: Any) -> None:
            """Nothing to add."""

    with event.install_listener("numba:compile", Announcer()):
        yield
