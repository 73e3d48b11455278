"""A `Solver` that is told ever other states, loads and locks, against every switch state."""

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.solving.running.engines import Use
from tests.effort import seeds
from tests.truth.every_switch import every_state
from tests.truth.test_against_every_switch import close, feasible_states
from tests.truth.test_load_cases import grid_with_a_loop


@pytest.mark.parametrize("seed", seeds(12))
def test_no_call_leaves_anything_that_spoils_the_next(seed, engines):
    engines(enumeration=Use.NEVER)
    grid, rng = grid_with_a_loop(500 + seed), np.random.default_rng(seed)
    states, per_operation = [sorted(state.open) for state in every_state(grid)], seed % 3 * 0.2
    switches = sorted({name for state in states for name in state})
    solver = hr.Solver(grid, objective=f"loss + {per_operation}*operations")
    for _ in range(6):
        load = {bus.id: rng.uniform(0.5, 1.05) for bus in grid.buses}
        present = states[rng.integers(len(states))]
        lock = [name for name in switches if rng.random() < 0.2]
        values = [
            state.loss_kw + per_operation * len(state.open ^ {*present})
            for state in feasible_states(grid.with_loads(load))
            if not (state.open ^ {*present}) & {*lock}
        ]
        plan = solver.solve(load, present=present, lock=lock)
        assert plan.status == ("optimal" if values else "infeasible")
        if values:
            assert plan.objective_value == close(min(values))
            assert plan.objective_bound <= min(values) * (1 + 1e-6) + 2e-5
