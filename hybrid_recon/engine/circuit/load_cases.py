"""The distinct rows of a profile, each as a circuit of its own. Equal rows are solved once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from hybrid_recon.engine.circuit.build import (
    LOAD_PARTS,
    count_customers,
    generation_shares,
    load_shares,
    with_buses,
)
from hybrid_recon.engine.circuit.circuit import Circuit, only_consumes, with_allowed_loadings
from hybrid_recon.engine.circuit.topology import nearest_radial_state, topology_of
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import COLLAPSE_PU, KW_PER_UNIT
from hybrid_recon.errors import InputError
from hybrid_recon.network.profile import CONSTANT, GENERATION, LOAD, PHASE_LOADS, V_SET, Profile

FEW_CASES = 24  # So many are searched and proven as they are. More are gathered in clusters.
MEAN = -1  # in place of a row, for a case that is the mean of several
_DIRECTIONS = 32  # onto which the branches' flows are projected, for P and again for Q


class MovedLimits(NamedTuple):
    """Sets of limits, each of which holds where it is wider than the stated ones."""

    of_case: Array
    v_min: Array  # [set, bus]
    v_max: Array
    allowed_loadings: Array  # [set, branch]


@dataclass(frozen=True, eq=False)
class LoadCases:
    profile: Profile
    per_unit_value: dict[str, sparse.csr_array]  # by field of a circuit's buses: [column, bus]
    values: Array  # [case, column]
    hours: Array
    rows: Array  # the first row of each case
    of_row: Array  # each row's case
    points: Array  # [case, direction]: cases that lie close together have nearly the same flows
    limits: MovedLimits | None = None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def shares(self) -> Array:
        """Of the time."""
        return self.hours / self.hours.sum()

    @cached_property
    def sizes(self) -> Array:
        """About in proportion to each case's loss."""
        return (self.points**2).sum(axis=1)

    @cached_property
    def heaviest(self) -> int:
        return int(self.sizes.argmax())

    @property
    def has_means(self) -> bool:
        """If so, a score is only a guess at the profile's, and nothing may be proven by it."""
        return bool((self.rows == MEAN).any())

    def label(self, case: int) -> str:
        return self.profile.labels[self.rows[case]]

    def varies(self, *fields: str) -> bool:
        return any(self.per_unit_value[field][CONSTANT + 1 :].nnz for field in fields)

    def spread_out(self) -> list[int]:
        """All cases, so that each next one halves a gap between those before it."""
        numbers = np.arange(1, len(self))
        return [0, *numbers[np.argsort(-(numbers & -numbers), kind="stable")].tolist()]


def cases_of(circuit: Circuit) -> LoadCases:
    return cast(LoadCases, circuit.cases)


def with_profile(circuit: Circuit, profile: Profile) -> Circuit:
    """Its cases are in the order of their values, so that one factor on the load rises."""
    given, shares = profile.per_unit_value, load_shares(circuit.network.buses)
    load, fields = given[LOAD] / KW_PER_UNIT, {}
    generation = given[GENERATION] / KW_PER_UNIT
    for part, moved in generation_shares(circuit.network.buses).items():
        active = load.real * shares[part].real - generation.real * moved.real
        reactive = load.imag * shares[part].imag - generation.imag * moved.imag
        fields[part] = sparse.csr_array(active + 1j * reactive)
        fields[part].eliminate_zeros()
    fields |= {"generation": generation, "v_set": given[V_SET].real}
    values, rows, of_row = np.unique(profile.values, True, True, axis=0)
    points = values @ _projected_flows(circuit, load - fields["generation"])
    hours = np.bincount(of_row.ravel(), profile.hours)
    cases = LoadCases(profile, fields, values, hours, rows, of_row.ravel(), points)
    _check_coupled_sources(circuit, cases)
    return with_cases(circuit, cases)


def with_cases(circuit: Circuit, cases: LoadCases | None) -> Circuit:
    """Give a circuit its load cases. A bus that has load in them alone is a customer too."""
    if cases is None:
        return circuit
    has_load = (cases.profile.per_unit_value[LOAD].real > 0).sum(axis=0) > 0
    buses = circuit.buses.copy()
    customers = count_customers(circuit.network.buses, has_load)
    buses["customers"] = np.maximum(buses["customers"], customers)
    return replace(with_buses(circuit, buses), cases=cases)


def _projected_flows(circuit: Circuit, net_loads: sparse.csr_array) -> Array:
    """[column, direction]: flows times √r in a tree, whose squares add up to about its loss."""
    found, edges = topology_of(circuit, nearest_radial_state(circuit)), circuit.edges
    along = np.random.default_rng(0).standard_normal((len(circuit.nodes), _DIRECTIONS))
    along *= np.sqrt(abs(np.append(edges["z"].real, 0)[found.up]))[:, None]
    for node in found.order[found.up[found.order] >= 0].tolist():
        edge = edges[found.up[node]]
        along[node] += along[edge["tail"] + edge["head"] - node]
    flows = net_loads @ along[circuit.node_of_bus]
    return np.hstack([flows.real, flows.imag])


