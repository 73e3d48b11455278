"""Three-phase feeders: a new configuration beside the OpenDSS engine, and whole solves."""

import itertools
import time

import hybrid_recon
from benchmarks.tools import Networks, Rows, seconds_of, solve_by_command
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.study import Study
from hybrid_recon.formats.opendss.commands import switching_commands
from hybrid_recon.formats.opendss.running.engine import engine_after
from hybrid_recon.formats.opendss.script import model_and_script
from hybrid_recon.formats.opendss.solving import CONTROLS_OFF, solve_as_given, solve_engine

FEEDERS = (
    "ieee123/IEEE123Switches.dss",
    "iowa240/NoGeneration.dss",
    "cemig-ssp06/Master.dss",
    "cemig-amn06/Master.dss",
)
_NINE_TIES = ("--unlock", "l19,l24,l26,l43,l58,l67,l81,l86,l101")
_REPEATS = 10


def against_the_engine(networks: Networks) -> Rows:
    """Both move back and forth between the present state and a better one."""
    for name, source in networks.each(*FEEDERS):
        network = hybrid_recon.read_network(source, limits="none")
        better = hybrid_recon.solve(network, "branch-exchange").switched()
        ours, theirs = _our_seconds(network, better), _engine_seconds(better)
        yield {
            "feeder": name,
            "buses": len(network.buses),
            "ours ms": f"{1000 * ours:.3f}",
            "engine ms": f"{1000 * theirs:.2f}",
            "ratio": f"{theirs / ours:.0f}",
        }


def _our_seconds(network: hybrid_recon.Network, better: hybrid_recon.Network) -> float:
    circuit = build_circuit(network)
    evaluator = Evaluator(Study(circuit), cache_size=1)
    states = [circuit.state_with_open(better.open), circuit.present] * _REPEATS
    return seconds_of(lambda: list(map(evaluator.evaluate, states)), 3) / len(states)


def _engine_seconds(better: hybrid_recon.Network) -> float:
    there = list(switching_commands(better))
    opposite = {"open": "close", "close": "open", "enable": "disable", "disable": "enable"}
    back = [f"{opposite[verb]} {rest}" for verb, rest in (line.split(" ", 1) for line in there)]
    _, script = model_and_script(better)
    with engine_after(script.origin.recording) as engine:
        solve_as_given(engine)
        engine.ActiveCircuit.Solution.ControlMode = CONTROLS_OFF
        started = time.perf_counter()
        for commands in itertools.islice(itertools.cycle((there, back)), 2 * _REPEATS):
            for command in commands:
                engine.Text.Command = command
            solve_engine(engine.ActiveCircuit)
        return (time.perf_counter() - started) / (2 * _REPEATS)


def solves(networks: Networks) -> Rows:
    for name, source in networks.each("ieee123/NineTies.dss", *FEEDERS):
        options = _NINE_TIES if "Nine" in name else ()
        for limit in (60, 900) if "amn06" in name else (60,):
            result = solve_by_command(source, limit, "--limits", "none", *options)
            yield {
                "feeder": name,
                "time limit s": limit,
                "status": result["status"],
                "loss kW": f"{result['loss_kw']:.3f}",
                "s": f"{result['seconds']:.2f}",
                "MB": round(result["megabytes"]),
            }
