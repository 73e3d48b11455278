"""Finding the cuts that a solution x of the LP violates. See "Cuts" in docs/bound.md.

A *piece* is the small tree that a chain's state hangs on a junction, and a *group* is pieces of
which at most one is chosen. The LP has a column for each *output* of a group, such as its loss
or its voltage drop, and only cuts tie those to the pieces' inputs.

Let f be an output, or a limit that must stay at or below 0, with either sign. In each piece,
`linearise` writes f and the loss as an affine function of the inputs plus Σ c·s, where each
segment has a slack s ≥ 0. A cut drops the slacks from f − ρ · loss, and says

    f − ρ · loss  ≥  Σ over the group's pieces of (affine f − ρ · affine loss).

ρ is the largest factor that leaves each slack a coefficient c − ρ · c_loss of zero or more. It
ties reactive loss and voltage drop to the loss from above too, which tangents alone cannot.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Floats, Holds, ShortIntegers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.linearise import (
    AFFINE,
    AMP_KM,
    CURRENT,
    LOSS,
    NOTHING,
    OUTPUTS,
    REVERSE_TRANSIT,
    TOO_HIGH,
    TOO_LOW,
    TRANSIT,
    GroupRecord,
    GroupTable,
    WorkTable,
    most_slack,
    per_unsure_load,
    sensitivities,
    settle,
    value_of,
    weigh,
)
from hybrid_recon.models.formulation.pieces import PieceRecord, PieceTable, SegmentTable

# All that is needed to make a cut: which function, and the point at which to linearise it.
RECIPE = record(
    group="i8",
    what="i8",  # the output or the limit that f is
    piece="i8",  # that has the limit, or that gave the point
    segment="i8",  # that has the limit
    sign="f8",  # of f: 1 bounds it from below, and -1 from above
    drop="f8",  # of the junction's squared voltage, below its highest
    flow="c16",  # that is passed on
)
RecipeTable = Annotated[Array, Holds(RECIPE)]
RecipeRecord = Any

SETTINGS = record(
    transit="f8",  # the most active power that an edge may carry
    # What a unit of error in each output may be worth in the objective. The last is for limits.
    unit_worth=("f8", OUTPUTS + 1),
    tolerance="f8",  # the least worth for which a cut is made
    worth="f8",  # of the violations of all the cuts written
    rows="i8",  # how many cuts were written
)
SettingsTable = Annotated[Array, Holds(SETTINGS)]

# What one piece adds to a cut, before ρ is known.
TERMS = record(
    f=AFFINE,
    loss=AFFINE,
    # How far the true loss can lie above and below its affine function, through what ρ does not
    # cover: unsure loads, and slacks that the loss hardly feels.
    loss_above="f8",
    loss_below="f8",
)
TermsTable = Annotated[Array, Holds(TERMS)]
TermsRecord = Any

ENTRIES_PER_PIECE = 4  # in a cut: its weight, its drop, and its active and reactive flow
ENTRIES_PER_GROUP = 2  # f and the loss

_LEAST_WEIGHT = 1e-7  # A piece with less is not chosen.
_LP_TOLERANCE = 2e-7
_LARGEST_COEFFICIENT = 1e7
_MOST_HALVINGS = 8  # of the tangents' slopes
_LEAST_LOSS_PER_SLACK = 1e-4  # as a share of the segment's impedance, for its slack to limit ρ


class Separator(Struct):
    """The data, working memory and output of one thread's search for cuts."""

    segments: SegmentTable
    pieces: PieceTable
    groups: GroupTable
    settings: SettingsTable  # one record
    work: WorkTable
    terms: TermsTable  # by piece of the group that is being cut
    true_outputs: Floats  # of that group
    recipes: RecipeTable  # of the cuts written
    # The cuts, as rows ≥ 0 in compressed sparse row form.
    starts: ShortIntegers
    columns: ShortIntegers
    values: Floats


@kernel
def separate(data: Separator, x: Floats) -> int:
    """Write the cuts that x violates by more than the tolerance, and count them.

    Each group may get one cut for each output that x has wrong, and one for its worst limit.
    """
    settings = data.settings[0]
    settings.rows = 0
    settings.worth = 0.0
    for index in range(len(data.groups)):
        group = data.groups[index]
        excess, limited_piece, limit, limited_segment = _run_power_flows(data, group, x)
        heaviest = as_int(group.first)
        for piece in range(group.first, group.end):
            if x[data.pieces[piece].y] > x[data.pieces[heaviest].y]:
                heaviest = piece
        for what in range(OUTPUTS + 1):
            is_limit = what == OUTPUTS
            if is_limit:
                error = excess
            elif group.column[what] >= 0:
                error = data.true_outputs[what] - x[group.column[what]]
            else:
                continue
            is_convex = what == LOSS or AMP_KM <= what < OUTPUTS
            if error < 0 and is_convex:  # No cut bounds these from above.
                continue
            if abs(error) * settings.unit_worth[what] > settings.tolerance:
                recipe = data.recipes[settings.rows]
                recipe.group = index
                recipe.sign = np.sign(error)
                recipe.what = limit if is_limit else what
                recipe.piece = limited_piece if is_limit else heaviest
                recipe.segment = limited_segment if is_limit else 0
                recipe.drop, recipe.flow = _inputs_of(data.pieces[recipe.piece], x)
                end = _write_cut(data, recipe)
                _keep_if_violated(data, x, end, settings.unit_worth[what])
    return settings.rows


