"""Newton–Raphson power flow for meshed states and voltage-controlled generators.

The unknowns are node voltages and series currents in rectangular form. Unlike the usual
admittance matrix, that form takes ideal switches as they are.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.flow.balanced.measure import Solution
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import COLLAPSE_PU

TOLERANCE_PU = 1e-9
MOST_ITERATIONS = 30
_MOST_INJECTIONS = 14
_LARGEST_STEP = 0.7
# Shares the current in a loop of ideal switches, which would otherwise be undetermined.
_IDEAL_SWITCH_PU = 1e-13

Entries = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class _System:
    """matrix · x + constant + load currents = 0, with x = (voltages, series currents)."""

    matrix: sparse.csc_array
    constant: Array
    load: Array
    current_load: Array
    held: Array  # the unknown voltages whose magnitude a generator holds
    v_held: Array


def newton(circuit: Circuit, state: Array) -> Solution | None:
    """Solve a state, or return None if it diverges."""
    nodes, edges = circuit.nodes, circuit.edges
    found = topology_of(circuit, state)
    live, unknown = found.fed, found.fed & ~nodes["is_source"]
    closed = np.flatnonzero((state == 0) & live[edges["tail"]] & live[edges["head"]])
    magnitude = np.where(nodes["v_set"] > 0, nodes["v_set"], 1.0)
    voltage = np.where(live, magnitude * np.exp(1j * found.angle), 0)
    current = np.zeros(len(edges), dtype=complex)
    count = int(unknown.sum())
    if count + len(closed):
        system = _system(circuit, state, unknown, closed, voltage)
        flat = np.concatenate([voltage[unknown], current[closed]])
        result = None if len(system.held) else _inject(system, flat)
        result = _iterate(system, flat) if result is None else result
        if result is None and len(system.held):
            result = _ramp(system, flat)
        if result is None or (abs(result[:count]) < COLLAPSE_PU).any():
            return None
        voltage[unknown], current[closed] = result[:count], result[count:]
    return Solution(state.copy(), voltage, current, shifted=True)


def _system(circuit: Circuit, state: Array, unknown: Array, closed: Array, v: Array) -> _System:
    nodes, edges = circuit.nodes, circuit.edges
    count, position = int(unknown.sum()), np.cumsum(unknown) - 1
    shunt = nodes["shunt"].copy()
    for end, name in enumerate(("tail", "head")):
        np.add.at(shunt, edges[name], circuit.shunts[np.arange(len(edges)), end, state])
    used, row = edges[closed], count + np.arange(len(closed))
    impedance = np.where(used["z"] == 0, _IDEAL_SWITCH_PU, used["z"])
    entries = [(np.arange(count), np.arange(count), shunt[unknown]), (row, row, -impedance)]
    constant = np.zeros(count + len(closed), dtype=complex)
    into_tail = np.exp(-1j * used["shift"]) / used["ratio"]
    for node, weight in ((used["tail"], into_tail), (used["head"], -np.ones(len(closed)))):
        free = unknown[node]
        entries.append((row[free], position[node[free]], weight[free]))  # Ohm's law
        entries.append((position[node[free]], row[free], weight[free].conj()))  # Kirchhoff's
        constant[row[~free]] += weight[~free] * v[node[~free]]
    held = np.flatnonzero(nodes["holds_voltage"][unknown])
    matrix = _matrix(entries, len(constant))
    own = nodes[unknown]
    return _System(matrix, constant, own["load"], own["current_load"], held, own["v_set"][held])


def _matrix(entries: list[Entries], size: int) -> sparse.csc_array:
    """Sorted here, since SciPy's own conversion costs more than factorising one feeder."""
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(size + 1)).astype(np.int32)
    return sparse.csc_array((values[order], rows[order].astype(np.int32), starts), (size, size))


def _ramp(system: _System, x: Array) -> Array | None:
    """Raise the loads in stages. Generators allow angles too wide to reach from a flat start."""
    for share in (0.1, 0.4, 0.7, 0.9, 1.0):
        solved = _iterate(replace(system, load=share * system.load), x)
        if solved is None:
            return None
        x = solved
    return x


def _mismatch(system: _System, x: Array, load: Array) -> Array:
    mismatch, v = system.matrix @ x + system.constant, x[: len(load)]
    mismatch[: len(load)] += ((load + system.current_load * abs(v)) / v).conj()
    return mismatch


def _inject(system: _System, x: Array) -> Array | None:
    """Take the loads as currents, again and again. One factorisation does for usual loads."""
    try:
        factors = splu(system.matrix)
    except RuntimeError:  # singular
        return None
    for _ in range(_MOST_INJECTIONS):
        step = factors.solve(_mismatch(system, x, system.load))
        x = x - step
        if not (abs(x[: len(system.load)]) > COLLAPSE_PU).all():
            return None
        if abs(step[: len(system.load)]).max(initial=0) < TOLERANCE_PU / 10:
            return x
    return None


def _iterate(system: _System, x: Array) -> Array | None:
    size, load, held = len(x), system.load.copy(), system.held
    count = len(load)
    for _ in range(MOST_ITERATIONS):
        mismatch = _mismatch(system, x, load)
        residual = np.concatenate([mismatch.real, mismatch.imag, abs(x[held]) ** 2])
        residual[2 * size :] -= system.v_held**2
        if abs(residual).max() < TOLERANCE_PU * min(1.0, abs(x[count:]).max(initial=1e-3)):
            return x
        try:
            step = splu(_jacobian(system, x, load)).solve(-residual)
        except RuntimeError:  # singular
            return None
        change = step[:size] + 1j * step[size : 2 * size]
        # Voltages turn and stretch rather than shift, which keeps large angles from overshooting.
        relative = change[:count] / x[:count]
        damping = min(1.0, _LARGEST_STEP / abs(relative).max(initial=1e-300))
        x = np.concatenate([x[:count] * np.exp(damping * relative), (x + damping * change)[count:]])
        load[held] += 1j * damping * step[2 * size :]
        if not np.isfinite(x).all() or (abs(x[:count]) < 1e-3).any():
            return None
        # Convergence is quadratic: after a step this small, the error is its square.
        if abs(relative).max(initial=0) < np.sqrt(TOLERANCE_PU) / 30:
            return x
    return None


def _jacobian(system: _System, x: Array, load: Array) -> sparse.csc_array:
    """Real parts first, then imaginary parts, then each generator's reactive power."""
    size, held = len(x), system.held
    row, value = system.matrix.indices, system.matrix.data
    column = np.repeat(np.arange(size), np.diff(system.matrix.indptr))
    node, extra = np.arange(len(load)), 2 * size + np.arange(len(held))
    by_value = (system.current_load / (2 * abs(x[node]))).conj()
    by_conjugate = -((load + system.current_load * abs(x[node]) / 2) / x[node] ** 2).conj()
    row, column = np.concatenate([row, node]), np.concatenate([column, node])
    value = np.concatenate([value, by_value])
    by_reactive = (1j / x[held]).conj()
    entries = [
        (row, column, value.real),
        (row, column + size, -value.imag),
        (row + size, column, value.imag),
        (row + size, column + size, value.real),
        (node, node, by_conjugate.real),
        (node, node + size, by_conjugate.imag),
        (node + size, node, by_conjugate.imag),
        (node + size, node + size, -by_conjugate.real),
        (held, extra, by_reactive.real),
        (held + size, extra, by_reactive.imag),
        (extra, held, 2 * x[held].real),
        (extra, held + size, 2 * x[held].imag),
    ]
    return _matrix(entries, 2 * size + len(held))
