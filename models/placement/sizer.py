"""The working memory in which one thread sizes units, tree after tree."""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.siting import UNIT, Siting, UnitTable
from hybrid_recon.engine.native.arrays import Array, Flags, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.layout import CountersTable, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.linearise import AFFINE, WORK, AffineTable, WorkTable
from hybrid_recon.models.formulation.pieces import PIECE, SEGMENT, PieceTable, SegmentTable
from hybrid_recon.models.placement.pruning import REACH, ReachTable
from hybrid_recon.models.placement.quadratic import Quadratic, new_quadratic
from hybrid_recon.models.placement.tree import Tree, new_tree

_SPARE_WATCHED = 4
_MOST_BOXES = 200

# One size to choose: a unit injects direction · value. A free power factor makes two for a unit.
SIZE = record(
    unit="i8",
    row="i8",
    direction="c16",
    least="f8",  # the choice's range
    most="f8",
    step="f8",
    counts_to_total="?",
    low="f8",  # the range in hand
    high="f8",
    value="f8",
    slope="f8",  # of the affine function in hand
    loss_slope="f8",
)
SizeTable = Annotated[Array, Holds(SIZE)]
BOX = record(low="f8", high="f8", value="f8", bound="f8")
WATCHED = record(limit="i8", multiplier="f8")
WatchedTable = Annotated[Array, Holds(WATCHED)]

NOTES = record(
    cutoff="f8",  # only a loss below this is of interest
    tolerance="f8",  # the share by which the cutoff stays below the best loss
    most_total="f8",
    is_solved="?",  # whether the last power flow converged
    watched="i8",
    most_boxes="i8",  # of sizes, that a scan may search for one tree and one set of sites
    cut="f8",  # with the rows' prices, a bound on the tree's loss for any sites
    cut_has_loss="?",  # or else it bounds only the limits' excess
    score="f8",  # of `found`
    best_score="f8",
    unproven="f8",  # the least bound of all that could not be cut off
)
NotesTable = Annotated[Array, Holds(NOTES)]


class Sizer(Struct):
    tree: Tree
    quadratic: Quadratic
    site_nodes: Integers
    sites: Integers  # of each unit
    sizes: SizeTable
    found: UnitTable  # the best units of the last sizing
    best: UnitTable  # … and of all
    best_state: SwitchStates
    watched: WatchedTable  # the limits that the sizing has met
    boxes: Annotated[
        Array, Holds(BOX, 2)
    ]  # [depth, size]: the ranges that are still to be searched
    # The tree as one piece, for `linearise`.
    segments: SegmentTable
    work: WorkTable
    # One record each.
    piece: PieceTable
    affine: AffineTable
    reach: ReachTable
    notes: NotesTable
    counters: CountersTable  # the evaluator's, so that power flows count against its budget
    stop: Flags


def new_sizer(evaluator: Evaluator, siting: Siting) -> Sizer:
    circuit, sizes = evaluator.circuit, _sizes(siting.kinds)
    watched, notes = np.zeros(len(sizes) + _SPARE_WATCHED, WATCHED), np.zeros(1, NOTES)
    notes["most_total"] = siting.notes["most_total"]
    notes["cutoff"] = notes["best_score"] = notes["unproven"] = np.inf
    segments = np.zeros(len(circuit.nodes) + 1, SEGMENT)
    segments["near_gain"] = segments["far_gain"] = 1.0
    return Sizer(
        tree=new_tree(circuit),
        quadratic=new_quadratic(len(sizes), 2 * len(sizes) + 1 + len(watched)),
        site_nodes=siting.site_nodes,
        sites=np.arange(len(siting.kinds)),
        sizes=sizes,
        found=np.zeros(len(siting.kinds), UNIT),
        best=np.zeros(len(siting.kinds), UNIT),
        best_state=circuit.present,
        watched=watched,
        boxes=np.zeros((_MOST_BOXES, len(sizes)), BOX),
        segments=segments,
        work=np.zeros(len(segments), WORK),
        piece=np.zeros(1, PIECE),
        affine=np.zeros(1, AFFINE),
        reach=reach_of(siting),
        notes=notes,
        counters=evaluator.engine.counters,
        stop=evaluator.engine.stop,
    )


def _sizes(kinds: Array) -> Array:
    free = np.flatnonzero(kinds["most_free"])
    sizes = np.zeros(len(kinds) + len(free), SIZE)
    own, reactive = sizes[: len(kinds)], sizes[len(kinds) :]
    own["unit"], own["counts_to_total"] = np.arange(len(kinds)), kinds["is_generator"]
    for name in ("direction", "most", "step"):
        own[name] = kinds[name]
    reactive["unit"], reactive["direction"] = free, 1j
    reactive["least"], reactive["most"] = -kinds["most_free"][free], kinds["most_free"][free]
    return sizes


def reach_of(siting: Siting) -> Array:
    kinds, reach = siting.kinds, np.zeros(1, REACH)
    generators, capacitors = kinds[kinds["is_generator"]], kinds[~kinds["is_generator"]]
    direction = kinds["direction"][0] if len(generators) else 1
    active = min(generators["most"].sum(), siting.notes["most_total"][0])
    reactive = capacitors["most"].sum() + kinds["most_free"].sum()
    reach["most_injected"] = active * direction + 1j * reactive
    reach["turn"] = 1 if len(capacitors) else np.conj(direction) / abs(direction)
    reach["is_coupled"] = len(capacitors) > 0 and direction != 1
    reach["moves_real"], reach["moves_imag"] = active > 0, reach["is_coupled"] | (reactive > 0)
    return reach
