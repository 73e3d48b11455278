"""The result of a solve: a switching plan, and how good it is proven to be."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from hybrid_recon.engine.circuit.topology import has_choice
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.network.holds import unlock_advice
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import Unit
from hybrid_recon.results.describing import grid
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    Description,
    Failed,
    KeyFigure,
    LazyFlow,
    MarkedSwitches,
    Plot,
    PlottedGrid,
    Position,
    ResultTable,
    Scene,
    Story,
    SwitchMark,
    story_of_load_case,
)
from hybrid_recon.results.describing.load_cases import other_rows
from hybrid_recon.results.describing.stages import stages_table
from hybrid_recon.results.describing.steps import step_rows, step_scenes, steps_as_in
from hybrid_recon.results.describing.stories import (
    heaviest_row,
    in_row,
    switching_marks,
)
from hybrid_recon.results.describing.taps import held_taps_notice, tap_notice
from hybrid_recon.results.flow import Flow, circuit_of, loss_name, moving_taps_of
from hybrid_recon.results.question import ProfileRead, asked_of
from hybrid_recon.results.result import (
    FEASIBLE,
    Deferred,
    Detailed,
    Result,
    Row,
    detail_of,
    paragraph,
    plain,
    switching_clause,
)
from hybrid_recon.results.violations import Violation

History = tuple[tuple[float, float, float], ...]  # seconds, best value, bound
_METHODS_THAT_PROVE = ("hybrid", "milp", "exhaustive")
_MOST_INCURABLE_NAMED = 3
_NEGLIGIBLE_SAVING = 1e-6  # as a share of the energy lost
_LEAST_VIOLATING = "least violating"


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
    unserved_kw: float | None = None  # the load that has no supply after it
    recloses: tuple[str, ...] = ()  # the tripped devices that close again once it is done
    parallels: tuple[str, ...] = ()  # the busbars of the two substations that it joins

    @property
    def disconnects_a_source(self) -> bool:
        """Whether it opens a failed source's breaker, which goes by "bus:" and the source's id."""
        return self.is_failed and self.switch.startswith("bus:")


@dataclass(frozen=True)
class Stage:
    """One stage of the search: the best value and bound after it, and what it spent."""

    name: str
    value: float | None  # None while no configuration keeps the limits
    bound: float | None
    seconds: float
    evaluations: int


@dataclass(frozen=True)
class Confirmation:
    """What OpenDSS or pandapower finds after the switching. None where it does not converge."""

    loss_kw: float | None  # with taps and capacitors held
    controlled_loss_kw: float | None  # with the controls running
    controlled_v_min_pu: float | None
    controlled_violations: tuple[Violation, ...]


@dataclass(frozen=True, eq=False)
class PlanDetail:
    """What reports and other tasks need of a plan, beyond what its user sees."""

    before: Flow
    after: Flow
    history: History
    start: Flow | None = None  # of the steps, if a fault or new units make that differ from before
    withheld: tuple[str, ...] = ()  # the reasons why nothing is proven
    study: Study | None = None

    @property
    def before_first_step(self) -> Flow:
        """The power flow from which the switching steps start."""
        return self.start or self.before


@dataclass(frozen=True)
class Conflict:
    """Why no configuration keeps the limits. Each best value is for that kind of limit alone."""

    buses: tuple[str, ...]  # that stay too low, and then those that the search found no path for
    branches: tuple[str, ...]  # that stay overloaded
    best_v_min_pu: float | None  # None if the lower voltage limits alone can be kept
    best_loading_percent: float | None
    proven: bool  # whether no configuration does better than those

    def __str__(self) -> str:
        places = []
        if self.buses:
            places.append(f"bus {listed(self.buses, 5)}")
        if self.branches:
            places.append(f"branch {listed(self.branches, 5)}")
        opening = f"The limits conflict at {' and '.join(places)}"
        best_values = []
        if self.best_v_min_pu is not None:
            best_values.append(f"a lowest voltage of {self.best_v_min_pu:.4f} pu")
        if self.best_loading_percent is not None:
            best_values.append(f"a highest loading of {self.best_loading_percent:.1f} %")
        if not best_values:
            return f"{opening}, though each kind alone can be kept."
        subject = "The best that can be reached" if self.proven else "The best that was found"
        return f"{opening}. {subject} is {', or '.join(best_values)}."


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan(Result, Detailed[PlanDetail]):
    """The result of `solve`. Without a feasible configuration, it shows the least violating one.

    A name that starts with `initial` is of the state before switching.
    """

    network: str
    status: str  # "optimal", "feasible", "infeasible" or "unknown"
    method: str
    profile: ProfileRead | None = None

    open: tuple[str, ...]
    to_close: tuple[str, ...]
    to_open: tuple[str, ...]
    operations: int
    steps: tuple[Step, ...]
    # The load that has supply before and after, but not throughout. None if no steps are given.
    interrupted_kw: float | None = None
    held: tuple[str, ...]  # the branches on loops that the reader kept from moving
    # For each transformer whose tap moves: its position in each row of the profile, or just one.
    taps: dict[str, list[int]] = field(default_factory=dict, compare=False)

    objective: str
    objective_value: float | None = None
    initial_objective_value: float | None = None
    objective_bound: float | None = None
    bound_by: str | None = None  # the engine that has proven the bound
    gap_percent: float | None

    loss_kw: float | None
    initial_loss_kw: float | None
    energy_loss_kwh: float | None = None  # over the profile
    initial_energy_loss_kwh: float | None = None
    # What a configuration for each row would save at least, beside this one for all of them.
    switching_every_row_saves_kwh: float | None = None
    load_kw: float | None  # served
    initial_load_kw: float | None
    v_min_pu: float | None
    max_loading_percent: float | None
    max_unbalance_percent: float | None  # of a three-phase feeder
    measures: dict[str, float] = field(default_factory=dict, compare=False)
    reliability_model: str | None = None  # if the network has failure rates
    # If N-1 was asked for, a row for each line whose outage cuts load off.
    n1_outages: list[Row] | None = field(default=None, compare=False)
    initial_n1_outages: list[Row] | None = field(default=None, compare=False)
    engine: Confirmation | None  # by the program that the network's file comes from

    violations: tuple[Violation, ...]
    incurable: tuple[Violation, ...]  # those of `violations` that every configuration has
    conflict: Conflict | None = None  # if it is infeasible
    cured_by_taps: tuple[str, ...] = ()  # the held taps that give it a plan, once they are free

    stages: tuple[Stage, ...] = field(default=(), compare=False)
    evaluations: int
    seconds: float
    interrupted: bool  # whether Ctrl-C ended the search
    timed_out: bool = False  # whether the time limit did
    warnings: tuple[str, ...]
    _detail: PlanDetail | Deferred[PlanDetail] = field(compare=False)

    _JSON_PROPERTIES = ("lower_bound_kw", "cost", "lower_bound_cost", "load_points")

    @property
    def load_points(self) -> list[Row]:
        """A row of reliability for each bus with load or customers, after switching."""
        return self.flow.load_points if self.reliability_model else []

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
        """Return the network after switching, ready for `write_network` or `to_pandapower`."""
        return self._carried_out(circuit_of(detail_of(self).before).network)

    def _carried_out(self, network: Network) -> Network:
        """Return a copy of a network with this plan's changes, and its heaviest row's taps."""
        return network.with_open(self.open).with_taps(moving_taps_of(self.flow))

    def to_table(self) -> list[Row]:
        """Give a row for each switching step."""
        return [{"step": number} | plain(step) for number, step in enumerate(self.steps, 1)]

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return self.status not in FEASIBLE

    @property
    def _advice(self) -> str:
        """How to unlock the branches that were held, if any were."""
        return held_advice(self)

    @property
    def _units(self) -> tuple[Unit, ...]:
        """The generators and capacitors that the plan adds."""
        return ()

    # The summary

    def summary(self) -> str:
        """Say what to switch, what that gains and what is proven, or why there is no plan."""
        if self.status in FEASIBLE:
            answer = paragraph(
                f"{self._action()}.",
                tap_notice(self.taps, detail_of(self).before.taps),
                self._interruption(),
                self._effect_on_objective(),
                self._effect_on_loss(),
                self._effect_on_security(),
                self._certainty(),
                saving_by_switching_every_row(
                    self.switching_every_row_saves_kwh, self.energy_loss_kwh
                ),
            )
        else:
            answer = self._why_there_is_no_plan()
        if self.timed_out:
            answer += " The time ran out; a longer --time-limit may do better."
        return f"{self.network}: {answer}"

    def _why_there_is_no_plan(self) -> str:
        """Say that the limits are not kept, which ones, and what the user can do about it."""
        if self.status == "infeasible":
            sentences = ["no configuration keeps the limits."]
        else:
            sentences = ["no configuration was found that keeps the limits."]
        if not self.violations:
            return sentences[0]
        if self.incurable:
            incurable = "; ".join(map(str, self.incurable[:_MOST_INCURABLE_NAMED]))
            sentences.append(f"No switching can cure this: {incurable}.")
        else:
            sentences.append(f"In the least violating one, {self.violations[0]}.")
        if self.conflict:
            sentences.append(str(self.conflict))
        sentences.append(held_taps_notice(self.cured_by_taps))
        present_violations = detail_of(self).before.violations
        if any(violation.limit is not None for violation in present_violations):
            sentences.append("--limits no-worse finds the best plan that makes no violation worse.")
        return paragraph(*sentences)

    def _action(self) -> str:
        """Say which switches to close and open, as a clause without a full stop."""
        if not has_choice(circuit_of(self.flow)) and not self.operations:
            has_fixed_loops = self.held or self.flow.loops
            loops = "no loops that a free switch can open" if has_fixed_loops else "no loops"
            return f"there are {loops}, so there is nothing to switch"
        return switching_clause(self.to_close, self.to_open) or "leave every switch as it is"

    def _interruption(self) -> str:
        """Say if the steps interrupt load or are missing. Otherwise return an empty text."""
        if self.interrupted_kw is None:
            return "No safe steps to get there were found."
        return interruption_notice(self.interrupted_kw)

    @property
    def _changes_anything(self) -> bool:
        """Whether the plan operates a switch, moves a tap or adds a unit."""
        moves_a_tap = bool(self.taps) and self.taps != detail_of(self).before.taps
        return bool(self.operations or self._units or moves_a_tap)

    def _effect_on_objective(self) -> str:
        """Say what becomes of an objective other than the loss, which has a sentence anyway."""
        value = self.objective_value
        if self.objective == "loss" or value is None:
            return ""
        if self.objective == "cost":
            return f"The cost is {value:.3f}."
        initial = self.initial_objective_value
        if initial is None or not self._changes_anything:
            return f"The objective {self.objective} is {value:.6g}."
        return f"The objective {self.objective} goes from {initial:.6g} to {value:.6g}."

    def _effect_on_loss(self) -> str:
        """Say what becomes of the loss, and of the load served if that changes too."""
        subject = f"Over {self.profile.rows:,} rows, the mean loss" if self.profile else "The loss"
        if self.initial_loss_kw is None or not self._changes_anything:
            return f"{subject} is {self.loss_kw:.3f} kW."
        text = f"{subject} goes from {self.initial_loss_kw:.3f} to {self.loss_kw:.3f} kW"
        load_before = f"{self.initial_load_kw or 0:.1f}"
        load_after = f"{self.load_kw or 0:.1f}"
        if load_before != load_after:
            text += f", and the load served from {load_before} to {load_after} kW"
        return f"{text}."

    def _effect_on_security(self) -> str:
        """Say how many lines' outages leave load dark, if N-1 was asked for."""
        if self.n1_outages is None:
            return ""
        count = sum(row["unserved_kw"] > 0 for row in self.n1_outages)
        text = f"One closing leaves load dark after {count} of the lines' outages"
        if self.initial_n1_outages is None or not self._changes_anything:
            return f"{text}."
        return (
            f"{text}, against {sum(row['unserved_kw'] > 0 for row in self.initial_n1_outages)} now."
        )

    def _certainty(self) -> str:
        """Say how close to the optimum the plan is proven to be."""
        reasons_against_proof = detail_of(self).withheld
        if reasons_against_proof:
            return f"Nothing is proven: {reasons_against_proof[0]}."
        if self.gap_percent is None:
            if self.method in _METHODS_THAT_PROVE:
                return "No bound is proven."
            if self._changes_anything or self.method == "model":
                return "This method proves no bound."
            return "This method found nothing better than the present state, and proves no bound."
        if self.status == "optimal":
            return f"This is optimal, proven within {self.gap_percent:.3f} %."
        return f"The best possible is at most {self.gap_percent:.3f} % lower."

    # The report

    def _describe(self) -> Description:
        """Say what the report shows."""
        detail = detail_of(self)
        index = circuit_of(self.flow).index
        row = heaviest_row(self.flow)
        solver_plots = []
        if self.status in FEASIBLE and self.loss_kw:
            solver_plots.append(Plot("The incumbent and the bound", "progress", self))
        return Description(
            network=self.network,
            advice=self._advice,
            caveat=self._caveat,
            figures=self._figures(),
            open=self.open,
            profile=self.profile,
            asked=asked_of(self.network, detail.study),
            tables=[
                grid.violations_table(self.violations, index),
                grid.units_table(self._units, index),
                *self._outcome_tables(),
                self._steps_table(self.steps, MAIN_STORY, row),
                *grid.flow_tables(detail.after, detail.before, self.objective, self._caveat),
                stages_table(self.stages, self.objective),
            ],
            stories=self._stories,
            plots=self._plots(),
            solver_plots=solver_plots,
        )

    @property
    def _outcome(self) -> str:
        """The word for the state that is shown beside the one before switching."""
        return "after" if self.status in FEASIBLE else _LEAST_VIOLATING

    @property
    def _caveat(self) -> str:
        """What a reader must know so as not to take the figures for a plan's. It may be empty."""
        if self.status in FEASIBLE:
            return ""
        return "There is no plan: these figures are of the least violating state that was found."

    def _outcome_tables(self) -> list[ResultTable]:
        """List the tables that only one kind of plan has."""
        return []

    def _figures(self) -> list[KeyFigure]:
        """List the key figures, in the order of the report."""
        loss = loss_name(self.profile)
        all_rows = grid.over_all_rows(self.profile)
        in_kw = partial(KeyFigure, format_spec=".3f", unit="kW", scope=all_rows)
        in_kwh = partial(KeyFigure, format_spec=",.1f", unit="kWh", scope=all_rows)
        gap_scope = f"of the {loss if self.objective == 'loss' else 'objective'} after"
        return [
            KeyFigure("status", self.status),
            KeyFigure("method", self.method),
            in_kw(f"{loss} before", self.initial_loss_kw),
            in_kw(self._label_after(loss), self.loss_kw),
            in_kw("lower bound", self.lower_bound_kw),
            in_kwh("energy before", self.initial_energy_loss_kwh),
            in_kwh(self._label_after("energy"), self.energy_loss_kwh),
            *self._objective_figures(),
            KeyFigure("gap", self.gap_percent, ".4f", "%", scope=gap_scope),
            KeyFigure("bound by", self.bound_by),
            *self._supply_figures(),
            *map(self._scoped_to_outcome, self._outcome_figures()),
            KeyFigure("time", self.seconds, ".2f", "s"),
            self._scoped_to_outcome(grid.violations_figure(self.violations, self.flow)),
        ]

    def _label_after(self, quantity: str) -> str:
        """Label a quantity of the outcome, as in "loss after"."""
        if self.status in FEASIBLE:
            return f"{quantity} after"
        return f"{quantity}, {_LEAST_VIOLATING}"

    def _scoped_to_outcome(self, figure: KeyFigure) -> KeyFigure:
        """Say in a figure's scope that it is of the least violating state, if there is no plan."""
        if self.status in FEASIBLE:
            return figure
        return figure._replace(scope=paragraph(f"of the {_LEAST_VIOLATING} state", figure.scope))

    def _outcome_figures(self) -> list[KeyFigure]:
        """List the figures of the state after switching, and of the way there."""
        row = heaviest_row(self.flow)
        scope = "" if row is None else f"in row {row}"
        return [
            KeyFigure(
                "interrupted meanwhile", self.interrupted_kw or None, ".1f", "kW", scope=scope
            ),
            grid.lowest_voltage_figure(self.flow),
            grid.highest_loading_figure(self.flow),
            grid.worst_unbalance_figure(self.flow),
            *self._confirmed_figures(),
            KeyFigure("operations", self.operations),
        ]

    def _objective_figures(self) -> list[KeyFigure]:
        """List the figures of an objective other than the loss, which is shown anyway."""
        if self.objective == "loss":
            return []
        if self.cost is not None:
            return [
                KeyFigure(
                    "cost" if self.status in FEASIBLE else self._label_after("cost"),
                    self.objective_value,
                    ".3f",
                ),
                KeyFigure("lower bound", self.objective_bound, ".3f"),
            ]
        return [
            KeyFigure("objective before", self.initial_objective_value, ".6g"),
            KeyFigure(self._label_after("objective"), self.objective_value, ".6g"),
            KeyFigure("lower bound", self.objective_bound, ".6g"),
        ]

    def _supply_figures(self) -> list[KeyFigure]:
        """List the load served before and after, if the two differ."""
        if math.isclose(self.initial_load_kw or 0, self.load_kw or 0):
            return []
        return [
            KeyFigure("load before", self.initial_load_kw, ".1f", "kW"),
            KeyFigure(self._label_after("load"), self.load_kw, ".1f", "kW"),
        ]

    def _confirmed_figures(self) -> list[KeyFigure]:
        """List the losses that OpenDSS or pandapower finds, if one of them was asked."""
        if self.engine is None:
            return []
        return [
            KeyFigure("confirmed loss", self.engine.loss_kw, ".3f", "kW"),
            KeyFigure("with controls", self.engine.controlled_loss_kw, ".3f", "kW"),
        ]

    def _steps_table(self, steps: Sequence[Step], story: str, row: str | None) -> ResultTable:
        """Tabulate the steps that a story of the map follows, with their figures in one row."""
        title = "Switching steps"
        if self.status not in FEASIBLE:
            title = f"Steps to the {_LEAST_VIOLATING} state, which are no plan"
        rows = step_rows(steps, circuit_of(self.flow).index, self._loss_to_save_from_kw(row))
        return ResultTable(
            title, rows, Position.ABOVE, story=story, sheet="Steps", load_case=row, note=self._doubt
        )

    @property
    def _doubt(self) -> str:
        """What is to be said of the plan's proof beside its steps and its map. It may be empty."""
        return ""

    def _loss_to_save_from_kw(self, row: str | None) -> float | None:
        """Give the loss before the first step, from which the table of steps counts savings."""
        start = in_row(detail_of(self).before_first_step, row)
        return start().loss_kw

    def _stories(self) -> Iterator[Story]:
        """Yield the map of the steps, and then one for each other load case worth showing."""
        yield story_of_plan(self, MAIN_STORY, "", heaviest_row(self.flow))
        has_steps = grid.is_small(self.flow)
        for row in other_rows(self.flow):
            story = story_of_plan(self, story_of_load_case(row), "", row, with_steps=has_steps)
            steps = self._steps_table(steps_as_in(story.scenes), story.key, row)
            yield story._replace(tables=[steps])

    def _scenes_before_steps(self, before: LazyFlow, start: LazyFlow) -> list[Scene]:
        """List the scenes that lead from the owner's state `before` to the steps' `start`."""
        return [Scene("Before", before, button="Before")]

    def _flow_to_compare_with(self) -> Flow:
        """Give the power flow against which maps and plots show what the plan changes."""
        return detail_of(self).before

    @property
    def _failed(self) -> Failed:
        """The elements whose outage the plan answers."""
        return Failed()

    def _marked_switches(self) -> list[MarkedSwitches]:
        """Mark the switches to close, those to open, and those of a failed branch."""
        marked = switching_marks(self.to_close, self.to_open)
        if self.status not in FEASIBLE:
            marked = [
                MarkedSwitches(
                    f"closed in the {_LEAST_VIOLATING} state", SwitchMark.CLOSED, self.to_close
                ),
                MarkedSwitches(
                    f"open in the {_LEAST_VIOLATING} state", SwitchMark.OPEN, self.to_open
                ),
            ]
        at_the_fault = tuple(
            step.switch for step in self.steps if step.is_failed and not step.disconnects_a_source
        )
        return [
            *marked,
            MarkedSwitches("open at the fault", SwitchMark.FAILED, at_the_fault, prefix="open"),
        ]

    def _plots(self) -> list[Plot]:
        """List the plots of loss, voltage and loading, and the drawings of a small network."""
        drawings = {"Drawing: before": True, f"Drawing: {self._outcome}": False}
        return grid.flow_plots(self, self.flow, drawings)

    def _plotted_grid(self) -> PlottedGrid:
        """Say what the plots of the network show."""
        return PlottedGrid(
            network=circuit_of(detail_of(self).before).network,
            flows={"before": self._flow_to_compare_with(), self._outcome: self.flow},
            marked=self._marked_switches(),
            units=self._units,
            failed=self._failed,
        )


