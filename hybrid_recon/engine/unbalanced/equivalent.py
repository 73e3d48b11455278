"""Balanced stand-ins for a three-phase network, and the other way round."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.phases import GROUND, LOAD, Part, PhaseModel, Shunt


def balanced_equivalent(circuit: Circuit) -> Circuit:
    """Without limits, since its voltages are not the true ones. It guides, and bounds nothing."""
    nodes = circuit.nodes.copy()
    nodes["v_min"], nodes["v_max"] = 0.5, 1.5
    sections = replace(circuit.sections, limit=np.full_like(circuit.sections.limit, np.inf))
    return replace(circuit, nodes=nodes, sections=sections)


def on_one_phase(network: Network) -> Network:
    """A network of plain lines and loads as a phase model, to compile the kernels on."""
    index, base_v = index_of(network).bus, 1000 * network.buses[0].base_kv
    series = np.array([[1, -1], [-1, 1]], dtype=complex)
    parts = [
        Part(
            number,
            [index[b.from_bus], index[b.to_bus]],
            series / complex(b.r_ohm, b.x_ohm),
            None,
            2,
            1,
        )
        for number, b in enumerate(network.branches)
    ]
    count, kva = len(index), np.array([(complex(b.p_kw, b.q_kvar), 0) for b in network.buses])
    loads = np.zeros(count, LOAD)
    loads["one"], loads["other"], loads["base_v"] = np.arange(count), GROUND, base_v
    loads["admittance"], loads["impedance_share"] = 1000 * kva[:, 0].conj() / base_v**2, 1 + 1j
    loads["v_max"] = 2
    model = PhaseModel(
        bus_of_node=np.arange(count),
        phase_of_node=np.ones(count, dtype=np.int64),
        base_v=np.full(count, base_v),
        present_v=np.full(count, base_v, dtype=complex),
        parts=parts,
        shunts=[Shunt([0], np.array([[1e3 + 0j]]), np.array([1e3 * base_v + 0j]), 0)],
        loads=loads,
        bus_kva=kva,
        gangs=list(range(len(parts))),
        closed=np.array([branch.closed for branch in network.branches]),
    )
    return Network(network.buses, network.branches, network.name, _phases=model)
