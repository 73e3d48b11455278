"""What the threads of one solve share: the incumbent, the bound and the clock.

The *incumbent* is the configuration with the least score so far. A score is the objective's value
if the configuration is feasible, and otherwise at least `INFEASIBLE`. The *bound* is a value that
no feasible configuration is below.
"""

import math
import threading
from collections.abc import Iterable

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.errors import BoundError
from hybrid_recon.network.placing import Unit

# The LP solver's tolerances cannot tell values apart that are closer than this.
RELATIVE_NOISE = 1e-6
ABSOLUTE_NOISE = 1e-7
_NOISE_MARGIN = 10  # times the noise, by which a bound must exceed a value to count as wrong
# Even a gap of 0 allows this much, or rounding could keep a proof from ever closing.
_LEAST_RELATIVE_GAP = RELATIVE_NOISE / 10
_LEAST_ABSOLUTE_GAP = ABSOLUTE_NOISE / 100
_CUTOFF_SHARE = 0.98  # of the allowed gap, so that a bound at the cutoff lies safely within it
_FULL_HISTORY = 200  # points, after which they are thinned out
_LEAST_TIME_RATIO = 1.01  # between the points that are kept from then on


class Progress:
    """The best configuration and the best bound of one solve. Any thread may improve them."""

    def __init__(self, clock: Clock | None = None) -> None:
        """Start with nothing known. Without a clock there is no limit on time or evaluations."""
        self.clock = clock or Clock()
        self.score = math.inf
        self.state: SwitchStates | None = None
        self.units: tuple[Unit, ...] = ()  # that the incumbent places
        self.bound = -math.inf  # infinite once it is proven that nothing is feasible
        self.bound_by: str | None = None  # what proved the bound, if that has named itself
        self.resolution = math.inf  # a proof must tell values apart that differ by this much
        self.history: list[tuple[float, float, float]] = []  # (seconds, value, bound)
        self.withheld: tuple[str, ...] = ()  # why no bound may be stated
        self._lock = threading.Lock()

    @property
    def value(self) -> float:
        """The incumbent's objective value, or infinity while nothing feasible is known."""
        return self.score if self.score < INFEASIBLE else math.inf

    def incumbent(self) -> tuple[float, SwitchStates | None, tuple[Unit, ...]]:
        """Give the incumbent's score, state and units, without a thread changing any between."""
        with self._lock:
            return self.score, self.state, self.units

    def offer(self, score: float, state: SwitchStates, units: tuple[Unit, ...] = ()) -> None:
        """Make a configuration the incumbent if its score is less than the incumbent's."""
        with self._lock:
            if score < self.score:
                self._set_incumbent(score, state, units)

    def raise_bound(self, bound: float, by: str | None = None) -> None:
        """Take the bound that `by` has proven if it is higher, unless bounds are withheld."""
        with self._lock:
            if bound > self.bound and not self.withheld:
                self.bound = bound
                self.bound_by = by
                self._check_and_log()

    def take_over(self, first: "Progress") -> None:
        """Go on from a solve of the same study that began when this one did."""
        self.bound = first.bound
        self.bound_by = first.bound_by
        self.history = list(first.history)
        self.score, self.state, self.units = first.incumbent()

    def withhold(self, reasons: Iterable[str]) -> None:
        """Give up the bound for good, if there is any reason to."""
        with self._lock:
            self.withheld = tuple(dict.fromkeys((*self.withheld, *reasons)))  # each only once
            if self.withheld:
                self.bound = -math.inf
                self.history = [(seconds, value, -math.inf) for seconds, value, _ in self.history]

    def fall_back_on(self, score: float, state: SwitchStates, units: tuple[Unit, ...] = ()) -> None:
        """Make a worse configuration the incumbent, since the better ones have been rejected."""
        with self._lock:
            self.history = [
                (seconds, value, bound) for seconds, value, bound in self.history if value >= score
            ]
            self._set_incumbent(score, state, units)

    def prefer(self, score: float, state: SwitchStates, tolerance: float) -> None:
        """Make a feasible state the incumbent, unless it is worse by more than this share."""
        with self._lock:
            if score < INFEASIBLE and score <= self.score + tolerance * abs(self.score):
                self._set_incumbent(score, state, ())

    def allowance(self, gap_percent: float) -> float:
        """Give how far below the incumbent a bound may lie and still prove it."""
        return min(allowance(self.value, gap_percent), self.resolution)

    def cutoff(self, gap_percent: float) -> float:
        """Give the value, just inside the gap, such that what cannot go below it may be pruned."""
        value = self.value
        if value == math.inf:
            return math.inf
        return value - _CUTOFF_SHARE * self.allowance(gap_percent)

    def proven_within(self, gap_percent: float) -> bool:
        """Tell whether the incumbent is within the gap of the bound, or nothing can be feasible."""
        if self.value == math.inf:
            return self.bound == math.inf
        return self.value - self.bound <= self.allowance(gap_percent)

    def _set_incumbent(self, score: float, state: SwitchStates, units: tuple[Unit, ...]) -> None:
        """Replace the incumbent. The caller holds the lock."""
        self.state = state.copy()
        self.units = units
        self.score = score  # It comes last, since threads read it without the lock.
        self._check_and_log()

    def _check_and_log(self) -> None:
        """Check the bound against the incumbent, and add both to the history."""
        check_bound(self.bound, self.value)
        seconds = self.clock.seconds
        # A tree search raises the bound thousands of times; a plot needs far fewer points.
        if len(self.history) > _FULL_HISTORY:
            seconds_before_last, _, _ = self.history[-2]
            if seconds < _LEAST_TIME_RATIO * seconds_before_last:
                self.history.pop()
        self.history.append((seconds, self.value, self.bound))


def allowance(value: float, gap_percent: float) -> float:
    """Give how far below a value a bound may lie and still prove it."""
    relative_gap = max(gap_percent / 100, _LEAST_RELATIVE_GAP)
    return max(abs(value) * relative_gap, _LEAST_ABSOLUTE_GAP)


def check_bound(bound: float, value: float) -> None:
    """Raise an error if a bound is above a feasible value. That is a bug, never a gap to clip."""
    noise = RELATIVE_NOISE * abs(value) + ABSOLUTE_NOISE
    if bound > value + _NOISE_MARGIN * noise:
        raise BoundError(
            f"the lower bound {bound:.9g} is above the feasible value {value:.9g}; "
            "this is a bug in hybrid-recon, so please report it with your network"
        )


def gap_percent(value: float | None, bound: float | None, scale: float = 1.0) -> float | None:
    """Give the distance to a bound in percent of the value. `scale` is the objective's."""
    if value is None or bound is None or not math.isfinite(value - bound):
        return None
    if abs(value) <= ABSOLUTE_NOISE * scale:
        return 0.0
    return 100 * max(0.0, value - bound) / abs(value)
