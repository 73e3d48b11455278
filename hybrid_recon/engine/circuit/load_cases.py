"""Load cases: the distinct rows of a profile, each as a circuit. Equal rows are solved once.

A profile has a value in each row and column. Each column adds a fixed amount of load, generation
or set voltage at each bus for one unit of its value. The column `CONSTANT` is 1 in every row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from hybrid_recon.engine.circuit.build import (
    count_customers,
    generation_shares,
    load_shares,
    with_buses,
)
from hybrid_recon.engine.circuit.circuit import Circuit, only_consumes, with_allowed_loadings
from hybrid_recon.engine.circuit.topology import nearest_radial_state, topology_of
from hybrid_recon.engine.native.arrays import FloatRows, Floats, Integers
from hybrid_recon.engine.native.layout import COLLAPSE_PU, KW_PER_UNIT
from hybrid_recon.errors import InputError
from hybrid_recon.network.profile import CONSTANT, GENERATION, LOAD, PHASE_LOADS, V_SET, Profile

FEW_CASES = 24  # So many are searched and proven as they are. More are gathered in clusters.
MEAN = -1  # in place of a row, for a load case that is the mean of several
_CASES_IN_A_BATCH = 256
_DIRECTIONS = 32  # onto which the branches' flows are projected, for P and again for Q


class MovedLimits(NamedTuple):
    """Sets of limits, each of which holds where it is wider than the stated ones."""

    of_case: Integers  # each load case's set
    v_min: FloatRows  # [set, bus]
    v_max: FloatRows
    allowed_loadings: FloatRows  # [set, branch]


@dataclass(frozen=True, eq=False)
class LoadCases:
    """In each load case, a field of the buses is `values[load case] @ per_unit_value[field]`."""

    profile: Profile
    per_unit_value: dict[str, sparse.csr_array]  # by field of a circuit's buses: [column, bus]
    values: FloatRows  # [load case, column]
    hours: Floats  # by load case
    rows: Integers  # by load case: its first row of the profile, or `MEAN`
    of_row: Integers  # each row's load case
    points: FloatRows  # [load case, direction]: points that lie close have nearly the same flows
    limits: MovedLimits | None = None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def shares(self) -> Floats:
        """Each load case's share of the time."""
        return self.hours / self.hours.sum()

    @property
    def generation_factors(self) -> Floats:
        """The factor on placed generators in each load case. See `with_generation_column`."""
        return self.values[:, self.profile.generation_column]

    @cached_property
    def sizes(self) -> Floats:
        """A number for each load case that is about in proportion to its loss."""
        return (self.points**2).sum(axis=1)

    @cached_property
    def heaviest(self) -> int:
        """The load case with the most load. Of several, it is that with about the highest loss."""
        load_kw = self.values @ self.profile.per_unit_value[LOAD].real.sum(axis=1)
        has_most_load = np.isclose(load_kw, load_kw.max(), rtol=1e-9)
        return int(np.where(has_most_load, self.sizes, -1).argmax())

    @cached_property
    def lossiest(self) -> int:
        """The load case with about the highest loss, which generation may cause as well as load."""
        return int(self.sizes.argmax())

    @property
    def has_means(self) -> bool:
        """Whether any load case is the mean of several rows.

        If so, a score is only a guess at the profile's, and nothing may be proven by it.
        """
        return bool((self.rows == MEAN).any())

    def label(self, case: int) -> str:
        """Give the time or name of a load case's first row."""
        return self.profile.labels[self.rows[case]]

    def varies(self, *fields: str) -> bool:
        """Tell whether any of these fields of the buses follows a column that is not constant."""
        return any(self.per_unit_value[field][CONSTANT + 1 :].nnz for field in fields)

    def spread_out(self) -> list[int]:
        """List all load cases, so that each next one halves a gap between those before it.

        Eight come as 0, 4, 2, 6, 1, 3, 5, 7. Work that is cut short has then sampled them evenly.
        """
        numbers = np.arange(1, len(self))
        lowest_bit = numbers & -numbers  # the highest power of two that divides each
        return [0, *numbers[np.argsort(-lowest_bit, kind="stable")].tolist()]


