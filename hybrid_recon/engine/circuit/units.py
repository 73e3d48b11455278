"""A circuit with generators and capacitors in it, in each of its load cases.

A placed generator follows the profile's factor on all generation, and without one it runs all the
time, as a capacitor always does. The change that a setpoint makes counts as such a unit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from hybrid_recon.engine.circuit.build import bus_table, with_buses
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, in_per_unit, with_cases, with_profile
from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import without_warning
from hybrid_recon.network.placing import Setpoint, Unit, injections_of, with_units
from hybrid_recon.network.profile import CONSTANT, GENERATION
from hybrid_recon.network.targets import powers_kva


def with_placed(circuit: Circuit, units: Sequence[Unit]) -> Circuit:
    """Return the circuit with these units and setpoints in its network and its load cases."""
    if not units:
        return circuit
    injections = injections_of(circuit.network, units)
    if any(injection.follows_profile for injection in injections):
        circuit = with_generation_column(circuit)
    network = with_units(circuit.network, units)
    placed = replace(with_buses(circuit, bus_table(network.buses)), network=network)
    if circuit.cases is None:
        return placed

    profile = circuit.cases.profile
    generation = profile.per_unit_value[GENERATION]
    buses, kva, follow = zip(*injections, strict=True)
    columns = np.where(follow, profile.generation_column, CONSTANT)
    added = sparse.csr_array((kva, (columns, buses)), shape=generation.shape)
    matrices = profile.per_unit_value | {GENERATION: generation + added}
    profile = replace(profile, per_unit_value=matrices)
    fields = in_per_unit(placed, profile)
    return with_cases(placed, replace(circuit.cases, profile=profile, per_unit_value=fields))


def with_generation_column(circuit: Circuit) -> Circuit:
    """Give a profile's factor on generation a column of its own, for placed generators to follow.

    Rows that differ in nothing but that factor then become different load cases.
    """
    if circuit.cases is None:
        return circuit
    cases = circuit.cases
    profile = cases.profile
    if profile.generation_factors is None or profile.generation_column != CONSTANT:
        return circuit
    matrices = {
        name: sparse.csr_array(sparse.vstack([matrix, sparse.csr_array((1, matrix.shape[1]))]))
        for name, matrix in profile.per_unit_value.items()
    }
    widened = replace(
        profile,
        values=np.column_stack([profile.values, profile.generation_factors]),
        per_unit_value=matrices,
        generation_column=profile.values.shape[1],
    )
    network = without_warning(circuit.network, profile.idle_factor_warning)
    circuit = with_profile(replace(circuit, network=network), widened)
    if cases.limits is None:
        return circuit
    finer = cases_of(circuit)
    limits = cases.limits._replace(of_case=cases.limits.of_case[cases.of_row[finer.rows]])
    return replace(circuit, cases=replace(finer, limits=limits))


def generation_factors(circuit: Circuit) -> Floats:
    """Give the factor on placed generators in each load case, or a single 1 without a profile.

    The circuit must have been through `with_generation_column`.
    """
    return np.ones(1) if circuit.cases is None else circuit.cases.generation_factors


def require_settable(circuit: Circuit, units: Sequence[Unit]) -> None:
    """Refuse a setpoint that changes a power which the profile gives by a column of its own."""
    if circuit.cases is None:
        return
    profile = circuit.cases.profile
    factors = 1.0 if profile.generation_factors is None else profile.generation_factors
    for unit in units:
        if not isinstance(unit, Setpoint):
            continue
        (injection,) = injections_of(circuit.network, [unit])
        number = injection.bus_number
        powers = powers_kva(circuit.network.buses[number], is_balanced=True)
        by_factor = factors * powers["generation"] + powers["capacitor"]
        by_profile = profile.values @ profile.per_unit_value[GENERATION][:, [number]].toarray()
        apart_kva = by_profile[:, 0] - by_factor
        for name, change, apart in (
            ("gen_kw", injection.kva.real, apart_kva.real),
            ("gen_kvar", injection.kva.imag, apart_kva.imag),
        ):
            if change and not np.allclose(apart, 0.0):
                raise InputError(
                    f"the profile gives {name} at bus {unit.bus}, so that cannot be dispatched; "
                    "a dispatch works with the factor `generation`, or with no column for the bus"
                )
