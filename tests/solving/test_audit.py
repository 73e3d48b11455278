import math

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import BoundError
from hybrid_recon.results.flow import flow_of
from hybrid_recon.solving.checking.audit import objections, status_of, warnings_of


def progress_with(value, bound):
    progress = Progress()
    progress.offer(value, np.zeros(1))
    progress.raise_bound(bound)
    return progress


@pytest.mark.parametrize(
    ("value", "bound", "faults", "status"),
    [
        (100, 99.995, [], "optimal"),
        (100, 99.98, [], "feasible"),
        (100, 100, ["too low"], "unknown"),
        (math.inf, 5, [], "unknown"),
        (math.inf, math.inf, [], "infeasible"),
    ],
)
def test_the_status(value, bound, faults, status):
    assert status_of(progress_with(value, bound), 0.01, faults) == status


@pytest.mark.parametrize(("value", "status"), [(100, "feasible"), (math.inf, "unknown")])
def test_a_withheld_bound_stays_withheld(value, status):
    progress = progress_with(value, value)
    progress.withhold(["of a doubt"])
    progress.raise_bound(value)
    assert status_of(progress, 0.01, []) == status
    assert warnings_of(progress, []) == ["nothing is proven: of a doubt"]


def test_a_bound_above_a_feasible_value_is_never_clipped():
    with pytest.raises(BoundError):
        progress_with(100, 100.1)


def test_the_owners_limits_and_locks_object():
    network, best = hr.read_network("baran33"), "7,9,14,32,37"
    study = Study(build_circuit(network))
    assert objections(hr.power_flow(network, best), study) == []
    circuit = build_circuit(network.with_locked("7"))
    moved = flow_of(circuit, circuit.state_with_open(best))
    assert objections(moved, Study(circuit)) == ["it moves the locked switch 7"]
    too_low = hr.power_flow(network.with_limits(0.938), best)  # bus 32, at 0.9378 pu
    assert len(objections(too_low, study)) == 1