def held_buses(circuit: Circuit) -> Array:
    """One bus for each node whose voltage is set."""
    held = np.unique(cases_of(circuit).per_unit_value["v_set"].indices)
    held = held[circuit.nodes["in_service"][circuit.node_of_bus[held]]]
    return held[np.unique(circuit.node_of_bus[held], return_index=True)[1]]


def _check_coupled_sources(circuit: Circuit, cases: LoadCases) -> None:
    v_set, of_node = cases.per_unit_value["v_set"], dict[int, Array]()
    for bus in np.unique(v_set.indices).tolist():
        own = cases.values @ v_set[:, [bus]].toarray()
        if not np.allclose(of_node.setdefault(circuit.node_of_bus[bus], own), own):
            name = circuit.network.buses[bus].id
            raise InputError(f"the profile holds bus {name} and one coupled to it at two voltages")


def circuit_in(circuit: Circuit, case: int) -> Circuit:
    """The circuit with one case's loads and limits. Its network's records stay as they are."""
    cases, buses = cases_of(circuit), circuit.buses.copy()
    values, held = cases.values[case], held_buses(circuit)
    for field, matrix in cases.per_unit_value.items():
        buses[field] = matrix.T @ values
    by_phase = cases.profile.per_unit_value.get(PHASE_LOADS)
    own = replace(
        with_buses(circuit, buses),
        cases=None,
        phase_loads=None if by_phase is None else by_phase.T @ values,
        peak_loads=_peak_loads(circuit) if cases.rows[case] == MEAN else None,
    )
    own.nodes["v_set"][circuit.node_of_bus[held]] = buses["v_set"][held]
    return _with_limits(own, cases.limits, case) if cases.limits else own


def _peak_loads(circuit: Circuit) -> Array:
    """By node: the most constant power that it draws or gives in any row, or more."""
    fields, values = cases_of(circuit).per_unit_value, cases_of(circuit).profile.largest_values
    by_bus = abs(fields["power_load"] - fields["generation"]).T @ values
    return np.bincount(circuit.node_of_bus, by_bus, len(circuit.nodes))


def _with_limits(circuit: Circuit, limits: MovedLimits, case: int) -> Circuit:
    """Its buses and nodes must be its own."""
    v_min, v_max, factors = (table[limits.of_case[case]] for table in limits[1:])
    buses, nodes = circuit.buses, circuit.nodes
    buses["v_min"], buses["v_max"] = np.fmin(buses["v_min"], v_min), np.fmax(buses["v_max"], v_max)
    np.fmin.at(nodes["v_min"], circuit.node_of_bus, np.maximum(v_min, COLLAPSE_PU))
    np.fmax.at(nodes["v_max"], circuit.node_of_bus, v_max)
    return with_allowed_loadings(circuit, factors)


def each_circuit(circuit: Circuit) -> list[tuple[float, Circuit]]:
    """Each case's share of the time and its circuit, or else the circuit itself."""
    if circuit.cases is None:
        return [(1.0, circuit)]
    shares = circuit.cases.shares.tolist()
    return [(share, circuit_in(circuit, case)) for case, share in enumerate(shares)]


def heaviest_circuit(circuit: Circuit) -> Circuit:
    """For what can be done at one load only, such as the switching steps."""
    return circuit if circuit.cases is None else circuit_in(circuit, circuit.cases.heaviest)


def source_voltages(circuit: Circuit) -> tuple[Array, Array]:
    """[case, source] in pu, and how many buses each source's node has."""
    nodes = circuit.nodes
    if circuit.cases is None:
        return nodes["v_set"][None, nodes["is_source"]], nodes["buses"][nodes["is_source"]]
    held = held_buses(circuit)
    held = held[nodes["is_source"][circuit.node_of_bus[held]]]
    v_set = circuit.cases.values @ circuit.cases.per_unit_value["v_set"][:, held].toarray()
    return v_set, nodes["buses"][circuit.node_of_bus[held]]


def scale_alike(circuit: Circuit) -> bool:
    """Whether k times the one column gives at least k² times the loss, and breaks no fewer limits.

    That holds for one factor on constant loads in a network that only consumes.
    See docs/bound.md.
    """
    cases, heaviest = cases_of(circuit), heaviest_circuit(circuit)
    fields, nodes = cases.per_unit_value, heaviest.nodes
    has_others = fields["power_load"][[CONSTANT]].nnz or cases.varies("v_set") or cases.limits
    has_others = has_others or any(fields[name].nnz for name in (*LOAD_PARTS[1:], "generation"))
    has_shunts = nodes["shunt"].any() or circuit.shunts.any()
    has_room = (nodes["v_max"][circuit.to_feed] >= nodes["v_set"].max()).all()
    is_one_factor = cases.values.shape[1] == 2 and cases.values.min() >= 0
    is_passive = only_consumes(heaviest) and not circuit.is_three_phase
    return bool(is_one_factor and is_passive and has_room and not (has_others or has_shunts))
