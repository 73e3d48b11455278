"""The working memory in which one thread sizes units, tree after tree.

A *unit* is a generator or a capacitor, and a *site* a bus that may take one. A *size* is one number
to choose: a unit has one, or two if its power factor is free. A *box* is a range for each size.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.siting import UNIT, KindTable, Siting, UnitTable
from hybrid_recon.engine.native.arrays import Array, Flags, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import CountersTable, Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.linearise import AFFINE, WORK, AffineTable, WorkTable
from hybrid_recon.models.formulation.pieces import PIECE, SEGMENT, PieceTable, SegmentTable
from hybrid_recon.models.placement.pruning import CAPABILITY, CapabilityTable
from hybrid_recon.models.placement.quadratic import Quadratic, new_quadratic
from hybrid_recon.models.placement.tree import RadialTree, new_tree

_SPARE_WATCHED = 4  # limits, beyond one for each size
_MOST_STACKED_BOXES = 200

# One size. Its unit injects direction · value, times each load case's factor if it follows that.
SIZE = record(
    unit="i8",
    row="i8",  # of the unit's site in the tree, in the first load case
    direction="c16",
    least="f8",  # its whole range
    most="f8",
    step="f8",  # of which it must be a multiple, or 0
    counts_to_total="?",  # whether it falls under the cap on all generators together
    follows_profile="?",
    low="f8",  # its range in the current box
    high="f8",
    value="f8",
    slope="f8",  # of the affine function that was worked out last
    loss_slope="f8",
)
SizeTable = Annotated[Array, Holds(SIZE)]
SizeRecord = Any

# One size's range in a box, the value to start from, and a bound on the loss in the whole box.
BOX = record(low="f8", high="f8", value="f8", bound="f8")
BoxStack = Annotated[Array, Holds(BOX, 2)]  # [depth, size]

# A limit of the tree that some power flow has broken, and that the next steps must keep.
WATCHED = record(limit="i8", multiplier="f8")
WatchedTable = Annotated[Array, Holds(WATCHED)]

NOTES = record(
    cutoff="f8",  # only a loss below this is of interest
    tolerance="f8",  # the share by which the cutoff stays below the best loss
    most_total="f8",  # the cap on all generators together
    open_site_count="i8",  # The sites after these belong to dispatched generators.
    is_solved="?",  # whether the last power flow converged
    watched_count="i8",
    most_boxes="i8",  # that a scan may search for one tree and one set of sites
    cut="f8",  # less the units' earnings at the rows' prices, it bounds the tree for any sites
    cut_has_loss="?",  # or else it bounds only the limits' excess
    score="f8",  # of `sized_units`
    best_score="f8",  # of `best`
    unproven="f8",  # the least bound of all that could not be cut off
)
NotesTable = Annotated[Array, Holds(NOTES)]


class Sizer(Struct):
    """The current tree, sites and sizes, the best placement so far, and memory to work in."""

    tree: RadialTree
    quadratic: Quadratic
    kinds: KindTable  # by unit
    site_nodes: Integers  # by site
    sites: Integers  # by unit
    sizes: SizeTable
    sized_units: UnitTable  # the best units of the last sizing
    best: UnitTable  # the best units of all sizings
    best_state: SwitchStates
    watched: WatchedTable
    boxes: BoxStack  # those that are still to be searched
    # The tree as one piece, which is the form that the formulation's adjoint sweep takes.
    segments: SegmentTable
    work: WorkTable
    # One record each.
    piece: PieceTable
    affine: AffineTable
    capability: CapabilityTable
    notes: NotesTable
    counters: CountersTable  # the evaluator's, so that power flows count against its budget
    stop: Flags


def new_sizer(circuit: Circuit, siting: Siting, engine: Engine) -> Sizer:
    """Allocate a sizer for the units of a siting. It shares the engine's budget."""
    tree = new_tree(circuit, siting)
    unit_count = len(siting.kinds)
    sizes = _sizes_of(siting.kinds)
    watched = np.zeros(len(sizes) + _SPARE_WATCHED, WATCHED)
    # A step keeps both ends of each size's range, the cap on the total, and the watched limits.
    most_constraints = 2 * len(sizes) + 1 + len(watched)
    notes = np.zeros(1, NOTES)
    notes["most_total"] = siting.notes["most_total"]
    notes["open_site_count"] = siting.notes["open_site_count"]
    notes["cutoff"] = notes["best_score"] = notes["unproven"] = np.inf
    segments = np.zeros(len(tree.rows), SEGMENT)
    segments["near_gain"] = segments["far_gain"] = 1.0  # The tree has its ratios divided out.
    return Sizer(
        tree=tree,
        quadratic=new_quadratic(len(sizes), most_constraints),
        kinds=siting.kinds,
        site_nodes=siting.site_nodes,
        sites=np.array(siting.kinds["own_site"]),
        sizes=sizes,
        sized_units=np.zeros(unit_count, UNIT),
        best=np.zeros(unit_count, UNIT),
        best_state=circuit.present,
        watched=watched,
        boxes=np.zeros((_MOST_STACKED_BOXES, len(sizes)), BOX),
        segments=segments,
        work=np.zeros(len(segments), WORK),
        piece=np.zeros(1, PIECE),
        affine=np.zeros(1, AFFINE),
        capability=_capability_of(siting),
        notes=notes,
        counters=engine.counters,
        stop=engine.stop,
    )


def _sizes_of(units: KindTable) -> SizeTable:
    """List each unit's main size, and then the reactive power of those with a free power factor."""
    free_units = np.flatnonzero(units["most_free"])
    sizes = np.zeros(len(units) + len(free_units), SIZE)

    main = sizes[: len(units)]
    main["unit"] = np.arange(len(units))
    main["counts_to_total"] = units["is_generator"]
    for name in ("direction", "most", "step", "follows_profile"):
        main[name] = units[name]

    reactive = sizes[len(units) :]
    reactive["unit"] = free_units
    reactive["direction"] = 1j
    reactive["follows_profile"] = True
    reactive["least"] = -units["most_free"][free_units]
    reactive["most"] = units["most_free"][free_units]
    return sizes


def _capability_of(siting: Siting) -> CapabilityTable:
    """Work out the most that all units can inject, and the axes of pruning.py that they act on."""
    units = siting.kinds
    generators = units[units["is_generator"]]
    others = units[~units["is_generator"]]
    direction = generators["direction"][0] if len(generators) else 1
    most_generated = min(generators["most"].sum(), siting.notes["most_total"][0])
    of_generators = most_generated * direction + 1j * generators["most_free"].sum()
    of_others = others["direction"] * others["most"]

    capability = np.zeros(1, CAPABILITY)
    capability["most_following"] = of_generators + of_others[others["follows_profile"]].sum()
    capability["most_constant"] = of_others[~others["follows_profile"]].sum()
    # Generators alone can be rotated onto the first axis. Other units need the axes as they are.
    capability["rotation"] = 1 if len(others) else np.conj(direction) / abs(direction)
    is_coupled = len(others) > 0 and direction != 1
    has_reactive_range = generators["most_free"].any() or of_others.imag.any()
    capability["is_coupled"] = is_coupled
    capability["moves_real"] = most_generated > 0 or of_others.real.any()
    capability["moves_imag"] = is_coupled or has_reactive_range
    return capability


@inner
def direction_in_case(tree: RadialTree, size: SizeRecord, load_case: int) -> complex:
    """Return what one unit of a size injects in a load case."""
    return size.direction * (tree.factors[load_case] if size.follows_profile else 1.0)
