"""What a result says and shows of the taps that move."""

from collections.abc import Mapping, Sequence

from hybrid_recon.errors import listed
from hybrid_recon.results.describing.description import MapLink, Position, ResultTable
from hybrid_recon.results.result import Row, paragraph

TapsByRow = Mapping[str, Sequence[int]]  # by transformer
_MOST_ROWS_SHOWN = 24
_MOST_TAPS_NAMED = 3
_NEUTRAL = "Position 0 is neutral."


def tap_notice(taps: TapsByRow, taps_today: TapsByRow) -> str:
    """Say where the taps stand that do not stay as they are. The text is empty if all do."""
    clauses = [
        f"The tap of {name} {_span(positions)}."
        for name, positions in taps.items()
        if positions != taps_today.get(name)
    ]
    if len(clauses) > _MOST_TAPS_NAMED:
        return f"The taps of {len(clauses)} transformers move."
    return paragraph(*clauses)


def _span(positions: Sequence[int]) -> str:
    lowest = min(positions)
    highest = max(positions)
    if lowest == highest:
        return f"goes to {lowest}"
    return f"is between {lowest} and {highest}, by row"


def held_taps_notice(transformers: Sequence[str]) -> str:
    """Say that held taps are why there is no plan. The text is empty without any."""
    if not transformers:
        return ""
    return (
        f"The cause is that the taps of {listed(transformers)} were held: "
        "with --free-taps all there is a plan."
    )


def taps_table(
    taps: TapsByRow, taps_today: TapsByRow, labels: Sequence[str], note: str = ""
) -> ResultTable:
    """Tabulate the positions: by transformer, or under a profile, which has `labels`, by row."""
    note = paragraph(note, _NEUTRAL)
    if not labels:
        rows: list[Row] = [
            {"transformer": name, "today": taps_today.get(name, [None])[0], "position": position}
            for name, (position,) in taps.items()
        ]
        links = [MapLink(find=f"branch {name}") for name in taps]
        return ResultTable("Taps", rows, Position.ABOVE, links, note=note)
    rows = [
        {"row": label} | {f"tap of {name}": positions[row] for name, positions in taps.items()}
        for row, label in enumerate(labels if taps else ())
    ]
    position = Position.ABOVE if len(rows) <= _MOST_ROWS_SHOWN else Position.FOLDED
    return ResultTable("Taps", rows, position, note=note)
