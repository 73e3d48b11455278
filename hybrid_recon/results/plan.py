"""The result of a solve: a switching plan, and how good it is proven to be."""

from dataclasses import dataclass, field

from hybrid_recon.engine.circuit.topology import has_choice
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.network.holds import unlock_advice
from hybrid_recon.network.network import Network
from hybrid_recon.results.flow import Flow, ProfileRead, Violation, circuit_of
from hybrid_recon.results.result import FEASIBLE, Deferred, Detailed, Result, Row, detail_of, plain

History = tuple[tuple[float, float, float], ...]  # seconds, best value, bound


@dataclass(frozen=True)
class Step:
    """One operation, and the AC power flow after it. What was not computed is None."""

    action: str  # "close" or "open"
    switch: str
    meshed: bool
    within_limits: bool | None = None
    loss_kw: float | None = None
    v_min_pu: float | None = None
    max_loading_percent: float | None = None
    name: str | None = None  # the owner's, for the switch or else for its branch
    is_failed: bool = False  # It opens a failed branch or source, and counts as no operation.
    purpose: str = "transfer"  # or "isolate", "restore" or "shed"
    unserved_kw: float | None = None  # the load that is dark after it

    @property
    def disconnects_a_source(self) -> bool:
        """A source's own breaker is no switch of the network, so it goes by "bus:" and the id."""
        return self.is_failed and self.switch.startswith("bus:")


@dataclass(frozen=True)
class Confirmation:
    """What OpenDSS or pandapower finds after the switching. None where it does not converge."""

    loss_kw: float | None  # with taps and capacitors held
    controlled_loss_kw: float | None  # with the controls running
    controlled_v_min_pu: float | None
    controlled_violations: tuple[Violation, ...]


@dataclass(frozen=True, eq=False)
class PlanDetail:
    before: Flow
    after: Flow
    history: History
    start: Flow | None = None  # of the steps, if a fault or new units make that differ from before
    withheld: tuple[str, ...] = ()  # why nothing is proven
    study: Study | None = None


