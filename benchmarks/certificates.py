"""Certificates of real grids, of binding limits, and of `infeasible`."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows
from hybrid_recon import checker

_TIME_LIMIT_S = 120
_BINDING = (
    ("baran33", "v_min", 0.94),
    ("baran33", "max_operations", 4),
    ("baran33", "v_min", 0.95),
    ("zhang118", "v_min", 0.933),
)


def real_grids(networks: Networks) -> Rows:
    """Write and check each certificate. The times are CPU seconds, without reading the network."""
    for name, source, options in _studies(networks):
        network = hr.read_network(source)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "proof.json")
            started = time.process_time()
            hr.solve(network, certificate=path, time_limit=_TIME_LIMIT_S, **options)
            written = time.process_time()
            certificate = checker.read(path)
            checker.check(certificate)
            yield {
                "network": name,
                "proves": _what_is_proven(certificate),
                "solved and written, s": f"{written - started:.1f}",
                "checked, s": f"{time.process_time() - written:.1f}",
                "MB": f"{path.stat().st_size / 1e6:.2f}",
            }


def _studies(networks: Networks) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield each study's name, network and options."""
    import pandapower.networks
    import simbench

    for scenario in ("load", "generation"):
        yield f"mv_oberrhein, {scenario}", pandapower.networks.mv_oberrhein(scenario), {}
    yield "CIGRE MV, PV and wind", pandapower.networks.create_cigre_network_mv("pv_wind"), {}
    for code in ("1-MV-rural--0-sw", "1-MV-comm--0-sw"):
        yield code, simbench.get_simbench_net(code), {}
    for name, source in networks.each("reds202"):
        yield name, source, {}
    for name, option, value in _BINDING:
        yield f"{name} `--{option.replace('_', '-')} {value}`", name, {option: value}


def _what_is_proven(certificate: dict[str, Any]) -> str:
    if certificate["lower_bound_kw"] is None:
        return "infeasible"
    return f"{100 * (1 - certificate['lower_bound_kw'] / certificate['loss_kw']):.3f} %"
