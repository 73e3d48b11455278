"""`check`: does a certificate prove its bound, and is it about this network?"""

from pathlib import Path
from typing import Any

from hybrid_recon import checker
from hybrid_recon.errors import InputError
from hybrid_recon.formats.inputs import note_inputs
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.results.check import Check
from hybrid_recon.results.verdict import agrees
from hybrid_recon.solving.checking.certifying import covered_grid, records_of
from hybrid_recon.tasks.flow import power_flow
from hybrid_recon.tasks.read import Source, read_network

_SAME_LOSS_PERCENT = 1e-4


def check(network: Source, certificate: str | Path) -> Check:
    """Check a certificate in exact arithmetic, and its own switches by the AC power flow."""
    grid = read_network(network)
    if not Path(certificate).is_file():
        raise InputError(f"there is no file {certificate}")
    note_inputs([certificate])
    try:
        content = checker.read(Path(certificate))
        checker.require(isinstance(content, dict), "it is damaged")
        covered_grid(grid)
        _require_same(records_of(grid), content.get("network"))
        checker.check(content)
        opened, loss_kw = _switches(grid, content)
    except checker.NotProven as reason:
        return Check(network=grid.name, valid=False, reason=str(reason))
    return Check(
        network=grid.name,
        valid=True,
        lower_bound_kw=content["lower_bound_kw"],
        loss_kw=loss_kw,
        open=opened,
        warnings=grid.warnings,
    )


def _require_same(own: dict[str, Any], stated: Any) -> None:
    for table, what in (("buses", "bus"), ("branches", "branch")):
        records = stated.get(table) if isinstance(stated, dict) else None
        is_as_long = isinstance(records, list) and len(records) == len(own[table])
        checker.require(is_as_long, f"it is about a network with other {table}")
        for record, other in zip(own[table], records or (), strict=True):
            fault = f"it is about another network, in which {what} {record['id']} differs"
            checker.require(record == other, fault)


def _switches(grid: Network, content: dict[str, Any]) -> tuple[tuple[str, ...], float]:
    opened = content.get("open")
    checker.require(
        isinstance(opened, list) and all(type(n) is str for n in opened), "it is damaged"
    )
    try:
        flow = power_flow(grid, opened or [])
    except InputError as error:
        raise checker.NotProven(str(error)) from None
    is_sound = flow.radial and flow.feasible and not index_of(grid).moved_locks(flow.open)
    holds = is_sound and agrees(content["loss_kw"], flow.loss_kw or 0, _SAME_LOSS_PERCENT)
    checker.require(holds, "its own switches break a limit, or do not give its loss")
    return flow.open, flow.loss_kw or 0.0
