"""What a user's own method sees, and how it is run."""

from collections.abc import Callable, ItemsView, Iterator, Mapping, Sequence, ValuesView
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeGuard

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import NO_BUDGET
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.evaluation.siting import NOWHERE, set_units, want
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import N1_UNSERVED
from hybrid_recon.engine.study.objective import as_front
from hybrid_recon.engine.study.parsing import measures_of
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.heuristics.budget import charge_estimates
from hybrid_recon.heuristics.encoding import is_spanning_tree, ties_of
from hybrid_recon.heuristics.search import Search, Solution
from hybrid_recon.network.index import Ids
from hybrid_recon.network.placing import Unit, Units, exactly, outside, read_units

NEVER_EVALUATED = "the method never called problem.evaluate, and only what it evaluates counts"


class _BudgetSpent(BaseException):
    """Ends a user's method. It is no Exception, so that their own handlers let it through."""


@dataclass
class _Evaluated:
    """What a user's method has evaluated, from which its front is made."""

    states: set[bytes] = field(default_factory=set)
    # The configurations whose `objectives` it asked for, and those objectives.
    front_solutions: list[Solution] = field(default_factory=list)
    front_points: list[tuple[float, ...]] = field(default_factory=list)


class _WatchedParameters(dict[str, float]):
    """A method's parameters, as a dict that adds each name which is read to `names_read`."""

    def __init__(self, parameters: Mapping[str, float], names_read: set[str]) -> None:
        super().__init__(parameters)
        self._names_read = names_read

    def __getitem__(self, name: str) -> float:
        self._names_read.add(name)
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        # Once this is overridden, `**`, `|` and `copy` read through `__getitem__`.
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        self._names_read.add(name)
        return super().get(name, default)

    def pop(self, name: str, *default: Any) -> Any:
        self._names_read.add(name)
        return super().pop(name, *default)

    def items(self) -> ItemsView[str, float]:  # type: ignore[override]
        return ItemsView(self)

    def values(self) -> ValuesView[float]:  # type: ignore[override]
        return ValuesView(self)


