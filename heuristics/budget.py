"""The one rule by which every method, ours or the user's, is charged for its work.

One evaluation is one look at one configuration. It costs the same whether the answer comes from a
power flow, from a cache or from an estimate, and a second look at a configuration costs again. So
ranking the n exchanges of a loop by any estimate costs n, and solving the best of them one more.

What tells nothing of a configuration's objective or limits is free: tracing a loop, drawing a
tree, making a random exchange, and reading the flows of a configuration that has been paid for.

`scoring.evaluate` charges for the scores that it gives. A method that judges configurations in any
other way must call `charge_estimates`, and use the estimates only if that returns True.
"""

from hybrid_recon.engine.evaluation.scoring import spent
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.engine.native.layout import Engine


@kernel
def charge_estimates(engine: Engine, configurations: int) -> bool:
    """Charge for estimating this many configurations, and say whether the budget covered all.

    If it did not, it is now spent.
    """
    if spent(engine):
        return False
    counters = engine.counters[0]
    charged = min(configurations, counters.budget - counters.evaluations)
    counters.evaluations += charged
    counters.estimates += charged
    return charged == configurations


def charge_cache_hit(engine: Engine) -> None:
    """Charge for a look that a method answers from a cache of its own, if any budget is left."""
    counters = engine.counters[0]
    if counters["evaluations"] < counters["budget"]:
        counters["evaluations"] += 1
        counters["cache_hits"] += 1
