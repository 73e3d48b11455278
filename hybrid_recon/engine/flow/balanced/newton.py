"""Newton–Raphson power flow for meshed states and voltage-controlled generators.

The unknowns x are the voltages V of the fed nodes that are no sources, and after them the series
currents J of the closed edges. Unlike the usual admittance matrix, that form takes ideal switches
as they are. With t the complex ratio of an edge, the equations are, in the same order:

    at a node    Y·V + conj((S + S_i·|V|) / V) + the currents that leave into its edges = 0
    on an edge   V_tail / t − V_head − z·J = 0

Y is the node's shunt, S its load of constant power, and S_i that of constant current. Where a
generator holds |V|, the reactive part of S is one more unknown.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.sections import FROM_END, TO_END
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.flow.balanced.measure import Phasors
from hybrid_recon.engine.native.arrays import (
    Array,
    Complexes,
    Flags,
    Floats,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.layout import COLLAPSE_PU
from hybrid_recon.network.switches import CLOSED

TOLERANCE_PU = 1e-9
MOST_ITERATIONS = 30
_MOST_INJECTIONS = 14
_LAST_INJECTION_STEP_PU = TOLERANCE_PU / 10
# Newton's method converges quadratically: after a step this small, the error is its square.
_LAST_NEWTON_STEP = np.sqrt(TOLERANCE_PU) / 30
_LARGEST_STEP = 0.7  # of a voltage, as a share of it
_LOST_VOLTAGE_PU = 1e-3  # An iteration that comes below this has gone astray.
_LEAST_CURRENT_SCALE_PU = 1e-3
_LOAD_STAGES = (0.1, 0.4, 0.7, 0.9, 1.0)
# Shares the current in a loop of ideal switches, which would otherwise be undetermined.
_IDEAL_SWITCH_PU = 1e-13

Entries = tuple[Integers, Integers, Array]  # of a sparse matrix: rows, columns and values


@dataclass(frozen=True, eq=False)
class _System:
    """The equations of one configuration: matrix · x + constant + the loads' currents = 0."""

    matrix: sparse.csc_array
    constant: Complexes  # what the sources' voltages add
    load: Complexes  # S, by unknown voltage
    current_load: Complexes  # S_i
    held: Integers  # the unknown voltages whose magnitude a generator holds
    v_held: Floats  # those magnitudes


def newton(circuit: Circuit, state: SwitchStates) -> Phasors | None:
    """Solve the power flow of any configuration, or return None if it diverges."""
    nodes = circuit.nodes
    edges = circuit.edges
    topology = topology_of(circuit, state)
    fed = topology.fed
    is_unknown = fed & ~nodes["is_source"]
    closed = np.flatnonzero((state == CLOSED) & fed[edges["tail"]] & fed[edges["head"]])

    # The flat start: no current, and each voltage at its set value or 1 pu.
    magnitude = np.where(nodes["v_set"] > 0, nodes["v_set"], 1.0)
    voltage = np.where(fed, magnitude * np.exp(1j * topology.angle), 0)
    current = np.zeros(len(edges), dtype=complex)
    flat_start = np.concatenate([voltage[is_unknown], current[closed]])
    if len(flat_start):
        x = _solve(_system(circuit, state, is_unknown, closed, voltage), flat_start)
        voltage_count = np.count_nonzero(is_unknown)
        if x is None or (abs(x[:voltage_count]) < COLLAPSE_PU).any():
            return None
        voltage[is_unknown] = x[:voltage_count]
        current[closed] = x[voltage_count:]
    return Phasors(state.copy(), voltage, current, shifted=True)


def _solve(system: _System, flat_start: Complexes) -> Complexes | None:
    """Find the unknowns by a quick method, and if that fails by a surer one. None if both do."""
    if len(system.held):
        x = _by_newton(system, flat_start)
        return _by_raising_the_load(system, flat_start) if x is None else x
    x = _by_current_injection(system, flat_start)
    return _by_newton(system, flat_start) if x is None else x


