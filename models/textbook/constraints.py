"""DistFlow with spanning-tree constraints, by bus and branch, as a Pyomo model that stands alone.

Each function below is one family of constraints of docs/model.md. A branch's `p_kw` and `q_kvar`
enter its series impedance on the side of its from bus, and may have either sign.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.errors import InputError
from hybrid_recon.models.textbook.data import Data

Rows = Iterator[tuple[Any, Any]]  # each with its index

MOST_CONSTRAINTS = 400_000  # Pyomo builds and writes about 20,000 in a second.
_ROWS_BESIDE_TANGENTS = 20  # for each branch, at most
# HiGHS's presolve calls a valid model infeasible if coefficients go down to 1e-9. So the balances
# are stated in thousandths of a per unit, and terms far below any solver's tolerance are left out.
_ROW_SCALE = 1000.0
_NEGLIGIBLE_PU = 1e-8


def textbook_model(circuit: Circuit, form: str, accuracy: float, cap: int | None) -> Any:
    data, m = Data(circuit, is_lossless=form == "lossless"), pyo.ConcreteModel(circuit.network.name)
    _check_size(circuit.network.name, data, form, accuracy)
    _declare(m, data)
    families = [one_state, one_feeding_branch, connected, power_balance, voltage_drop, flow_limits]
    families += [shunt_voltages, sending_voltage, ratings]
    rows = {family.__name__: family(m, data) for family in families}
    rows["currents"] = cones(m, data) if form == "cone" else tangents(m, data, accuracy)
    rows["operations_cap"] = iter(()) if cap is None else operations_cap(m, data, cap)
    for name, own in rows.items():
        found = {index: row for index, row in own if row is not True}
        m.add_component(name, pyo.Constraint(list(found), rule=found))
    series = sum(b.z.real * m.current_squared[b.id] for b in data.branches)
    shunts = sum(shunt_draw(m, b, end).real for b in data.branches for end in (0, 1))
    m.loss_kw = pyo.Expression(expr=KW_PER_UNIT * (series + shunts))
    m.objective = pyo.Objective(expr=m.loss_kw)
    return m


def _check_size(name: str, data: Data, form: str, accuracy: float) -> None:
    count = _ROWS_BESIDE_TANGENTS * len(data.branches)
    if form != "cone":
        count += sum(2 * len(data.slopes(branch, accuracy)) for branch in data.branches)
    if count > MOST_CONSTRAINTS:
        raise InputError(
            f"the model of {name} would have about {count:,} constraints, and the limit is "
            f"{MOST_CONSTRAINTS:,}; a larger --accuracy, or --form cone, needs fewer"
        )


def _term(coefficient: float, variable: Any, largest: float = 1.0) -> Any:
    """Multiply a variable of at most this size, unless the product is too small to matter."""
    return coefficient * variable if abs(coefficient) * largest > _NEGLIGIBLE_PU else 0.0


def _declare(m: Any, data: Data) -> None:
    branch = {b.id: b for b in data.branches}
    m.buses, m.branches = pyo.Set(initialize=list(data.buses)), pyo.Set(initialize=list(branch))
    m.closed = pyo.Var(m.branches, domain=pyo.Binary)
    m.feeds = pyo.Var(m.branches, ("to", "from"), domain=pyo.Binary)  # the bus at that end
    m.open_at = pyo.Var([(b.id, way) for b in data.branches for way in b.ways], domain=pyo.Binary)
    m.v_squared = pyo.Var(m.buses, bounds=lambda _, i: (data.buses[i].low, data.buses[i].high))
    m.p_kw, m.q_kvar = pyo.Var(m.branches), pyo.Var(m.branches)
    m.current_squared = pyo.Var(m.branches, bounds=lambda _, b: (0, branch[b].most_current ** 2))
    m.v_sending = pyo.Var(m.branches, domain=pyo.NonNegativeReals)  # 0 if it is open
    m.v_at_shunt = pyo.Var(
        [(b.id, *key) for b in data.branches for key in b.shunts], bounds=(0, None)
    )


def state(m: Any, b: Any, way: str) -> Any:
    return m.closed[b.id] if way == "closed" else m.open_at[b.id, way]


def flow(m: Any, b: Any, part: str) -> Any:
    return (m.p_kw if part == "p" else m.q_kvar)[b.id] / KW_PER_UNIT


class Power:
    """Two expressions, with the names that a complex number gives its parts."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag


