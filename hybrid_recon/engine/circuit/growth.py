"""A circuit with more generation or load, beside the same circuit without.

Each load case is there twice: with the addition, and without it for no time. The *amount* of an
addition is a new generator's kW, or the share by which all load or all generation grows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases, cases_of, with_profile
from hybrid_recon.engine.circuit.units import generation_factors, with_generation_column
from hybrid_recon.engine.native.arrays import Flags, FloatRows, Integers
from hybrid_recon.network.network import Network
from hybrid_recon.network.profile import (
    CONSTANT,
    GENERATION,
    LOAD,
    STORAGE,
    V_SET,
    Profile,
    ProfileBuilder,
)
from hybrid_recon.network.records import capacitor_kvar

SCALES = ("load", "generation")
_WITH = "with the addition"
_WITHOUT = "without the addition"


class Addition(NamedTuple):
    """What grows: a new generator at a bus, or else all of one of the `SCALES`."""

    bus: str | None = None
    scale: str | None = None

    @property
    def most(self) -> float:
        """The largest amount that is studied: 10 GW, or ten thousand times as much."""
        return 1e4 if self.scale else 1e7

    def capacity(self, amount: float) -> float:
        """Give an amount as a user reads it: in kW, or as a factor."""
        return 1 + amount if self.scale else amount

    def amount(self, capacity: float) -> float:
        """Give the amount of a capacity in kW, or as a factor."""
        return capacity - 1 if self.scale else capacity


@dataclass(frozen=True, eq=False)
class Growing:
    """A circuit whose last columns hold an addition."""

    circuit: Circuit  # with an amount of 1
    addition: Addition
    first_column: int  # of the addition
    row_of_users_row: Integers  # the row of its own profile that has that one with the addition

    @cached_property
    def has_addition(self) -> Flags:
        """By load case: whether anything is added in it."""
        return np.count_nonzero(cases_of(self.circuit).values[:, self.first_column :], axis=1) > 0

    def values_at(self, amount: float) -> FloatRows:
        """Give the load cases' values with this amount."""
        values = cases_of(self.circuit).values.copy()
        values[:, self.first_column :] *= amount
        return values

    def at(self, amount: float) -> Circuit:
        """Give the circuit with this amount."""
        cases = replace(cases_of(self.circuit), values=self.values_at(amount))
        return replace(self.circuit, cases=cases)


def with_one_case_at_least(circuit: Circuit) -> Circuit:
    """Give a circuit its own loads as a load case, unless it has a profile."""
    if circuit.cases:
        return circuit
    builder = ProfileBuilder(circuit.network, [""], [1.0])
    for place, bus in enumerate(circuit.network.buses):
        builder.add(LOAD, place, CONSTANT, complex(bus.p_kw, bus.q_kvar))
        builder.add(STORAGE, place, CONSTANT, complex(bus.storage_kw, bus.storage_kvar))
        builder.add(GENERATION, place, CONSTANT, complex(bus.gen_kw, bus.gen_kvar))
        if bus.kind != "load":
            builder.add(V_SET, place, CONSTANT, bus.v_set_pu)
    return with_profile(circuit, builder.finish("the network's own loads"))


def growing(circuit: Circuit, addition: Addition) -> Growing:
    """Put an addition into a circuit that has load cases."""
    if addition.bus is None:
        added_values = cases_of(circuit).values
        quantity = LOAD if addition.scale == "load" else GENERATION
        added = _scaled_part(cases_of(circuit).profile, quantity, circuit.network)
    else:
        circuit = with_generation_column(circuit)
        added_values = generation_factors(circuit)[:, np.newaxis]
        quantity = GENERATION
        place = ([0], [circuit.index.bus[addition.bus]])
        added = sparse.csr_array(([1 + 0j], place), shape=(1, len(circuit.buses)))
    cases = cases_of(circuit)
    has_effect = abs(added).sum(axis=1) > 0
    profile = _doubled(cases, added_values * has_effect, quantity, added)
    grown = with_profile(circuit, profile)
    if cases.limits:
        doubled = cases_of(grown)
        limits = cases.limits._replace(of_case=cases.limits.of_case[doubled.rows % len(cases)])
        grown = replace(grown, cases=replace(doubled, limits=limits))
    return Growing(grown, addition, cases.values.shape[1], cases.of_row)


def _scaled_part(profile: Profile, quantity: str, network: Network) -> sparse.csr_array:
    """Give what a factor scales of a quantity, [column, bus]: neither storage nor capacitors."""
    whole = profile.per_unit_value[quantity]
    if quantity == LOAD:
        return whole if profile.storage is None else sparse.csr_array(whole - profile.storage)
    capacitors = sparse.lil_array(whole.shape, dtype=complex)
    has_constant_kvar = whole[[CONSTANT]].toarray().imag[0] != 0
    capacitors[CONSTANT] = 1j * has_constant_kvar * [capacitor_kvar(bus) for bus in network.buses]
    return sparse.csr_array(whole - capacitors)


def _doubled(
    cases: LoadCases, added_values: FloatRows, quantity: str, added: sparse.csr_array
) -> Profile:
    """Make a profile of the load cases with more columns, and then of the same without them."""
    labels = [cases.label(case) for case in range(len(cases))]
    labels_without = [f"{label}, {_WITHOUT}" if label else _WITHOUT for label in labels]
    nothing = sparse.csr_array(added.shape)
    matrices = {
        name: sparse.csr_array(sparse.vstack([matrix, added if name == quantity else nothing]))
        for name, matrix in cases.profile.per_unit_value.items()
    }
    return Profile(
        labels=(*(label or _WITH for label in labels), *labels_without),
        hours=np.concatenate([cases.hours, np.zeros(len(cases))]),
        values=np.block([[cases.values, added_values], [cases.values, 0 * added_values]]),
        per_unit_value=matrices,
        reading=cases.profile.reading,
    )
