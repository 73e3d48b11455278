"""Going through every configuration."""

from collections.abc import Iterator
from decimal import Decimal

from hybrid_recon.engine.circuit.topology import count_configurations, count_loops, has_choice
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.models.enumeration.enumeration import enumerate_all
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.listing import Listing
from hybrid_recon.solving.strategies.strategy import Strategy

MOST_CONFIGURATIONS = 2_000_000


class Exhaustive(Strategy):
    methods, takes = ("exhaustive",), (Feature.THREE_PHASES, Feature.LOAD_CASES)

    @classmethod
    def _objections(cls, study: Study, settings: Settings) -> Iterator[str]:
        yield from super()._objections(study, settings)
        if (size := count_configurations(study.circuit)) > MOST_CONFIGURATIONS:
            yield (
                f"{study.circuit.network.name} has {Decimal(size):,} radial configurations, and "
                f"exhaustive stops at {MOST_CONFIGURATIONS:,}; use hybrid"
            )

    def run(self) -> None:
        supervise(self.progress, lambda: enumerate_all(self.search().evaluator))


class WithoutLoops(Strategy):
    """The methods choose within loops. Without any, only cables with a locked end can change."""

    methods = None
    takes = Feature.THREE_PHASES, Feature.VOLTAGE_CONTROL, Feature.LOAD_CASES

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        return not count_loops(study.circuit) and not study.places

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _work(self) -> None:
        search, only = self.search(), self.incumbent()
        if Feature.VOLTAGE_CONTROL in self.study.features:
            search.evaluator.assess_whole_flow(only)
            if search.evaluator.evaluations and not has_choice(self.circuit):
                self.progress.raise_bound(self.progress.value)
        elif Listing(self.study).is_quick() or not has_choice(self.circuit):
            enumerate_all(search.evaluator)
        else:
            search.exchange.descend(only)
