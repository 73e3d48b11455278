"""`check`: does a certificate prove its claim, and is it about this network?"""

import reprlib
from pathlib import Path
from typing import Any

from hybrid_recon import checker
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.errors import InputError
from hybrid_recon.formats.inputs import note_inputs
from hybrid_recon.request import CHECK, Request, taking
from hybrid_recon.results.check import Check
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.verdict import agrees
from hybrid_recon.solving.checking.certifying import covered_records
from hybrid_recon.tasks.flow import flow_with
from hybrid_recon.tasks.read import Source, circuit_for

_SET_BY_OPTIONS = ("v_min_pu", "v_max_pu", "switchable")
_SAME_LOSS_PERCENT = 1e-4


@taking(CHECK)
def check(network: Source, certificate: str | Path, *, request: Request) -> Check:
    """Check a certificate in exact arithmetic, and its own switches by the AC power flow.

    Give the limits, locks and profile with which it was written.
    """
    circuit = circuit_for(network, request)
    name = circuit.network.name
    if not Path(certificate).is_file():
        raise InputError(f"there is no file {certificate}")
    note_inputs([certificate])
    try:
        content = checker.read(Path(certificate))
        checker.require(isinstance(content, dict), "it is damaged")
        is_infeasible = content.get("lower_bound_kw") is None
        ours = covered_records(circuit, is_infeasible=is_infeasible)
        _require_same_network(ours, content.get("network"))
        checker.check(content)
        flow = None if is_infeasible else _checked_flow(circuit, content)
    except checker.NotProven as reason:
        return Check(network=name, valid=False, reason=str(reason))
    return Check(
        network=name,
        valid=True,
        lower_bound_kw=content["lower_bound_kw"],
        max_operations=content.get("max_operations"),
        load_cases=len(ours.get("load_cases", [])),
        loss_kw=flow.loss_kw if flow else None,
        open=flow.open if flow else None,
        warnings=circuit.network.warnings,
    )


def _require_same_network(ours: dict[str, Any], stated: Any) -> None:
    """Refuse a certificate whose buses, branches and load cases, as `stated`, are not ours."""
    for table, kind in (("buses", "bus"), ("branches", "branch")):
        records = stated.get(table) if isinstance(stated, dict) else None
        if not isinstance(records, list) or len(records) != len(ours[table]):
            raise checker.NotProven(f"it is about a network with other {table}")
        for our_record, record in zip(ours[table], records, strict=True):
            if our_record != record:
                raise checker.NotProven(_difference(kind, our_record, record))
    reason = "it is about other load cases; give the --profile with which it was written, if any"
    checker.require(ours.get("load_cases") == stated.get("load_cases"), reason)


def _difference(kind: str, ours: dict[str, Any], stated: Any) -> str:
    """Say in which field a certificate's bus or branch differs from ours."""
    checker.require(isinstance(stated, dict), "it is damaged")
    unshared = ours.keys() ^ stated.keys()
    name = next(name for name in ours | stated if name in unshared or ours[name] != stated[name])
    theirs, here = (reprlib.repr(record.get(name)) for record in (stated, ours))
    difference = f"{kind} {ours['id']} differs: {name:.40} is {theirs} in it, and {here} here"
    if name in _SET_BY_OPTIONS:
        return f"{difference}; give the limits and locks with which it was written"
    return f"it is about another network, in which {difference}"


def _checked_flow(circuit: Circuit, content: dict[str, Any]) -> Flow:
    """Return the power flow of a certificate's own switches, if it bears the certificate out."""
    opened = content.get("open")
    if not isinstance(opened, list) or not all(isinstance(name, str) for name in opened):
        raise checker.NotProven("it is damaged")
    try:
        flow = flow_with(circuit, opened)
    except InputError as error:
        raise checker.NotProven(str(error)) from None
    operations = len(set(flow.open) ^ set(circuit.network.open))
    is_within_cap = operations <= content.get("max_operations", operations)
    is_allowed = is_within_cap and not circuit.index.moved_locks(flow.open)
    has_its_loss = agrees(content["loss_kw"], flow.loss_kw or 0.0, _SAME_LOSS_PERCENT)
    holds = flow.radial and flow.feasible and is_allowed and has_its_loss
    checker.require(holds, "its own switches break a limit, or do not give its loss")
    return flow
