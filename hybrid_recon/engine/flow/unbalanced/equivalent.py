"""A balanced stand-in for a three-phase network."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit


def balanced_equivalent(circuit: Circuit) -> Circuit:
    """Take the limits off a circuit whose balanced records are to guide a search.

    Its voltages are not the true ones, so it bounds nothing.
    """
    nodes = circuit.nodes.copy()
    nodes["v_min"] = 0.5
    nodes["v_max"] = 1.5
    sections = replace(circuit.sections, limit=np.full_like(circuit.sections.limit, np.inf))
    return replace(circuit, nodes=nodes, sections=sections, changers=())
