"""`build_model`, `plan_from_model` and `export`: a Pyomo model for users to take."""

import hashlib
import re
from pathlib import Path
from typing import Any

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, require_choice, require_number
from hybrid_recon.formats.files import check_file, replacing
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.models.textbook.constraints import state_in, textbook_model
from hybrid_recon.models.textbook.solving import USUAL_ACCURACY_PERCENT, model_circuit
from hybrid_recon.network.network import Network, without_origin
from hybrid_recon.request import MODEL, Request, taking
from hybrid_recon.results.listing import Listing
from hybrid_recon.results.plan import Plan
from hybrid_recon.solving.answers.planning import make_plan
from hybrid_recon.solving.optimise import choose_for_a_step
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.strategy import Start, Strategy
from hybrid_recon.tasks.read import Source, network_of

_FORMS = {
    "tangents": "Its minimum is a lower bound on the loss in kW.",
    "cone": "Its minimum is a lower bound on the loss in kW. It needs a solver for cones.",
    "lossless": "It is LinDistFlow, an approximation: its minimum is no bound on the loss.",
}
# With a constraint's name and Pyomo's marks around it, this keeps within CBC's 100 characters.
_LONGEST_NAME = 48


@taking(MODEL)
def build_model(
    network: Source,
    *,
    form: str = "tangents",
    accuracy: float = USUAL_ACCURACY_PERCENT,
    request: Request,
) -> Any:
    """Build a Pyomo model of the least loss: `closed`, `p_kw`, `q_kvar`, `v_squared`, `loss_kw`.

    Its `form` is "tangents", a MILP that understates a branch's loss by `accuracy` percent at
    most; "cone"; or "lossless". Its `is_bound` says whether it is a relaxation.
    """
    require_choice("--form", form, tuple(_FORMS))
    require_number("--accuracy", accuracy, least=0.001, most=50)
    require_number("--max-operations", request.max_operations, least=0, whole=True)
    grid = without_origin(network_of(network, request))
    model = textbook_model(model_circuit(grid), form, accuracy, request.max_operations)
    model.doc = _FORMS[form]
    model.is_bound = form != "lossless"
    model.network = grid
    return model


class _GivenState(Strategy):
    """Searches for nothing: its answer is its one start."""

    def run(self) -> None:
        Evaluator(self.study, self.progress, cache_size=1).evaluate(self.starts[0].state)


def plan_from_model(model: Any) -> Plan:
    """Make the plan of a solved model by the AC power flow. It claims no bound."""
    if not isinstance(getattr(model, "network", None), Network):
        raise InputError("plan_from_model takes a model from build_model")
    circuit = model_circuit(model.network)
    state = state_in(model, circuit)
    if state is None:
        raise InputError("the model has no solution yet; solve it, and load the result")
    settings = Settings(alias="model")
    progress = Progress(settings.start_clock())
    run = _GivenState(Study(circuit), settings, progress, choose_for_a_step, (Start(state),))
    run.run()
    if progress.state is None:
        raise InputError("the model's switches are not radial, or leave a bus unfed")
    return make_plan(run)


def export(network: Source, path: str | Path, **options: Any) -> Listing:
    """Write `build_model(network, **options)` as an .lp or .mps file."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".lp", ".mps"):
        raise InputError(f"{path}: the model is written as .lp or .mps")
    check_file(Path(path))
    with guarding_inputs([path]):
        model = build_model(network, **options)
    if suffix == ".mps" and options.get("form") == "cone":
        raise InputError(f"{path}: the cone form is written as .lp")
    title = f"{model.name}: the model is in {path}. {model.doc}"
    _write(model, Path(path), as_mps=suffix == ".mps")
    sizes = {"variables": model.nvariables(), "constraints": model.nconstraints()}
    return Listing(title=title, rows=[sizes], warnings=model.network.warnings)


def _write(model: Any, path: Path, *, as_mps: bool) -> None:
    """Write a model so that GLPK, CBC, SCIP and HiGHS all read it."""
    from pyomo.opt import ProblemFormat
    from pyomo.repn.plugins import load

    load()
    model.name = _escaped(model.name)
    writer_options: dict[str, Any] = {"labeler": _label}
    if as_mps:
        # A model is minimised anyway, and GLPK does not know the section that says so.
        writer_options["skip_objective_sense"] = True
    with replacing(path) as draft:
        kind = ProblemFormat.mps if as_mps else ProblemFormat.cpxlp
        model.write(str(draft), kind, io_options=writer_options)
        draft.write_text(draft.read_text().replace(" ^ 2", "^2"))  # SCIP takes no space there.


def _label(component: Any) -> str:
    """Name a variable or a constraint for the file, as in closed(7)."""
    name = component.parent_component().local_name
    index = component.index()
    if index is None:
        return name
    keys = index if isinstance(index, tuple) else (index,)
    return f"{name}({','.join(_escaped(str(key)) for key in keys)})"


def _escaped(text: str) -> str:
    """Replace each character that LP or MPS files cannot hold by its code, as in #20#.

    A name that is then too long is cut, and ends in a hash that keeps it unique.
    """
    escaped = re.sub(r"[^A-Za-z0-9_.]", lambda character: f"#{ord(character[0]):x}#", text)
    if len(escaped) <= _LONGEST_NAME:
        return escaped
    ending = f"##{hashlib.sha256(escaped.encode()).hexdigest()[:16]}"
    return escaped[: _LONGEST_NAME - len(ending)] + ending
