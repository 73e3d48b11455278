"""A restoration that switches off nobody whom the fault left supplied, unless it must.

The searches minimise one sum, the worth of the dark nodes. So the nodes that still have supply
get a worth so much higher that no restored load can make up for one of them.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.circuit import apparent_loads
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.study import Study
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.restoring import NOTHING_PROVEN, Restoring

_ROUNDING = 1e-9  # of a sum of loads


def restore_keeping_supply(study: Study, settings: Settings, clock: Clock) -> Restoring:
    """Switch off the least of the supplied load, and only then restore the most of the rest."""
    circuit = study.circuit
    worth_kw = circuit.nodes["worth_kw"] * circuit.to_feed
    has_supply = topology_of(circuit, circuit.present).fed
    # A generator, or a load of priority 0, is somebody too.
    supplied_kw = has_supply * np.where(
        worth_kw > 0, worth_kw, KW_PER_UNIT * apparent_loads(circuit)
    )
    dark_kw = ~has_supply * worth_kw

    def solve(worth: Array, share: float) -> Restoring:
        nodes = circuit.nodes.copy()
        nodes["worth_kw"] = worth
        weighted = replace(study, circuit=replace(circuit, nodes=nodes))
        return cast(Restoring, optimise(weighted, settings, clock.share(share)))

    def solve_outweighing(difference_kw: float, share: float) -> Restoring:
        """Solve so that this much supplied load is worth more than all the dark load."""
        factor = max(2 * dark_kw.sum() / difference_kw, 1.0)
        return solve(factor * supplied_kw + dark_kw, share)

    def switched_off_kw(run: Restoring) -> float:
        if run.progress.value == math.inf:
            return math.inf
        return float(supplied_kw[~topology_of(circuit, run.incumbent()).fed].sum())

    keeps_limits = Evaluator(study, cache_size=1).evaluate(circuit.present) < INFEASIBLE
    smallest_kw = supplied_kw[supplied_kw > 0].min(initial=math.inf)
    # Where supplied load may have to go, some of the time is kept for the solves below.
    run = solve_outweighing(smallest_kw, 1.0 if keeps_limits or not dark_kw.any() else 0.6)
    keeps_all_supplied = switched_off_kw(run) == 0
    has_no_plan = run.progress.value == math.inf
    if keeps_all_supplied or has_no_plan or not dark_kw.any():
        return run

    # Two ways to switch load off may differ by less than the smallest load, so find the least.
    least = solve(supplied_kw, 0.5)
    while (excess_kw := switched_off_kw(run) - switched_off_kw(least)) > _ROUNDING * smallest_kw:
        run = solve_outweighing(excess_kw, 1.0)
        if not run.proven.served_load:
            run = min(run, least, key=switched_off_kw)
            run.proven = NOTHING_PROVEN
            return run
    if not least.proven.served_load:
        run.proven = NOTHING_PROVEN
    return run
