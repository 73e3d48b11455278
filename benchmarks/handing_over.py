"""The certificate and the model that users take away."""

import tempfile
from functools import partial
from pathlib import Path

import pyomo.environ as pyo

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows, run_python, seconds_of
from hybrid_recon import checker

_CERTIFIED = ("civanlar16", "baran33", "baran69", "das70", "tpc84", "tpc84-dg", "zhang118")
_LARGER = ("mantovani136", "reds202", "ramirez415", "kraftringen533", "reds880")


def certificates(networks: Networks) -> Rows:
    for name, source in networks.each(*_CERTIFIED, *_LARGER):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "proof.json")
            written_s = seconds_of(partial(hr.solve, source, certificate=path))
            output, checked_s, _ = run_python(checker.__file__, str(path))
            is_proven = "\nPROVEN" in output
            yield {
                "network": name,
                "solved and written, s": f"{written_s:.1f}",
                "checked, s": f"{checked_s:.1f}" if is_proven else "no certificate",
                "MB": f"{path.stat().st_size / 1e6:.2f}" if is_proven else "–",
            }


def models(networks: Networks) -> Rows:
    for name, source in networks.each("civanlar16", "baran33", "baran69", "tpc84"):
        model = hr.build_model(source)
        seconds = seconds_of(partial(pyo.SolverFactory("appsi_highs").solve, model))
        yield {
            "network": name,
            "rows": model.nconstraints(),
            "minimum kW": f"{pyo.value(model.objective):.3f}",
            "its switches in AC, kW": f"{hr.plan_from_model(model).loss_kw:.3f}",
            "s": f"{seconds:.1f}",
        }
