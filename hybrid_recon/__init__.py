"""Choose which switches of a distribution grid to open, and prove the choice optimal.

The names in `__all__` are the public interface. Everything else may change.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

# In a checkout, models/, heuristics/ and instances/ stand beside this package, not inside it.
if not (Path(__file__).parent / "models").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hybrid_recon.comparison.campaign import compare
    from hybrid_recon.comparison.reproduce import Reproduction, reproduce
    from hybrid_recon.comparison.results import Comparison
    from hybrid_recon.errors import BoundError, HybridReconError, InputError
    from hybrid_recon.formats.networks import write_network
    from hybrid_recon.formats.pandapower.writer import to_pandapower
    from hybrid_recon.heuristics.custom import Problem
    from hybrid_recon.network.network import Branch, Bus, Network
    from hybrid_recon.report import plots
    from hybrid_recon.report.page import write_report
    from hybrid_recon.results.flow import Flow
    from hybrid_recon.results.plan import Plan
    from hybrid_recon.tasks.operations import OperationsCurve, operations_curve
    from hybrid_recon.tasks.pareto import Front, pareto
    from hybrid_recon.tasks.read import power_flow, read_network
    from hybrid_recon.tasks.restore import OutageTable, Restoration, restore, restore_each
    from hybrid_recon.tasks.schedule import Schedule, schedule
    from hybrid_recon.tasks.solve import Solver, solve
    from hybrid_recon.tasks.verify import Verdict, Verdicts, verify, verify_claims

# Each is imported on first use, so that `--help` need not wait for numba and Pyomo.
_HOMES = {
    "comparison.campaign": "compare",
    "comparison.results": "Comparison",
    "comparison.reproduce": "Reproduction reproduce",
    "errors": "BoundError HybridReconError InputError",
    "formats.networks": "write_network",
    "formats.pandapower.writer": "to_pandapower",
    "results.flow": "Flow",
    "network.network": "Branch Bus Network",
    "heuristics.custom": "Problem",
    "report.page": "write_report",
    "tasks.read": "power_flow read_network",
    "tasks.operations": "OperationsCurve operations_curve",
    "tasks.pareto": "Front pareto",
    "results.plan": "Plan",
    "tasks.restore": "OutageTable Restoration restore restore_each",
    "tasks.schedule": "Schedule schedule",
    "tasks.solve": "Solver solve",
    "tasks.verify": "Verdict Verdicts verify verify_claims",
}
__all__ = [
    "BoundError",
    "Branch",
    "Bus",
    "Comparison",
    "Flow",
    "Front",
    "HybridReconError",
    "InputError",
    "Network",
    "OperationsCurve",
    "OutageTable",
    "Plan",
    "Problem",
    "Reproduction",
    "Restoration",
    "Schedule",
    "Solver",
    "Verdict",
    "Verdicts",
    "compare",
    "operations_curve",
    "pareto",
    "plots",
    "power_flow",
    "read_network",
    "reproduce",
    "restore",
    "restore_each",
    "schedule",
    "solve",
    "to_pandapower",
    "verify",
    "verify_claims",
    "write_network",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.report.plots")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
