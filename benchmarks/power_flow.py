"""A full AC evaluation of a new topology, beside power-grid-model and pandapower."""

from typing import Any

import numba
import numpy as np
import pandapower
from power_grid_model import PowerGridModel, initialize_array

import hybrid_recon
from benchmarks.tools import Networks, Rows, seconds_of
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation import scoring
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.flow.balanced.sweep import TOLERANCE_PU
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import Engine
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from hybrid_recon.network.network import index_of

_TOPOLOGIES = 1000


def against_peers(networks: Networks) -> Rows:
    for name, source in networks.each("baran33", "mantovani136", "kraftringen533"):
        yield _row(name, hybrid_recon.read_network(source, v_min=0.8))


def _row(name: str, network: hybrid_recon.Network) -> dict[str, Any]:
    circuit = build_circuit(network)
    states, losses_kw = _topologies(circuit), np.empty(_TOPOLOGIES)
    engine, run = (
        Evaluator(Study(circuit), cache_size=1).engine,
        numba.njit(_nrt=False)(_evaluate_in_full),
    )

    model, update = _peer_model(network, states)
    options = {"error_tolerance": TOLERANCE_PU, "calculation_method": "iterative_current"}
    options |= {"max_iterations": 100, "threading": -1}
    options |= {"output_component_types": {"line": ["p_from", "p_to"]}}
    ours = theirs = np.inf
    for _ in range(15):  # In turns, so that both meet the same noise.
        ours = min(ours, seconds_of(lambda: run(engine, states, losses_kw), 3) / _TOPOLOGIES)
        theirs = min(
            theirs, seconds_of(lambda: model.calculate_power_flow(update_data=update, **options))
        )
    lines = model.calculate_power_flow(update_data=update, **options)["line"]
    difference = abs((lines["p_from"] + lines["p_to"]).sum(axis=1) / 1000 / losses_kw - 1).max()
    net = hybrid_recon.to_pandapower(network)
    runpp = seconds_of(lambda: pandapower.runpp(net), 5)
    return {
        "network": name,
        "ours µs": f"{1e6 * ours:.1f}",
        "power-grid-model µs": f"{1e6 * theirs / _TOPOLOGIES:.0f}",
        "ratio": f"{theirs / _TOPOLOGIES / ours:.1f}",
        "pandapower µs": f"{1e6 * runpp:.0f}",
        "pandapower ratio": f"{runpp / ours:.0f}",
        "largest loss difference": f"{difference:.0e}",
    }


def _evaluate_in_full(engine: Engine, states: Array, scores: Array) -> None:
    """Every feeder is solved each time, whether it changed or not, and the cache is emptied."""
    for row in range(len(states)):
        engine.cache[0].key = 0
        for index in range(len(engine.feeders)):
            scoring.mark_stale(engine, index)
        scores[row] = scoring.evaluate_state(engine, states[row])


def _topologies(circuit: Circuit) -> Array:
    """Different feasible configurations, a few random exchanges from the present one."""
    search = Search(Evaluator(Study(circuit)), seed=0)
    found: dict[bytes, Array] = {}
    while len(found) < _TOPOLOGIES:
        genes = search.random_genes(1)[0]
        kept = search.rng.random(len(genes)) > 4 / len(genes)
        state = search.decode(np.where(kept, search.loops.tie_genes, genes))
        if search.evaluator.evaluate(state) < scoring.INFEASIBLE:
            found[state.tobytes()] = state
    return np.array(list(found.values()))


def _peer_model(network: hybrid_recon.Network, states: Array) -> tuple[Any, dict[str, Any]]:
    """The same network at one voltage level, since a line there cannot join two."""
    buses, branches, index = network.buses, network.branches, index_of(network).bus
    next_id = iter(range(10**6))

    def table(kind: str, size: int, **columns: Any) -> Any:
        array = initialize_array("input", kind, size)
        for name, values in (columns | {"id": [next(next_id) for _ in range(size)]}).items():
            array[name] = values
        return array

    to_10_kv = np.array([(10 / buses[index[b.to_bus]].base_kv) ** 2 for b in branches])
    sources = [i for i, bus in enumerate(buses) if bus.kind == "source"]
    data = {"node": table("node", len(buses), u_rated=10e3)}
    data["line"] = table(
        "line",
        len(branches),
        from_node=[index[branch.from_bus] for branch in branches],
        to_node=[index[branch.to_bus] for branch in branches],
        r1=to_10_kv * [branch.r_ohm for branch in branches],
        x1=to_10_kv * [branch.x_ohm for branch in branches],
        from_status=1,
        to_status=1,
        c1=0,
        tan1=0,
    )
    powers = {
        "p_specified": [1e3 * b.p_kw for b in buses],
        "q_specified": [1e3 * b.q_kvar for b in buses],
    }
    data["sym_load"] = table(
        "sym_load", len(buses), node=range(len(buses)), status=1, type=0, **powers
    )
    data["source"] = table("source", len(sources), node=sources, status=1, u_ref=1, sk=1e30)
    update = initialize_array("update", "line", states.shape)
    update["id"] = data["line"]["id"]
    update["from_status"] = update["to_status"] = states == 0
    return PowerGridModel(data), {"line": update}