def shunt_draw(m: Any, b: Any, end: int) -> Power:
    terms = [(y, m.v_at_shunt[b.id, *key]) for key, y in b.shunts.items() if key[0] == end]
    return Power(sum(_term(y.real, v) for y, v in terms), -sum(_term(y.imag, v) for y, v in terms))


def one_state(m: Any, data: Data) -> Rows:
    """A branch is closed, and then feeds one of its buses, or is open as its locks allow."""
    for b in data.branches:
        yield (b.id, "state"), m.closed[b.id] + sum(m.open_at[b.id, way] for way in b.ways) == 1
        yield (b.id, "direction"), m.feeds[b.id, "to"] + m.feeds[b.id, "from"] == m.closed[b.id]
        if not b.can_close:
            yield (b.id, "locked"), m.closed[b.id] == 0


def one_feeding_branch(m: Any, data: Data) -> Rows:
    for i, bus in data.buses.items():
        if bus.ends:
            feeding = sum(m.feeds[b.id, ("from", "to")[end]] for b, end in bus.ends)
            yield i, feeding == int(not bus.is_source)


def connected(m: Any, data: Data) -> Rows:
    """Each bus takes one unit of a make-believe good from the sources, so no loop feeds itself."""
    if not data.loop_can_feed_itself:
        return
    m.good, most = pyo.Var(m.branches), len(data.buses)
    for b in data.branches:
        yield (b.id, "to"), m.good[b.id] <= most * m.feeds[b.id, "to"]
        yield (b.id, "from"), -m.good[b.id] <= most * m.feeds[b.id, "from"]
    for i, bus in data.loaded.items():
        yield (i, "bus"), sum(m.good[b.id] * (1 if end else -1) for b, end in bus.ends) == 1


def power_balance(m: Any, data: Data) -> Rows:
    for i, bus in data.loaded.items():
        for part, of in (("p", np.real), ("q", np.imag)):
            drawn = float(of(bus.load)) + _term(float(of(bus.per_v)), m.v_squared[i])
            for b, end in bus.ends:
                lost = _term(float(of(b.burden)), m.current_squared[b.id], b.most_current**2)
                drawn += of(shunt_draw(m, b, end)) + (
                    lost - flow(m, b, part) if end else flow(m, b, part)
                )
            yield (i, part), _ROW_SCALE * drawn == 0


def voltage_drop(m: Any, data: Data) -> Rows:
    """v_to = v_from / ratio² − 2(rP + xQ) + |z|²ℓ, if the branch is closed."""
    for b in (b for b in data.branches if b.can_close):
        near, far = (data.buses[i] for i in b.buses)
        drop = _term(2 * b.z.real, flow(m, b, "p"), b.most_power)
        drop += _term(2 * b.z.imag, flow(m, b, "q"), b.most_power)
        drop -= _term(abs(b.burden) ** 2, m.current_squared[b.id], b.most_current**2)
        apart = _ROW_SCALE * (b.gain * m.v_squared[b.buses[0]] - drop - m.v_squared[b.buses[1]])
        is_open = _ROW_SCALE * (1 - m.closed[b.id])
        yield (b.id, "high"), apart <= (b.gain * near.high - far.low) * is_open
        yield (b.id, "low"), apart >= (b.gain * near.low - far.high) * is_open


def flow_limits(m: Any, data: Data) -> Rows:
    """Against the direction in which it feeds, a branch carries at most what all buses inject."""
    for b in data.branches:
        to, back = m.feeds[b.id, "to"], m.feeds[b.id, "from"]
        yield (b.id, "current"), m.current_squared[b.id] <= b.most_current**2 * m.closed[b.id]
        for part, injected in zip("pq", data.most_injected, strict=True):
            against = min(injected, b.most_power)
            yield (b.id, f"{part} high"), flow(m, b, part) <= b.most_power * to + against * back
            yield (b.id, f"{part} low"), -flow(m, b, part) <= b.most_power * back + against * to


def shunt_voltages(m: Any, data: Data) -> Rows:
    """v_at_shunt is the bus's squared voltage in the state that has this shunt, and else 0."""
    for b in data.branches:
        for end, way in b.shunts:
            own, on, i = m.v_at_shunt[b.id, end, way], state(m, b, way), b.buses[end]
            low, high, key = data.buses[i].low, data.buses[i].high, f"{end} {way}"
            yield (b.id, f"{key} 1"), own >= low * on
            yield (b.id, f"{key} 2"), own <= high * on
            yield (b.id, f"{key} 3"), own >= m.v_squared[i] - high * (1 - on)
            yield (b.id, f"{key} 4"), own <= m.v_squared[i] - low * (1 - on)


