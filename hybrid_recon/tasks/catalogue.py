"""The small commands: what is bundled, which methods exist, and conversion."""

from dataclasses import asdict
from pathlib import Path

from hybrid_recon.engine.study.parsing import HELP
from hybrid_recon.errors import InputError
from hybrid_recon.formats.networks import write_network
from hybrid_recon.instances.catalogue import catalogue
from hybrid_recon.network.network import Network
from hybrid_recon.results.listing import Listing
from hybrid_recon.results.result import Row
from hybrid_recon.solving.running.settings import EXACT_METHODS, METHODS, Settings
from hybrid_recon.tasks.read import read_network

_METHODS = {
    "hybrid": "the default: a search finds good plans, and the MILP proves or improves them",
    "milp": "the mixed-integer linear programme alone, with its proof",
    "exhaustive": "tries every configuration, which proves small networks",
    "lindistflow": "the classic lossless MILP: a good start, but no bound",
    "ioas": "item-oriented ant system: ants choose one switch in each loop",
    "ioacs": "ioas, with greedy choices and local evaporation (ant colony system)",
    "iommas": "ioas, with pheromone kept between two bounds (max-min)",
    "iommacs": "ioacs, with pheromone kept between two bounds",
    "abc": "artificial bee colony: bees vary one loop of a good configuration",
    "constructive-aco": "ants that each grow a tree from the sources",
    "relief-aco": "ants that switch until an overload is cleared; it takes meshed networks too",
    "memetic-aco": "our own colony, which learns from its local search and from overloads",
    "branch-exchange": "closes a tie and opens a switch on its loop, for as long as that helps",
    "annealing": "simulated annealing on random branch exchanges",
    "genetic": "a genetic algorithm with one gene for each loop",
    "random": "random configurations: the baseline that every method should beat",
    "nsaco": "non-dominated sorting ants, for loss against energy not supplied",
    "pesa2": "a two-objective evolutionary algorithm, the baseline of nsaco",
}


def _sizes(network: Network) -> Row:
    return {
        "buses": len(network.buses),
        "branches": len(network.branches),
        "open": len(network.open),
    }


def list_networks() -> Listing:
    """List the bundled networks, with their sources and terms as notes."""
    rows = []
    notes = []
    for name, entry in catalogue().items():
        try:
            sizes = _sizes(read_network(name))
        except InputError:  # It needs an optional extra, as its description says.
            sizes = dict.fromkeys(("buses", "branches", "open"))
        rows.append({"name": name, **sizes, "description": entry["description"]})
        notes.append(f"{name}: {entry['source']}. Terms: {entry['terms']}.")
    title = "The bundled networks, and below them their sources."
    return Listing(title=title, rows=rows, notes=tuple(notes))


def list_methods() -> Listing:
    """List the methods, with their parameters' defaults."""
    rows = [
        {
            "method": name,
            "description": _METHODS[name],
            "proves": name in EXACT_METHODS,
            "parameters": _default_parameters(name),
        }
        for name in METHODS
    ]
    title = "The methods. Set a parameter with --param; auto goes by the network's size."
    return Listing(title=title, rows=rows)


def _default_parameters(method: str) -> list[str]:
    defaults = asdict(Settings(method).checked_parameters())
    return [f"{name}={'auto' if value is None else value}" for name, value in defaults.items()]


def list_measures() -> Listing:
    """List the measures that a formula may name."""
    rows = [{"measure": name, "description": text} for name, text in HELP.items()]
    return Listing(title="The measures for --objective, --objectives and --cap.", rows=rows)


def convert_network(network: Network, path: Path) -> Listing:
    """Write a network to a path, and warn of what that format cannot hold."""
    omissions = write_network(network, path)
    row = {"network": network.name, **_sizes(network)}
    return Listing(title=f"Wrote {path}.", rows=[row], warnings=(*network.warnings, *omissions))
