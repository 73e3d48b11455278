"""Our power flow of a pandapower net, held against that of `runpp`."""

from collections.abc import Iterator

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.topology import survey
from hybrid_recon.engine.study import Study
from hybrid_recon.formats.pandapower.reader import solved_by_pandapower
from hybrid_recon.network.network import Network
from hybrid_recon.solving.checking.differences import VOLTAGE_PU, in_total, largest


def differences_from_pandapower(network: Network) -> Iterator[str]:
    if (theirs := solved_by_pandapower(network)) is None:
        return
    circuit = build_circuit(network)
    ours = Evaluator(Study(circuit), cache_size=1).read(
        circuit.present, survey(circuit, circuit.present)
    )
    if ours is None:
        yield "ours diverges"
        return
    yield from in_total("the loss", ours.loss_kw, theirs.loss_kw)
    # A bus that only one of us supplies differs by its whole voltage.
    shared = [number for number, bus in enumerate(network.buses) if bus.id in theirs.v_pu]
    buses = [network.buses[number].id for number in shared]
    ours_pu = np.nan_to_num(ours.v_low[shared])[:, None]
    theirs_pu = np.nan_to_num([theirs.v_pu[bus] for bus in buses])[:, None]
    yield from largest("bus", buses, ours_pu, theirs_pu, VOLTAGE_PU, "pu")