class Problem:
    """One run of your method: a function that takes a `Problem` and calls `evaluate`.

    The best configuration that it evaluates is the run's result. If it returns with budget left,
    it is called again.
    """

    def __init__(
        self,
        search: Search,
        parameters: Mapping[str, float] | None = None,
        evaluated: _Evaluated | None = None,
    ) -> None:
        self._search = search
        self._evaluated = evaluated or _Evaluated()
        study = search.evaluator.study
        self.network = search.circuit.network
        #: What --param gave.
        self.parameters = _WatchedParameters(parameters or {}, search.parameters_read)
        #: Draw all random numbers from this, so that runs repeat.
        self.rng = search.rng
        #: The warm start's open switches. It is None without one, and after a restart.
        self.start = None if search.start is None else search.circuit.open_ids(search.start)
        #: The ids of the branches that can be opened in each loop, in order around it.
        self.loops = _branch_ids_by_loop(search)
        #: The `Choice` of units that may be placed, or None if only switching is asked for.
        self.choice = study.choice if study.places else None
        #: The ids of the buses that may take a new unit. `choice.dispatch` has the others' ranges.
        self.sites = _site_ids(search)

    @property
    def evaluations_left(self) -> int | None:
        """What is left of the budget, or None if evaluations are not limited."""
        evaluator = self._search.evaluator
        if evaluator.budget == NO_BUDGET:
            return None
        return evaluator.budget - evaluator.evaluations

    def decode(self, choices: Sequence[int]) -> tuple[str, ...]:
        """Give the open switches for one index into each loop, repaired so that they are radial."""
        genes = np.asarray(choices)
        sizes = self._search.loop_sizes
        if genes.shape != sizes.shape or (genes < 0).any() or (genes >= sizes).any():
            raise InputError(f"decode takes one index for each loop, below {sizes.tolist()}")
        return self._search.circuit.open_ids(self._search.decode(genes))

    def evaluate(self, open: Ids, place: Units | None = None) -> float:
        """Give the objective with these switches open, for one evaluation.

        A configuration that breaks a limit scores above 1e30, and the more the worse it is.
        One that is not radial scores infinity. `place` adds units, each as (bus, kW, kvar).
        Once the budget is spent, the call ends the run.
        """
        evaluator = self._search.evaluator
        if evaluator.spent:
            raise _BudgetSpent
        state = self._state(open)
        self._place(read_units(self.network, place))
        best_before = evaluator.best_score
        score = evaluator.evaluate(state)
        self._evaluated.states.add(state.tobytes())
        if score < best_before:  # We cannot see its iterations, so each new best counts as one.
            self._search.end_iteration(state)
        return self._in_users_unit(score)

    def assess(self, open: Ids, place: Units | None = None) -> dict[str, Any]:
        """Give what a penalty is made of, for one evaluation, or nothing if the flow diverges.

        `value` is the objective, whatever limits break. `voltage_excess` has, for each bus beyond a
        limit, by how many pu, and `loading` each rated branch's current as a share of its rating.
        For estimates of your own, each bus has `v_pu` and `feeder`, and each branch `kva` and
        `loss_kw`. Under a profile, all but the value are of the heaviest row.
        """
        self.evaluate(open, place)
        evaluator = self._search.evaluator
        solved = evaluator.solved(self._state(open))
        if solved is None:
            return {}
        reading = solved.reading
        excesses = zip(self.network.buses, reading.undervoltage + reading.overvoltage, strict=True)
        loadings = zip(self.network.branches, reading.loading, strict=True)
        return {
            "value": evaluator.study.objective.value(solved),
            "voltage_excess": {bus.id: float(pu) for bus, pu in excesses if pu > 0},
            "loading": {branch.id: float(share) for branch, share in loadings if share >= 0},
            **_flow_by_id(solved),
        }

    def charge(self, estimates: int = 1) -> None:
        """Pay for configurations that you estimate yourself, at one evaluation each.

        If the budget does not cover them, the call ends the run.
        """
        require_number("the number of estimates", estimates, least=0, most=10**15, whole=True)
        if not charge_estimates(self._search.evaluator.engine, int(estimates)):
            raise _BudgetSpent

    def descend(self, open: Ids) -> tuple[float, tuple[str, ...]]:
        """Make branch exchanges until none helps, and give the score and the open switches reached.

        It is the descent that our own methods use, and costs what it costs them.
        """
        if self._search.evaluator.spent:
            raise _BudgetSpent
        score, state = self._search.exchange.descend(self._radial_state(open))
        self._evaluated.states.add(state.tobytes())
        return self._in_users_unit(score), self._search.circuit.open_ids(state)

    def measures(self, open: Ids, place: Units | None = None) -> dict[str, float]:
        """Give every measure of the network, for one evaluation, or none if the flow diverges."""
        self.evaluate(open, place)
        state = self._search.circuit.state_with_open(open)
        solved = self._search.evaluator.solved(state)
        with_n1 = N1_UNSERVED in self._search.evaluator.study.objective.measures
        return measures_of(solved, with_n1=with_n1) if solved else {}

    def objectives(self, open: Ids, place: Units | None = None) -> tuple[float, ...]:
        """Give a front's objectives, for one evaluation. If a limit breaks, each is the score."""
        evaluator = self._search.evaluator
        circuit = self._search.circuit
        score = self.evaluate(open, place)
        objective = as_front(evaluator.study.objective, circuit)
        state = circuit.state_with_open(open)
        is_feasible = score < np.inf and evaluator.outcome["score"] < INFEASIBLE
        solved = evaluator.solved(state) if is_feasible else None
        objective_count = 1 + len(objective.watched)
        point = objective.values(solved) if solved else (score,) * objective_count
        self._evaluated.front_solutions.append((state, evaluator.current_units()))
        self._evaluated.front_points.append(point)
        return point

    def estimate(self, open: Ids, close: str) -> dict[str, float]:
        """Estimate each exchange that closes one open switch, for one evaluation each.

        The result has, for each switch that could open instead, the change in loss in kW by
        Civanlar's formula. `open` itself is evaluated first, unless this run has done so.
        """
        circuit = self._search.circuit
        state = self._radial_state(open)
        tie_by_id = {circuit.branch(edge).id: int(edge) for edge in ties_of(circuit, state)}
        if str(close) not in tie_by_id:
            raise InputError(f"estimate closes one of {listed(tie_by_id)}, not {close}")
        if state.tobytes() not in self._evaluated.states:
            self.evaluate(open)
        changes_kw = self._search.exchange.estimate(state, tie_by_id[str(close)])
        if not changes_kw and self._search.evaluator.spent:
            raise _BudgetSpent
        return {circuit.branch(edge).id: change for edge, change in changes_kw.items()}

    def _in_users_unit(self, score: float) -> float:
        """Undo any rescaling of the objective, in the score of a feasible configuration."""
        if score < INFEASIBLE:
            return score * self._search.evaluator.study.objective.scale
        return score

    def _state(self, open: Ids) -> SwitchStates:
        """Give the configuration with these switches open, or refuse it if it moves a lock."""
        circuit = self._search.circuit
        state = circuit.state_with_open(open)
        if locked := circuit.index.moved_locks(open):
            raise InputError(f"switch {locked[0]} is locked")
        return state

    def _radial_state(self, open: Ids) -> SwitchStates:
        """Give the configuration with these switches open, or refuse it if it is not radial."""
        state = self._state(open)
        if not is_spanning_tree(self._search.circuit, state):
            raise InputError("these open switches leave a loop, or a bus without supply")
        return state

    def _place(self, units: tuple[Unit, ...]) -> None:
        """Put these units into the evaluator's loads, or refuse them if they are not allowed."""
        evaluator = self._search.evaluator
        if self.choice is None or evaluator.siting is None:
            if units:
                raise InputError(
                    "no unit may be placed; give --generators, --capacitors or --dispatch"
                )
            return
        units = exactly(self.choice, units)
        if reasons := outside(self.choice, units):
            raise InputError(f"these units are not allowed: {reasons[0]}")
        want(evaluator.circuit, evaluator.siting, units)
        set_units(evaluator.engine, evaluator.siting)


