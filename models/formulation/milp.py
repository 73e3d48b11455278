"""The MILP in Pyomo: spanning-tree constraints and linearised DistFlow, chain by chain.

An *arc* is a state in which a chain feeds through. A *piece* is the tree that a state hangs on one
junction, and a *group* is pieces of which at most one is chosen. The variables are:

    y[s]         1 if its chain is in state s
    fed[j]       1 if junction j is fed
    drop[j]      its squared voltage is top[j] · fed[j] − drop[j], where top is its highest.
                 Of the sources, only one with a tap has it.
    share[k]     drop[j] · y[s], for piece k of state s at junction j
    arriving[s]  the same at the junction that the arc s feeds
    p[s], q[s]   the flow into that junction, above its least possible value
    loss[g], reactive[g], shunted[g]   the power that group g uses beside its constant loads

Each measure of `BY_GROUP` has a variable for each group too. The cuts of `tree/cuts.py` tie those,
the last row and `arriving` to the rest. Every feasible AC configuration is a point of this model
with the same objective value.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from hybrid_recon.engine.native.arrays import Array, Complexes, Floats
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import (
    AMP_KM,
    ENS,
    LOAD_BALANCE,
    SAIDI,
    SAIFI,
    SQUARED_DEVIATION,
    SUM_DEVIATION,
    measure_named,
)
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.models.formulation.chains import Chains
from hybrid_recon.models.formulation.pieces import Physics, Pieces, PieceTable

Expression = Any  # of Pyomo
Rows = Iterator[Any]  # constraints of Pyomo

# The measures that cuts bound for each group, in the order of `linearise`. Each has the field of
# the segments that is not 0 where the measure has a term.
BY_GROUP = {
    AMP_KM: "amp_km",
    SUM_DEVIATION: "buses",
    SQUARED_DEVIATION: "buses",
    LOAD_BALANCE: "load_balance",
}
# The measures of reliability, each with the field of the nodes that an outage interrupts.
_SUPPLIED = {ENS: "demand_mw", SAIFI: "customer_share", SAIDI: "customer_share"}
_CAP_SLACK = 1e-8  # as a share of the cap


def widest_flows(pieces: PieceTable) -> Floats:
    """Return for each piece the most that its variables p and q can add up to."""
    least = pieces["least_flow"]
    return 2 * pieces["most_flow"] - least.real - least.imag


class Formulation:
    """Builds the model of one load case, whose loads and ranges are in the pieces."""

    def __init__(
        self,
        chains: Chains,
        layout: Pieces,
        objective: Objective,
        raise_if_stopped: Callable[[], None],
    ) -> None:
        self.chains = chains
        self.layout = layout
        self.objective = objective
        self.supplies_losses = layout.physics is Physics.DISTFLOW
        self.model = pyo.ConcreteModel()
        self.beyond: dict[str, Any] = {}  # the variables of `demand_beyond_arcs`, by node field
        self._index_pieces()
        self._read_loads_and_ranges()
        self._declare_inputs()
        self._declare_outputs()
        for family in (
            self.one_state_for_each_chain,
            self.one_arc_into_each_junction,
            self.power_balance,
            self.voltage_balance,
            self.shares_follow_states,
            self.flows_follow_states,
            self.dead_chains,
            self.demand_beyond_arcs,
            self.caps,
        ):
            rows = pyo.ConstraintList()
            self.model.add_component(family.__name__, rows)
            for row in family():
                raise_if_stopped()
                rows.add(row)
        self.model.objective = pyo.Objective(expr=self.weighted_sum())

    def _index_pieces(self) -> None:
        """Note which arcs may feed each junction, and which groups hang on it."""
        is_source = self.chains.circuit.nodes["is_source"]
        self.load_junctions = [node for node in self.chains.junctions if not is_source[node]]
        tap_ranges = self.chains.circuit.nodes["tap_range"]
        self.tapped_sources = [node for node in self.chains.junctions if tap_ranges[node].any()]
        self.state_of_piece = self.layout.pieces["state"].tolist()
        self.piece_of_arc: dict[int, int] = {}
        self.arcs_into: dict[int, list[int]] = defaultdict(list)
        self.groups_at: dict[int, list[int]] = defaultdict(list)
        for index, group in enumerate(self.layout.groups):
            self.groups_at[group.junction].append(index)
            if group.arc is not None:
                self.piece_of_arc[group.arc] = group.pieces[0]
                _, receiver = self.chains.arc_ends(group.arc)
                self.arcs_into[receiver].append(group.arc)

    def _read_loads_and_ranges(self) -> None:
        """Copy the pieces' numbers into lists and dicts, with which Pyomo works faster."""
        pieces = self.layout.pieces
        loads = self.layout.totals(self.layout.segments["load"])
        self.load_p = loads.real.tolist()
        self.load_q = loads.imag.tolist()
        junctions = pieces["junction"].tolist()
        most_drops = pieces["top"] - pieces["bottom"]
        self.top = dict(zip(junctions, pieces["top"].tolist(), strict=True))
        self.most_drop = dict(zip(junctions, most_drops.tolist(), strict=True))
        arcs = pieces[list(self.piece_of_arc.values())]
        self.least_flow = dict(zip(self.piece_of_arc, arcs["least_flow"].tolist(), strict=True))
        self.widest_flow = dict(zip(self.piece_of_arc, widest_flows(arcs).tolist(), strict=True))

    def _declare_inputs(self) -> None:
        """Declare the variables for states, voltages and flows. The states must come first."""
        model = self.model
        optional = self.chains.optional
        pieces = self.layout.pieces
        model.y = pyo.Var(range(len(self.chains.states)), domain=pyo.Binary)
        model.fed = pyo.Var(
            self.chains.junctions, bounds=lambda _, junction: (0 if optional[junction] else 1, 1)
        )
        with_drop = [*self.load_junctions, *self.tapped_sources]
        has_share = np.isin(pieces["junction"], with_drop) & (pieces["state"] >= 0)
        model.drop = pyo.Var(with_drop, domain=pyo.NonNegativeReals)
        for source in self.tapped_sources:
            model.drop[source].setub(self.most_drop[source])
        model.share = pyo.Var(np.flatnonzero(has_share).tolist(), domain=pyo.NonNegativeReals)
        model.arriving = pyo.Var(list(self.piece_of_arc), domain=pyo.NonNegativeReals)
        model.p = pyo.Var(list(self.piece_of_arc), domain=pyo.NonNegativeReals)
        model.q = pyo.Var(list(self.piece_of_arc), domain=pyo.NonNegativeReals)

    def _declare_outputs(self) -> None:
        """Declare the variables for what each group uses, and for its terms of the measures."""
        segments = self.layout.segments
        z = segments["z"]
        of_branches = [segments["near_shunt"], segments["far_shunt"]]
        # An unsure load counts as a shunt of its size, whose highest voltage is above 1.
        of_buses = [segments["bus_shunt"], segments["unsure_load"].conj()]
        self._declare_output("loss", z.real, of_branches, np.real)
        self._declare_output("reactive", z.imag, [*of_branches, *of_buses], lambda y: -y.imag)
        # Where losses are not supplied, the branches' conductance still draws power.
        shunted = of_buses if self.supplies_losses else [*of_buses, *of_branches]
        self._declare_output("shunted", np.zeros(len(segments)), shunted, np.real)
        for measure, name in BY_GROUP.items():
            is_used = measure in self.objective.measures
            weights = segments[name] if is_used else np.zeros(len(segments))
            self._declare_output(measure.name, weights, [], np.zeros_like)

    def _declare_output(
        self,
        name: str,
        weights: Floats,
        shunts: list[Complexes],
        per_squared_volt: Callable[[Complexes], Array],
    ) -> None:
        """Declare an output's variable for each group in which it can be other than 0.

        Each segment adds its weight times something that is never negative, such as its squared
        current. Each of its shunts adds `per_squared_volt` of that admittance times the squared
        voltage. The variable's lower bound is the least that those terms can add up to.
        """
        layout = self.layout
        by_shunt = np.array([per_squared_volt(shunt) for shunt in shunts])
        by_shunt = by_shunt.reshape(len(shunts), len(weights))
        by_open_cable = per_squared_volt(layout.pieces["open_shunt"]).real
        first_pieces = [group.pieces[0] for group in layout.groups]

        has_term = (weights != 0) | (by_shunt != 0).any(axis=0)
        piece_has_term = (layout.totals(has_term) > 0) | (by_open_cable != 0)
        groups = np.flatnonzero(np.logical_or.reduceat(piece_has_term, first_pieces)).tolist()

        nodes = self.chains.circuit.nodes
        top = max(float(nodes["v_max"].max()) ** 2 + 1, float(layout.pieces["top"].max()))
        least = layout.totals(np.minimum(by_shunt, 0).sum(axis=0)) + np.minimum(by_open_cable, 0)
        has_negative_weight = layout.totals(weights < 0) > 0
        least_of_piece = np.where(has_negative_weight, -np.inf, least * top)
        lower = np.minimum.reduceat(least_of_piece, first_pieces).tolist()
        variable = pyo.Var(groups, bounds=lambda _, group: (min(lower[group], 0), None))
        self.model.add_component(name, variable)

    def indicator(self, piece: int) -> Expression:
        """Return the variable that is 1 if a piece is there: its state's y, or else `fed`."""
        state = self.state_of_piece[piece]
        junction = int(self.layout.pieces["junction"][piece])
        return self.model.y[state] if state >= 0 else self.model.fed[junction]

    def one_state_for_each_chain(self) -> Rows:
        """Put each chain in exactly one of its states."""
        for chain in self.chains.chains:
            yield sum(self.model.y[state] for state in chain.states) == 1

    def one_arc_into_each_junction(self) -> Rows:
        """Feed each live junction once. With the cuts against detached loops, that is a forest."""
        for junction in self.load_junctions:
            feeding = sum(self.model.y[arc] for arc in self.arcs_into[junction])
            yield feeding == self.model.fed[junction]

    def power_balance(self) -> Rows:
        """Balance the active and the reactive power at each junction."""
        model = self.model

        def active_flow(arc: int) -> Expression:
            return self.least_flow[arc].real * model.y[arc] + model.p[arc]

        def reactive_flow(arc: int) -> Expression:
            return self.least_flow[arc].imag * model.y[arc] + model.q[arc]

        active_uses = [model.loss, model.shunted] if self.supplies_losses else [model.shunted]
        for junction in self.load_junctions:
            yield self._balance(junction, active_flow, self.load_p, active_uses)
            yield self._balance(junction, reactive_flow, self.load_q, [model.reactive])

    def _balance(
        self, junction: int, flow: Callable[[int], Expression], loads: list[float], uses: list[Any]
    ) -> Expression:
        """Say that what arrives at a junction is what the pieces on it take and pass on.

        `flow` gives what an arc delivers, `loads` has each piece's constant load, and `uses` are
        the variables for what a group takes besides.
        """
        taken = []
        for index in self.groups_at[junction]:
            group = self.layout.groups[index]
            taken += [loads[piece] * self.indicator(piece) for piece in group.pieces]
            taken += [use[index] for use in uses if index in use]
            if group.arc is not None:
                taken.append(flow(group.arc))
        return sum(taken) - sum(map(flow, self.arcs_into[junction])) == 0

    def voltage_balance(self) -> Rows:
        """Give a junction the drop of the arc that feeds it, and let each of its chains see it."""
        model = self.model
        chains = self.chains
        for junction in self.load_junctions:
            arriving = sum(model.arriving[arc] for arc in self.arcs_into[junction])
            yield model.drop[junction] == arriving
        for (junction, chain, _), shares in self._shares_by_chain_end().items():
            if chains.optional[junction]:
                # A piece on a dead junction has the whole of `top` as its share, though the
                # junction's drop is 0. This takes that back, unless the chain is idle.
                states = chains.chains[chain].states
                idle = sum(model.y[state] for state in states if chains.states[state].is_idle)
                shares.append(self.top[junction] * (idle + model.fed[junction] - 1))
            yield sum(shares) == model.drop[junction]

    def _shares_by_chain_end(self) -> dict[tuple[int, int, int], list[Expression]]:
        """List for each (junction, chain, side) its states' shares of that junction's drop."""
        model = self.model
        states = self.chains.states
        shares = defaultdict(list)
        for group in self.layout.groups:
            for piece in group.pieces:
                if piece in model.share:
                    chain = states[self.state_of_piece[piece]].chain
                    shares[group.junction, chain, group.side].append(model.share[piece])
            if group.arc is not None:
                _, receiver = self.chains.arc_ends(group.arc)
                far_end = receiver, states[group.arc].chain, 1 - group.side
                shares[far_end].append(model.arriving[group.arc])
        return shares

    def shares_follow_states(self) -> Rows:
        """Let only a chosen state have a share of a drop, and no more than the limits allow."""
        model = self.model
        for group in self.layout.groups:
            may_be_dead = self.chains.optional[group.junction] and group.arc is None
            most = self.top[group.junction] if may_be_dead else self.most_drop[group.junction]
            for piece in group.pieces:
                if piece in model.share:
                    yield model.share[piece] <= most * self.indicator(piece)
        for junction in self.load_junctions:
            for arc in self.arcs_into[junction]:
                yield model.arriving[arc] <= self.most_drop[junction] * model.y[arc]

    def flows_follow_states(self) -> Rows:
        """Let only a chosen arc carry power."""
        model = self.model
        for arc in self.piece_of_arc:
            yield model.p[arc] + model.q[arc] <= self.widest_flow[arc] * model.y[arc]

    def dead_chains(self) -> Rows:
        """Keep a closed chain live at both ends or at neither."""
        model = self.model
        for chain in self.chains.chains:
            arcs = [model.y[state] for state in chain.states if state in self.piece_of_arc]
            for end in {chain.nodes[0], chain.nodes[-1]}:
                if not self.chains.optional[end]:
                    continue
                yield sum(arcs) <= model.fed[end]
                last_state = chain.states[-1]  # An idle state always comes last.
                if self.chains.states[last_state].is_idle:
                    yield model.y[last_state] + model.fed[end] <= 1

    def demand_beyond_arcs(self) -> Rows:
        """Define the demand, or the customers, beyond each arc, as a flow that has no loss."""
        measures = self.objective.measures
        names = [name for measure, name in _SUPPLIED.items() if measure in measures]
        for name in dict.fromkeys(names):  # SAIFI and SAIDI share theirs.
            beyond = pyo.Var(list(self.piece_of_arc), domain=pyo.NonNegativeReals)
            self.model.add_component(f"beyond_{name}", beyond)
            self.beyond[name] = beyond
            by_piece = self.layout.totals(self._supplied(name)).tolist()
            for junction in self.load_junctions:
                yield self._balance(junction, beyond.__getitem__, by_piece, [])
            total = float(self.chains.circuit.nodes[name].sum())
            for arc in self.piece_of_arc:
                yield beyond[arc] <= total * self.model.y[arc]

    def caps(self) -> Rows:
        """Hold each capped measure to its cap.

        A measure without terms here is left to the power flow, which can only lower the bound.
        """
        for measure, cap in self.objective.caps.items():
            if measure.in_milp is None:
                continue
            unit = 1.0 if measure.is_whole else (cap or 1.0)  # It scales the row to about 1.
            slack = 0.0 if measure.is_whole else _CAP_SLACK
            # With 1 added on both sides, even a measure that is constant makes a row.
            yield measure.in_milp(self) / unit + self._one <= cap / unit + slack + 1

    @property
    def _one(self) -> Expression:
        """Return a variable that is always 1, a source's `fed`, to make a number an expression."""
        return self.model.fed[int(np.argmax(self.chains.circuit.nodes["is_source"]))]

    # The measures call the methods below for their terms.

    def loss_kw(self) -> Expression:
        """Return the loss of all groups."""
        return KW_PER_UNIT * self.layout.base * sum(self.model.loss.values())

    def km(self) -> Expression:
        """Return the length of the closed edges."""
        return self._over_pieces(self.layout.segments["km"])

    def operations(self) -> Expression:
        """Return the number of switching operations."""
        with_all_closed, by_state = self.chains.operations()
        return with_all_closed * self._one + _weighted(by_state, self.model.y.values())

    def shed_kw(self) -> Expression:
        """Return the worth of the load that is left unfed."""
        optional = np.flatnonzero(self.chains.optional)
        is_dead = (self._one - self.model.fed[node] for node in optional.tolist())
        return _weighted(self.chains.circuit.nodes["worth_kw"][optional], is_dead)

    def in_series(self, supplied: str, outages: str) -> Expression:
        """Return the sum of each edge's outages times what is supplied beyond it.

        `supplied` names a field of the nodes, and `outages` is "outage_hours" or "failures".
        That is exact for the series model. By sections, a fault may interrupt others too.
        """
        from_junction = self.layout.segments[outages]
        arcs = self.layout.pieces[list(self.piece_of_arc.values())]
        of_whole_arcs = from_junction[arcs["first"] + arcs["last"]]
        beyond_pieces = _weighted(of_whole_arcs, self.beyond[supplied].values())
        return self._over_pieces(from_junction * self._supplied(supplied)) + beyond_pieces

    def waiting(self, supplied: str) -> Expression:
        """Return the hours that each node waits for repairs, times its field `supplied`, summed."""
        nodes = self.chains.circuit.nodes
        return float(nodes["waiting_hours"] @ nodes[supplied]) * self._one

    def of_groups(self, name: str) -> Expression:
        """Return a measure of `BY_GROUP`: its constant at the sources, plus each group's term."""
        at_sources = measure_named(name).at_sources(self.chains.circuit) * self._one
        return at_sources + sum(self.model.component(name).values())

    def weighted_sum(self) -> Expression:
        """Return the objective, without the measures that have no terms here."""
        return sum(
            self.objective.weights[measure] * measure.in_milp(self)
            for measure in self.objective.weighted
            if measure.in_milp
        )

    def _supplied(self, name: str) -> Floats:
        """Return a field of the nodes for each segment, with 0 at the sources."""
        nodes = self.chains.circuit.nodes
        return self.layout.by_segment(np.where(nodes["is_source"], 0, nodes[name]))

    def _over_pieces(self, by_segment: Floats) -> Expression:
        """Add up a value of each segment, over the pieces that are there."""
        totals = self.layout.totals(by_segment)
        return _weighted(totals, map(self.indicator, range(len(totals))))


def _weighted(weights: Array, terms: Iterable[Expression]) -> Expression:
    """Add up the terms times their weights, and leave out those whose weight is 0."""
    pairs = zip(weights.tolist(), terms, strict=True)
    return sum(weight * term for weight, term in pairs if weight)
