"""The fields for which MATPOWER's matrices have no column, as vectors of their own.

`mpc.hybrid_recon_bus_priority` has a value for each bus, `mpc.hybrid_recon_branch_max_from_a` one
for each branch, and so on. NaN leaves a record as the matrices give it.
"""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.extras import SECTION_FIELDS, STUDY_FIELDS, Extras
from hybrid_recon.formats.matpower.case import OUR_PREFIX, Case, Matrix
from hybrid_recon.network.records import RELIABILITY_MODELS, VOLTAGE_DEPENDENCE, Branch, Bus

Record = TypeVar("Record", Bus, Branch)

_SWITCHES = ("from_switch", "to_switch")  # Each is 1 if that end has a switch.
KEEPABLE = STUDY_FIELDS | {
    *VOLTAGE_DEPENDENCE,
    *_SWITCHES,
    "generation_follows_voltage",
    "open_end",
    "g_us",
}
# A field that is no number is stored as the position of its value here.
_CHOICES: dict[str, tuple[Any, ...]] = {
    "kind": ("line", "transformer", "coupler"),
    "open_end": (None, "from", "to", "both"),
    "locked_end": (None, "from", "to", "both"),
    "protected_end": (None, "from", "to", "both"),
    "tap_end": (None, "from", "to"),
    "reliability_model": (None, *RELIABILITY_MODELS),
    "switchable": (False, True),
    "held": (False, True),
    "internal": (False, True),
    "generation_follows_voltage": (False, True),
}


def as_vectors(table: str, all_extras: Sequence[Extras]) -> dict[str, Matrix]:
    """Encode the extras of all buses, or of all branches, as a column vector for each field."""
    vectors: dict[str, Matrix] = {}
    for row, extras in enumerate(all_extras):
        for name, value in extras.items():
            field = f"{OUR_PREFIX}{table}_{name}"
            if field not in vectors:
                vectors[field] = np.full((len(all_extras), 1), np.nan)
            vectors[field][row] = _encoded(name, value)
    return vectors


def _encoded(name: str, value: Any) -> float:
    if name in _CHOICES:
        return _CHOICES[name].index(value)
    if name in _SWITCHES:
        return 1
    return math.inf if value is None else value


def with_extras(records: list[Record], table: str, case: Case) -> list[Record]:
    """Give the buses, or the branches, the values that the case's vectors hold for them."""
    prefix = f"{OUR_PREFIX}{table}_"
    known = KEEPABLE if table == "bus" else KEEPABLE | SECTION_FIELDS | {"kind"}
    known &= {field.name for field in fields(records[0])}
    all_extras: list[Extras] = [{} for _ in records]
    for field, vector in case.matrices.items():
        if not field.startswith(prefix):
            continue
        name = field.removeprefix(prefix)
        if name not in known:
            raise InputError(f"mpc.{field} is not known; a newer hybrid-recon may have written it")
        for row, number in enumerate(vector.ravel().tolist()):
            if not math.isnan(number):
                all_extras[row][name] = _decoded(name, number, records[row])
    return [
        replace(record, **extras) if extras else record
        for record, extras in zip(records, all_extras, strict=True)
    ]


def _decoded(name: str, number: float, record: Bus | Branch) -> Any:
    if name in _SWITCHES:
        return f"{record.id}:{name.removesuffix('_switch')}" if number else None
    if name not in _CHOICES:
        return None if number == math.inf else number
    if number not in range(len(_CHOICES[name])):
        raise InputError(f"the vector for {name} has {number:g} at {record.id}, which is no choice")
    return _CHOICES[name][int(number)]
