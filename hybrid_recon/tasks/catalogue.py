"""The small commands: what is bundled, which methods exist, and conversion."""

from dataclasses import asdict, dataclass
from pathlib import Path

from hybrid_recon.formats.networks import write_network
from hybrid_recon.instances.catalogue import catalogue
from hybrid_recon.network.network import Network
from hybrid_recon.results.result import Result, Row
from hybrid_recon.tasks.read import read_network


@dataclass(frozen=True, repr=False)
class Listing(Result):
    title: str
    rows: list[Row]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self) -> str:
        return self.title

    def to_table(self) -> list[Row]:
        return self.rows


def _sizes(network: Network) -> Row:
    return {
        "buses": len(network.buses),
        "branches": len(network.branches),
        "open": len(network.open),
    }


def list_networks() -> Listing:
    entries = catalogue().items()
    rows = [
        {"name": n} | _sizes(read_network(n)) | {"description": e["description"]}
        for n, e in entries
    ]
    notes = tuple(f"{name}: {entry['source']}. Terms: {entry['terms']}." for name, entry in entries)
    return Listing("The bundled networks, and below them their sources.", rows, notes)


def list_methods() -> Listing:
    from hybrid_recon.solving.running import EXACT_METHODS, METHODS, Settings

    rows = []
    for name in METHODS:
        defaults = asdict(Settings(name).checked_parameters()).items()
        shown = [f"{key}={'auto' if value is None else value}" for key, value in defaults]
        rows.append({"method": name, "proves": name in EXACT_METHODS, "parameters": shown})
    return Listing(
        "The methods. Set a parameter with --param; auto goes by the network's size.", rows
    )


def convert_network(network: Network, path: Path) -> Listing:
    losses = write_network(network, path)
    row = {"network": network.name} | _sizes(network)
    return Listing(f"Wrote {path}.", [row], warnings=(*network.warnings, *losses))
