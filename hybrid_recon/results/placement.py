"""The result of `place`."""

from dataclasses import dataclass

from hybrid_recon.errors import listed
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import Choice, Unit, with_units
from hybrid_recon.results.describing.description import LazyFlow, Scene
from hybrid_recon.results.plan import Plan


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
        return with_units(network, self.placed).with_open(self.open)

    def summary(self) -> str:
        """Say what to place and switch, and which units were allowed."""
        return f"{super().summary()} The search allowed {self.choice}."

    def _action(self) -> str:
        """Say which units to place, and then what to switch."""
        placing = f"place {listed(self.placed, 25)}" if self.placed else "place no unit"
        return f"{placing}; {super()._action()}" if self.operations else placing

    def _scenes_before_steps(self, before: LazyFlow, start: LazyFlow) -> list[Scene]:
        """Show the network as it is, and then with the new units."""
        scenes = super()._scenes_before_steps(before, start)
        if self.placed:
            title = "With the units added, before any switching"
            scenes.append(Scene(title, start, button="With units"))
        return scenes
