"""DistFlow with spanning-tree constraints, by bus and branch, as a Pyomo model that stands alone.

Each public function that yields rows is one family of constraints of docs/model.md. A branch's
`p_kw` and `q_kvar` enter its series impedance on the side of its from bus, and may have either
sign. Its *ends* are 0, at the from bus, and 1. Its *state* is "closed", or names the ends at which
it is open. In equations, v is a squared voltage and ℓ a squared current, both per unit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.errors import InputError
from hybrid_recon.models.textbook.data import BranchData, TextbookData

PyomoModel = Any
Expression = Any  # of Pyomo
Rows = Iterator[tuple[Any, Any]]  # constraints, each after its index

MOST_CONSTRAINTS = 400_000  # Pyomo builds and writes about 20,000 in a second.
_ROWS_BESIDE_TANGENTS = 20  # for each branch, at most
# HiGHS's presolve calls a valid model infeasible if coefficients go down to 1e-9. So the balances
# are stated in thousandths of a per unit, and terms far below any solver's tolerance are left out.
_ROW_SCALE = 1000.0
_NEGLIGIBLE_PU = 1e-8
_RATING_MARGIN = 1e-6
_END_NAMES = ("from", "to")


class _ComplexExpression(NamedTuple):
    """Active and reactive power, under the names that np.real and np.imag look for."""

    real: Expression
    imag: Expression


def textbook_model(circuit: Circuit, form: str, accuracy: float, cap: int | None) -> PyomoModel:
    """Build the model of the least loss, with at most `cap` operations.

    `form` is "tangents", "cone" or "lossless". Tangents fall short by `accuracy` percent at most.
    """
    data = TextbookData(circuit, is_lossless=form == "lossless")
    _check_size(circuit.network.name, data, form, accuracy)
    model = pyo.ConcreteModel(circuit.network.name)
    _declare_variables(model, data)
    families = {
        "one_state": one_state(model, data),
        "one_feeding_branch": one_feeding_branch(model, data),
        "connected": connected(model, data),
        "power_balance": power_balance(model, data),
        "voltage_drop": voltage_drop(model, data),
        "flow_limits": flow_limits(model, data),
        "shunt_voltages": shunt_voltages(model, data),
        "sending_voltage": sending_voltage(model, data),
        "ratings": ratings(model, data),
        "currents": cones(model, data) if form == "cone" else tangents(model, data, accuracy),
        "operations_cap": operations_cap(model, data, cap),
    }
    for name, family in families.items():
        # A row without variables is just True, which Pyomo does not take.
        rows = {index: row for index, row in family if row is not True}
        model.add_component(name, pyo.Constraint(list(rows), rule=rows))
    branches = data.branches
    in_series = sum(branch.z.real * model.current_squared[branch.id] for branch in branches)
    in_shunts = sum(_shunt_draw(model, branch, end).real for branch in branches for end in (0, 1))
    model.loss_kw = pyo.Expression(expr=KW_PER_UNIT * (in_series + in_shunts))
    model.objective = pyo.Objective(expr=model.loss_kw)
    return model


def _check_size(name: str, data: TextbookData, form: str, accuracy: float) -> None:
    """Refuse a model that would have too many constraints, before any is built."""
    count = _ROWS_BESIDE_TANGENTS * len(data.branches)
    if form != "cone":
        count += sum(2 * len(data.slopes(branch, accuracy)) for branch in data.branches)
    if count > MOST_CONSTRAINTS:
        raise InputError(
            f"the model of {name} would have about {count:,} constraints, and the limit is "
            f"{MOST_CONSTRAINTS:,}; a larger --accuracy, or --form cone, needs fewer"
        )


def _declare_variables(model: PyomoModel, data: TextbookData) -> None:
    """Declare the variables that every form has, with the voltage limits as bounds."""
    v_ranges = {bus_id: (bus.low, bus.high) for bus_id, bus in data.buses.items()}
    current_ranges = {branch.id: (0, branch.most_current**2) for branch in data.branches}
    open_states = [(branch.id, state) for branch in data.branches for state in branch.open_states]
    shunts = [(branch.id, end, state) for branch in data.branches for end, state in branch.shunts]
    model.buses = pyo.Set(initialize=list(data.buses))
    model.branches = pyo.Set(initialize=[branch.id for branch in data.branches])
    model.closed = pyo.Var(model.branches, domain=pyo.Binary)
    model.feeds = pyo.Var(model.branches, ("to", "from"), domain=pyo.Binary)  # the bus at that end
    model.open_at = pyo.Var(open_states, domain=pyo.Binary)
    model.v_squared = pyo.Var(model.buses, bounds=lambda _, bus_id: v_ranges[bus_id])
    model.p_kw = pyo.Var(model.branches)
    model.q_kvar = pyo.Var(model.branches)
    model.current_squared = pyo.Var(
        model.branches, bounds=lambda _, branch_id: current_ranges[branch_id]
    )
    model.v_sending = pyo.Var(model.branches, domain=pyo.NonNegativeReals)  # 0 if it is open
    model.v_at_shunt = pyo.Var(shunts, bounds=(0, None))


def _term(coefficient: float, variable: Expression, largest: float = 1.0) -> Expression:
    """Multiply a variable of at most this size, unless the product is too small to matter."""
    return coefficient * variable if abs(coefficient) * largest > _NEGLIGIBLE_PU else 0.0


def _is_in(model: PyomoModel, branch: BranchData, state: str) -> Expression:
    """Return the variable that is 1 if a branch is in this state."""
    return model.closed[branch.id] if state == "closed" else model.open_at[branch.id, state]


def _flow(model: PyomoModel, branch: BranchData, power: str) -> Expression:
    """Return a branch's active ("p") or reactive ("q") flow, per unit."""
    variable = model.p_kw if power == "p" else model.q_kvar
    return variable[branch.id] / KW_PER_UNIT