def cases_of(circuit: Circuit) -> LoadCases:
    """Give the load cases of a circuit that is known to have some."""
    return cast(LoadCases, circuit.cases)


def with_profile(circuit: Circuit, profile: Profile) -> Circuit:
    """Give a circuit the distinct rows of a profile as its load cases.

    They are sorted by their values, so a single factor on the load rises from each to the next.
    """
    net_load_kva = profile.per_unit_value[LOAD] - profile.per_unit_value[GENERATION]
    values, first_rows, case_of_row = np.unique(
        profile.values, return_index=True, return_inverse=True, axis=0
    )
    case_of_row = case_of_row.ravel()
    cases = LoadCases(
        profile=profile,
        per_unit_value=in_per_unit(circuit, profile),
        values=values,
        hours=np.bincount(case_of_row, weights=profile.hours),
        rows=first_rows,
        of_row=case_of_row,
        points=values @ _projected_flows(circuit, net_load_kva / KW_PER_UNIT),
    )
    _check_coupled_sources(circuit, cases)
    return with_cases(circuit, cases)


def in_per_unit(circuit: Circuit, profile: Profile) -> dict[str, sparse.csr_array]:
    """Give what one unit of each column adds to each field of the circuit's buses."""
    load = profile.per_unit_value[LOAD] / KW_PER_UNIT
    generation = profile.per_unit_value[GENERATION] / KW_PER_UNIT
    fields = _load_parts(circuit, load, generation)
    fields["generation"] = generation
    fields["v_set"] = profile.per_unit_value[V_SET].real
    return fields


def _load_parts(
    circuit: Circuit, load: sparse.csr_array, generation: sparse.csr_array
) -> dict[str, sparse.csr_array]:
    """Split a profile's load, [column, bus], into constant power, current and impedance.

    Generation that follows the voltage is moved between those parts, as `generation_shares` says.
    """
    load_share = load_shares(circuit.network.buses)
    generation_share = generation_shares(circuit.network.buses)
    parts = {}
    for part, share in load_share.items():
        active = load.real * share.real - generation.real * generation_share[part].real
        reactive = load.imag * share.imag - generation.imag * generation_share[part].imag
        parts[part] = sparse.csr_array(active + 1j * reactive)
        parts[part].eliminate_zeros()
    return parts


def with_cases(circuit: Circuit, cases: LoadCases | None) -> Circuit:
    """Give a circuit its load cases. A bus that has load in them alone is a customer too."""
    if cases is None:
        return circuit
    has_load = (cases.profile.per_unit_value[LOAD].real > 0).sum(axis=0) > 0
    buses = circuit.buses.copy()
    customers = count_customers(circuit.network.buses, has_load)
    buses["customers"] = np.maximum(buses["customers"], customers)
    return replace(with_buses(circuit, buses), cases=cases)


def _projected_flows(circuit: Circuit, net_loads: sparse.csr_array) -> FloatRows:
    """Condense the flows that each column's `net_loads[column, bus]` cause into a few numbers.

    In the radial configuration nearest to the present one, the loss is about the squared length of
    the vector of all edges' flows times √r. Projecting it onto a few random directions nearly
    keeps lengths and distances, but for one factor. The result is [column, direction].
    """
    topology = topology_of(circuit, nearest_radial_state(circuit))
    edges = circuit.edges
    # By node: the resistance of the edge that feeds it. The appended 0 is for the edge -1.
    resistance = np.append(edges["z"].real, 0)[topology.up]
    weights = np.random.default_rng(0).standard_normal((len(circuit.nodes), _DIRECTIONS))
    weights *= np.sqrt(abs(resistance))[:, None]
    # A node's load flows through every edge on its path, so add up the weights along it.
    for node in topology.order.tolist():
        if topology.up[node] >= 0:
            edge = edges[topology.up[node]]
            parent = edge["tail"] + edge["head"] - node
            weights[node] += weights[parent]
    flows = net_loads @ weights[circuit.node_of_bus]
    return np.hstack([flows.real, flows.imag])


