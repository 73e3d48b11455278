"""The flat records that compiled code works on. Everything is per unit on 1 MVA."""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Flags, FloatRows, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import inner, register_source
from hybrid_recon.engine.native.structs import Struct

register_source(__name__)  # Compiled code holds copies of these constants.

KW_PER_UNIT = 1000.0
# Below this voltage a power flow counts as collapsed, whatever the limits say.
COLLAPSE_PU = 0.2
# Below this limit on voltage, loads that depend on it could fade until a poor state loses least.
FADING_PU = 0.9
LEAST_SHARE_SERVED = 0.9  # There a configuration must serve this share of the present load.
# How far past a limit a result may lie, since the power flow itself is no more exact.
LIMIT_SLACK = 1e-8


def record(**kinds: Any) -> np.dtype[Any]:
    """An aligned structured type with these fields."""
    return np.dtype(list(kinds.items()), align=True)


NODE = record(
    load="c16",  # constant power, net of generation
    current_load="c16",  # the power that constant currents draw at 1 pu
    shunt="c16",  # admittance, with the loads' constant impedance
    v_min="f8",
    v_max="f8",
    demand_mw="f8",  # what energy not supplied counts
    worth_kw="f8",  # demand × priority
    customer_share="f8",  # of the whole network's
    buses="i8",  # how many are merged in it
    first_link="i4",
    end_link="i4",
    is_source="?",
    in_service="?",
    holds_voltage="?",
    v_set="f8",
    angle="f8",
)
NodeTable = Annotated[Array, Holds(NODE)]

EDGE = record(
    tail="i4",
    head="i4",
    z="c16",
    ratio="f8",  # the series impedance sees the tail's voltage divided by this
    shift="f8",
    outage_hours="f8",  # a year
    failures="f8",  # a year
    length_km="f8",
    amperes="f8",  # of one per-unit current
    allowed_loading="f8",  # the share of its ratings that it may carry
    first_limit="i4",
    end_limit="i4",
    present="i1",
    usual_open="i1",  # the state in which a search opens it; 0 if it cannot open
    allowed=("u1", 4),  # by state
    operations=("i4", 4),  # by state, from the present one
    key=("u8", 4),  # by state; a configuration's hash is the XOR of its edges' keys
    switches=("i1", 4),  # by state: the ends at which the owner's switches are open for it
    idle_loading=("f8", 4),  # by state: the loading at 1 pu, while it is live from one end only
)
EdgeTable = Annotated[Array, Holds(EDGE)]

# One end of an edge. A node's links are contiguous.
LINK = record(
    edge="i4",
    other="i4",
    feeder="i4",  # the feeder that starts here, if the node is a source
    at_tail="?",
    shunt=("c16", 4),  # by state: the admittance that the edge puts on this node
)
LinkTable = Annotated[Array, Holds(LINK)]

# A rated end of a branch: loading = |series · J + tail · V_tail + head · V_head|.
CURRENT_LIMIT = record(series="c16", tail="c16", head="c16", is_last="?")  # of its branch
CurrentLimitTable = Annotated[Array, Holds(CURRENT_LIMIT)]

# Of each measure: its place in the arrays below. `measures.MEASURES` has the others.
LOSS_SLOT, OPERATIONS_SLOT, SHED_SLOT, TRANSIT_SLOT = range(4)
FIRST_MAXIMUM_SLOT, MEASURE_SLOTS = 16, 22  # From there on, feeders give a maximum, not a sum.
MOST_WATCHED = 2  # objectives of a front, beside the first
# What adds up over feeders.
_FAULTS = {"violation": "f8", "bad_voltages": "i8", "bad_currents": "i8"}
_TALLY = {**_FAULTS, "totals": ("f8", MEASURE_SLOTS)}

# What hangs on one link of a source, as last solved.
FEEDER = record(
    source="i4",
    link="i4",
    stale="?",
    next_stale="i4",  # the stale feeders form a list, which ends at -1
    meshed="?",
    diverged="?",
    stamp="i8",
    size="i8",
    **_TALLY,
)
FeederTable = Annotated[Array, Holds(FEEDER)]

# The sums over a run of feeders. With thousands, adding up all for each score would be most of it.
FEEDERS_PER_SUM = 32
TALLY = record(**_TALLY)
TallyTable = Annotated[Array, Holds(TALLY)]
SUM = record(stale="?", size="i8", **_TALLY)
SumTable = Annotated[Array, Holds(SUM)]

# A node's place in its feeder. It holds only while its stamp equals the feeder's.
PLACE = record(voltage="c16", current="c16", feeder="i4", stamp="i8")
PlaceTable = Annotated[Array, Holds(PLACE)]

# One node of the feeder being swept, in breadth-first order, with ratios divided out.
ROW = record(
    v="c16",
    j="c16",
    drawn="c16",  # j as the next sweep will have it
    z="c16",
    load="c16",
    current_load="c16",
    shunt="c16",
    up="u4",
    node="i4",
    edge="i4",
    gain="f8",
    leak="f8",  # the part of the shunt conductance that is branch loss
    outage_hours="f8",
    failures="f8",
    idle_loading="f8",  # the highest of the open edges that are live from this node
)
RowTable = Annotated[Array, Holds(ROW)]

OUTCOME = record(key="u8", score="f8", value="f8", watched=("f8", MOST_WATCHED), **_FAULTS)
OutcomeTable = Annotated[Array, Holds(OUTCOME)]

MOVES_NOTED = 256
COUNTERS = record(
    weights=("f8", MEASURE_SLOTS),
    caps=("f8", MEASURE_SLOTS),
    is_wanted=(np.uint8, MEASURE_SLOTS),
    slots="i8",  # up to the last that is wanted
    at_sources=("f8", MEASURE_SLOTS),  # what no feeder holds
    tie_loss_kw="f8",  # a usual loss, if the loss is to decide between equal values
    function="u8",  # the address of a user's objective, or 0
    may_shed="?",
    nodes_to_feed="i8",
    budget="i8",
    evaluations="i8",
    cache_hits="i8",
    estimates="i8",  # the evaluations that were only estimated
    improvements="i8",
    best_score="f8",
    key="u8",
    operations="i8",
    clock="i8",
    first_stale="i8",
    case="i8",  # the load case that is being solved
    moves="i8",  # since the best configuration was kept
    moved=("i4", MOVES_NOTED),  # the edges of the first of them
    meshed="?",  # as last solved
)
CountersTable = Annotated[Array, Holds(COUNTERS)]


class Engine(Struct):
    """One thread's working memory for evaluating configurations of one circuit."""

    nodes: NodeTable
    edges: EdgeTable
    links: LinkTable
    current_limits: CurrentLimitTable
    feeders: FeederTable
    sums: SumTable  # The last is the whole network's.
    places: PlaceTable
    up: Integers  # each node's edge towards its source, as last solved
    rows: RowTable
    state: SwitchStates  # of each edge: the configuration in hand
    best: SwitchStates
    counters: CountersTable  # one record
    cache: OutcomeTable  # outcomes by hash
    trace: FloatRows  # (evaluations, score) at each improvement
    stop: Flags  # one flag, which another thread may raise
    solve_feeder: int  # the address of its power flow
    run_formulas: int  # the address of what finishes an outcome, or 0


@inner
def joined(slot: int, one: float, other: float) -> float:
    """Combine two parts of a measure: add them, or take the larger if it is a maximum."""
    return one + other if slot < FIRST_MAXIMUM_SLOT else max(one, other)