def sending_voltage(m: Any, data: Data) -> Rows:
    """Upper bounds will do, since a higher voltage only lowers the current."""
    for b in (b for b in data.branches if b.can_close):
        bus, v = data.buses[b.buses[0]], m.v_squared[b.buses[0]]
        if data.is_lossless:
            yield (b.id, "flat"), m.v_sending[b.id] <= m.closed[b.id]
            continue
        yield (b.id, "closed"), m.v_sending[b.id] <= b.gain * bus.high * m.closed[b.id]
        yield (b.id, "bus"), m.v_sending[b.id] <= b.gain * (v - bus.low * (1 - m.closed[b.id]))


def ratings(m: Any, data: Data) -> Rows:
    """Hold the current at each end of a cable, which its charging adds to.

    With J the series current and h the half shunt, that is |J + hV|² = ℓ + |h|²v + 2 Re(hS) at
    the from end, where S = P + jQ. At the to end, h changes its sign and S is less zℓ. Without
    shunts, the bound on `current_squared` is the rating already.
    """
    for b in data.branches:
        series = m.current_squared[b.id]
        for end, most_current in b.end_ratings.items():
            half = -b.half_shunt if end else b.half_shunt
            v = m.v_at_shunt[b.id, end, "closed"] * (1 if end else b.gain)
            active = flow(m, b, "p") - end * b.burden.real * series
            reactive = flow(m, b, "q") - end * b.burden.imag * series
            mixed = _term(half.real, active, b.most_power) - _term(
                half.imag, reactive, b.most_power
            )
            at_end = series + _term(abs(half) ** 2, v) + 2 * mixed
            yield (
                (b.id, f"end {end}"),
                _ROW_SCALE * at_end <= _ROW_SCALE * most_current**2 * (1 + 1e-6),
            )
        for (end, way), loading in b.idle_loadings.items():
            if loading**2 * data.buses[b.buses[end]].high <= 1:
                continue  # No voltage within the limits overloads it.
            yield (b.id, way), loading**2 * m.v_at_shunt[b.id, end, way] <= 1 + 1e-6


def tangents(m: Any, data: Data, accuracy: float) -> Rows:
    """ℓ = P²/v + Q²/v, and each term is at least 2a|P| − a²v for any a."""
    m.size = pyo.Var(m.branches, ("p", "q"), domain=pyo.NonNegativeReals)
    m.term = pyo.Var(m.branches, ("p", "q"), domain=pyo.NonNegativeReals)
    for b in (b for b in data.branches if b.can_close):
        yield (b.id, "sum", 0), m.current_squared[b.id] >= m.term[b.id, "p"] + m.term[b.id, "q"]
        for part in "pq":
            size, term = m.size[b.id, part], m.term[b.id, part]
            yield (b.id, part, -1), size >= flow(m, b, part)
            yield (b.id, part, -2), size >= -flow(m, b, part)
            for number, a in enumerate(data.slopes(b, accuracy)):
                yield (b.id, part, number), term / a >= 2 * size - a * m.v_sending[b.id]


def cones(m: Any, data: Data) -> Rows:
    for b in (b for b in data.branches if b.can_close):
        apparent_squared = flow(m, b, "p") ** 2 + flow(m, b, "q") ** 2
        yield b.id, apparent_squared <= m.current_squared[b.id] * m.v_sending[b.id]


def operations_cap(m: Any, data: Data, cap: int) -> Rows:
    terms = (
        count * state(m, b, way)
        for b in data.branches
        for way, count in b.operations.items()
        if count
    )
    yield "all", sum(terms) <= cap


def state_in(m: Any, circuit: Circuit) -> Any:
    """Of a solved model: each edge's state, or None if it has no values."""
    found = circuit.present
    for edge, b in enumerate(Data(circuit, is_lossless=False).branches):
        if (closed := m.closed[b.id].value) is None:
            return None
        chosen = max(b.ways, key=lambda way: m.open_at[b.id, way].value or 0, default=None)
        found[edge] = 0 if closed > 0.5 or chosen is None else b.ways[chosen]
    return found
