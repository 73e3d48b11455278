"""What the threads of one solve share: the incumbent, the bound and the clock."""

import math
import threading
from collections.abc import Iterable

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.errors import BoundError
from hybrid_recon.network.placing import Unit

# The LP solver's tolerances cannot tell values apart that are closer than this.
RELATIVE_NOISE = 1e-6
ABSOLUTE_NOISE = 1e-7


class Progress:
    def __init__(self, clock: Clock | None = None) -> None:
        self.clock = clock or Clock()
        self.score = math.inf
        self.state: Array | None = None
        self.units: tuple[Unit, ...] = ()  # that the incumbent places
        self.bound = -math.inf  # infinite once nothing is proven to be feasible
        self.resolution = math.inf  # a proof must tell values apart that differ by this much
        self.history: list[tuple[float, float, float]] = []  # (seconds, value, bound)
        self.withheld: tuple[str, ...] = ()  # why no bound may be stated
        self._lock = threading.Lock()

    @property
    def value(self) -> float:
        """The incumbent's objective value, or infinity while nothing feasible is known."""
        return self.score if self.score < INFEASIBLE else math.inf

    def incumbent(self) -> tuple[float, Array | None, tuple[Unit, ...]]:
        """Its score, state and units, which belong together even while other threads offer more."""
        with self._lock:
            return self.score, self.state, self.units

    def offer(self, score: float, state: Array, units: tuple[Unit, ...] = ()) -> None:
        with self._lock:
            if score < self.score:
                self.state, self.units, self.score = state.copy(), units, score
                self._note()

    def raise_bound(self, bound: float) -> None:
        with self._lock:
            if bound > self.bound and not self.withheld:
                self.bound = bound
                self._note()

    def take_over(self, first: "Progress") -> None:
        """Go on from a solve of the same study that began when this one did."""
        self.bound, self.history = first.bound, [*first.history]
        self.score, self.state, self.units = first.incumbent()

    def withhold(self, reasons: Iterable[str]) -> None:
        """Give up the bound for good, if there is any reason to."""
        with self._lock:
            self.withheld = tuple(dict.fromkeys((*self.withheld, *reasons)))
            if self.withheld:
                self.bound = -math.inf
                self.history = [(seconds, value, -math.inf) for seconds, value, _ in self.history]

    def fall_back_on(self, score: float, state: Array, units: tuple[Unit, ...] = ()) -> None:
        """Make a worse configuration the incumbent, since the better ones have been rejected."""
        with self._lock:
            self.state, self.units, self.score = state.copy(), units, score
            self.history = [point for point in self.history if point[1] >= score]
            self._note()

    def prefer(self, score: float, state: Array, tolerance: float) -> None:
        """Like `offer`, for a feasible state that also wins where it is worse by this share."""
        with self._lock:
            if score < INFEASIBLE and score <= self.score + tolerance * abs(self.score):
                self.state, self.units, self.score = state.copy(), (), score
                self._note()

    def allowance(self, gap_percent: float) -> float:
        """How far below the incumbent a bound may lie and still prove it."""
        return min(allowance(self.value, gap_percent), self.resolution)

    def cutoff(self, gap_percent: float) -> float:
        """What cannot go below this may be pruned. It lies just inside the gap."""
        value = self.value
        return value - 0.98 * self.allowance(gap_percent) if value < math.inf else value

    def proven_within(self, gap_percent: float) -> bool:
        """Whether the incumbent is within the gap of the bound, or nothing can be feasible."""
        if self.value == math.inf:
            return self.bound == math.inf
        return self.value - self.bound <= self.allowance(gap_percent)

    def _note(self) -> None:
        check_bound(self.bound, self.value)
        point = (self.clock.seconds, self.value, self.bound)
        # A tree search raises the bound thousands of times; a plot needs far fewer points.
        if len(self.history) > 200 and point[0] < 1.01 * self.history[-2][0]:
            self.history.pop()
        self.history.append(point)


def allowance(value: float, gap_percent: float) -> float:
    """How far below a value a bound may lie and still prove it."""
    return max(abs(value) * max(gap_percent / 100, RELATIVE_NOISE / 10), ABSOLUTE_NOISE / 100)


def check_bound(bound: float, value: float) -> None:
    """A bound above a feasible value is a bug to report, never a gap to clip."""
    if bound > value + 10 * (RELATIVE_NOISE * abs(value) + ABSOLUTE_NOISE):
        raise BoundError(
            f"the lower bound {bound:.9g} is above the feasible value {value:.9g}; "
            "this is a bug in hybrid-recon, so please report it with your network"
        )


def gap_percent(value: float | None, bound: float | None, scale: float = 1.0) -> float | None:
    """Give the distance to a bound as a share of the value. `scale` is the objective's."""
    if value is None or bound is None or not math.isfinite(value - bound):
        return None
    if abs(value) <= ABSOLUTE_NOISE * scale:
        return 0.0
    return 100 * max(0.0, value - bound) / abs(value)
