"""`build_model`, `plan_from_model` and `export`: a Pyomo model for users to take."""

import hashlib
import re
from collections import Counter
from pathlib import Path
from typing import Any

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.circuit.topology import check_switchable
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, listed, require_choice, require_number
from hybrid_recon.formats.files import check_file, replacing
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.models.textbook.constraints import state_in, textbook_model
from hybrid_recon.network.network import Network, require_balanced, without_origin
from hybrid_recon.results.plan import Plan
from hybrid_recon.solving.answers.planning import make_plan
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.strategy import Start, Strategy
from hybrid_recon.tasks.catalogue import Listing
from hybrid_recon.tasks.read import Source, read_network

_FORMS = {
    "tangents": "Its minimum is a lower bound on the loss in kW.",
    "cone": "Its minimum is a lower bound on the loss in kW. It needs a solver for cones.",
    "lossless": "It is LinDistFlow, an approximation: its minimum is no bound on the loss.",
}
# With a constraint's name and Pyomo's marks around it, this keeps within CBC's 100 characters.
_LONGEST_NAME = 48


def build_model(
    network: Source,
    *,
    form: str = "tangents",
    accuracy: float = 0.5,
    max_operations: int | None = None,
    limits: str = "stated",
) -> Any:
    """A Pyomo model of the least loss, with `closed`, `p_kw`, `q_kvar`, `v_squared` and `loss_kw`.

    Its `form` is "tangents", a MILP that understates a branch's loss by `accuracy` percent at
    most; "cone"; or "lossless". Its `is_bound` says whether it is a relaxation.
    """
    require_choice("--form", form, tuple(_FORMS))
    require_number("--accuracy", accuracy, least=0.001, most=50)
    require_number("--max-operations", max_operations, least=0, whole=True)
    grid = without_origin(read_network(network, limits=limits))
    model = textbook_model(_circuit(grid), form, accuracy, max_operations)
    model.doc, model.is_bound, model.network = _FORMS[form], form != "lossless", grid
    return model


def _circuit(network: Network) -> Circuit:
    require_balanced(network, "the model")
    circuit = build_circuit(network, Rules(merges=False))
    edge_of_branch, sharing = circuit.edge_of_branch, Counter(circuit.edge_of_branch.tolist())
    pairs = zip(network.branches, edge_of_branch.tolist(), strict=True)
    for what, ids in (
        ("parallel transformers", [b.id for b, edge in pairs if edge >= 0 and sharing[edge] > 1]),
        ("the constant-current load of bus", circuit.bus_ids(circuit.nodes["current_load"] != 0)),
        ("the voltage control of bus", circuit.bus_ids(circuit.nodes["holds_voltage"])),
    ):
        if ids:
            raise InputError(f"{network.name}: the model cannot hold {what} {listed(ids)}")
    check_switchable(circuit)
    return circuit


class _Given(Strategy):
    def run(self) -> None:
        Evaluator(self.study, self.progress, cache_size=1).evaluate(self.starts[0].state)


def plan_from_model(model: Any) -> Plan:
    """The plan of a solved model, by the AC power flow. It claims no bound: yours may differ."""
    if not isinstance(getattr(model, "network", None), Network):
        raise InputError("plan_from_model takes a model from build_model")
    circuit = _circuit(model.network)
    if (state := state_in(model, circuit)) is None:
        raise InputError("the model has no solution yet; solve it, and load the result")
    run = _Given(Study(circuit), Settings(alias="model"), Progress(Clock(60)), (Start(state),))
    run.run()
    if run.progress.state is None:
        raise InputError("the model's switches are not radial, or leave a bus unfed")
    return make_plan(run)


def export(network: Source, path: str | Path, **options: Any) -> Listing:
    """Write `build_model(network, **options)` as an .lp or .mps file."""
    from pyomo.opt import ProblemFormat
    from pyomo.repn.plugins import load

    load()
    if (suffix := Path(path).suffix.lower()) not in (".lp", ".mps"):
        raise InputError(f"{path}: the model is written as .lp or .mps")
    check_file(Path(path))
    with guarding_inputs([path]):
        model = build_model(network, **options)
    if suffix == ".mps" and options.get("form") == "cone":
        raise InputError(f"{path}: the cone form is written as .lp")
    kind = ProblemFormat.cpxlp if suffix == ".lp" else ProblemFormat.mps
    name, model.name = model.name, _escaped(model.name)
    with replacing(Path(path)) as draft:
        # A model is minimised anyway, and GLPK does not know the section that says so.
        of_mps = {"skip_objective_sense": True} if suffix == ".mps" else {}
        model.write(str(draft), kind, io_options={"labeler": _label, **of_mps})
        draft.write_text(draft.read_text().replace(" ^ 2", "^2"))  # SCIP takes no space there.
    sizes = {"variables": model.nvariables(), "constraints": model.nconstraints()}
    return Listing(
        f"{name}: the model is in {path}. {model.doc}", [sizes], (), model.network.warnings
    )


def _label(component: Any) -> str:
    """As closed(7), with each character of an id that LP or MPS files cannot hold as its code."""
    name, index = component.parent_component().local_name, component.index()
    parts = () if index is None else index if isinstance(index, tuple) else (index,)
    return f"{name}({','.join(_escaped(str(part)) for part in parts)})" if parts else name


def _escaped(text: str) -> str:
    escaped = re.sub(r"[^A-Za-z0-9_.]", lambda sign: f"#{ord(sign[0]):x}#", text)
    if len(escaped) <= _LONGEST_NAME:
        return escaped
    return f"{escaped[: _LONGEST_NAME - 18]}##{hashlib.sha256(escaped.encode()).hexdigest()[:16]}"