def _shunt_draw(model: PyomoModel, branch: BranchData, end: int) -> _ComplexExpression:
    """Return the power that a branch's shunt draws at one end, in whichever state it is."""
    active = reactive = 0
    for (shunt_end, state), admittance in branch.shunts.items():
        if shunt_end == end:
            v = model.v_at_shunt[branch.id, end, state]
            active += _term(admittance.real, v)
            reactive += _term(admittance.imag, v)
    return _ComplexExpression(active, -reactive)


def one_state(model: PyomoModel, data: TextbookData) -> Rows:
    """Make each branch closed, and then feed one of its buses, or open as its locks allow."""
    for branch in data.branches:
        closed = model.closed[branch.id]
        is_open = sum(model.open_at[branch.id, state] for state in branch.open_states)
        feeds = model.feeds[branch.id, "to"] + model.feeds[branch.id, "from"]
        yield (branch.id, "state"), closed + is_open == 1
        yield (branch.id, "direction"), feeds == closed
        if not branch.can_close:
            yield (branch.id, "locked"), closed == 0


def one_feeding_branch(model: PyomoModel, data: TextbookData) -> Rows:
    """Let one branch feed each bus, and none feed a source."""
    for bus_id, bus in data.buses.items():
        if bus.ends:
            feeding = sum(model.feeds[branch.id, _END_NAMES[end]] for branch, end in bus.ends)
            yield bus_id, feeding == (0 if bus.is_source else 1)


def connected(model: PyomoModel, data: TextbookData) -> Rows:
    """Send each bus one unit of a make-believe good from the sources, so no loop feeds itself."""
    if not data.loop_can_feed_itself:
        return
    model.good = pyo.Var(model.branches)  # It flows towards the to bus.
    most = len(data.buses)
    for branch in data.branches:
        good = model.good[branch.id]
        yield (branch.id, "to"), good <= most * model.feeds[branch.id, "to"]
        yield (branch.id, "from"), -good <= most * model.feeds[branch.id, "from"]
    for bus_id, bus in data.load_buses.items():
        arriving = sum(model.good[branch.id] * (1 if end else -1) for branch, end in bus.ends)
        yield (bus_id, "bus"), arriving == 1


