"""How to search: the method and its checked options."""

import importlib
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.errors import InputError, require_choice, require_number
from hybrid_recon.formats.inputs import note_inputs
from hybrid_recon.heuristics.custom import Problem, UsersMethod
from hybrid_recon.heuristics.parameters import Parameters
from hybrid_recon.heuristics.registry import HEURISTICS, Heuristic
from hybrid_recon.heuristics.variants import REFINED, read_variant
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.request import Request
from hybrid_recon.results.plan import Plan
from hybrid_recon.solving.running.engines import Engines, engines_in_use

# A method's name, "module:function", or a user's function.
Method = str | Callable[[Problem], object]
EXACT_METHODS = ("hybrid", "milp", "exhaustive")
METHODS = (*EXACT_METHODS, "lindistflow", *HEURISTICS)
# One of `WARM_STARTS`, or the ids of the switches that are open.
WarmStartChoice = str | tuple[str, ...]
WARM_STARTS = ("milp", "model", "current", "none")
ANY_PLAN = 100.0  # With this gap, the first plan that keeps the limits ends a solve.


@dataclass(frozen=True)
class Settings:
    """How to search. The fields that a user can set are explained in `Request`."""

    method: Method = "hybrid"
    warm_start: WarmStartChoice | None = None
    refine: bool = False
    gap: float = 0.01
    time_limit: float | None = 60.0
    evaluations: int | None = None
    seed: int = 0
    parameters: Mapping[str, float] = field(default_factory=dict)
    threads: int = 2
    spends_time: bool = False  # whether a heuristic restarts until the time limit
    solves_again: bool = False  # whether the same network is solved many times, at other loads
    alias: str | None = None  # for a user's function that shares its name with another
    suffix: str = ""  # what followed the method's name, such as "[ants=5]+bx"
    engines: Engines = field(default_factory=engines_in_use)

    def __post_init__(self) -> None:
        require_number("--gap", self.gap, least=0, most=100)
        require_number("--time-limit", self.time_limit, above=0)
        require_number("--evaluations", self.evaluations, least=1, whole=True)
        require_number("--seed", self.seed, least=0, whole=True)
        self.checked_parameters()

    def start_clock(self) -> Clock:
        """Start to count the time limit and the budget of evaluations."""
        return Clock(self.time_limit, self.evaluations)

    @property
    def is_own(self) -> bool:
        """Whether the method is the user's own function."""
        return self.method not in METHODS

    @property
    def name(self) -> str:
        """The method's name in messages and results."""
        if self.alias:
            return self.alias
        if isinstance(self.method, str):
            return self.method
        return _name_of_function(self.method)

    @property
    def label(self) -> str:
        """The name with any parameters in brackets, and "+bx" where a heuristic is refined."""
        label = self.name + self.suffix
        if self.name in EXACT_METHODS:
            return label.replace(REFINED, "")
        return label + REFINED if self.refine and REFINED not in self.suffix else label

    @property
    def heuristic(self) -> Heuristic | None:
        """The heuristic that the method names or is. The exact methods have none."""
        if isinstance(self.method, str) and ":" not in self.method:
            require_choice("method", self.method, METHODS)
            return HEURISTICS.get(self.method)
        return Heuristic(UsersMethod(self.function, self.parameters))

    @property
    def function(self) -> Callable[[Problem], object]:
        """A user's own method, imported if it was given by its path."""
        function = imported(self.method) if isinstance(self.method, str) else self.method
        if not callable(function):
            raise InputError(f"a method is a name or a function, not {self.method!r}")
        return function

    def checked_parameters(self) -> Parameters:
        """Return the method's parameters, with their defaults, and refuse any that it lacks."""
        heuristic = self.heuristic
        kind = heuristic.parameters if heuristic else Parameters
        given = {} if self.is_own else self.parameters  # A user's own method takes any.
        return kind.given(self.name, given)

    @property
    def own_parameters(self) -> dict[str, float]:
        """The parameters that go unchecked to a user's own method."""
        return dict(self.parameters) if self.is_own else {}


def settings_of(request: Request, method: Method = "hybrid") -> Settings:
    """Take from a request what it says about how to search."""
    common = Settings(
        warm_start=warm_start_choice(request.warm_start),
        refine=request.refine,
        gap=request.gap,
        time_limit=request.time_limit,
        evaluations=request.evaluations,
        seed=request.seed,
    )
    return with_method(common, method, request.parameters or {})


def warm_start_choice(given: Ids | Plan | None) -> WarmStartChoice | None:
    """Read a user's warm start, which is one of `WARM_STARTS`, open switches, or a plan."""
    if isinstance(given, Plan):
        return given.open
    if given is None or (isinstance(given, str) and given in WARM_STARTS):
        return given
    return tuple(split_ids(given))


def with_method(common: Settings, method: Method, parameters: Mapping[str, float]) -> Settings:
    """Give settings their method, whose name may end in parameters in brackets and in "+bx".

    What the brackets write out wins over `parameters`, and those win over the tuned ones.
    """
    if not isinstance(method, str):
        return replace(common, method=method, parameters=parameters)
    variant = read_variant(method)
    return replace(
        common,
        method=variant.name,
        suffix=variant.suffix,
        refine=common.refine or REFINED in variant.suffix,
        parameters={**variant.tuned, **parameters, **variant.stated},
    )


def _name_of_function(function: object) -> str:
    """Name a user's function so that it cannot pass for one of our methods."""
    name = str(getattr(function, "__name__", type(function).__name__))
    return f"own-{name}" if name in METHODS else name


def imported(path: str, what: str = "the method") -> object:
    """Import the function that "module:name" or "file.py:name" names. `what` is for errors."""
    module, _, name = path.rpartition(":")
    folder = os.getcwd()  # Unlike `python`, an installed command leaves it out of the path.
    if module.endswith(".py"):
        if not os.path.isfile(module):
            raise InputError(f"cannot load {what} {path}: there is no file {module}")
        folder, module = os.path.split(os.path.abspath(module.removesuffix(".py")))
    if folder not in sys.path:
        sys.path.append(folder)
    loaded_before = set(sys.modules)
    try:
        function = getattr(importlib.import_module(module), name)
    except Exception as error:  # Importing runs the user's module, which may raise anything.
        raise InputError(f"cannot load {what} {path}: {error!r}") from None
    _protect_from_writing({module, *sys.modules.keys() - loaded_before})
    return function


def _protect_from_writing(module_names: set[str]) -> None:
    """Count the files of these modules as inputs, which no output may replace."""
    files = [getattr(sys.modules[name], "__file__", None) for name in module_names]
    note_inputs(file for file in files if file)
