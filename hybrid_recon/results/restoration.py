"""The results of `restore` and `restore_each`.

A restoration has three *levels* of objective: first the most load served, then the fewest
operations, then the least loss. Each is proven or not by itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from hybrid_recon.errors import listed
from hybrid_recon.network.checks import unreachable_buses
from hybrid_recon.network.index import Index
from hybrid_recon.network.network import Network, index_of, unchecked_copy
from hybrid_recon.network.records import without_supply
from hybrid_recon.network.switches import OPEN_BOTH, locked
from hybrid_recon.results.describing.description import (
    Description,
    Failed,
    KeyFigure,
    LazyFlow,
    MapLink,
    Plot,
    Position,
    ResultTable,
    Scene,
    Story,
    labelled,
    story_key_of_row,
)
from hybrid_recon.results.describing.steps import step_rows
from hybrid_recon.results.describing.stories import table_of_stories
from hybrid_recon.results.flow import Flow, circuit_of, loss_name
from hybrid_recon.results.plan import Plan, held_advice, story_of_plan
from hybrid_recon.results.question import asked_of
from hybrid_recon.results.result import FEASIBLE, Result, Row, detail_of, paragraph

_AIM_OF_LEVEL = {
    "served_load": "the most load served",
    "operations": "the fewest operations",
    "loss": "the least loss",
}
_FIGURE_OF_LEVEL = {"served_load": "unserved load", "operations": "operations", "loss": "loss"}
_DARK_BUSES = "Buses without supply"
_OUTAGE_FIGURES = (
    "unserved_kw",
    "tripped",
    "disconnected_kw",
    "interrupted_kw",
    "operations",
    "loss_kw",
    "v_min_pu",
    "to_close",
    "to_open",
)


@dataclass(frozen=True, repr=False, kw_only=True)
class Restoration(Plan):
    """The result of `restore`. It is "optimal" only if all three levels are proven."""

    outage: tuple[str, ...]
    failed_sources: tuple[str, ...] = ()
    failed_branches: tuple[str, ...] = ()
    failed_buses: tuple[str, ...] = ()  # the busbars that the outage names
    faulted_buses: tuple[str, ...] = ()  # that no switch can part from the fault
    tripped: tuple[str, ...] = ()  # the protective devices that open at the fault
    tripped_kw: float = 0.0  # the load that has no supply then, until the fault is isolated
    unserved_kw: float | None  # None without a plan
    unserved_buses: tuple[str, ...]
    # The share of the unserved load that had supply after the isolation.
    disconnected_kw: float | None = None
    proven: dict[str, bool]  # by level: "served_load", "operations", "loss"

    def _carried_out(self, network: Network) -> Network:
        """Switch the network, and cut the fault out so that no later plan closes onto it.

        A failed branch is locked, and a failed source becomes a plain busbar. Buses in the fault's
        section, or without any path to a source, go out of service.
        """
        network = _with_open(network, self.open)
        branches = [
            locked(branch, OPEN_BOTH) if branch.id in self.failed_branches else branch
            for branch in network.branches
        ]
        buses = [
            without_supply(bus) if bus.id in self.failed_sources else bus for bus in network.buses
        ]
        network = unchecked_copy(network, buses=buses, branches=branches)
        network = _out_of_service(network, set(self.faulted_buses))
        cut_off = {network.buses[row].id for row in unreachable_buses(index_of(network))}
        return _out_of_service(network, cut_off)

    def summary(self) -> str:
        """Say what to switch after the outage, which load stays unserved, and what is proven."""
        subject = f"{self.network} without {listed(self.outage)}"
        if self.status not in FEASIBLE:
            return f"{subject}: {self._why_there_is_no_plan()}"
        proven = [aim for level, aim in _AIM_OF_LEVEL.items() if self.proven[level]]
        return paragraph(
            f"{subject}: {self._action()}.",
            self._supply(),
            self._interruption(),
            self._trip(),
            f"The {loss_name(self.profile)} is {self.loss_kw:.3f} kW.",
            f"Proven: {', '.join(proven) or 'nothing yet'}.",
        )

    def _trip(self) -> str:
        """Say what the protection has done before the plan begins, if anything."""
        if not self.tripped:
            return ""
        return f"At the fault, {listed(self.tripped)} trips, and {self.tripped_kw:.1f} kW is dark."

    def _action(self) -> str:
        """Say what to switch, or why nothing is switched."""
        if self.operations:
            action = super()._action()
            if self.failed_sources:
                return f"disconnect the source at bus {listed(self.failed_sources)}, then {action}"
            return action
        if not self.unserved_kw:
            return "no switching is needed"
        if self.proven["served_load"]:
            return "no switching helps"
        return "no switching was found that helps"

    def _supply(self) -> str:
        """Say which load stays unserved, and how much of it the plan itself switches off."""
        if not self.unserved_kw:
            return "All load is served."
        text = f"{self.unserved_kw:.1f} kW stays unserved, at bus {listed(self.unserved_buses)}."
        if self.disconnected_kw:
            text += (
                f" Of that, {self.disconnected_kw:.1f} kW still had supply, and is switched off."
            )
        return text

    def _supply_figures(self) -> list[KeyFigure]:
        """List the load served before and after, and the load that stays unserved."""
        return [
            *super()._supply_figures(),
            KeyFigure("tripped", listed(self.tripped) if self.tripped else None),
            KeyFigure("dark after the trip", self.tripped_kw or None, ".1f", "kW"),
            KeyFigure("unserved load", self.unserved_kw, ".1f", "kW"),
            KeyFigure("of that, switched off", self.disconnected_kw or None, ".1f", "kW"),
            KeyFigure("unproven", _unproven_figures(self) if self.status in FEASIBLE else None),
        ]

    @property
    def _doubt(self) -> str:
        return _doubt_about(self)

    @property
    def _failed(self) -> Failed:
        return Failed(self.failed_branches, (*self.failed_sources, *self.failed_buses))

    def _outcome_tables(self) -> list[ResultTable]:
        """Tabulate the buses that stay without supply."""
        rows = _dark_bus_rows(self, circuit_of(detail_of(self).before).index)
        links = [MapLink(find=f"bus {row['bus']}") for row in rows]
        title = f"{_DARK_BUSES} after the plan"
        return [ResultTable(title, rows, Position.ON_THE_PAGE, links, sheet=_DARK_BUSES)]

    def _loss_to_save_from_kw(self, row: str | None) -> None:
        """Show no savings: the steps change the load served, so their losses do not compare."""

    def _scenes_before_steps(self, before: LazyFlow, start: LazyFlow) -> list[Scene]:
        """Show the intact network, and then what the fault leaves of it."""
        after_the_fault = "After the fault, before any load is moved"
        return [
            Scene("Before the fault", before, button="Intact"),
            Scene(
                after_the_fault, start, compared_with=before, button="Before", follows_a_fault=True
            ),
        ]

    def _flow_to_compare_with(self) -> Flow:
        """Give the power flow just after the fault, so that what is restored shows as a change."""
        return detail_of(self).before_first_step


@dataclass(frozen=True, repr=False, kw_only=True)
class OutageTable(Result):
    """The result of `restore_each`: the N-1 table."""

    network: str
    outages: tuple[Restoration, ...]
    not_studied: tuple[str, ...] = ()  # the outages that Ctrl-C came before
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]

    def to_table(self) -> list[Row]:
        """Give a row for each outage."""
        return [_outage_row(plan) for plan in self.outages]

    def summary(self) -> str:
        """Say how many outages can be restored in full, which is worst, and what is in doubt."""
        return f"{self.network}: {' '.join(self._sentences())}"

    def _sentences(self) -> Iterator[str]:
        """Yield the sentences of the summary."""
        planned = [plan for plan in self.outages if plan.status in FEASIBLE]
        in_full = [plan for plan in planned if not plan.unserved_kw]
        if self.not_studied:
            total = len(self.outages) + len(self.not_studied)
            yield f"it was interrupted after {len(self.outages)} of the {total} outages."
            yield f"Of those, {len(in_full)} can be restored in full."
        else:
            yield f"{len(in_full)} of {len(self.outages)} outages can be restored in full."
        worst = max(planned, key=lambda plan: plan.unserved_kw or 0, default=None)
        if worst and worst.unserved_kw:
            at_most = "" if worst.proven["served_load"] else "at most "
            unserved = f"{at_most}{worst.unserved_kw:.1f} kW"
            yield f"The worst, {worst.outage[0]}, leaves {unserved} unserved."
        without_plan = [plan.outage[0] for plan in self.outages if plan.status not in FEASIBLE]
        if without_plan:
            yield f"For {listed(without_plan, 5)} there is no plan within the limits."
        unproven = [plan.outage[0] for plan in planned if not plan.proven["served_load"]]
        if unproven:
            yield (
                f"For {listed(unproven, 5)} the unserved load is not proven: a better plan may "
                "exist, which a longer --time-limit may find."
            )

    def _describe(self) -> Description:
        """Say what the report shows."""
        if not self.outages:
            return Description(network=self.network)
        plans = self._worst_first()
        plots = []
        if any(plan.unserved_kw for plan in plans):
            plots.append(Plot("The worst outages", "outages", self))
        first = self.outages[0]  # All share the held branches and the study's wording.
        # One index serves all. Asking each plan for its own would run its power flows again.
        index = circuit_of(detail_of(first).before).index
        rows = [
            {"outage": plan.outage, "name": _name_of_outage(plan, index)} | _outage_row(plan)
            for plan in plans
        ]
        return Description(
            network=self.network,
            advice=held_advice(first),
            asked=asked_of(first.network, detail_of(first).study),
            tables=[
                table_of_stories("Outages", rows),
                *_steps_tables(plans, index),
                _dark_buses_table(plans, index),
            ],
            stories=self._stories,
            plots=plots,
        )

    def _stories(self) -> Iterator[Story]:
        """Yield the map of each outage, in the order of the report's table."""
        index = circuit_of(detail_of(self.outages[0]).before).index
        for row_index, plan in enumerate(self._worst_first()):
            outage = labelled(plan.outage[0], _name_of_outage(plan, index))
            yield story_of_plan(plan, story_key_of_row(row_index), f"Outage of {outage}")

    def _worst_first(self) -> list[Restoration]:
        """Sort the outages: those without a plan, then by unserved load, operations and loss."""

        def harm(plan: Restoration) -> tuple[bool, float, int, float]:
            has_no_plan = plan.status not in FEASIBLE
            return has_no_plan, plan.unserved_kw or 0, plan.operations, plan.loss_kw or 0

        return sorted(self.outages, key=harm, reverse=True)


