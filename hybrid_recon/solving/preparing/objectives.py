"""From a user's options to the objective that the evaluator and the MILP read."""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.caps import cap_on
from hybrid_recon.engine.study.measures import AMP_KM, KM, LOSS, OPERATIONS, TRANSIT
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.parsing import Parser
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.request import Request
from hybrid_recon.results.flow import Flow, flow_from, flow_of
from hybrid_recon.solving.running.settings import imported

# An objective as a user states it: a formula, "file.py:function", or a function.
StatedObjective = str | Callable[[Flow], float]

_CAP = re.compile(r"(.+?)(?:<=|≤)(.+)", re.S)
_PATH_OF_A_FUNCTION = re.compile(r".+:[^\W\d]\w*")
_LEAST_USUAL_SIZE = 1e-3
_MOST_USUAL_SIZE = 1e8
_SIZE_AFTER_SCALING = 100.0


@dataclass(frozen=True)
class UsersFunction:
    """A user's function of a `Flow`, as an objective. By its path, any process can load it."""

    source: StatedObjective

    def load(self) -> Callable[[Flow], object]:
        """Return the function itself, imported if it was given by its path."""
        source = self.source
        function = imported(source, "the objective") if isinstance(source, str) else source
        if not callable(function):
            raise InputError(f"an objective is a formula or a function, not {source!r}")
        return function

    @property
    def name(self) -> str:
        """Its name in results and messages."""
        name = self.source if isinstance(self.source, str) else getattr(self.source, "__name__", "")
        return f"{name or 'objective'}()"

    def __call__(self, solved: Solved) -> float:
        """Return its value for a power flow. Under a profile, that is its mean over time."""
        if solved.by_case is None:
            return self._value_of(flow_from(solved))
        circuit = solved.by_case.circuit
        terms = []
        for case, share_of_time in enumerate(cases_of(circuit).shares.tolist()):
            if share_of_time:
                loaded = circuit_in(circuit, case)
                flow = flow_of(loaded, solved.state, operations_before=solved.operations_before)
                terms.append(share_of_time * self._value_of(flow))
        return sum(terms)

    def _value_of(self, flow: Flow) -> float:
        try:
            value = self.load()(flow)
        except Exception as error:  # The user's code may raise anything.
            raise InputError(f"the objective {self.name} raised {error!r}") from error
        if not isinstance(value, numbers.Real):
            raise InputError(f"the objective {self.name} gave {value!r}, which is no number")
        return float(value)


def objective_of(circuit: Circuit, request: Request) -> Objective:
    """Check what a request wants minimised and capped, and return it as an `Objective`."""
    require_number("--price-per-amp-km", request.price_per_amp_km, least=0)
    require_number("--price-per-km", request.price_per_km, least=0)
    require_number("--transit-limit-kw", request.transit_limit_kw, above=0)
    require_number("--max-operations", request.max_operations, least=0, whole=True)
    # Only some objectives need the present state's power flow.
    present_flow = cache(lambda: _solved(circuit, circuit.present))
    parser = Parser(circuit, present_flow, (request.price_per_amp_km, request.price_per_km))
    objective = _in_a_usual_size(_uncapped(request, parser), circuit, present_flow)
    if request.max_operations is not None:
        objective = objective.capped(OPERATIONS, float(request.max_operations))
    if request.transit_limit_kw is not None:
        objective = objective.capped(TRANSIT, request.transit_limit_kw)
    caps = [request.cap] if isinstance(request.cap, str) else request.cap
    for text in caps or ():
        objective = _with_cap(objective, text, parser)
    return objective


def _solved(circuit: Circuit, state: SwitchStates) -> Solved | None:
    return Evaluator(Study(circuit), cache_size=1).solved(state)


def _uncapped(request: Request, parser: Parser) -> Objective:
    """Read the one objective, or those of a front: the first is minimised, the rest watched."""
    if request.objectives is None:
        return _minimising(request.objective, parser, "--objective")
    if request.objective != "loss":
        raise InputError("give either --objective or --objectives")
    first, *others = _two_or_three(request.objectives)
    watched = tuple(parser.parse(text, "--objectives") for text in others)
    return replace(_minimising(first, parser, "--objectives"), watched=watched)


def _minimising(stated: StatedObjective, parser: Parser, option: str) -> Objective:
    """Read an objective as a weighted sum where it is one, since only those have a bound.

    `option` is where the user gave it, for errors.
    """
    if not isinstance(stated, str) or _PATH_OF_A_FUNCTION.fullmatch(stated):
        function = UsersFunction(stated)
        function.load()  # One that cannot be loaded is refused before any work.
        return Objective({}, name=function.name, function=function)
    formula = parser.parse(stated, option)
    if formula.text == "cost":
        price_per_amp_km, price_per_km = parser.prices
        return Objective({AMP_KM: price_per_amp_km, KM: price_per_km}, name="cost")
    weights = formula.weights()
    if weights:
        return Objective(weights, name="loss" if weights == {LOSS: 1.0} else formula.text)
    present = parser.present()
    if present and math.isnan(formula.value(present)):
        raise InputError(f"{option}: {formula.text} has no finite value for the present state")
    return Objective({}, name=formula.text, formula=formula)


def _in_a_usual_size(
    objective: Objective, circuit: Circuit, present_flow: Callable[[], Solved | None]
) -> Objective:
    """Rescale an objective whose values are too small or too large for the searches' tolerances.

    The scale is a power of two, so that dividing by it rounds nothing.
    """
    if objective.name == "loss":
        return objective
    solved = present_flow() or _solved(circuit, nearest_radial_state(circuit))
    size = abs(objective.value(solved)) if solved else 0.0
    if not 0 < size < math.inf:
        size = max(objective.weights.values(), default=1.0)
    if _LEAST_USUAL_SIZE <= size <= _MOST_USUAL_SIZE:
        return objective
    return objective.divided_by(2.0 ** round(math.log2(size / _SIZE_AFTER_SCALING)))


def _two_or_three(objectives: str | Sequence[str]) -> list[str]:
    """Return the objectives of a front as a list, and refuse too few or too many."""
    texts = _split_outside_brackets(objectives) if isinstance(objectives, str) else list(objectives)
    if len(texts) not in (2, 3) or not all(isinstance(text, str) for text in texts):
        raise InputError("--objectives takes two or three measures or formulas, as in loss,ens")
    return texts


def _split_outside_brackets(text: str) -> list[str]:
    """Split a text at its commas, but not at those inside brackets, as in max(a, b)."""
    pieces = [""]
    for character in text:
        is_in_brackets = pieces[-1].count("(") != pieces[-1].count(")")
        if character == "," and not is_in_brackets:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def _with_cap(objective: Objective, text: str, parser: Parser) -> Objective:
    """Add a cap, given as a text like "ens<=9.5"."""
    sides = _CAP.fullmatch(str(text))
    if not sides:
        raise InputError(f'--cap takes MEASURE<=NUMBER, as in "ens<=9.5", not {text!r}')
    formula = parser.parse(sides[1], "--cap")
    highest = parser.number(sides[2], "--cap")
    is_one_measure = len(formula.weights() or {}) == 1
    if highest < 0 and is_one_measure:
        raise InputError(f"--cap: {formula.text} is never below 0")
    return objective.with_cap(cap_on(formula, highest, parser.present()))
