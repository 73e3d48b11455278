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
from hybrid_recon.engine.study.caps import cap_on
from hybrid_recon.engine.study.measures import AMP_KM, KM, LOSS, OPERATIONS, TRANSIT
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.parsing import USUAL_PRICES, Parser
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.results.flow import Flow, flow_from, flow_of
from hybrid_recon.solving.running.settings import imported

Aim = str | Callable[[Flow], float]  # a formula, "file.py:function", or a function
Texts = str | Sequence[str]

_CAP = re.compile(r"(.+?)(?:<=|≤)(.+)", re.S)
_LEAST_USUAL_SIZE = 1e-3
_MOST_USUAL_SIZE = 1e8
_SIZE_AFTER_SCALING = 100.0
_FUNCTION = re.compile(r".+:[^\W\d]\w*")


@dataclass(frozen=True)
class OfFlow:
    """A user's function of a `Flow`. By its path, it can be sent to any process."""

    source: Aim

    @property
    def function(self) -> Callable[[Flow], object]:
        source = self.source
        function = imported(source, "the objective") if isinstance(source, str) else source
        if not callable(function):
            raise InputError(f"an objective is a formula or a function, not {source!r}")
        return function

    @property
    def name(self) -> str:
        name = self.source if isinstance(self.source, str) else getattr(self.source, "__name__", "")
        return f"{name or 'objective'}()"

    def __call__(self, solved: Solved) -> float:
        """Under a profile, its mean over time."""
        if solved.by_case is None:
            return self._of(flow_from(solved))
        circuit, operations = solved.by_case.circuit, solved.operations_before
        return sum(
            share * self._of(flow_of(circuit_in(circuit, case), solved.state, math.inf, operations))
            for case, share in enumerate(cases_of(circuit).shares.tolist())
            if share
        )

    def _of(self, flow: Flow) -> float:
        try:
            value = self.function(flow)
        except Exception as error:  # The user's code may raise anything.
            raise InputError(f"the objective {self.name} raised {error!r}") from error
        if not isinstance(value, numbers.Real):
            raise InputError(f"the objective {self.name} gave {value!r}, which is no number")
        return float(value)


def objective_of(
    circuit: Circuit,
    aim: Aim = "loss",
    cap: Texts = (),
    *,
    objectives: Texts | None = None,
    prices: tuple[float, float] = USUAL_PRICES,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
) -> Objective:
    """`objectives` are those of a front, in place of the one `aim`."""
    require_number("--price-per-amp-km", prices[0], least=0)
    require_number("--price-per-km", prices[1], least=0)
    require_number("--transit-limit-kw", transit_limit_kw, above=0)
    require_number("--max-operations", max_operations, least=0, whole=True)
    present = cache(lambda: Evaluator(Study(circuit), cache_size=1).solved(circuit.present))
    parser = Parser(circuit, present, prices)
    if objectives is None:
        objective = _minimising(aim, parser, "--objective")
    elif aim != "loss":
        raise InputError("give either --objective or --objectives")
    else:
        first, *others = _two_or_three(objectives)
        watched = tuple(parser.parse(text, "--objectives") for text in others)
        objective = replace(_minimising(first, parser, "--objectives"), watched=watched)
    objective = _in_a_usual_size(objective, circuit, present)
    most = math.inf if max_operations is None else float(max_operations)
    objective = objective.capped(OPERATIONS, most).capped(TRANSIT, transit_limit_kw or math.inf)
    for text in [cap] if isinstance(cap, str) else cap or ():
        objective = _with_cap(objective, text, parser)
    return objective


def _minimising(aim: Aim, parser: Parser, option: str) -> Objective:
    if not isinstance(aim, str) or _FUNCTION.fullmatch(aim):
        function = OfFlow(aim)
        _ = function.function  # One that cannot be loaded is refused before any work.
        return Objective({}, name=function.name, function=function)
    formula = parser.parse(aim, option)
    if formula.text == "cost":
        return Objective(dict(zip((AMP_KM, KM), parser.prices, strict=True)), name="cost")
    if weights := formula.weights():
        return Objective(weights, name="loss" if weights == {LOSS: 1.0} else formula.text)
    if (present := parser.present()) and math.isnan(formula.value(present)):
        raise InputError(f"{option}: {formula.text} has no finite value for the present state")
    return Objective({}, name=formula.text, formula=formula)


def _in_a_usual_size(
    objective: Objective, circuit: Circuit, present: Callable[[], Solved | None]
) -> Objective:
    """Rescale an objective whose values are too small or too large for the searches' tolerances.

    The scale is a power of two, so that dividing by it rounds nothing.
    """
    if objective.name == "loss":
        return objective
    solved = present()
    if solved is None:
        solved = Evaluator(Study(circuit), cache_size=1).solved(nearest_radial_state(circuit))
    size = abs(objective.value(solved)) if solved else 0.0
    if not 0 < size < math.inf:
        size = max(objective.weights.values(), default=1.0)
    if _LEAST_USUAL_SIZE <= size <= _MOST_USUAL_SIZE:
        return objective
    return objective.divided_by(2.0 ** round(math.log2(size / _SIZE_AFTER_SCALING)))


def _two_or_three(objectives: Texts) -> list[str]:
    """Text is split at the commas outside brackets."""
    texts = [""] if isinstance(objectives, str) else list(objectives)
    for sign in objectives if isinstance(objectives, str) else "":
        if sign == "," and texts[-1].count("(") == texts[-1].count(")"):
            texts.append("")
        else:
            texts[-1] += sign
    if len(texts) not in (2, 3) or not all(isinstance(text, str) for text in texts):
        raise InputError("--objectives takes two or three measures or formulas, as in loss,ens")
    return texts


def _with_cap(objective: Objective, text: str, parser: Parser) -> Objective:
    if not (found := _CAP.fullmatch(str(text))):
        raise InputError(f'--cap takes MEASURE<=NUMBER, as in "ens<=9.5", not {text!r}')
    formula = parser.parse(found[1], "--cap")
    stated = parser.number(found[2], "--cap")
    if stated < 0 and len(formula.weights() or {}) == 1:
        raise InputError(f"--cap: {formula.text} is never below 0")
    return objective.with_cap(cap_on(formula, stated, parser.present()))