def _unproven_figures(plan: Restoration) -> str | None:
    """Name the figures of a plan that may not be the best, or give None if all are proven."""
    figures = [figure for level, figure in _FIGURE_OF_LEVEL.items() if not plan.proven[level]]
    return ", ".join(figures) or None


def _doubt_about(plan: Restoration) -> str:
    """Say that there is no plan, or what is not proven of it. The text is empty if all is."""
    if plan.status not in FEASIBLE:
        return "No plan within the limits was found."
    unproven = _unproven_figures(plan)
    return f"Unproven: {unproven}. A better plan may exist." if unproven else ""


def _outage_row(plan: Restoration) -> Row:
    """Give an outage's row of the N-1 table, naming the figures that may not be the best."""
    row = {"outage": plan.outage, "status": plan.status, "unproven": _unproven_figures(plan)}
    return row | {name: getattr(plan, name) for name in _OUTAGE_FIGURES}


def _name_of_outage(plan: Restoration, index: Index) -> str | None:
    """Give the owner's name for the one branch or source that has failed, if it has one."""
    if plan.failed_branches:
        return index.branches[index.branch[plan.failed_branches[0]]].name
    return index.buses[index.bus[(*plan.failed_sources, *plan.failed_buses)[0]]].name


def _steps_tables(plans: Sequence[Restoration], index: Index) -> list[ResultTable]:
    """Tabulate each outage's steps, to be shown while the map tells that outage's story."""
    return [
        ResultTable(
            f"Steps after the outage of {labelled(plan.outage[0], _name_of_outage(plan, index))}",
            step_rows(plan.steps, index, initial_loss_kw=None),
            Position.WITH_ITS_STORY,
            story=story_key_of_row(row_index),
            sheet="Steps",
            cells_on_sheet={"outage": plan.outage[0], "unproven": _unproven_figures(plan)},
            note=_doubt_about(plan),
        )
        for row_index, plan in enumerate(plans)
    ]


