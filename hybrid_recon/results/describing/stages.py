"""The table of the stages that a search went through."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hybrid_recon.engine.evaluation.progress import gap_percent
from hybrid_recon.results.describing.description import Position, ResultTable
from hybrid_recon.results.result import with_unit

if TYPE_CHECKING:
    from hybrid_recon.results.plan import Stage


def stages_table(stages: Sequence[Stage], objective: str) -> ResultTable:
    """Tabulate what each stage of a search reached, and what it spent."""
    rows = [
        {
            "stage": stage.name,
            with_unit("best value", objective): stage.value,
            with_unit("bound", objective): stage.bound,
            "gap_percent": gap_percent(stage.value, stage.bound),
            "seconds": round(stage.seconds, 3),
            "evaluations": stage.evaluations,
        }
        for stage in stages
    ]
    note = (
        "The value and the bound are those at a stage's end. "
        "The seconds and evaluations are its own, since the end of the one before."
    )
    return ResultTable("Stages of the search", rows, Position.FOLDED, note=note)
