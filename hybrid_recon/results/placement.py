"""The result of `place`."""

from dataclasses import dataclass

from hybrid_recon.errors import listed
from hybrid_recon.network.network import Network, with_owners_locks
from hybrid_recon.network.placing import Choice, Setpoint, Unit, with_units
from hybrid_recon.results.describing.description import (
    LazyFlow,
    MapLink,
    Position,
    ResultTable,
    Scene,
)
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import detail_of


@dataclass(frozen=True, repr=False, kw_only=True)
class Placement(Plan):
    """The result of `place`. Its steps are taken with the units running."""

    placed: tuple[Unit, ...]
    choice: Choice  # the units that were allowed, within which the status and the bound hold

    @property
    def _units(self) -> tuple[Unit, ...]:
        return self.placed

    def _carried_out(self, network: Network) -> Network:
        """Switch the network, and add the units to its generation."""
        return with_units(with_owners_locks(network), self.placed).with_open(self.open)

    def summary(self) -> str:
        """Say what to place and switch, and which units were allowed."""
        return f"{super().summary()} The search allowed {self.choice}."

    def _action(self) -> str:
        """Say which units to place, and then what to switch."""
        setpoints = [unit for unit in self.placed if isinstance(unit, Setpoint)]
        new = [unit for unit in self.placed if not isinstance(unit, Setpoint)]
        actions = [f"dispatch {listed(setpoints, 25)}"] if setpoints else []
        if new:
            actions.append(f"place {listed(new, 25)}")
        placing = "; ".join(actions) or "place no unit"
        return f"{placing}; {super()._action()}" if self.operations else placing

    def _scenes_before_steps(self, before: LazyFlow, start: LazyFlow) -> list[Scene]:
        """Show the network as it is, and then with the new units."""
        scenes = super()._scenes_before_steps(before, start)
        if self.placed:
            title = "With the units added, before any switching"
            scenes.append(Scene(title, start, button="With units", units=self.placed))
        return scenes

    def _outcome_tables(self) -> list[ResultTable]:
        """Tabulate what the units gain alone, and what the switching adds."""
        if not self.placed:
            return []
        detail = detail_of(self)
        flows = {
            "before": detail.before,
            "with the units alone": detail.before_first_step,
            f"{self._outcome}, with units and switching": detail.after,
        }
        rows = [
            {
                "state": state,
                "loss_kw": flow.loss_kw,
                "v_min_pu": flow.v_min_pu,
                "max_loading_percent": flow.max_loading_percent,
                "keeps_limits": flow.feasible,
            }
            for state, flow in flows.items()
        ]
        # The story starts with the first two states, and ends with the third.
        links = [MapLink(scene=0), MapLink(scene=1), MapLink(scene=-1)]
        return [ResultTable("What the units gain", rows, Position.ABOVE_ON_THE_PAGE, links)]
