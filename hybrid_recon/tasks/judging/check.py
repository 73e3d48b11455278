"""`check`: does a certificate prove its bound, and is it about this network?"""

from pathlib import Path
from typing import Any

from hybrid_recon import checker
from hybrid_recon.errors import InputError
from hybrid_recon.formats.inputs import note_inputs
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.request import READ, Request, taking
from hybrid_recon.results.check import Check
from hybrid_recon.results.verdict import agrees
from hybrid_recon.solving.checking.certifying import covered_grid, records_of
from hybrid_recon.tasks.flow import power_flow
from hybrid_recon.tasks.read import Source, network_of

_SAME_LOSS_PERCENT = 1e-4


@taking(READ)
def check(network: Source, certificate: str | Path, *, request: Request) -> Check:
    """Check a certificate in exact arithmetic, and its own switches by the AC power flow."""
    grid = network_of(network, request)
    if not Path(certificate).is_file():
        raise InputError(f"there is no file {certificate}")
    note_inputs([certificate])
    try:
        content = checker.read(Path(certificate))
        checker.require(isinstance(content, dict), "it is damaged")
        covered_grid(grid)
        _require_same_network(records_of(grid), content.get("network"))
        checker.check(content)
        opened, loss_kw = _checked_switches(grid, content)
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


def _require_same_network(ours: dict[str, Any], stated: Any) -> None:
    """Refuse a certificate whose buses and branches, as `stated`, are not those of the network."""
    for table, kind in (("buses", "bus"), ("branches", "branch")):
        records = stated.get(table) if isinstance(stated, dict) else None
        if not isinstance(records, list) or len(records) != len(ours[table]):
            raise checker.NotProven(f"it is about a network with other {table}")
        for our_record, record in zip(ours[table], records, strict=True):
            reason = f"it is about another network, in which {kind} {our_record['id']} differs"
            checker.require(our_record == record, reason)


def _checked_switches(grid: Network, content: dict[str, Any]) -> tuple[tuple[str, ...], float]:
    """Return the switches that a certificate opens, and their loss, if the AC power flow agrees."""
    opened = content.get("open")
    if not isinstance(opened, list) or not all(isinstance(name, str) for name in opened):
        raise checker.NotProven("it is damaged")
    try:
        flow = power_flow(grid, opened)
    except InputError as error:
        raise checker.NotProven(str(error)) from None
    loss_kw = flow.loss_kw or 0.0
    is_allowed = flow.radial and flow.feasible and not index_of(grid).moved_locks(flow.open)
    holds = is_allowed and agrees(content["loss_kw"], loss_kw, _SAME_LOSS_PERCENT)
    checker.require(holds, "its own switches break a limit, or do not give its loss")
    return flow.open, loss_kw