def held_buses(circuit: Circuit) -> Integers:
    """List one bus for each node in service whose voltage the load cases set."""
    buses = np.unique(cases_of(circuit).per_unit_value["v_set"].indices)
    buses = buses[circuit.nodes["in_service"][circuit.node_of_bus[buses]]]
    _, first_of_each_node = np.unique(circuit.node_of_bus[buses], return_index=True)
    return buses[first_of_each_node]


def _check_coupled_sources(circuit: Circuit, cases: LoadCases) -> None:
    """Refuse load cases that set two buses of one node to different voltages."""
    v_set = cases.per_unit_value["v_set"]
    voltages_of_node: dict[int, FloatRows] = {}
    for bus in np.unique(v_set.indices).tolist():
        voltages = cases.values @ v_set[:, [bus]].toarray()
        first_voltages = voltages_of_node.setdefault(circuit.node_of_bus[bus], voltages)
        if not np.allclose(first_voltages, voltages):
            name = circuit.network.buses[bus].id
            raise InputError(f"the profile holds bus {name} and one coupled to it at two voltages")


def circuit_in(circuit: Circuit, case: int) -> Circuit:
    """Give the circuit with one load case's loads and limits. Its network stays as it is."""
    cases = cases_of(circuit)
    values = cases.values[case]
    buses = circuit.buses.copy()
    for field, matrix in cases.per_unit_value.items():
        buses[field] = matrix.T @ values
    by_phase = cases.profile.per_unit_value.get(PHASE_LOADS)
    in_case = replace(
        with_buses(circuit, buses),
        cases=None,
        phase_loads=None if by_phase is None else by_phase.T @ values,
        peak_loads=_peak_loads(circuit) if cases.rows[case] == MEAN else None,
    )
    in_case.nodes["worth_kw"] = circuit.nodes["worth_kw"]  # A bus is dark in all rows or in none.
    held = held_buses(circuit)
    in_case.nodes["v_set"][circuit.node_of_bus[held]] = buses["v_set"][held]
    if cases.limits:
        return _widen_limits(in_case, cases.limits, case)
    return in_case


def _peak_loads(circuit: Circuit) -> Floats:
    """Give for each node a bound on the constant power that it draws or injects in any row."""
    cases = cases_of(circuit)
    net_load = cases.per_unit_value["power_load"] - cases.per_unit_value["generation"]
    by_bus = abs(net_load).T @ cases.profile.largest_values
    return np.bincount(circuit.node_of_bus, weights=by_bus, minlength=len(circuit.nodes))


def _widen_limits(circuit: Circuit, limits: MovedLimits, case: int) -> Circuit:
    """Give the circuit with its limits widened to those of one load case.

    Its buses and nodes are changed in place, so no other circuit may share them.
    """
    limit_set = limits.of_case[case]
    v_min = limits.v_min[limit_set]
    v_max = limits.v_max[limit_set]
    circuit.buses["v_min"] = np.fmin(circuit.buses["v_min"], v_min)
    circuit.buses["v_max"] = np.fmax(circuit.buses["v_max"], v_max)
    np.fmin.at(circuit.nodes["v_min"], circuit.node_of_bus, np.maximum(v_min, COLLAPSE_PU))
    np.fmax.at(circuit.nodes["v_max"], circuit.node_of_bus, v_max)
    return with_allowed_loadings(circuit, limits.allowed_loadings[limit_set])


def each_circuit(circuit: Circuit) -> list[tuple[float, Circuit]]:
    """List each load case's share of the time and its circuit, or else the circuit itself."""
    if circuit.cases is None:
        return [(1.0, circuit)]
    shares = circuit.cases.shares.tolist()
    return [(share, circuit_in(circuit, case)) for case, share in enumerate(shares)]


def with_some_cases(circuit: Circuit, kept: list[int]) -> Circuit:
    """Give the circuit with only these of its load cases, each for an equal time."""
    cases = cases_of(circuit)
    limits = cases.limits and cases.limits._replace(of_case=cases.limits.of_case[kept])
    some = replace(
        cases,
        values=cases.values[kept],
        hours=np.ones(len(kept)),
        rows=cases.rows[kept],
        of_row=np.arange(len(kept)),
        points=cases.points[kept],
        limits=limits,
    )
    return replace(circuit, cases=some)