def story_of_plan(
    plan: Plan, key: str, title: str, row: str | None = None, *, with_steps: bool = True
) -> Story:
    """Tell a plan on the map: the state before, the state after each step, and the outcome.

    Under a profile, all of them are at the loads of its row with the label `row`.
    """
    detail = detail_of(plan)
    start = in_row(detail.before_first_step, row)
    scenes = plan._scenes_before_steps(in_row(detail.before, row), start)
    first_step = len(scenes)
    if with_steps:
        scenes += step_scenes(plan.steps, start, detail.before_first_step.open, plan._units)
    outcome = Scene(
        "After" if plan.status in FEASIBLE else f"The {_LEAST_VIOLATING} state, which is no plan",
        in_row(detail.after, row),
        compared_with=in_row(plan._flow_to_compare_with(), row),
        button=plan._outcome.capitalize(),
        units=plan._units,
    )
    return Story(
        key,
        title,
        [*scenes, outcome],
        plan._marked_switches(),
        first_step,
        load_case=row,
        failed=plan._failed,
        note=plan._doubt,
    )


def carried_out(plan: Plan, network: Network) -> Network:
    """Make a plan's changes in a network that may have other loads or limits than the plan had."""
    return plan._carried_out(network)


def interruption_notice(interrupted_kw: float) -> str:
    """Say how much load the switching steps interrupt. The text is empty if none."""
    if not interrupted_kw:
        return ""
    return f"Some switches must open first, which interrupts {interrupted_kw:.1f} kW meanwhile."


def saving_by_switching_every_row(saving_kwh: float | None, energy_loss_kwh: float | None) -> str:
    """Say what a configuration for each row of a profile would save, beside one for all rows.

    The text is empty if that is not known.
    """
    if saving_kwh is None or not energy_loss_kwh:
        return ""
    if saving_kwh < _NEGLIGIBLE_SAVING * energy_loss_kwh:
        return "No saving was found in switching from row to row."
    percent = 100 * saving_kwh / energy_loss_kwh
    return f"Switching every row would save at least {saving_kwh:.1f} kWh more, or {percent:.2f} %."


def held_advice(plan: Plan) -> str:
    """Say how to unlock the branches that the reader kept from moving. Empty if there are none."""
    index = circuit_of(detail_of(plan).before).index
    return unlock_advice([index.branches[index.branch[name]] for name in plan.held])
