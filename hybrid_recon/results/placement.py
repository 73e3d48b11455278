"""The result of `place`."""

from dataclasses import dataclass

from hybrid_recon.errors import listed
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import Choice, Unit, with_units
from hybrid_recon.results.plan import Plan


@dataclass(frozen=True, repr=False, kw_only=True)
class Placement(Plan):
    """The result of `place`. Its steps are taken with the units running."""

    placed: tuple[Unit, ...]
    choice: Choice  # that the status and the bound hold within

    def _carried_out(self, network: Network) -> Network:
        """Switch the network, and add the units to its generation."""
        return with_units(network, self.placed).with_open(self.open)

    def summary(self) -> str:
        return f"{super().summary()} The choice was {self.choice}."

    def _action(self) -> str:
        units = f"place {listed(self.placed, 25)}" if self.placed else "place no unit"
        return f"{units}; {super()._action()}" if self.operations else units

    def _changes_anything(self) -> bool:
        return bool(self.operations or self.placed)
