"""The flat records that compiled code works on. Everything is per unit on 1 MVA.

A *node* is one or more buses that are joined without impedance, and an *edge* one or more branches
between two nodes, which are its *tail* and its *head*. An edge's *state* is 0 if it is closed, and
otherwise has a bit for each end at which it is open. A *feeder* is all that one edge at a source
supplies. A measure's *slot* is its index in `MEASURES` of engine/study/measures.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Flags, FloatRows, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import register_source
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


def record(**fields: Any) -> np.dtype[Any]:
    """Make an aligned structured type, from each field's name and its numpy type."""
    return np.dtype(list(fields.items()), align=True)


NODE = record(
    load="c16",  # constant power, net of generation
    current_load="c16",  # the power that constant currents draw at 1 pu
    shunt="c16",  # admittance, with the loads' constant impedance
    v_min="f8",
    v_max="f8",
    demand_mw="f8",  # what energy not supplied counts
    worth_kw="f8",  # demand × priority
    customer_share="f8",  # of the whole network's
    waiting_hours="f8",  # a year, for repairs, beyond the time that switching takes
    buses="i8",  # how many are merged in it
    first_link="i4",
    end_link="i4",
    is_source="?",
    in_service="?",
    holds_voltage="?",
    v_set="f8",
    tap_range=("f8", 2),  # in a model: the least and the most that a tap adds to a source's voltage
    angle="f8",
)
NodeTable = Annotated[Array, Holds(NODE)]
NodeRecord = Any  # one row of a `NodeTable`

EDGE = record(
    tail="i4",
    head="i4",
    z="c16",
    ratio="f8",  # the series impedance sees the tail's voltage divided by this
    shift="f8",
    failures="f8",  # a year
    outage_hours="f8",  # a year, of all whom its failures interrupt
    exposed=("f8", 2),  # by end: the share of its failures that no device keeps from that node
    is_protected="?",  # whether a device on it parts its two nodes
    length_km="f8",
    amperes="f8",  # of one per-unit current
    allowed_loading="f8",  # the share of its ratings that it may carry
    first_limit="i4",
    end_limit="i4",
    present="i1",
    usual_open="i1",  # the state in which a search opens it; 0 if it cannot open
    permitted=("u1", 4),  # by state: whether the owner's switches can give it
    allowed=("u1", 4),  # by state: those of them that a search must tell apart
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

# The measures that the power flows and the scoring compute themselves come first.
LOSS_SLOT, OPERATIONS_SLOT, SHED_SLOT, TRANSIT_SLOT = range(4)

# What a study asks of one measure.
MEASURE_USE = record(
    weight="f8",  # in the objective
    cap="f8",
    at_sources="f8",  # the share of it that belongs to no feeder
    is_wanted="?",  # whether it must be computed
    is_maximum="?",  # over the feeders, and not their sum
)
MeasureUseTable = Annotated[Array, Holds(MEASURE_USE)]

_FAULTS = {
    "violation": "f8",  # the sum of the excesses over limits
    "bad_voltages": "i8",  # how many voltage limits are broken
    "bad_currents": "i8",  # how many other limits are broken
}
FAULTS = record(**_FAULTS)
FaultTable = Annotated[Array, Holds(FAULTS)]

# A feeder, as last solved.
FEEDER = record(
    source="i4",  # its node
    link="i4",  # of the source, at which it starts
    stale="?",  # whether it has changed since
    next_stale="i4",  # the stale feeders form a list, which ends at -1
    meshed="?",
    diverged="?",
    stamp="i8",  # a number that is new each time that it is solved
    size="i8",  # how many nodes it feeds
    loss_kw="f8",
    **_FAULTS,
)
FeederTable = Annotated[Array, Holds(FEEDER)]
FeederRecord = Any  # one row of a `FeederTable`

# A subtotal over consecutive feeders. With thousands, adding all would be most of a score's work.
FEEDERS_PER_SUBTOTAL = 32
SUBTOTAL = record(stale="?", size="i8", **_FAULTS)
SubtotalTable = Annotated[Array, Holds(SUBTOTAL)]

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
    zone="i8",  # the row of the first node behind the same protective device
    outage_hours="f8",
    failures="f8",
    idle_loading="f8",  # the highest of the open edges that are live from this node
)
RowTable = Annotated[Array, Holds(ROW)]

MOST_WATCHED = 2  # objectives of a front, beside the first

# What the evaluation of one configuration gave.
OUTCOME = record(
    key="u8",  # the configuration's hash
    score="f8",
    value="f8",  # of the objective, even if a limit is broken
    watched=("f8", MOST_WATCHED),  # the values of a front's further objectives
    **_FAULTS,
)
OutcomeTable = Annotated[Array, Holds(OUTCOME)]
OutcomeRecord = Any  # one row of an `OutcomeTable`

MOVES_NOTED = 256
# The single numbers of an engine.
COUNTERS = record(
    # What the study asks.
    slots_in_use="i8",  # up to the last measure that is wanted
    tie_loss_kw="f8",  # a usual loss, if the loss is to decide between equal values
    python_measure="u8",  # the address of what works out N-1, or 0
    python_check="u8",  # the address of the checks that run in Python, or 0
    may_shed="?",
    nodes_to_feed="i8",
    budget="i8",  # of evaluations
    # The search so far.
    evaluations="i8",
    cache_hits="i8",
    estimates="i8",  # the evaluations that were only estimated
    improvements="i8",
    best_score="f8",
    moves="i8",  # changes of an edge since the best configuration was kept
    moved=("i4", MOVES_NOTED),  # the edges of the first of them
    # The current configuration.
    key="u8",  # its hash
    operations="i8",
    meshed="?",  # as last solved
    first_stale="i8",  # the feeder at which the list of stale ones starts, or -1
    last_stamp="i8",  # the newest of any feeder
    load_case="i8",  # the one that is being solved
)
CountersTable = Annotated[Array, Holds(COUNTERS)]


class Engine(Struct):
    """One thread's working memory for evaluating configurations of one circuit."""

    nodes: NodeTable
    edges: EdgeTable
    links: LinkTable
    current_limits: CurrentLimitTable
    measures: MeasureUseTable  # by slot
    feeders: FeederTable
    feeder_measures: FloatRows  # [feeder, slot]
    subtotals: SubtotalTable  # The last is the whole network's.
    subtotal_measures: FloatRows  # [subtotal, slot]
    places: PlaceTable  # by node
    up: Integers  # each node's edge towards its source, as last solved
    rows: RowTable  # of the feeder that was solved last
    state: SwitchStates  # the current configuration
    best: SwitchStates  # the one with the least score so far
    counters: CountersTable  # one record
    cache: OutcomeTable  # outcomes by hash
    improvements: FloatRows  # (evaluations, score) each time that the best score fell
    stop: Flags  # one flag, which another thread may raise
    solve_feeder: int  # the address of its power flow
    finish_outcome: int  # the address of what applies formulas and checks in Python, or 0
