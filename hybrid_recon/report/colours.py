"""The colours that the plots and the map share."""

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

COLOUR_OF_MARK = {SwitchMark.CLOSED: GREEN, SwitchMark.OPEN: RED, SwitchMark.FAILED: PURPLE}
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
