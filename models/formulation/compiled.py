"""The MILP as matrices, with the maps from its columns to pieces, for one load case or several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.models.formulation.chains import Chains
from hybrid_recon.models.formulation.linearise import GROUP
from hybrid_recon.models.formulation.milp import BY_GROUP, Formulation
from hybrid_recon.models.formulation.pieces import Pieces
from hybrid_recon.models.formulation.ranges import most_outputs
from hybrid_recon.models.lp.matrix import CompiledModel, Matrices

_COLUMNS_OF_A_PIECE = ("y", "drop", "p", "q", "junction_drop")


@dataclass(frozen=True, eq=False)
class Milp:
    matrices: Matrices
    states: int  # the first columns
    caps: int  # the last rows
    extents: Array  # by column: the largest size that it has in any feasible configuration
    layout: Pieces
    groups: Array
    fed_columns: dict[int, int]  # by junction


def milp_of(
    chains: Chains, layout: Pieces, objective: Objective, pulse: Callable[[], None]
) -> Milp:
    layout = replace(layout, pieces=layout.pieces.copy())
    formulation = Formulation(chains, layout, objective, pulse)
    compiled, m = CompiledModel(formulation.model, pulse), formulation.model
    matrices, groups = compiled.matrices(), _map_columns(formulation, compiled)
    return Milp(
        matrices=matrices,
        states=len(chains.states),
        caps=len(m.caps),
        extents=_extents(formulation, compiled, matrices.upper, groups),
        layout=layout,
        groups=groups,
        fed_columns={junction: compiled.column(m.fed, junction) for junction in chains.junctions},
    )


def _map_columns(formulation: Formulation, compiled: CompiledModel) -> Array:
    """Write the pieces' columns into them, and return the groups with theirs."""
    m, column, layout = formulation.model, compiled.column, formulation.layout
    pieces = layout.pieces
    places = list(zip(pieces["junction"].tolist(), pieces["state"].tolist(), strict=True))
    pieces["junction_drop"] = [column(m.drop, junction) for junction, _ in places]
    pieces["y"] = [column(m.fed, j) if s < 0 else column(m.y, s) for j, s in places]
    shares = [column(m.share, piece) for piece in range(len(pieces))]
    pieces["drop"] = np.where(pieces["state"] < 0, pieces["junction_drop"], shares)
    pieces["p"] = [column(m.p, state) for _, state in places]
    pieces["q"] = [column(m.q, state) for _, state in places]
    groups = np.zeros(len(layout.groups), GROUP)
    for index, group in enumerate(layout.groups):
        outputs = [column(variable, index) for variable in (m.loss, m.reactive, m.shunted)]
        outputs += [column(m.arriving, group.arc)]
        outputs += [column(m.component(measure.name), index) for measure in BY_GROUP]
        groups[index] = (group.pieces.start, group.pieces.stop, outputs)
    return groups


def _extents(
    formulation: Formulation, compiled: CompiledModel, upper: Array, groups: Array
) -> Array:
    pieces, columns = formulation.layout.pieces, groups["column"]
    extents = np.append(upper, 0)  # The last takes what has no column.
    extents[pieces["drop"]] = extents[pieces["junction_drop"]] = pieces["top"]
    room = 2 * pieces["most_flow"] - pieces["least_flow"].real - pieces["least_flow"].imag
    extents[pieces["p"]] = extents[pieces["q"]] = room
    for output, most in most_outputs(formulation.layout).items():
        extents[columns[:, output]] = np.maximum.reduceat(most, groups["first"])
    for name, variable in formulation.beyond.items():
        beyond = [compiled.column(variable, arc) for arc in variable]
        extents[beyond] = formulation.chains.circuit.nodes[name].sum()
    return extents[:-1]


def stacked(cases: Sequence[Milp], shares: Sequence[float]) -> Milp:
    """The cases side by side, with one set of states. Its objective and caps are their means."""
    first, states = cases[0], cases[0].states
    offsets = np.cumsum([0, *(len(case.extents) - states for case in cases)]).tolist()
    pieces, groups = [], []
    for number, (case, offset) in enumerate(zip(cases, offsets, strict=False)):
        pieces.append(case.layout.pieces.copy())
        groups.append(case.groups.copy())
        pieces[-1]["first"] += number * len(first.layout.segments)
        for name in ("first", "end"):
            groups[-1][name] += number * len(first.layout.pieces)
        for columns in (groups[-1]["column"], *(pieces[-1][name] for name in _COLUMNS_OF_A_PIECE)):
            columns[columns >= states] += offset
    segments = np.concatenate([case.layout.segments for case in cases])
    return replace(
        first,
        matrices=_stacked_matrices(cases, shares, offsets),
        extents=_by_column([case.extents for case in cases], states),
        layout=replace(first.layout, segments=segments, pieces=np.concatenate(pieces)),
        groups=np.concatenate(groups),
    )


def _by_column(of_cases: list[Array], states: int) -> Array:
    return np.concatenate([of_cases[0][:states], *(own[states:] for own in of_cases)])


def _stacked_matrices(
    cases: Sequence[Milp], shares: Sequence[float], offsets: list[int]
) -> Matrices:
    states, caps, each = cases[0].states, cases[0].caps, [case.matrices for case in cases]
    width = states + offsets[-1]
    cost, blocks = np.zeros(width), []
    cap_rows, cap_upper = sparse.csr_array((caps, width)), np.zeros(caps)
    for own, share, offset in zip(each, shares, offsets, strict=False):
        columns = np.arange(len(own.cost))
        columns[states:] += offset
        cost[columns] += share * own.cost
        rows = own.rows @ sparse.eye_array(width, format="csr")[columns]
        end = len(own.row_lower) - caps
        blocks.append((rows[:end], own.row_lower[:end], own.row_upper[:end]))
        cap_rows, cap_upper = cap_rows + share * rows[end:], cap_upper + share * own.row_upper[end:]
    rows, lower, upper = zip(*blocks, (cap_rows, np.full(caps, -np.inf), cap_upper), strict=True)
    return Matrices(
        cost=cost,
        offset=float(np.dot(shares, [own.offset for own in each])),
        lower=_by_column([own.lower for own in each], states),
        upper=_by_column([own.upper for own in each], states),
        rows=sparse.vstack(rows, format="csr"),
        row_lower=np.concatenate(lower),
        row_upper=np.concatenate(upper),
    )
