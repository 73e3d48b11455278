"""The tap positions that a node of the tree still allows, and how to split them.

Each tap is a source's voltage, which has a few whole values in each load case. A node's *positions*
are an array [load case, tap, (first, last)] of indices into those values, which rise. The mean of
several rows is at no whole position, so it keeps all. See "Taps" in docs/bound.md.
"""

import numpy as np

from hybrid_recon.engine.circuit.load_cases import MEAN
from hybrid_recon.engine.native.arrays import Array, FloatRows, Floats
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.tap_sources import changers_at_sources
from hybrid_recon.models.tree.frontier import Node

Positions = Array
FIRST = 0
LAST = 1
_ROUNDING = 1e-12
_NEARLY_WHOLE = 0.02  # as a share of a step
_IRON_LOSS = 0.3  # a guess, as a share of the mean loss in the lines


class TapRanges:
    """The whole voltages of a model's tapped sources."""

    def __init__(self, model: Model) -> None:
        circuit = model.chains.circuit
        changers = changers_at_sources(circuit)
        sources = [circuit.edges["tail"][changer.edge_in(circuit)] for changer, _ in changers]
        self.junctions = np.searchsorted(model.chains.junctions, sources)  # by tap
        self._voltages = []  # by tap: [load case, position], squared
        for junction, (_, factors) in zip(self.junctions, changers, strict=True):
            lowest = np.array([layout.pieces["bottom"][junction] for layout in model.layouts])
            self._voltages.append(np.outer(lowest, (factors / factors[0]) ** 2))

        self.widest = np.zeros((len(model.layouts), len(changers), 2), dtype=np.int64)
        self.widest[:, :, LAST] = [len(factors) - 1 for _, factors in changers]
        cases = model.study.circuit.cases
        self._is_whole = np.ones(1, dtype=bool) if cases is None else cases.rows != MEAN
        self._loss_shares = np.ones(1)  # by load case
        if cases is not None:
            of_lines = cases.sizes / (cases.shares @ cases.sizes or 1.0)
            self._loss_shares = cases.shares * (of_lines + _IRON_LOSS)

    def of(self, node: Node) -> Positions:
        """Give the positions that a node allows."""
        return self.widest if node.positions is None else node.positions

    def spans(self, positions: Positions, case: int) -> FloatRows:
        """Give each tap's lowest and highest squared voltage in a load case."""
        ends = [v[case, pair] for v, pair in zip(self._voltages, positions[case], strict=True)]
        return np.array(ends) * (1 - _ROUNDING, 1 + _ROUNDING)

    def undecided(self, positions: Positions) -> list[tuple[int, int]]:
        """List each load case and tap that has more than one position left, and may be split."""
        has_choice = positions[:, :, FIRST] < positions[:, :, LAST]
        return [(case, tap) for case, tap in np.argwhere(has_choice) if self._is_whole[case]]

    def _place(self, positions: Positions, case: int, tap: int, voltages: Floats) -> float:
        """Give a tap's position, not whole, from the junctions' voltages. Unknown is the middle."""
        first, last = positions[case, tap].tolist()
        v = voltages[self.junctions[tap]]
        if np.isnan(v):
            return (first + last) // 2
        whole = self._voltages[tap][case]
        return min(max(float(np.interp(v, whole, np.arange(len(whole)))), first), last)

    def nearest(self, positions: Positions, voltages: FloatRows) -> Positions:
        """Keep for each tap only the position nearest to the voltages [load case, junction]."""
        nearest = positions.copy()
        for case, tap in self.undecided(positions):
            if not np.isnan(voltages[case]).any():
                nearest[case, tap] = round(self._place(positions, case, tap, voltages[case]))
        return nearest

    def gain(self, positions: Positions, case: int, tap: int, voltages: Floats) -> float:
        """Guess the share by which the loss rises if a tap goes down to its next whole position.

        The loss changes by about the share by which the squared voltage does.
        """
        place = self._place(positions, case, tap, voltages)
        if abs(place - round(place)) < _NEARLY_WHOLE:
            return 0.0
        below = self._voltages[tap][case, int(place)]
        return float(self._loss_shares[case] * (1 - below / voltages[self.junctions[tap]]))

    def split(self, positions: Positions, case: int, tap: int, voltages: Floats) -> list[Positions]:
        """Divide an undecided tap's positions next to its voltage. The lower side comes last."""
        place = self._place(positions, case, tap, voltages)
        last_below = min(int(place + _NEARLY_WHOLE), positions[case, tap, LAST] - 1)
        above = positions.copy()
        below = positions.copy()
        above[case, tap, FIRST] = last_below + 1
        below[case, tap, LAST] = last_below
        return [above, below]
