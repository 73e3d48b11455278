"""`suite` and `list --suites`: the named sets of networks on which methods are compared."""

from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import write_csv
from hybrid_recon.formats.networks import write_network
from hybrid_recon.instances.suites import SUITES, SuiteInstance, read_suite
from hybrid_recon.network.network import Network, unchecked_copy
from hybrid_recon.results.listing import Listing
from hybrid_recon.results.result import Row
from hybrid_recon.tasks.read import read_network


def network_of_instance(instance: SuiteInstance) -> Network:
    """Read the network of a suite's instance."""
    warnings = [instance.warning] if instance.warning else []
    return unchecked_copy(read_network(instance.tables, encoding="utf-8"), warnings=warnings)


def list_suites() -> Listing:
    """List the suites, each with its number of instances and its objectives."""
    rows = []
    for suite in map(read_suite, SUITES):
        objectives = dict.fromkeys(instance.objective for instance in suite.instances)
        row = {
            "suite": suite.name,
            "instances": len(suite.instances),
            "objectives": list(objectives),
            "description": suite.description,
        }
        rows.append(row)
    return Listing(title="The suites, for `compare --suite` and `suite`.", rows=rows)


def write_suite(name: str, out: Path) -> Listing:
    """Write each instance of a suite as tables and as a MATPOWER case, and then `optima.csv`."""
    suite = read_suite(name)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    warnings: list[str] = []
    for instance in suite.instances:
        network = network_of_instance(instance)
        warnings += [f"{instance.name}: {warning}" for warning in network.warnings]
        warnings += write_network(network, out / instance.name)
        warnings += write_network(network, out / f"{instance.name}.m")
    rows = [_optimum_row(instance) for instance in suite.instances]
    write_csv(out / "optima.csv", [list(rows[0]), *(list(row.values()) for row in rows)])
    notes = [f"{one.name}: {one.source}. Terms: {one.terms}." for one in suite.instances]
    title = f"Wrote the {len(rows)} instances of {name} to {out}."
    return Listing(title=title, rows=rows, notes=tuple(notes), warnings=tuple(warnings))


def _optimum_row(instance: SuiteInstance) -> Row:
    """Make an instance's row of `optima.csv`. A suite holds only proven optima."""
    return {
        "instance": instance.name,
        "objective": instance.objective,
        "best_value": instance.best_value,
        "bound": instance.bound,
        "status": "optimal",
        "open": " ".join(instance.open),
    }