@dataclass(frozen=True)
class Conflict:
    """Why no configuration keeps the limits. Each best value is for that kind of limit alone."""

    buses: tuple[str, ...]  # that stay too low, and then those that the search found no path for
    branches: tuple[str, ...]  # that stay overloaded
    best_v_min_pu: float | None  # None if the lower voltage limits alone can be kept
    best_loading_percent: float | None
    proven: bool  # whether no configuration does better than those

    def __str__(self) -> str:
        named = (("bus", self.buses), ("branch", self.branches))
        places = " and ".join(f"{kind} {listed(ids, 5)}" for kind, ids in named if ids)
        bests = []
        if self.best_v_min_pu is not None:
            bests.append(f"a lowest voltage of {self.best_v_min_pu:.4f} pu")
        if self.best_loading_percent is not None:
            bests.append(f"a highest loading of {self.best_loading_percent:.1f} %")
        if not bests:
            return f"The limits conflict at {places}, though each kind alone can be kept."
        best = "The best that can be reached" if self.proven else "The best that was found"
        return f"The limits conflict at {places}. {best} is {', or '.join(bests)}."


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan(Result, Detailed[PlanDetail]):
    """The result of `solve`. Without a feasible configuration, it shows the least violating one."""

    network: str
    status: str  # "optimal", "feasible", "infeasible" or "unknown"
    method: str
    objective: str
    open: tuple[str, ...]
    to_close: tuple[str, ...]
    to_open: tuple[str, ...]
    operations: int
    loss_kw: float | None
    initial_loss_kw: float | None
    gap_percent: float | None
    v_min_pu: float | None
    max_loading_percent: float | None
    violations: tuple[Violation, ...]
    steps: tuple[Step, ...]
    evaluations: int
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    held: tuple[str, ...]  # the branches on loops that the reader kept from moving
    incurable: tuple[Violation, ...]  # those of `violations` that every configuration has
    load_kw: float | None  # served, at the voltages after switching
    initial_load_kw: float | None
    max_unbalance_percent: float | None  # of a three-phase feeder
    engine: Confirmation | None  # of a three-phase feeder
    _detail: PlanDetail | Deferred[PlanDetail] = field(compare=False)
    conflict: Conflict | None = None  # if it is infeasible
    # The load that has supply before and after, but not throughout. None if no steps are given.
    interrupted_kw: float | None = None
    timed_out: bool = False  # whether the time limit ended the search
    objective_value: float | None = None
    initial_objective_value: float | None = None
    objective_bound: float | None = None
    measures: dict[str, float] = field(default_factory=dict, compare=False)  # after switching
    profile: ProfileRead | None = None
    energy_loss_kwh: float | None = None  # over the profile
    initial_energy_loss_kwh: float | None = None
    # What a configuration for each row would save at least, beside this one for all of them.
    switching_every_row_saves_kwh: float | None = None

    _JSON_PROPERTIES = ("lower_bound_kw", "cost", "lower_bound_cost")

    @property
    def lower_bound_kw(self) -> float | None:
        """The proven bound, if the objective is the loss."""
        return self.objective_bound if self.objective == "loss" else None

    @property
    def cost(self) -> float | None:
        """The objective's value, if the objective is the cost."""
        return self.objective_value if self.objective == "cost" else None

    @property
    def lower_bound_cost(self) -> float | None:
        """The proven bound, if the objective is the cost."""
        return self.objective_bound if self.objective == "cost" else None

    @property
    def flow(self) -> Flow:
        """The power flow after switching."""
        return detail_of(self).after

    def switched(self) -> Network:
        """The network after switching, ready for `write_network` or `to_pandapower`."""
        return self._carried_out(circuit_of(detail_of(self).before).network)

    def _carried_out(self, network: Network) -> Network:
        return network.with_open(self.open)

    def to_table(self) -> list[Row]:
        return [{"step": number} | plain(step) for number, step in enumerate(self.steps, 1)]

    @property
    def _advice(self) -> str:
        return held_advice(self)

    def summary(self) -> str:
        if self.status in FEASIBLE:
            sentences = (
                f"{self._action()}.",
                *self._interruption(),
                self._effect(),
                self._certainty(),
            )
            answer = " ".join(sentences)
            answer += price_of_one_setting(self.switching_every_row_saves_kwh, self.energy_loss_kwh)
        else:
            answer = self._refusal()
        if self.timed_out:
            answer += " The time ran out; a longer --time-limit may do better."
        return f"{self.network}: {answer}"

    def _refusal(self) -> str:
        proven = self.status == "infeasible"
        answer = f"no configuration {'keeps' if proven else 'was found that keeps'} the limits."
        if not self.violations:
            return answer
        if self.incurable:
            reason = f"No switching can cure this: {'; '.join(map(str, self.incurable[:3]))}."
        else:
            reason = f"In the least violating one, {self.violations[0]}."
        reason += f" {self.conflict}" if self.conflict else ""
        breaks_now = any(fault.limit is not None for fault in detail_of(self).before.violations)
        way_out = " --limits no-worse finds the best plan that makes no violation worse."
        return f"{answer} {reason}{way_out * breaks_now}"

    def _action(self) -> str:
        if not has_choice(circuit_of(self.flow)) and not self.operations:
            is_held = self.held or self.flow.loops
            loops = "no loops that a free switch can open" if is_held else "no loops"
            return f"there are {loops}, so there is nothing to switch"
        verbs = (("close", self.to_close), ("open", self.to_open))
        parts = [f"{verb} {listed(ids)}" for verb, ids in verbs if ids]
        return " and ".join(parts) or "leave every switch as it is"

    def _interruption(self) -> list[str]:
        if self.interrupted_kw is None:
            return ["No safe steps to get there were found."]
        return interruption_notice(self.interrupted_kw)

    def _changes_anything(self) -> bool:
        return bool(self.operations)

    def _effect(self) -> str:
        cost = f"The cost is {self.cost:.3f}. " if self.cost is not None else ""
        if self.objective not in ("loss", "cost") and self.objective_value is not None:
            was = self.initial_objective_value if self._changes_anything() else None
            change = "is" if was is None else f"goes from {was:.6g} to"
            cost = f"The objective {self.objective} {change} {self.objective_value:.6g}. "
        name = f"Over {self.profile.rows:,} rows, the mean loss" if self.profile else "The loss"
        if self.initial_loss_kw is None or not self._changes_anything():
            return f"{cost}{name} is {self.loss_kw:.3f} kW."
        loss = f"{name} goes from {self.initial_loss_kw:.3f} to {self.loss_kw:.3f} kW"
        before, after = (f"{kw or 0:.1f}" for kw in (self.initial_load_kw, self.load_kw))
        served = f", and the load served from {before} to {after} kW" * (before != after)
        return f"{cost}{loss}{served}."

    @property
    def _is_heuristic(self) -> bool:
        return self.method not in ("hybrid", "milp", "exhaustive")

    def _certainty(self) -> str:
        if detail_of(self).withheld:
            return f"Nothing is proven: {detail_of(self).withheld[0]}."
        if self.gap_percent is None:
            return "This method proves no bound." if self._is_heuristic else "No bound is proven."
        if self.status == "optimal":
            return f"This is optimal, proven within {self.gap_percent:.3f} %."
        return f"The best possible is at most {self.gap_percent:.3f} % lower."


def carried_out(plan: Plan, network: Network) -> Network:
    """Make a plan's changes in a network that may have other loads or limits than the plan had."""
    return plan._carried_out(network)


def interruption_notice(interrupted_kw: float) -> list[str]:
    """Return the sentence that a headline needs where load is interrupted, or else none."""
    if not interrupted_kw:
        return []
    return [f"Some switches must open first, which interrupts {interrupted_kw:.1f} kW meanwhile."]


def price_of_one_setting(saving_kwh: float | None, energy_kwh: float | None) -> str:
    """A sentence to append, or nothing."""
    if saving_kwh is None or not energy_kwh:
        return ""
    if saving_kwh < 1e-6 * energy_kwh:
        return " No saving was found in switching from row to row."
    percent = 100 * saving_kwh / energy_kwh
    return (
        f" Switching every row would save at least {saving_kwh:.1f} kWh more, or {percent:.2f} %."
    )


def held_advice(plan: Plan) -> str:
    """What to show below the answer, or nothing."""
    index = circuit_of(detail_of(plan).before).index
    return unlock_advice([index.branches[index.branch[name]] for name in plan.held])
