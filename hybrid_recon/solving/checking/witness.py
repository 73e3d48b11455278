"""Our power flow of a file, held against that of the program which the file is written for."""

from hybrid_recon.network.network import Network, phases_of, unchecked_copy
from hybrid_recon.solving.checking.by_opendss import differences_from_opendss
from hybrid_recon.solving.checking.by_pandapower import differences_from_pandapower


def witnessed(network: Network) -> Network:
    """The network as it was read, with a note of any difference, which withholds its verdicts."""
    model = phases_of(network)
    found = list(
        differences_from_opendss(network, model) if model else differences_from_pandapower(network)
    )
    if not found:
        return network
    program = "the OpenDSS engine" if model else "pandapower"
    difference = f"our power flow of the present state differs from that of {program}: "
    difference += "; ".join(found)
    return unchecked_copy(network, warnings=[difference], differences=[difference])
