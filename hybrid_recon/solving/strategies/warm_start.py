"""Where a heuristic starts: at given switches, the present state, or the answer of a MILP.

`--warm-start milp` is the lossless LinDistFlow, which is quick and proves nothing.
`--warm-start model` is the relaxation that `build_model` gives, which also has a bound.
"""

import math

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import count_loops, nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.heuristics.encoding import is_spanning_tree
from hybrid_recon.models.textbook.solving import model_circuit, solve_model
from hybrid_recon.models.tree.lindistflow import lindistflow_states
from hybrid_recon.solving.running.settings import WARM_STARTS, Settings, WarmStartChoice

_MODEL_S_WITHOUT_A_LIMIT = 60.0


def check_warm_start(study: Study, settings: Settings) -> None:
    """Refuse, before any work, a warm start that this study cannot have."""
    if isinstance(settings.warm_start, tuple):
        state = given_state(study.circuit, settings.warm_start)
        operations = study.circuit.operations(state)
        if settings.heuristic and operations > study.max_operations:
            raise InputError(
                f"--warm-start needs {operations} operations, and at most "
                f"{study.max_operations:g} are allowed"
            )
    elif settings.warm_start == "model" and settings.heuristic:
        if study.circuit.cases or study.places:
            raise InputError("--warm-start model takes neither a profile nor units; milp does")
        model_circuit(study.circuit.network)


def given_state(circuit: Circuit, opened: tuple[str, ...]) -> SwitchStates:
    """Return the configuration with a warm start's open switches, which must be radial."""
    try:
        state = circuit.state_with_open(opened)
    except InputError as error:
        raise InputError(f"--warm-start takes {listed(WARM_STARTS)} or switches: {error}") from None
    if locked := circuit.index.moved_locks(opened):
        raise InputError(f"--warm-start moves the locked switch {locked[0]}")
    if not is_spanning_tree(circuit, state):
        raise InputError(
            f"--warm-start leaves a loop, or a bus without supply, in {circuit.network.name}"
        )
    return state


def find_warm_start(
    evaluator: Evaluator, choice: WarmStartChoice, time_share: float = 0.5
) -> SwitchStates:
    """Return a heuristic's first configuration, which is evaluated.

    A MILP may take `time_share` of the time that is left. If it finds nothing, the start is the
    radial state nearest to the present one, as it is for "current".
    """
    circuit = evaluator.circuit
    candidates = []
    if isinstance(choice, tuple):
        candidates = [given_state(circuit, choice)]
    elif choice == "milp" and count_loops(circuit):
        candidates = lindistflow_states(evaluator, time_share)[::-1]
    elif choice == "model":
        candidates = _states_of_the_model(evaluator, time_share)
    cap = evaluator.study.max_operations
    allowed = [state for state in candidates if circuit.operations(state) <= cap]
    return min(allowed or [nearest_radial_state(circuit)], key=evaluator.evaluate)


def _states_of_the_model(evaluator: Evaluator, time_share: float) -> list[SwitchStates]:
    """Solve `build_model`'s model, take over its bound, and list its configuration if it has one.

    The bound is on the loss. No other measure can be negative, so it also bounds a sum with it.
    """
    study = evaluator.study
    progress = evaluator.progress
    has_time_limit = progress.clock.seconds_left < math.inf
    most_s = math.inf if has_time_limit else _MODEL_S_WITHOUT_A_LIMIT
    cap = int(study.max_operations) if study.max_operations < math.inf else None
    solution = solve_model(study.circuit.network, cap, progress.clock.share(time_share, most_s))
    if weight_per_kw := study.objective.weight(LOSS):
        progress.raise_bound(weight_per_kw * solution.bound_kw, "model")
    if solution.open is None:
        return []
    state = study.circuit.state_with_open(solution.open)
    return [state] if is_spanning_tree(study.circuit, state) else []
