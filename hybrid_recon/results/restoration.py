"""The results of `restore` and `restore_each`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from hybrid_recon.errors import listed
from hybrid_recon.network.network import Network, unchecked_copy
from hybrid_recon.network.records import without_supply
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import FEASIBLE, Result, Row

_WHAT_IS_PROVEN = {
    "served_load": "the most load served",
    "operations": "the fewest operations",
    "loss": "the least loss",
}
_FIGURE_OF_LEVEL = {"served_load": "unserved load", "operations": "operations", "loss": "loss"}
_COLUMNS = (
    "outage",
    "status",
    "unserved_kw",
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
    unserved_kw: float | None  # None without a plan
    unserved_buses: tuple[str, ...]
    proven: dict[str, bool]  # by level: "served_load", "operations", "loss"
    # The part of the unserved load that had supply after the isolation.
    disconnected_kw: float | None = None
    failed_sources: tuple[str, ...] = ()
    faulted_buses: tuple[str, ...] = ()  # that no switch can part from the fault

    def _carried_out(self, network: Network) -> Network:
        """Switch the network, make a failed source a plain busbar, and cut the fault out."""
        network = super()._carried_out(network)
        buses = []
        for bus in network.buses:
            if bus.id in self.faulted_buses:
                buses.append(replace(bus, in_service=False))
            else:
                buses.append(without_supply(bus) if bus.id in self.failed_sources else bus)
        return unchecked_copy(network, buses=buses)

    def summary(self) -> str:
        subject = f"{self.network} without {listed(self.outage)}"
        if self.status not in FEASIBLE:
            return f"{subject}: {self._refusal()}"
        proven = [text for level, text in _WHAT_IS_PROVEN.items() if self.proven[level]]
        sentences = [
            f"{subject}: {self._action()}.",
            *self._supply(),
            *self._interruption(),
            f"The loss is {self.loss_kw:.3f} kW.",
            f"Proven: {', '.join(proven) or 'nothing yet'}.",
        ]
        return " ".join(sentences)

    def _action(self) -> str:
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

    def _supply(self) -> Iterator[str]:
        if not self.unserved_kw:
            yield "All load is served."
            return
        yield f"{self.unserved_kw:.1f} kW stays unserved, at bus {listed(self.unserved_buses)}."
        if self.disconnected_kw:
            yield f"Of that, {self.disconnected_kw:.1f} kW still had supply, and is switched off."


@dataclass(frozen=True, repr=False, kw_only=True)
class OutageTable(Result):
    """The result of `restore_each`: the N-1 table."""

    network: str
    outages: tuple[Restoration, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    not_studied: tuple[str, ...] = ()  # the outages that Ctrl-C came before

    def to_table(self) -> list[Row]:
        return [
            {name: getattr(plan, name) for name in _COLUMNS} | {"unproven": _unproven(plan)}
            for plan in self.outages
        ]

    def summary(self) -> str:
        return f"{self.network}: {' '.join(self._sentences())}"

    def _sentences(self) -> Iterator[str]:
        planned = [plan for plan in self.outages if plan.status in FEASIBLE]
        in_full = sum(not plan.unserved_kw for plan in planned)
        if self.not_studied:
            total = len(self.outages) + len(self.not_studied)
            yield f"it was interrupted after {len(self.outages)} of the {total} outages."
            yield f"Of those, {in_full} can be restored in full."
        else:
            yield f"{in_full} of {len(self.outages)} outages can be restored in full."
        worst = max(planned, key=lambda plan: plan.unserved_kw or 0, default=None)
        if worst and worst.unserved_kw:
            at_most = "" if worst.proven["served_load"] else "at most "
            unserved = f"{at_most}{worst.unserved_kw:.1f} kW"
            yield f"The worst, {worst.outage[0]}, leaves {unserved} unserved."
        if without_plan := [plan.outage[0] for plan in self.outages if plan.status not in FEASIBLE]:
            yield f"For {listed(without_plan, 5)} there is no plan within the limits."
        if doubtful := [plan.outage[0] for plan in planned if not plan.proven["served_load"]]:
            yield (
                f"For {listed(doubtful, 5)} the unserved load is not proven: a better plan may "
                "exist, which a longer --time-limit may find."
            )


def by_harm(table: OutageTable) -> list[Restoration]:
    """Sort the outages: those without a plan first, then by dark load, operations and loss."""

    def harm(plan: Restoration) -> tuple[bool, float, int, float]:
        has_no_plan = plan.status not in FEASIBLE
        return has_no_plan, plan.unserved_kw or 0, plan.operations, plan.loss_kw or 0

    return sorted(table.outages, key=harm, reverse=True)


def _unproven(plan: Restoration) -> str | None:
    """Name the figures of a plan that may not be the best."""
    names = [name for level, name in _FIGURE_OF_LEVEL.items() if not plan.proven[level]]
    return ", ".join(names) or None