def _system(
    circuit: Circuit, state: SwitchStates, is_unknown: Flags, closed: Integers, voltage: Complexes
) -> _System:
    """Set up the equations for the flagged nodes' voltages and the `closed` edges' currents.

    `voltage` is by node, and only the sources' are read.
    """
    voltage_count = np.count_nonzero(is_unknown)
    row_of_node = np.cumsum(is_unknown) - 1
    node_rows = np.arange(voltage_count)
    edge_rows = voltage_count + np.arange(len(closed))
    edges = circuit.edges[closed]
    impedance = np.where(edges["z"] == 0, _IDEAL_SWITCH_PU, edges["z"])
    entries = [
        (node_rows, node_rows, _node_shunts(circuit, state)[is_unknown]),
        (edge_rows, edge_rows, -impedance),
    ]
    constant = np.zeros(voltage_count + len(closed), dtype=complex)
    tail_weight = np.exp(-1j * edges["shift"]) / edges["ratio"]
    head_weight = -np.ones(len(closed))
    for node, weight in ((edges["tail"], tail_weight), (edges["head"], head_weight)):
        free = is_unknown[node]  # At the other edges, this end is a source.
        end_rows = row_of_node[node[free]]
        entries.append((edge_rows[free], end_rows, weight[free]))  # Ohm's law
        entries.append((end_rows, edge_rows[free], weight[free].conj()))  # Kirchhoff's
        constant[edge_rows[~free]] += weight[~free] * voltage[node[~free]]
    nodes = circuit.nodes[is_unknown]
    held = np.flatnonzero(nodes["holds_voltage"])
    return _System(
        matrix=_matrix(entries, len(constant)),
        constant=constant,
        load=nodes["load"],
        current_load=nodes["current_load"],
        held=held,
        v_held=nodes["v_set"][held],
    )


def _node_shunts(circuit: Circuit, state: SwitchStates) -> Complexes:
    """Give each node's admittance to ground, with what its edges add in this configuration."""
    shunt = circuit.nodes["shunt"].copy()
    each_edge = np.arange(len(circuit.edges))
    np.add.at(shunt, circuit.edges["tail"], circuit.shunts[each_edge, FROM_END, state])
    np.add.at(shunt, circuit.edges["head"], circuit.shunts[each_edge, TO_END, state])
    return shunt


def _matrix(entries: list[Entries], size: int) -> sparse.csc_array:
    """Make a square sparse matrix of the entries. Several in one place add up.

    They are sorted here, since SciPy's own conversion costs more than factorising one feeder.
    """
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(columns, kind="stable")
    column_starts = np.searchsorted(columns[order], np.arange(size + 1)).astype(np.int32)
    sorted_rows = rows[order].astype(np.int32)
    return sparse.csc_array((values[order], sorted_rows, column_starts), (size, size))


def _mismatch(system: _System, x: Complexes, load: Complexes) -> Complexes:
    """Give the left side of each equation at x, with these loads of constant power."""
    voltage = x[: len(load)]
    mismatch = system.matrix @ x + system.constant
    mismatch[: len(load)] += ((load + system.current_load * abs(voltage)) / voltage).conj()
    return mismatch


def _by_current_injection(system: _System, x: Complexes) -> Complexes | None:
    """Solve from x by taking the loads as fixed currents, again and again. None if that fails.

    It needs only one factorisation, and converges under usual loads.
    """
    try:
        factors = splu(system.matrix)
    except RuntimeError:  # singular
        return None
    voltage_count = len(system.load)
    for _ in range(_MOST_INJECTIONS):
        step = factors.solve(_mismatch(system, x, system.load))
        x = x - step
        if not (abs(x[:voltage_count]) > COLLAPSE_PU).all():
            return None
        if abs(step[:voltage_count]).max(initial=0) < _LAST_INJECTION_STEP_PU:
            return x
    return None


def _by_raising_the_load(system: _System, x: Complexes) -> Complexes | None:
    """Solve from x by Newton's method at loads that rise in stages. None if any stage fails.

    Generators allow angles that are too wide to reach from a flat start at once.
    """
    for share in _LOAD_STAGES:
        solved = _by_newton(replace(system, load=share * system.load), x)
        if solved is None:
            return None
        x = solved
    return x


