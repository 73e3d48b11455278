"""A balanced stand-in for a three-phase network."""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit


def balanced_equivalent(circuit: Circuit) -> Circuit:
    """Without limits, since its voltages are not the true ones. It guides, and bounds nothing."""
    nodes = circuit.nodes.copy()
    nodes["v_min"], nodes["v_max"] = 0.5, 1.5
    sections = replace(circuit.sections, limit=np.full_like(circuit.sections.limit, np.inf))
    return replace(circuit, nodes=nodes, sections=sections)
