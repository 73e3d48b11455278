"""`warmup`: compile now what any later command may need."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hybrid_recon.engine.jit import cache_folder
from hybrid_recon.engine.load_cases import with_profile
from hybrid_recon.engine.study import Study
from hybrid_recon.heuristics.registry import FRONT_METHODS, PLACING_METHODS
from hybrid_recon.solving.optimise import prepare, toy_network, toy_profile, toy_study
from hybrid_recon.solving.settings import METHODS, Settings
from hybrid_recon.tasks.catalogue import Listing
from hybrid_recon.tasks.pareto import pareto
from hybrid_recon.tasks.place import place
from hybrid_recon.tasks.restore import restore
from hybrid_recon.tasks.solve import solve

_FEW = 200  # evaluations


def _certify() -> None:
    with tempfile.TemporaryDirectory() as folder:
        solve("civanlar16", certificate=Path(folder, "proof.json"))


def warm_up() -> Listing:
    """The proof's own code comes late, since a second process may be compiling it meanwhile."""
    toy, feeder = toy_network(), toy_network(three_phase=True)
    study = toy_study()
    day = Study(with_profile(study.circuit, toy_profile(toy)))
    tasks: dict[str, Callable[[], object]] = {
        "place": lambda: [
            place(toy, generators=1, method=method, evaluations=_FEW)
            for method in ("hybrid", *PLACING_METHODS)
        ],
        "solve": lambda: [solve("zhang118"), *(solve(toy, m, evaluations=_FEW) for m in METHODS)],
        "pareto": lambda: [pareto("civanlar16", m, evaluations=_FEW) for m in FRONT_METHODS],
        "objectives": lambda: [
            *(solve(toy, m, objective="max_deviation", evaluations=_FEW) for m in METHODS),
            place(toy, generators=1, objective="max_deviation", evaluations=_FEW),
        ],
        "certificate": _certify,
        "restore": lambda: restore(toy, "01"),
        "profiles": lambda: [
            prepare(replace(day, is_schedule=own), Settings()) for own in (True, False)
        ],
        "three phases": lambda: [restore(feeder, "01"), solve(feeder)],
    }
    rows = []
    for name, task in tasks.items():
        started = time.perf_counter()
        task()
        rows.append({"for": name, "seconds": round(time.perf_counter() - started, 1)})
    return Listing(f"The compiled code is ready, in {cache_folder()}.", rows)
