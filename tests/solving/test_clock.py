import time

from numba.core.compiler_lock import global_compiler_lock

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.study.study import Study


def test_a_share_stops_with_its_parent_but_not_the_other_way_round():
    whole = Clock(1000)
    first, second = whole.share(0.25), whole.share(most_s=7)
    assert (round(first.seconds_left, -1), round(second.seconds_left)) == (250, 7)
    first.stop()
    assert (first.stopped, second.stopped, whole.stopped) == (True, False, False)
    whole.stop()
    assert second.stopped


def test_ctrl_c_in_a_share_ends_the_whole_task():
    whole = Clock(1000)
    whole.share().interrupt()
    assert whole.interrupted
    assert whole.share().seconds_left == 0


def test_shares_draw_on_one_budget():
    study, whole = Study(build_circuit(hr.read_network("civanlar16"))), Clock(budget=10)
    for _ in range(3):
        Evaluator(study, Progress(whole.share())).evaluate(study.circuit.present)
    assert (whole.evaluations, whole.share().budget) == (3, 7)


def test_compiling_costs_no_time(monkeypatch):
    monkeypatch.setattr(compile_clock._pauses, "state", (0.0, None))
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    now = 0.0
    clock = Clock(5)
    with global_compiler_lock:
        now = 60.0
    assert (clock.seconds, clock.seconds_left, clock.stopped) == (0, 5, False)