def _flow_by_id(solved: Solved) -> dict[str, dict[str, Any]]:
    """Give a power flow's figures by the owner's ids. A source is on the feeder −1."""
    circuit = solved.circuit
    reading = solved.reading
    by_bus = {"v_pu": reading.v_low, "feeder": solved.topology.feeder[circuit.node_of_bus]}
    by_branch = {"kva": reading.end_kva[:, 0], "loss_kw": reading.end_kva.sum(axis=1).real}
    figures = {}
    for records, arrays in ((circuit.network.buses, by_bus), (circuit.network.branches, by_branch)):
        ids = [record.id for record in records]
        for name, values in arrays.items():
            figures[name] = dict(zip(ids, values.tolist(), strict=True))
    return figures


def _branch_ids_by_loop(search: Search) -> list[tuple[str, ...]]:
    """List for each loop the owner's ids of its branches that can open."""
    ids = [search.circuit.branch(edge).id for edge in search.loops.members]
    return [tuple(ids[start:end]) for start, end in pairwise(search.loops.starts)]


def _site_ids(search: Search) -> tuple[str, ...]:
    """List the owner's ids of the buses that may take a unit."""
    siting = search.evaluator.siting
    if siting is None:
        return ()
    buses = search.circuit.network.buses
    open_sites = siting.site_buses[: siting.notes["open_site_count"][0]]
    return tuple(buses[number].id for number in open_sites if number != NOWHERE)


class UsersMethod:
    """A user's function as one run's method. It remembers its evaluations over all restarts."""

    def __init__(
        self, function: Callable[[Problem], object], parameters: Mapping[str, float]
    ) -> None:
        self._function = function
        self._parameters = parameters
        self._evaluated = _Evaluated()
        self._returned_states: list[SwitchStates] | None = None

    def __call__(self, search: Search, _: object) -> None:
        """Run the function until it returns or the budget is spent, and note its front, if any.

        If it returns lists of open switches, the front is those of them that it has evaluated.
        Otherwise, and always with units, it is the non-dominated ones among those whose
        `objectives` it asked for.
        """
        evaluated = self._evaluated
        returned = None
        with suppress(_BudgetSpent):
            returned = self._function(Problem(search, self._parameters, evaluated))
        if _is_front(returned) and not search.evaluator.study.places:
            self._note_returned(map(search.circuit.state_with_open, returned))
        if self._returned_states is not None:
            search.own_front = [(state, ()) for state in self._returned_states]
        elif evaluated.front_points:
            front = non_dominated(np.array(evaluated.front_points))
            evaluated.front_solutions = [evaluated.front_solutions[index] for index in front]
            evaluated.front_points = [evaluated.front_points[index] for index in front]
            search.own_front = evaluated.front_solutions

    def _note_returned(self, states: Iterator[SwitchStates]) -> None:
        """Add to the returned front those of these configurations that are evaluated and new."""
        distinct = {state.tobytes(): state for state in (*(self._returned_states or ()), *states)}
        paid_for = self._evaluated.states
        self._returned_states = [state for key, state in distinct.items() if key in paid_for]


def _is_front(returned: object) -> TypeGuard[Sequence[Sequence[str]]]:
    """Say whether what a method returned is one or more lists of open switches."""
    if not isinstance(returned, list | tuple) or not returned:
        return False
    return all(map(_is_list_of_ids, returned))


def _is_list_of_ids(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