def _loads_kw(circuit: Circuit) -> Iterator[tuple[Floats, FloatRows]]:
    """Yield some load cases' shares of the time, and their loads [load case, bus], until all are.

    A bus that gives power back has a load of 0.
    """
    cases = circuit.cases
    if cases is None:
        yield np.ones(1), np.array([[max(bus.p_kw, 0.0) for bus in circuit.network.buses]])
        return
    per_unit_value = cases.profile.per_unit_value[LOAD].real
    for first in range(0, len(cases), _CASES_IN_A_BATCH):
        batch = slice(first, first + _CASES_IN_A_BATCH)
        yield cases.shares[batch], np.maximum(cases.values[batch] @ per_unit_value, 0.0)


def mean_loads_kw(circuit: Circuit) -> Floats:
    """Give each bus's load, or under a profile its mean over time."""
    return np.sum([shares @ loads_kw for shares, loads_kw in _loads_kw(circuit)], axis=0)


def highest_loads_kw(circuit: Circuit) -> Floats:
    """Give each bus's load, or under a profile its highest in any row."""
    return np.max([loads_kw.max(axis=0) for _, loads_kw in _loads_kw(circuit)], axis=0)


def heaviest_circuit(circuit: Circuit) -> Circuit:
    """Give the circuit in its heaviest load case, for what can be done at one load only."""
    return circuit if circuit.cases is None else circuit_in(circuit, circuit.cases.heaviest)


def lossiest_circuit(circuit: Circuit) -> Circuit:
    """Give the circuit in the load case with about the highest loss, which sets a model's scale."""
    return circuit if circuit.cases is None else circuit_in(circuit, circuit.cases.lossiest)


def source_voltages(circuit: Circuit) -> tuple[FloatRows, Integers]:
    """Give the sources' voltages in pu, [load case, source], and how many buses each one has."""
    nodes = circuit.nodes
    if circuit.cases is None:
        sources = nodes[nodes["is_source"]]
        return np.array([sources["v_set"]]), sources["buses"]
    held = held_buses(circuit)
    source_buses = held[nodes["is_source"][circuit.node_of_bus[held]]]
    per_unit_value = circuit.cases.per_unit_value["v_set"][:, source_buses].toarray()
    bus_counts = nodes["buses"][circuit.node_of_bus[source_buses]]
    return circuit.cases.values @ per_unit_value, bus_counts


def scale_alike(circuit: Circuit) -> bool:
    """Tell whether k times the load gives at least k² times the loss, and breaks no fewer limits.

    That holds for one factor on loads of constant power, in a network that only consumes.
    See docs/bound.md, "Load cases".
    """
    if circuit.is_three_phase or not _is_one_factor_on_the_load(cases_of(circuit)):
        return False
    heaviest = heaviest_circuit(circuit)
    nodes = heaviest.nodes
    if nodes["shunt"].any() or circuit.shunts.any():
        return False
    # Less load raises the voltages towards the sources', which must break no upper limit.
    allows_source_voltage = (nodes["v_max"][circuit.to_feed] >= nodes["v_set"].max()).all()
    return bool(allows_source_voltage) and only_consumes(heaviest)


def _is_one_factor_on_the_load(cases: LoadCases) -> bool:
    """Tell whether all load is constant power times one factor, and nothing else differs."""
    fields = cases.per_unit_value
    varying_columns = cases.values.shape[1] - 1  # all but `CONSTANT`
    is_one_factor = varying_columns == 1 and cases.values.min() >= 0
    if not is_one_factor or cases.varies("v_set") or cases.limits:
        return False
    has_unscaled_load = fields["power_load"][[CONSTANT]].nnz > 0
    has_other_power = any(
        fields[name].nnz for name in ("current_load", "impedance_load", "generation")
    )
    return not has_unscaled_load and not has_other_power
