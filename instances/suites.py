"""Suites: named sets of networks, each with its objective and its proven optimum.

A released suite never changes, so its networks are stored as tables and never generated anew.
`suite_data/NAME.toml` lists a suite's instances. An instance's tables are in the folder of its name
in `suite_data/NAME`, or else it is a bundled network.
"""

import tomllib
from dataclasses import dataclass
from pathlib import Path

from hybrid_recon.errors import require_choice
from hybrid_recon.instances.catalogue import DATA, catalogue

SUITE_DATA = Path(__file__).parent / "suite_data"
SUITES = ("classic-1", "hard-1")


@dataclass(frozen=True)
class SuiteInstance:
    """One network of a suite, with its optimum. That is for judging runs, and no method sees it."""

    name: str
    tables: Path  # a folder
    objective: str
    best_value: float
    bound: float
    open: tuple[str, ...]  # the switches that give the best value
    source: str
    terms: str
    warning: str | None


@dataclass(frozen=True)
class Suite:
    """A named set of instances."""

    name: str
    description: str
    instances: tuple[SuiteInstance, ...]


def read_suite(name: str) -> Suite:
    """Read a suite's list of instances, or refuse a name that is no suite's."""
    require_choice("the suite", name, SUITES)
    stored = tomllib.loads((SUITE_DATA / f"{name}.toml").read_text(encoding="utf-8"))
    bundled = catalogue()
    instances = []
    for instance_name, entry in stored["instances"].items():
        is_bundled = instance_name in bundled
        credits = bundled[instance_name] if is_bundled else entry
        folder = DATA if is_bundled else SUITE_DATA / name
        instance = SuiteInstance(
            name=instance_name,
            tables=folder / instance_name,
            objective=entry["objective"],
            best_value=entry["best_value"],
            bound=entry["bound"],
            open=tuple(entry["open"].split()),
            source=credits["source"],
            terms=credits["terms"],
            warning=credits.get("warning"),
        )
        instances.append(instance)
    return Suite(name, stored["description"], tuple(instances))