def _dark_buses_table(plans: Sequence[Restoration], index: Index) -> ResultTable:
    """Tabulate the buses that each outage leaves dark. The page lists them below its map."""
    rows = [
        {"outage": plan.outage[0]} | row for plan in plans for row in _dark_bus_rows(plan, index)
    ]
    return ResultTable(_DARK_BUSES, rows, Position.IN_THE_WORKBOOK)


def _dark_bus_rows(plan: Restoration, index: Index) -> list[Row]:
    """Give a row for each bus that stays without supply, first those that the plan switches off."""
    switched_off = _switched_off(plan, index)
    rows = []
    for bus_id in sorted(plan.unserved_buses, key=lambda bus_id: bus_id not in switched_off):
        bus = index.buses[index.bus[bus_id]]
        if bus_id in switched_off:
            cause = "switched off by the plan"
        elif bus_id in plan.faulted_buses:
            cause = "no switch parts it from the fault"
        else:
            cause = "cut off by the fault, and not restored"
        rows.append(
            {"bus": bus.id, "name": bus.name, "load_kw": max(bus.p_kw, 0.0), "cause": cause}
        )
    return rows


def _switched_off(plan: Restoration, index: Index) -> set[str]:
    """Find the unserved buses that still had supply once the fault was isolated."""
    opens_more = any(step.action == "open" and step.purpose != "isolate" for step in plan.steps)
    if not plan.unserved_buses or not (opens_more or plan.disconnected_kw):
        return set()  # This spares most outages their power flows.
    was_fed = detail_of(detail_of(plan).before_first_step).is_fed
    return {bus_id for bus_id in plan.unserved_buses if was_fed[index.bus[bus_id]]}


def _out_of_service(network: Network, bus_ids: set[str]) -> Network:
    buses = [replace(bus, in_service=False) if bus.id in bus_ids else bus for bus in network.buses]
    return unchecked_copy(network, buses=buses)


def _with_open(network: Network, opened: Sequence[str]) -> Network:
    """Open just these switches. For a device that is no switch, its whole branch is taken out."""
    index = index_of(network)
    network = network.with_open([name for name in opened if name in index.switch])
    branches = list(network.branches)
    for row in {index.place_of(name)[0] for name in opened if name not in index.switch}:
        without_switches = replace(branches[row], from_switch=None, to_switch=None, locked_end=None)
        branches[row] = replace(without_switches, closed=False, open_end="both", switchable=False)
    return unchecked_copy(network, branches=branches)
