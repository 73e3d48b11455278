"""A network's changes, as commands to run after its own script."""

from pathlib import Path

from hybrid_recon.formats.files import check_target, replacing
from hybrid_recon.formats.opendss.commands import PowerEditor, switching_commands, tap_commands
from hybrid_recon.formats.opendss.script import model_and_script
from hybrid_recon.network.network import Network, load_admittances


def write_opendss(network: Network, path: Path) -> None:
    """Write the switching, the taps, and any change of the loads or the generation."""
    _, script = model_and_script(network)
    check_target(path, script.files)
    script_name = " ".join(script.files[0].name.split())  # A line break would end the comment.
    lines = [
        f"! Run this after {script_name}, and solve again.",
        *script.origin.edits,
        *PowerEditor(network, inverters_act=False).commands(load_admittances(network)),
        *switching_commands(network),
        *tap_commands(network),
    ]
    with replacing(path) as draft:
        draft.write_bytes(script.origin.spelling.encoded("\n".join(lines) + "\n"))
