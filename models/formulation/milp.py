"""The MILP in Pyomo: spanning-tree constraints and linearised DistFlow, chain by chain.

    y[s]         1 if its chain is in state s
    fed[j]       1 if junction j is fed
    drop[j]      its squared voltage is top[j] · fed[j] − drop[j]
    share[k]     drop[j] · y[s], for piece k of state s at junction j
    arriving[s]  the same at the junction that the through state s feeds
    p[s], q[s]   the flow into that junction, above its least possible value
    loss[g], reactive[g], shunted[g]   what a group of pieces uses itself, and so for `BY_GROUP`

The cuts of `proof/cuts.py` tie the last row, and `arriving`, to the rest. Every feasible AC
configuration is a point of this model with the same objective value.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from hybrid_recon.engine.native.arrays import Array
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
from hybrid_recon.models.formulation.pieces import Physics, Pieces

Rows = Iterator[Any]
# The measures that cuts bound for each group, in their order there, with the segments that count.
BY_GROUP = {AMP_KM: "amp_km", SUM_DEVIATION: "buses", SQUARED_DEVIATION: "buses"}
BY_GROUP |= {LOAD_BALANCE: "load_balance"}
_SUPPLIED = {ENS: "demand_mw", SAIFI: "customer_share", SAIDI: "customer_share"}


class Formulation:
    """Builds the model of one load case, whose loads and ranges are in the pieces."""

    def __init__(
        self, chains: Chains, layout: Pieces, objective: Objective, pulse: Callable[[], None]
    ) -> None:
        self.chains, self.layout, self.objective = chains, layout, objective
        self.supplies_losses = layout.physics is Physics.DISTFLOW
        self.model = pyo.ConcreteModel()
        self.beyond: dict[str, Any] = {}
        is_source = chains.circuit.nodes["is_source"]
        self.loaded = [junction for junction in chains.junctions if not is_source[junction]]
        self.state_of_piece = layout.pieces["state"].tolist()
        self.piece_of_arc = {g.arc: g.pieces[0] for g in layout.groups if g.arc is not None}
        self.arcs_into: dict[int, list[int]] = defaultdict(list)
        self.groups_at: dict[int, list[int]] = defaultdict(list)
        for arc in self.piece_of_arc:
            self.arcs_into[chains.arc_ends(arc)[1]].append(arc)
        for index, group in enumerate(layout.groups):
            self.groups_at[group.junction].append(index)
        self._take_loads()
        self._declare_variables()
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
                pulse()
                rows.add(row)
        self.model.objective = pyo.Objective(expr=self.weighted_sum())

    def _take_loads(self) -> None:
        pieces = self.layout.pieces
        junctions, loads = (
            pieces["junction"].tolist(),
            self.layout.totals(self.layout.segments["load"]),
        )
        self.top = dict(zip(junctions, pieces["top"].tolist(), strict=True))
        self.span = dict(zip(junctions, (pieces["top"] - pieces["bottom"]).tolist(), strict=True))
        self.load_p, self.load_q = loads.real.tolist(), loads.imag.tolist()
        arcs = pieces[list(self.piece_of_arc.values())]
        least = arcs["least_flow"]
        self.least = dict(zip(self.piece_of_arc, least.tolist(), strict=True))
        room = 2 * arcs["most_flow"] - least.real - least.imag  # of P and Q together
        self.room = dict(zip(self.piece_of_arc, room.tolist(), strict=True))

    def _declare_variables(self) -> None:
        m, segments = self.model, self.layout.segments
        optional, pieces = self.chains.optional, self.layout.pieces
        m.y = pyo.Var(range(len(self.chains.states)), domain=pyo.Binary)
        m.fed = pyo.Var(self.chains.junctions, bounds=lambda _, j: (int(not optional[j]), 1))
        shared = np.isin(pieces["junction"], self.loaded) & (pieces["state"] >= 0)
        for name, index in (
            ("drop", self.loaded),
            ("share", np.flatnonzero(shared).tolist()),
            *((name, list(self.piece_of_arc)) for name in ("arriving", "p", "q")),
        ):
            m.add_component(name, pyo.Var(index, domain=pyo.NonNegativeReals))
        # An unsure load is no larger than a shunt of its size at `top`, which is above 1.
        branch = [segments["near_shunt"], segments["far_shunt"]]
        bus = [segments["bus_shunt"], segments["unsure_load"].conj()]
        self._declare_output("loss", [segments["z"].real], branch, np.real)
        self._declare_output("reactive", [segments["z"].imag], [*branch, *bus], lambda y: -y.imag)
        # Where losses are not supplied, the branches' conductance still draws power.
        shunted = bus if self.supplies_losses else [*bus, *branch]
        self._declare_output("shunted", [np.zeros(len(segments))], shunted, np.real)
        for measure, name in BY_GROUP.items():
            weights = segments[name] * (measure in self.objective.measures)
            self._declare_output(measure.name, [weights], [], np.zeros_like)

    def _declare_output(
        self, name: str, weights: list[Array], shunts: list[Array], of: Callable[[Array], Array]
    ) -> None:
        """A variable for each group in which a segment counts, as low as shunts can make it."""
        layout = self.layout
        series, across = np.array(weights), np.array([of(y) for y in shunts] or [0 * weights[0]])
        dangling = of(layout.pieces["open_shunt"]).real
        counts = layout.totals(abs(series).sum(axis=0) + abs(across).sum(axis=0) > 0) + abs(
            dangling
        )
        unbounded = layout.totals((series < 0).sum(axis=0)) > 0
        least = layout.totals(np.minimum(across, 0).sum(axis=0)) + np.minimum(dangling, 0)
        top = float(self.chains.circuit.nodes["v_max"].max()) ** 2 + 1
        top = max(top, float(self.chains.circuit.nodes["v_set"].max()) ** 2)
        firsts = [group.pieces[0] for group in layout.groups]
        lower = np.minimum.reduceat(np.where(unbounded, -np.inf, least * top), firsts).tolist()
        index = np.flatnonzero(np.add.reduceat(counts, firsts)).tolist()
        self.model.add_component(name, pyo.Var(index, bounds=lambda _, g: (min(lower[g], 0), None)))

    def indicator(self, piece: int) -> Any:
        state = self.state_of_piece[piece]
        junction = int(self.layout.pieces["junction"][piece])
        return self.model.y[state] if state >= 0 else self.model.fed[junction]

    def one_state_for_each_chain(self) -> Rows:
        for chain in self.chains.chains:
            yield sum(self.model.y[state] for state in chain.states) == 1

    def one_arc_into_each_junction(self) -> Rows:
        """With the cuts against detached loops, this makes a spanning forest."""
        for junction in self.loaded:
            yield (
                sum(self.model.y[arc] for arc in self.arcs_into[junction])
                == self.model.fed[junction]
            )

    def power_balance(self) -> Rows:
        m = self.model
        own_p = [m.loss, m.shunted] if self.supplies_losses else [m.shunted]
        for junction in self.loaded:
            yield self._balance(
                junction, lambda s: self.least[s].real * m.y[s] + m.p[s], self.load_p, own_p
            )
            yield self._balance(
                junction, lambda s: self.least[s].imag * m.y[s] + m.q[s], self.load_q, [m.reactive]
            )

    def _balance(self, junction: int, flow: Callable[[int], Any], load: Any, uses: list) -> Any:
        """What arrives at a junction is what the pieces that hang on it take and pass on."""
        taken = []
        for index in self.groups_at[junction]:
            group = self.layout.groups[index]
            taken += [load[piece] * self.indicator(piece) for piece in group.pieces]
            taken += [use[index] for use in uses if index in use]
            taken += [] if group.arc is None else [flow(group.arc)]
        return sum(taken) - sum(map(flow, self.arcs_into[junction])) == 0

    def voltage_balance(self) -> Rows:
        """A junction's drop is that of the arc that feeds it, and each of its chains sees it."""
        m, chains = self.model, self.chains
        shares: dict[tuple[int, int, int], list[Any]] = defaultdict(list)
        for group in self.layout.groups:
            for piece in (piece for piece in group.pieces if piece in m.share):
                chain = chains.states[self.state_of_piece[piece]].chain
                shares[group.junction, chain, group.side].append(m.share[piece])
            if group.arc is not None:
                key = chains.arc_ends(group.arc)[1], chains.states[group.arc].chain, 1 - group.side
                shares[key].append(m.arriving[group.arc])
        for junction in self.loaded:
            yield m.drop[junction] == sum(m.arriving[arc] for arc in self.arcs_into[junction])
        for (junction, chain, _), terms in shares.items():
            if chains.optional[junction]:  # Without supply, the drop is the whole of `top`.
                idle = [m.y[s] for s in chains.chains[chain].states if chains.states[s].is_idle]
                terms.append(self.top[junction] * (sum(idle) + m.fed[junction] - 1))
            yield sum(terms) == m.drop[junction]

    def shares_follow_states(self) -> Rows:
        m, chains = self.model, self.chains
        for group in self.layout.groups:
            may_be_dead = chains.optional[group.junction] and group.arc is None
            for piece in (piece for piece in group.pieces if piece in m.share):
                most = (self.top if may_be_dead else self.span)[group.junction]
                yield m.share[piece] <= most * self.indicator(piece)
        for junction in self.loaded:
            for arc in self.arcs_into[junction]:
                yield m.arriving[arc] <= self.span[junction] * m.y[arc]

    def flows_follow_states(self) -> Rows:
        m = self.model
        for arc in self.piece_of_arc:
            yield m.p[arc] + m.q[arc] <= self.room[arc] * m.y[arc]

    def dead_chains(self) -> Rows:
        """A closed chain is live at both ends or at neither."""
        m, chains = self.model, self.chains
        for chain in chains.chains:
            through = [m.y[state] for state in chain.states if state in self.piece_of_arc]
            for end in (end for end in {chain.nodes[0], chain.nodes[-1]} if chains.optional[end]):
                yield sum(through) <= m.fed[end]
                if chains.states[chain.states[-1]].is_idle:
                    yield m.y[chain.states[-1]] + m.fed[end] <= 1

    def operations(self) -> Any:
        fewest, extra = self.chains.operations()
        return fewest * self._one + _weighted(extra, self.model.y.values())

    def shed_kw(self) -> Any:
        optional = np.flatnonzero(self.chains.optional)
        worth = self.chains.circuit.nodes["worth_kw"][optional]
        return _weighted(worth, (self._one - self.model.fed[node] for node in optional.tolist()))

    @property
    def _one(self) -> Any:
        """A source is always fed. As a constant, that keeps even an empty sum an expression."""
        return self.model.fed[int(np.argmax(self.chains.circuit.nodes["is_source"]))]

    def caps(self) -> Rows:
        """A cap without terms is left to the power flow, which can only lower the bound."""
        for measure, cap in self.objective.caps.items():
            if measure.in_milp is not None:
                unit, slack = (1.0, 0.0) if measure.is_whole else (cap or 1.0, 1e-8)
                yield measure.in_milp(self) / unit + self._one <= cap / unit + slack + 1

    def demand_beyond_arcs(self) -> Rows:
        """For reliability: the demand, or the customers, flow to the junctions without loss."""
        measures = self.objective.measures
        for name in dict.fromkeys(own for m, own in _SUPPLIED.items() if m in measures):
            beyond = pyo.Var(list(self.piece_of_arc), domain=pyo.NonNegativeReals)
            self.model.add_component(f"beyond_{name}", beyond)
            self.beyond[name], by_piece = beyond, self.layout.totals(self._supplied(name)).tolist()
            for junction in self.loaded:
                yield self._balance(junction, beyond.__getitem__, by_piece, [])
            for arc in self.piece_of_arc:
                yield (
                    beyond[arc] <= float(self.chains.circuit.nodes[name].sum()) * self.model.y[arc]
                )

    def _supplied(self, name: str) -> Array:
        nodes = self.chains.circuit.nodes
        return self.layout.by_segment(nodes[name] * ~nodes["is_source"])

    def in_series(self, supplied: str, outages: str) -> Any:
        """Each edge's outage hours or failures, times what is supplied beyond it."""
        arcs, own = (
            self.layout.pieces[list(self.piece_of_arc.values())],
            self.layout.segments[outages],
        )
        passing = _weighted(own[arcs["first"] + arcs["last"]], self.beyond[supplied].values())
        return self._over_pieces(own * self._supplied(supplied)) + passing

    def of_groups(self, name: str) -> Any:
        at_sources = measure_named(name).at_sources(self.chains.circuit) * self._one
        return at_sources + sum(self.model.component(name).values())

    def _over_pieces(self, by_segment: Array) -> Any:
        totals = self.layout.totals(by_segment)
        return _weighted(totals, map(self.indicator, range(len(totals))))

    def loss_kw(self) -> Any:
        return KW_PER_UNIT * self.layout.base * sum(self.model.loss.values())

    def km(self) -> Any:
        return self._over_pieces(self.layout.segments["km"])

    def weighted_sum(self) -> Any:
        weights = self.objective.weights
        return sum(weights[m] * m.in_milp(self) for m in self.objective.weighted if m.in_milp)


def _weighted(weights: Array, terms: Iterable[Any]) -> Any:
    return sum(
        weight * term for weight, term in zip(weights.tolist(), terms, strict=True) if weight
    )
