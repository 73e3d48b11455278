"""Results and progress on a terminal. Users' names are printed as text, never as markup."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress import MofNCompleteColumn
from rich.progress import Progress as ProgressBar
from rich.table import Table as RichTable
from rich.text import Text

from hybrid_recon.engine.evaluation.progress import Progress, gap_percent
from hybrid_recon.report.cells import is_numeric, text_rows
from hybrid_recon.report.headline import advice_of, figures_of
from hybrid_recon.report.tables import Place, Table, tables_of
from hybrid_recon.results.result import Result, cell_text
from hybrid_recon.solving.running.threads import watching

_MOST_VIOLATIONS = 12


def _text(value: Any, style: str = "") -> Text:
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", cell_text(value)), style)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit with status 1, which here means that the answer is no."""
        raise BrokenPipeError


def _console(*, stderr: bool = False) -> Console:
    console = _Console(stderr=stderr, highlight=False)
    if not console.is_terminal:  # A file or a pipe has no width to fit.
        console.width = 200
    return console


def say(message: str, style: str = "", *, stderr: bool = False) -> None:
    _console(stderr=stderr).print(_text(message, style), soft_wrap=True)


def print_result(result: Result) -> None:
    say(result.summary(), "bold")
    if advice := advice_of(result):
        say(advice)
    figures = [(figure.label, figure.text) for figure in figures_of(result)]
    if profile := getattr(result, "profile", None):
        figures.append(("profile", str(profile)))
    if opened := getattr(result, "open", None):
        figures.append(("open switches", cell_text(opened)))
    if figures:
        say("")
    for label, value in figures:
        say(f"  {label:<{max(16, *(len(own) + 2 for own, _ in figures))}}{value}")
    for table in tables_of(result):
        if table.place in (Place.ABOVE, Place.BELOW):
            print_table(table)
    for note in getattr(result, "notes", ()):
        say("")
        say(note)


def print_table(table: Table) -> None:
    rows = table.rows[:_MOST_VIOLATIONS] if table.title == "Violations" else table.rows
    shown = RichTable(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for name in rows[0]:
        side = "right" if is_numeric(rows, name) else "left"
        shown.add_column(_text(name), justify=side, overflow="fold")  # type: ignore[arg-type]
    for cells in text_rows(rows):
        shown.add_row(*map(_text, cells))
    say("")
    if table.title:
        say(table.title, "bold")
    _console().print(shown)
    if len(rows) < len(table.rows):
        say(f" and {len(table.rows) - len(rows)} more; --json lists them all")


@contextmanager
def live_progress() -> Iterator[None]:
    """Show the incumbent and the gap of a long solve, if a terminal is there to see it."""
    console = _console(stderr=True)
    live = Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False)

    def show(progress: Progress) -> None:
        if progress.clock.seconds > 1:
            live.start()
            live.update(progress_line(progress), refresh=True)

    try:
        with watching(show if console.is_terminal else None):
            yield
    finally:
        live.stop()


def progress_line(progress: Progress) -> str:
    best = f"best {progress.value:.3f}" if math.isfinite(progress.value) else "nothing feasible yet"
    gap = gap_percent(progress.value, progress.bound)
    bound = "" if gap is None else f"  bound {progress.bound:.3f}  gap {gap:.3f} %"
    return f"{progress.clock.seconds:5.0f} s  {best}{bound}  (Ctrl-C keeps it)"


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    columns = (*ProgressBar.get_default_columns(), MofNCompleteColumn())
    console = _console(stderr=True)
    bar = ProgressBar(*columns, console=console, redirect_stdout=False)

    def update(done: int, total: int) -> None:
        if not bar.tasks:
            bar.start()
            bar.add_task("runs and proofs")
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
