"""What a written network leaves out. None of it changes a result when we read the file again."""

from collections.abc import Iterator

from hybrid_recon.formats.matpower.building import keeps_bus_ids
from hybrid_recon.formats.matpower.case import Case
from hybrid_recon.formats.matpower.writer import own_case
from hybrid_recon.formats.origin import content_of
from hybrid_recon.formats.pandapower.building import are_indices
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.formats.pandapower.updating import own_net
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.records import depends_on_voltage
from hybrid_recon.network.switches import OPEN_FROM, OPEN_TO, state_of


def omissions(network: Network, kind: str) -> Iterator[str]:
    """Name what a format of this kind cannot hold of the network."""
    if kind == "pandapower" and own_net(network):
        return
    if kind == "matpower" and (case := own_case(network)):
        yield from (f"mpc.{name}, which was not understood" for name in case.others.lost)
        return
    if content_of(network, Original):
        yield "pandapower's load names, phase shifters and separate loads, only their effect"
    if content_of(network, Case):
        yield "MATPOWER's generator limits, costs, areas and zones"
    if kind == "pandapower":
        yield from _in_pandapower(network)
    elif kind == "matpower":
        yield from _in_matpower(network)


def _in_pandapower(network: Network) -> Iterator[str]:
    index = index_of(network)
    if not (are_indices(list(index.bus)) and are_indices(list(index.switch))):
        yield "text ids as indices: they are in the `name` columns"
    if any(bus.name for bus in network.buses) or any(branch.name for branch in network.branches):
        yield "names"


def _in_matpower(network: Network) -> Iterator[str]:
    branches = network.branches
    if not keeps_bus_ids(network):
        yield "text ids: buses are numbered in order"
    row_numbers = [str(row) for row in range(1, len(branches) + 1)]
    if list(index_of(network).switch) != row_numbers:
        yield "branch and switch ids: a branch's id is its row number"
    if any(branch.name for branch in branches):
        yield "the names of branches"
    only_for_us = "in MATPOWER's own matrices: only hybrid-recon will read"
    if any(map(depends_on_voltage, network.buses)):
        yield f"voltage-dependent loads {only_for_us} their dependence"
    if any(branch.b_us and state_of(branch) in (OPEN_FROM, OPEN_TO) for branch in branches):
        yield f"lines that are open at one end {only_for_us} their charging"