def power_balance(model: PyomoModel, data: TextbookData) -> Rows:
    """Make what each bus and its branches draw add up to 0, in active and in reactive power."""
    for bus_id, bus in data.load_buses.items():
        for power, component in (("p", np.real), ("q", np.imag)):
            by_shunt = _term(float(component(bus.per_v)), model.v_squared[bus_id])
            drawn = float(component(bus.load)) + by_shunt
            for branch, end in bus.ends:
                into_impedance = _flow(model, branch, power)
                if end == 1:  # The flow arrives here, less the branch's loss.
                    current = model.current_squared[branch.id]
                    lost = _term(float(component(branch.burden)), current, branch.most_current**2)
                    into_impedance = lost - into_impedance
                drawn += component(_shunt_draw(model, branch, end)) + into_impedance
            yield (bus_id, power), _ROW_SCALE * drawn == 0


def voltage_drop(model: PyomoModel, data: TextbookData) -> Rows:
    """Hold v_to = v_from / ratio² − 2(rP + xQ) + |z|²ℓ on each closed branch.

    On an open one, the two sides may differ by all that the buses' ranges allow.
    """
    for branch in data.closable_branches:
        from_bus, to_bus = (data.buses[bus_id] for bus_id in branch.buses)
        v_from, v_to = (model.v_squared[bus_id] for bus_id in branch.buses)
        current = model.current_squared[branch.id]
        drop = _term(2 * branch.z.real, _flow(model, branch, "p"), branch.most_power)
        drop += _term(2 * branch.z.imag, _flow(model, branch, "q"), branch.most_power)
        drop -= _term(abs(branch.burden) ** 2, current, branch.most_current**2)
        mismatch = _ROW_SCALE * (branch.gain * v_from - drop - v_to)
        is_open = _ROW_SCALE * (1 - model.closed[branch.id])
        yield (branch.id, "high"), mismatch <= (branch.gain * from_bus.high - to_bus.low) * is_open
        yield (branch.id, "low"), mismatch >= (branch.gain * from_bus.low - to_bus.high) * is_open


def flow_limits(model: PyomoModel, data: TextbookData) -> Rows:
    """Let an open branch carry nothing, and limit a reverse flow to what all buses inject."""
    for branch in data.branches:
        feeds_to = model.feeds[branch.id, "to"]
        feeds_from = model.feeds[branch.id, "from"]
        most_squared = branch.most_current**2 * model.closed[branch.id]
        yield (branch.id, "current"), model.current_squared[branch.id] <= most_squared
        for power, injected in zip("pq", data.most_injected, strict=True):
            flow = _flow(model, branch, power)
            forward = branch.most_power
            reverse = min(injected, forward)
            yield (branch.id, f"{power} high"), flow <= forward * feeds_to + reverse * feeds_from
            yield (branch.id, f"{power} low"), -flow <= forward * feeds_from + reverse * feeds_to


def shunt_voltages(model: PyomoModel, data: TextbookData) -> Rows:
    """Make `v_at_shunt` the bus's squared voltage in the state that has this shunt, and else 0.

    The four rows are McCormick's for the product of a bounded variable and a binary.
    """
    for branch in data.branches:
        for end, state in branch.shunts:
            product = model.v_at_shunt[branch.id, end, state]
            is_chosen = _is_in(model, branch, state)
            bus = data.buses[branch.buses[end]]
            v = model.v_squared[branch.buses[end]]
            yield (branch.id, f"{end} {state} 1"), product >= bus.low * is_chosen
            yield (branch.id, f"{end} {state} 2"), product <= bus.high * is_chosen
            yield (branch.id, f"{end} {state} 3"), product >= v - bus.high * (1 - is_chosen)
            yield (branch.id, f"{end} {state} 4"), product <= v - bus.low * (1 - is_chosen)


def sending_voltage(model: PyomoModel, data: TextbookData) -> Rows:
    """Make `v_sending` the squared voltage at a closed branch's impedance, and 0 at an open one's.

    Upper bounds will do, since a higher voltage only lowers the current. The lossless form takes 1.
    """
    for branch in data.closable_branches:
        sending = model.v_sending[branch.id]
        closed = model.closed[branch.id]
        if data.is_lossless:
            yield (branch.id, "flat"), sending <= closed
            continue
        bus = data.buses[branch.buses[0]]
        v = model.v_squared[branch.buses[0]]
        yield (branch.id, "closed"), sending <= branch.gain * bus.high * closed
        yield (branch.id, "bus"), sending <= branch.gain * (v - bus.low * (1 - closed))


