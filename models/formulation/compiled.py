"""The MILP as matrices, with the maps from pieces to its columns, for one load case or several.

`milp.py` names the variables. Wherever a column is looked up, -1 means that there is none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.models.formulation.chains import Chains
from hybrid_recon.models.formulation.linearise import GROUP, GroupTable
from hybrid_recon.models.formulation.milp import BY_GROUP, Formulation, widest_flows
from hybrid_recon.models.formulation.pieces import Pieces
from hybrid_recon.models.formulation.ranges import most_outputs
from hybrid_recon.models.lp.matrix import CompiledModel, Matrices

_COLUMNS_OF_A_PIECE = ("y", "drop", "p", "q", "junction_drop")


@dataclass(frozen=True, eq=False)
class Milp:
    """The MILP without its cuts, and all that is needed to add them."""

    matrices: Matrices
    states: int  # how many there are; they are the first columns
    caps: int  # how many there are; they are the last rows
    extents: Floats  # by column: the largest size that it has in any feasible configuration
    layout: Pieces  # with their columns filled in
    groups: GroupTable
    fed_columns: dict[int, int]  # by junction


def milp_of(
    chains: Chains, layout: Pieces, objective: Objective, raise_if_stopped: Callable[[], None]
) -> Milp:
    """Build the MILP of one load case, whose loads and ranges are in `layout`."""
    layout = replace(layout, pieces=layout.pieces.copy())
    formulation = Formulation(chains, layout, objective, raise_if_stopped)
    model = formulation.model
    compiled = CompiledModel(model, raise_if_stopped)
    matrices = compiled.matrices()
    _write_piece_columns(formulation, compiled)
    groups = _group_table(formulation, compiled)
    return Milp(
        matrices=matrices,
        states=len(chains.states),
        caps=len(model.caps),
        extents=_extents(formulation, compiled, matrices.upper, groups),
        layout=layout,
        groups=groups,
        fed_columns={node: compiled.column(model.fed, node) for node in chains.junctions},
    )


def _write_piece_columns(formulation: Formulation, compiled: CompiledModel) -> None:
    """Note in each of the formulation's pieces which columns hold its inputs."""
    model = formulation.model
    column = compiled.column
    pieces = formulation.layout.pieces
    junctions = pieces["junction"].tolist()
    states = pieces["state"].tolist()
    pieces["junction_drop"] = [column(model.drop, junction) for junction in junctions]
    # A junction's own piece has no state. It is there if the junction is fed, and has its drop.
    pieces["y"] = [
        column(model.fed, junction) if state < 0 else column(model.y, state)
        for junction, state in zip(junctions, states, strict=True)
    ]
    shares = [column(model.share, piece) for piece in range(len(pieces))]
    pieces["drop"] = np.where(pieces["state"] < 0, pieces["junction_drop"], shares)
    pieces["p"] = [column(model.p, state) for state in states]
    pieces["q"] = [column(model.q, state) for state in states]


def _group_table(formulation: Formulation, compiled: CompiledModel) -> GroupTable:
    """Make a record for each group, with its outputs' columns in the order of `linearise`."""
    model = formulation.model
    column = compiled.column
    groups = np.zeros(len(formulation.layout.groups), GROUP)
    for index, group in enumerate(formulation.layout.groups):
        outputs = [column(used, index) for used in (model.loss, model.reactive, model.shunted)]
        outputs.append(column(model.arriving, group.arc))
        outputs += [column(model.component(measure.name), index) for measure in BY_GROUP]
        groups[index] = (group.pieces.start, group.pieces.stop, outputs)
    return groups


def _extents(
    formulation: Formulation, compiled: CompiledModel, upper: Floats, groups: GroupTable
) -> Floats:
    """Find the largest size of each column. `upper` has the bounds that the MILP itself states."""
    pieces = formulation.layout.pieces
    extents = np.append(upper, 0)  # The last entry takes what is written to column -1.
    extents[pieces["drop"]] = extents[pieces["junction_drop"]] = pieces["top"]
    extents[pieces["p"]] = extents[pieces["q"]] = widest_flows(pieces)
    for output, by_piece in most_outputs(formulation.layout).items():
        extents[groups["column"][:, output]] = np.maximum.reduceat(by_piece, groups["first"])
    for name, variable in formulation.beyond.items():
        columns = [compiled.column(variable, arc) for arc in variable]
        extents[columns] = formulation.chains.circuit.nodes[name].sum()
    return extents[:-1]


def stacked(cases: Sequence[Milp], shares: Sequence[float]) -> Milp:
    """Put the MILPs of several load cases side by side, on one set of states.

    The objective and the caps become their means, by each load case's share of the time.
    """
    first = cases[0]
    states = first.states
    # By load case: how far its columns, other than the states, move to the right.
    offsets = np.cumsum([0, *(len(case.extents) - states for case in cases)]).tolist()
    all_pieces = []
    all_groups = []
    for number, case in enumerate(cases):
        pieces = case.layout.pieces.copy()
        pieces["first"] += number * len(first.layout.segments)
        groups = case.groups.copy()
        groups["first"] += number * len(first.layout.pieces)
        groups["end"] += number * len(first.layout.pieces)
        for columns in (groups["column"], *(pieces[name] for name in _COLUMNS_OF_A_PIECE)):
            columns[columns >= states] += offsets[number]
        all_pieces.append(pieces)
        all_groups.append(groups)
    segments = np.concatenate([case.layout.segments for case in cases])
    return replace(
        first,
        matrices=_stacked_matrices(cases, shares, offsets),
        extents=_side_by_side([case.extents for case in cases], states),
        layout=replace(first.layout, segments=segments, pieces=np.concatenate(all_pieces)),
        groups=np.concatenate(all_groups),
    )


def _side_by_side(by_case: list[Floats], states: int) -> Floats:
    """Join each load case's values by column, with those of the shared states only once."""
    return np.concatenate([by_case[0][:states], *(values[states:] for values in by_case)])


def _stacked_matrices(
    cases: Sequence[Milp], shares: Sequence[float], offsets: list[int]
) -> Matrices:
    """Stack the load cases' rows, with their columns moved by `offsets`, above the mean caps."""
    states = cases[0].states
    caps = cases[0].caps
    by_case = [case.matrices for case in cases]
    width = states + offsets[-1]
    cost = np.zeros(width)
    cap_rows = sparse.csr_array((caps, width))
    cap_upper = np.zeros(caps)
    blocks = []  # of rows, with their lower and their upper limits
    for matrices, share, offset in zip(by_case, shares, offsets, strict=False):
        new_columns = np.arange(len(matrices.cost))
        new_columns[states:] += offset
        cost[new_columns] += share * matrices.cost
        rows = matrices.rows @ sparse.eye_array(width, format="csr")[new_columns]
        end = len(matrices.row_lower) - caps
        blocks.append((rows[:end], matrices.row_lower[:end], matrices.row_upper[:end]))
        cap_rows = cap_rows + share * rows[end:]
        cap_upper = cap_upper + share * matrices.row_upper[end:]
    blocks.append((cap_rows, np.full(caps, -np.inf), cap_upper))
    rows, row_lower, row_upper = zip(*blocks, strict=True)
    return Matrices(
        cost=cost,
        offset=float(np.dot(shares, [matrices.offset for matrices in by_case])),
        lower=_side_by_side([matrices.lower for matrices in by_case], states),
        upper=_side_by_side([matrices.upper for matrices in by_case], states),
        rows=sparse.vstack(rows, format="csr"),
        row_lower=np.concatenate(row_lower),
        row_upper=np.concatenate(row_upper),
    )