def _by_newton(system: _System, x: Complexes) -> Complexes | None:
    """Solve from x by Newton's method with damped steps. None if it does not converge."""
    size = len(x)
    voltage_count = len(system.load)
    load = system.load.copy()  # The generators' reactive power is adjusted in it.
    for _ in range(MOST_ITERATIONS):
        residual = _residual(system, x, load)
        # Where all currents are small, the tolerance shrinks with them.
        largest_current = abs(x[voltage_count:]).max(initial=_LEAST_CURRENT_SCALE_PU)
        if abs(residual).max() < TOLERANCE_PU * min(1.0, largest_current):
            return x
        try:
            step = splu(_jacobian(system, x, load)).solve(-residual)
        except RuntimeError:  # singular
            return None
        change = step[:size] + 1j * step[size : 2 * size]
        reactive_change = step[2 * size :]
        relative_change = change[:voltage_count] / x[:voltage_count]
        largest_change = abs(relative_change).max(initial=0)
        damping = _LARGEST_STEP / largest_change if largest_change > _LARGEST_STEP else 1.0

        # Voltages turn and stretch rather than shift, which keeps large angles from overshooting.
        voltage = x[:voltage_count] * np.exp(damping * relative_change)
        current = x[voltage_count:] + damping * change[voltage_count:]
        x = np.concatenate([voltage, current])
        load[system.held] += 1j * damping * reactive_change
        if not np.isfinite(x).all() or (abs(voltage) < _LOST_VOLTAGE_PU).any():
            return None
        if largest_change < _LAST_NEWTON_STEP:
            return x
    return None


def _residual(system: _System, x: Complexes, load: Complexes) -> Floats:
    """Give the real parts of the mismatch, its imaginary parts, and each held |V|² − its aim."""
    mismatch = _mismatch(system, x, load)
    voltage_error = abs(x[system.held]) ** 2 - system.v_held**2
    return np.concatenate([mismatch.real, mismatch.imag, voltage_error])


def _jacobian(system: _System, x: Complexes, load: Complexes) -> sparse.csc_array:
    """Differentiate `_residual` by the real parts of x, its imaginary parts, and each held Q.

    A load's current I depends on V and on conj(V), so dI = a·dV + b·conj(dV), with

        a = conj(S_i) / 2|V|    and    b = −conj((S + S_i·|V| / 2) / V²).

    In real numbers, a factor a is the block [[Re a, −Im a], [Im a, Re a]], and so is each entry of
    the linear part. A factor b on the conjugate is [[Re b, Im b], [Im b, −Re b]].
    """
    size = len(x)
    held = system.held
    node = np.arange(len(load))
    voltage = x[node]
    by_voltage = (system.current_load / (2 * abs(voltage))).conj()
    by_conjugate = -((load + system.current_load * abs(voltage) / 2) / voltage**2).conj()
    by_reactive = (1j / x[held]).conj()

    matrix_columns = np.repeat(np.arange(size), np.diff(system.matrix.indptr))
    row = np.concatenate([system.matrix.indices, node])
    column = np.concatenate([matrix_columns, node])
    value = np.concatenate([system.matrix.data, by_voltage])
    generator = 2 * size + np.arange(len(held))  # the row of its |V|², and the column of its Q
    entries = [
        (row, column, value.real),
        (row, column + size, -value.imag),
        (row + size, column, value.imag),
        (row + size, column + size, value.real),
        (node, node, by_conjugate.real),
        (node, node + size, by_conjugate.imag),
        (node + size, node, by_conjugate.imag),
        (node + size, node + size, -by_conjugate.real),
        (held, generator, by_reactive.real),
        (held + size, generator, by_reactive.imag),
        (generator, held, 2 * x[held].real),
        (generator, held + size, 2 * x[held].imag),
    ]
    return _matrix(entries, 2 * size + len(held))