def ratings(model: PyomoModel, data: TextbookData) -> Rows:
    """Hold the current at each end of a cable to its rating, whether it is closed or half open.

    Without shunts, the bound on `current_squared` is the rating already.
    """
    for branch in data.branches:
        for end, rating in branch.end_ratings.items():
            at_end = _ROW_SCALE * _squared_current_at(model, branch, end)
            yield (branch.id, f"end {end}"), at_end <= _ROW_SCALE * rating**2 * (1 + _RATING_MARGIN)
        for (end, state), loading in branch.idle_loadings.items():
            if loading**2 * data.buses[branch.buses[end]].high <= 1:
                continue  # No voltage within the limits overloads it.
            v = model.v_at_shunt[branch.id, end, state]
            yield (branch.id, state), loading**2 * v <= 1 + _RATING_MARGIN


def _squared_current_at(model: PyomoModel, branch: BranchData, end: int) -> Expression:
    """Return the squared current at one end of a closed cable, which its charging adds to.

    With J the series current and h the half shunt, that is |J + hV|² = ℓ + |h|²v + 2 Re(hS) at
    the from end, where S = P + jQ. At the to end, h changes its sign and S is less zℓ.
    """
    series = model.current_squared[branch.id]
    v = model.v_at_shunt[branch.id, end, "closed"]
    active = _flow(model, branch, "p")
    reactive = _flow(model, branch, "q")
    if end == 0:
        half = branch.half_shunt
        v = v * branch.gain
    else:
        half = -branch.half_shunt
        active = active - branch.burden.real * series
        reactive = reactive - branch.burden.imag * series
    by_active = _term(half.real, active, branch.most_power)
    by_reactive = _term(half.imag, reactive, branch.most_power)
    return series + _term(abs(half) ** 2, v) + 2 * (by_active - by_reactive)


def tangents(model: PyomoModel, data: TextbookData, accuracy: float) -> Rows:
    """Bound ℓ = P²/v + Q²/v from below: each term is at least 2a|P| − a²v, for any slope a."""
    model.size = pyo.Var(model.branches, ("p", "q"), domain=pyo.NonNegativeReals)  # |P| and |Q|
    model.term = pyo.Var(model.branches, ("p", "q"), domain=pyo.NonNegativeReals)
    for branch in data.closable_branches:
        both_terms = model.term[branch.id, "p"] + model.term[branch.id, "q"]
        yield (branch.id, "sum", 0), model.current_squared[branch.id] >= both_terms
        v = model.v_sending[branch.id]
        for power in "pq":
            size = model.size[branch.id, power]
            term = model.term[branch.id, power]
            yield (branch.id, power, -1), size >= _flow(model, branch, power)
            yield (branch.id, power, -2), size >= -_flow(model, branch, power)
            for number, slope in enumerate(data.slopes(branch, accuracy)):
                yield (branch.id, power, number), term / slope >= 2 * size - slope * v


def cones(model: PyomoModel, data: TextbookData) -> Rows:
    """Bound ℓ from below by the cone P² + Q² ≤ ℓv."""
    for branch in data.closable_branches:
        squared_power = _flow(model, branch, "p") ** 2 + _flow(model, branch, "q") ** 2
        current = model.current_squared[branch.id]
        yield branch.id, squared_power <= current * model.v_sending[branch.id]


def operations_cap(model: PyomoModel, data: TextbookData, cap: int | None) -> Rows:
    """Allow at most `cap` switching operations, if there is a cap."""
    if cap is None:
        return
    operations = sum(
        count * _is_in(model, branch, state)
        for branch in data.branches
        for state, count in branch.operations.items()
        if count
    )
    yield "all", operations <= cap


def state_in(model: PyomoModel, circuit: Circuit) -> SwitchStates | None:
    """Read the configuration from a solved model, or return None if it has no values."""
    codes = circuit.present
    for edge, branch in enumerate(TextbookData(circuit, is_lossless=False).branches):
        closed = model.closed[branch.id].value
        if closed is None:
            return None
        if closed > 0.5 or not branch.open_states:
            codes[edge] = 0
        else:
            state = max(branch.open_states, key=lambda at: model.open_at[branch.id, at].value or 0)
            codes[edge] = branch.open_states[state]
    return codes
