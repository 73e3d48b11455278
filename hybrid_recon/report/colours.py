"""The colours that the plots and the map share, and scales of colour for numbers."""

from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.results.describing.description import SwitchMark

INK = "#1f2933"
SLATE = "#52606d"
GREY = "#9aa5b1"
LIGHT_GREY = "#e4e7eb"
BLUE = "#2563eb"
ORANGE = "#d97706"
GREEN = "#15803d"
RED = "#dc2626"
PURPLE = "#a21caf"
NO_VALUE = "#cbd2d9"

COLOUR_OF_MARK = {
    SwitchMark.CLOSED: GREEN,
    SwitchMark.OPEN: RED,
    SwitchMark.FAILED: PURPLE,
    SwitchMark.UNCHANGED: "#92400e",
}
# For feeders and methods. Red and green are kept for switches and violations.
PALETTE = (
    BLUE,
    ORANGE,
    "#7c3aed",
    "#0891b2",
    "#be185d",
    "#78716c",
    "#a3a30b",
    "#60a5fa",
    "#92400e",
    "#c084fc",
    "#155e75",
    "#f9a8d4",
)


def palette_colour(number: int) -> str:
    """Give the colour of a feeder or a method by its number. The palette repeats."""
    return PALETTE[number % len(PALETTE)]


_COOL_TO_HOT = [BLUE, "#0891b2", "#65a30d", "#eab308", "#ea580c", RED]
_WIDE_RATIO = 10  # of the highest number on a scale to the lowest


class ColourScale(NamedTuple):
    """Bands of numbers, each with a colour. A number on an edge belongs to the band below it."""

    edges: list[float]  # between the bands, rising
    colours: list[str]  # by band
    unit: str
    decimals: int  # to which a number is rounded before it is placed

    @property
    def labels(self) -> list[str]:
        """Each band in words, for a legend."""
        edges = [f"{edge:z.{self.decimals}f} {self.unit}".rstrip() for edge in self.edges]
        return [*(f"up to {edge}" for edge in edges), f"above {edges[-1]}"]

    def colours_of(self, numbers: Floats) -> list[str]:
        """Give each number the colour of its band, or NO_VALUE for a NaN."""
        bands = np.searchsorted(self.edges, numbers.round(self.decimals))
        return np.where(np.isnan(numbers), NO_VALUE, np.array(self.colours)[bands]).tolist()


LOADING_SCALE = ColourScale([20, 40, 60, 80, 100], _COOL_TO_HOT, "%", decimals=0)


def even_scale(numbers: Floats, unit: str, decimals: int, *, low_is_bad: bool) -> ColourScale:
    """Divide the range of the known numbers into equal bands, with red at the bad end.

    A very wide range gets bands of equal ratios, or one high number would leave all the others in
    one band. A range that is too narrow for its decimals gets fewer bands.
    """
    known = numbers[np.isfinite(numbers)].tolist() or [0.0]
    is_wide = 0 < _WIDE_RATIO * min(known) < max(known)
    divide = np.geomspace if is_wide else np.linspace
    bounds = divide(min(known), max(known), len(_COOL_TO_HOT) + 1)
    edges = np.unique(bounds[1:-1].round(decimals)).tolist()
    colours = _COOL_TO_HOT[: len(edges) + 1]
    return ColourScale(edges, colours[::-1] if low_is_bad else colours, unit, decimals)
