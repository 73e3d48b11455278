"""One configuration for a few cases, and for a year."""

import tempfile
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
import simbench

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows, solve_by_command
from hybrid_recon.engine.circuit.load_cases import each_circuit
from hybrid_recon.engine.study.study import Study
from hybrid_recon.request import Request
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.tasks.read import circuit_for

_SIMBENCH = [f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm")]


def few_cases(networks: Networks) -> Rows:
    for name, source in networks.each("baran33", "das70", "tpc84", "zhang118", "mantovani136"):
        network = hr.read_network(source)
        for count in (2, 12):
            yield _against_each_alone(name, network, _random_cases(network, count))
    tight = hr.read_network("mantovani136").with_limits(0.965)
    for hours in (200, 0):
        table = pd.DataFrame({"case": ["usual", "peak"], "hours": [8560, hours], "load": [0.5, 1]})
        yield _against_each_alone(f"mantovani136, a peak of {hours} h at 0.965 pu", tight, table)
    for code in (*_SIMBENCH, *(code.replace("--0", "--1") for code in _SIMBENCH)):
        network = hr.read_network(simbench.get_simbench_net(code))
        yield _against_each_alone(code, network, "own-cases")


def _random_cases(network: hr.Network, count: int) -> pd.DataFrame:
    """Three areas vary apart. In every other case, four buses give up to a quarter of the load."""
    rng, loaded = np.random.default_rng(0), [bus for bus in network.buses if bus.p_kw > 0]
    areas, factors = np.sort(rng.integers(3, size=len(loaded))), rng.uniform(0.4, 1.05, (count, 3))
    table: dict[str, object] = {"case": np.arange(count)}
    for bus, area in zip(loaded, areas, strict=True):
        table[f"{bus.id}:p_kw"] = bus.p_kw * factors[:, area] * rng.uniform(0.9, 1.1, count)
    most_kw = 0.06 * sum(bus.p_kw for bus in loaded) * (np.arange(count) % 2)
    for place in rng.choice(len(loaded), 4, replace=False):
        table[f"{loaded[place].id}:gen_kw"] = most_kw * rng.uniform(0.5, 1, count)
    return pd.DataFrame(table)


def _against_each_alone(name: str, network: hr.Network, profile: object) -> dict:
    circuit = circuit_for(network, Request(profile=profile))
    settings = Settings()
    together, *alone = (
        find_plan(Study(each), settings, settings.start_clock())[0]
        for each in (circuit, *(case for _, case in each_circuit(circuit)))
    )
    alone_s = sum(plan.seconds for plan in alone)
    return {
        "network": name,
        "cases": len(alone),
        "status": together.status,
        "s": f"{together.seconds:.2f}",
        "each alone, s": f"{alone_s:.2f}",
        "ratio": f"{together.seconds / alone_s:.1f}",
    }


def years(_: Networks) -> Rows:
    studies = [(code, 120, "") for code in _SIMBENCH]
    studies.append(("1-MV-semiurb--1-sw", 60, "--limits no-worse"))
    for code, time_limit, options in studies:
        net = simbench.get_simbench_net(code)
        with tempfile.TemporaryDirectory() as folder:
            pandapower.to_json(net, path := str(Path(folder) / "net.json"))
            plan = solve_by_command(path, time_limit, "--profile", "own", *options.split())
        yield {
            "network": f"{code} {options}".strip(),
            "MWh now": f"{plan['initial_energy_loss_kwh'] / 1000:.2f}",
            "after": f"{plan['energy_loss_kwh'] / 1000:.2f}",
            "gap %": f"{plan['gap_percent']:.2f}",
            "s": f"{plan['seconds']:.0f}",
            "MB": f"{plan['megabytes']:.0f}",
        }
