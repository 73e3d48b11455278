"""What is minimised, and under which caps. The evaluator and the MILP read the same objective."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hybrid_recon.engine.measures import LOSS, MEASURES, Measure
from hybrid_recon.engine.reading import Solved


@dataclass(frozen=True)
class Objective:
    """A sum of measures with weights of 0 or more. Caps hold beside the network's own limits."""

    weights: Mapping[Measure, float] = field(default_factory=lambda: {LOSS: 1.0})
    caps: Mapping[Measure, float] = field(default_factory=dict)
    name: str = "loss"  # Only under this name is its bound one on the loss.
    first: tuple[Measure, ...] = ()  # minimised one after another, before the sum
    watched: tuple[Measure, ...] = ()  # worked out with each score, for a front

    def weight(self, measure: Measure) -> float:
        return self.weights.get(measure, 0.0)

    def cap(self, measure: Measure) -> float:
        return self.caps.get(measure, math.inf)

    def minimising(self, weights: Mapping[Measure, float]) -> "Objective":
        """Another sum under the same caps."""
        name = "loss" if weights == {LOSS: 1.0} else "sum"
        return replace(self, weights=weights, name=name, first=())

    def capped(self, measure: Measure, cap: float) -> "Objective":
        caps = {**self.caps, measure: cap}
        return replace(self, caps={own: most for own, most in caps.items() if most < math.inf})

    @property
    def weighted(self) -> list[Measure]:
        return [measure for measure in MEASURES if self.weight(measure)]

    @property
    def measures(self) -> list[Measure]:
        """All that it needs to know."""
        used = *self.weights, *self.caps, *self.first, *self.watched
        return [measure for measure in MEASURES if measure in used]

    @property
    def is_whole(self) -> bool:
        """Whether all its values are whole numbers."""
        terms = [m.is_whole and self.weight(m) % 1 == 0 for m in self.weighted]
        return bool(terms) and all(terms)

    def value(self, flow: Solved) -> float:
        return float(sum(self.weight(m) * m.of_flow(flow) for m in self.weighted))