@kernel
def recut(data: Separator, recipes: RecipeTable) -> int:
    """Write cuts from their recipes, as many as fit. Returns how many recipes were used."""
    settings = data.settings[0]
    settings.rows = 0
    longest_cut = ENTRIES_PER_PIECE * len(data.terms) + ENTRIES_PER_GROUP
    for index in range(len(recipes)):
        free_entries = len(data.values) - data.starts[settings.rows]
        if settings.rows == len(data.recipes) - 1 or free_entries < longest_cut:
            return index
        end = _write_cut(data, recipes[index])
        if end > data.starts[settings.rows]:
            data.recipes[settings.rows] = recipes[index]
            settings.rows += 1
            data.starts[settings.rows] = end
    return len(recipes)


@inner
def _inputs_of(piece: PieceRecord, x: Floats) -> tuple[float, complex]:
    """Return the voltage drop at a piece's junction, and the flow that it passes on, by x.

    The LP holds both times the piece's weight y. A piece without weight gets a likely point.
    """
    y = x[piece.y]
    if y <= _LEAST_WEIGHT:
        drop = x[piece.junction_drop] if piece.junction_drop >= 0 else 0.0
        return drop, complex(max(piece.least_flow.real, 0.0), max(piece.least_flow.imag, 0.0))
    drop = x[piece.drop] / y if piece.drop >= 0 else 0.0
    if piece.p < 0:  # It feeds no junction.
        return drop, 0j
    return drop, piece.least_flow + complex(x[piece.p] / y, x[piece.q] / y)


@inner
def _settle_at(data: Separator, piece: PieceRecord, drop: float, flow: complex) -> None:
    """Run a piece's power flow in `data.work`, with its junction's voltage kept in range."""
    v = min(max(piece.top - drop, piece.bottom), piece.top)
    settle(data.segments, piece, data.work, v, flow)


@inner
def _run_power_flows(data: Separator, group: GroupRecord, x: Floats) -> tuple[float, int, int, int]:
    """Fill `true_outputs` from the power flows of a group's pieces, each by its weight in x.

    Returns the worst weighted excess over a limit, with its piece, its limit and its segment.
    """
    transit = data.settings[0].transit
    work = data.work
    worst = (0.0, 0, 0, 0)
    for what in range(OUTPUTS):
        data.true_outputs[what] = 0.0
    for index in range(group.first, group.end):
        piece = data.pieces[index]
        y = x[piece.y]
        if y <= _LEAST_WEIGHT:
            continue
        drop, flow = _inputs_of(piece, x)
        _settle_at(data, piece, drop, flow)
        for what in range(OUTPUTS):
            if group.column[what] >= 0:
                constant = weigh(data.segments, piece, work, what, as_int(0), 1.0)
                data.true_outputs[what] += y * (constant + value_of(piece, work))
        open_cable_excess = y * (work[piece.last].v - piece.open_v_high)
        if open_cable_excess > worst[0]:
            worst = (open_cable_excess, index, as_int(TOO_HIGH), as_int(piece.last))
        for i in range(1, piece.count):
            segment = data.segments[piece.first + i]
            row = work[i]
            for excess, limit in (
                (segment.v_low - row.v, as_int(TOO_LOW)),
                (row.v - segment.v_high, as_int(TOO_HIGH)),
                (row.current / segment.most_current**2 - 1, as_int(CURRENT)),
                (row.p / transit - 1, as_int(TRANSIT)),
                ((-row.p - segment.z.real * row.current) / transit - 1, as_int(REVERSE_TRANSIT)),
            ):
                if y * excess > worst[0]:
                    worst = (y * excess, index, limit, i)
    return worst


@inner
def _write_cut(data: Separator, recipe: RecipeRecord) -> int:
    """Write a cut after the last one kept, and return where its entries end.

    It has no entries if a piece cannot be linearised, or if a coefficient is too large.
    """
    group = data.groups[recipe.group]
    start = as_int(data.starts[data.settings[0].rows])
    is_output = recipe.what < OUTPUTS
    rho = np.inf
    for index in range(group.first, group.end):
        piece = data.pieces[index]
        if piece.retired:
            continue
        has_f = is_output or index == recipe.piece  # A limit is one piece's; the others' f is 0.
        what = recipe.what if has_f else NOTHING
        where = recipe.segment if has_f else 0
        terms = data.terms[index - group.first]
        _settle_at(data, piece, recipe.drop, recipe.flow)
        if not _linearise(data, piece, what, where, recipe.sign, terms):
            return start
        largest_rho = _cover_slacks(data, piece, recipe.sign, terms)
        if np.isnan(largest_rho):
            return start
        rho = min(rho, largest_rho)
    if recipe.what == LOSS or rho == np.inf:
        rho = 0.0

    end = start
    if is_output:
        end = _write_entry(data, end, group.column[recipe.what], recipe.sign)
    end = _write_entry(data, end, group.column[LOSS], -rho)
    for index in range(group.first, group.end):
        if not data.pieces[index].retired:
            end = _write_terms(data, end, data.pieces[index], data.terms[index - group.first], rho)
    for entry in range(start, end):
        if not abs(data.values[entry]) < _LARGEST_COEFFICIENT:
            return start
    return end


@inner
def _linearise(
    data: Separator, piece: PieceRecord, what: int, where: int, sign: float, terms: TermsRecord
) -> bool:
    """Write the affine functions of the loss and of sign · f into `terms`. False if that fails.

    f is the output `what`, or that limit at the segment `where`. The piece's power flow must be in
    `data.work`, which is left with each slack's coefficient in the loss and in f.
    """
    segments = data.segments
    work = data.work
    for _ in range(_MOST_HALVINGS):
        weigh(segments, piece, work, as_int(LOSS), as_int(0), 1.0)
        has_loss = sensitivities(segments, piece, work, terms.loss)
        terms.loss_above = terms.loss_below = 0.0
        for i in range(1, piece.count):
            work[i].loss_per_slack = work[i].per_slack
            rise = per_unsure_load(segments[piece.first + i], work[i], as_int(LOSS))
            terms.loss_above += max(rise, 0.0)
            terms.loss_below += min(rise, 0.0)
        constant = weigh(segments, piece, work, what, where, data.settings[0].transit)
        if has_loss and sensitivities(segments, piece, work, terms.f):
            break
        # The sweeps diverge near voltage collapse. Flatter tangents are valid too.
        for i in range(1, piece.count):
            work[i].slope_p /= 2
            work[i].slope_q /= 2
    else:
        return False
    f = terms.f
    f.y = sign * (f.y + constant)
    f.w *= sign
    f.p *= sign
    f.q *= sign
    for i in range(piece.count):  # Each unsure load is taken at the end that lowers sign · f.
        f.y += min(sign * per_unsure_load(segments[piece.first + i], work[i], what), 0.0)
    return True


@inner
def _cover_slacks(data: Separator, piece: PieceRecord, sign: float, terms: TermsRecord) -> float:
    """Return the largest ρ for which the slacks of a linearised piece may be dropped.

    A slack adds (c − ρ · c_loss) · s to the cut, which is not negative if ρ ≤ c / c_loss. Where
    c_loss is next to nothing, no ρ can mend c, so `terms` allow for the largest slack instead.
    """
    rho = np.inf
    for i in range(1, piece.count):
        segment = data.segments[piece.first + i]
        row = data.work[i]
        f_per_slack = sign * row.per_slack
        if row.loss_per_slack > _LEAST_LOSS_PER_SLACK * (segment.z.real + abs(segment.z.imag)):
            rho = min(rho, f_per_slack / row.loss_per_slack)
        else:
            slack = most_slack(segment, row)
            terms.f.y += min(f_per_slack, 0.0) * slack
            terms.loss_above += max(row.loss_per_slack, 0.0) * slack
            terms.loss_below += min(row.loss_per_slack, 0.0) * slack
    return rho


@inner
def _write_terms(
    data: Separator, end: int, piece: PieceRecord, terms: TermsRecord, rho: float
) -> int:
    """Write minus a piece's affine f − ρ · loss from the entry `end` on. Returns the new end."""
    per_v = terms.f.w - rho * terms.loss.w
    per_p = terms.f.p - rho * terms.loss.p
    per_q = terms.f.q - rho * terms.loss.q
    worst_loss_error = terms.loss_above if rho > 0 else terms.loss_below
    per_y = terms.f.y - rho * (terms.loss.y + worst_loss_error)
    # In the LP's columns, the squared voltage is top · y − drop, and the flow is
    # least_flow · y + (p, q).
    per_y += per_v * piece.top + per_p * piece.least_flow.real + per_q * piece.least_flow.imag
    end = _write_entry(data, end, piece.y, -per_y)
    end = _write_entry(data, end, piece.drop, per_v)
    end = _write_entry(data, end, piece.p, -per_p)
    return _write_entry(data, end, piece.q, -per_q)


@inner
def _write_entry(data: Separator, end: int, column: int, value: float) -> int:
    """Write a coefficient at `end`, unless it is 0 or has no column. Returns the new end."""
    if column < 0 or value == 0:
        return end
    data.columns[end] = column
    data.values[end] = value
    return end + 1


@inner
def _keep_if_violated(data: Separator, x: Floats, end: int, unit_worth: float) -> None:
    """Keep the cut just written, whose entries stop at `end`, if x violates it by enough."""
    settings = data.settings[0]
    violation = 0.0
    for entry in range(data.starts[settings.rows], end):
        violation -= data.values[entry] * x[data.columns[entry]]
    if violation * unit_worth > settings.tolerance and violation > _LP_TOLERANCE:
        settings.rows += 1
        settings.worth += violation * unit_worth
        data.starts[settings.rows] = end
