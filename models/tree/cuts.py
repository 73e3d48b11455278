"""Finding the cuts that an LP solution violates.

A cut says: output − ρ · loss ≥ Σ over the group's pieces of an affine function. ρ is the
largest factor that leaves every slack a coefficient of zero or more. It ties reactive loss
and voltage drop to the loss, from above too, which tangents alone cannot.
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
    BACKFLOW,
    CURRENT,
    LOSS,
    NOTHING,
    OUTPUTS,
    TOO_HIGH,
    TOO_LOW,
    TRANSIT,
    GroupTable,
    WorkTable,
    most_slack,
    per_unsure_load,
    sensitivities,
    settle,
    value_of,
    weigh,
)
from hybrid_recon.models.formulation.pieces import PieceTable, SegmentTable

# All that is needed to make a cut: which function, and the point at which to linearise it.
RECIPE = record(group="i8", what="i8", piece="i8", segment="i8", sign="f8", drop="f8", flow="c16")
RecipeTable = Annotated[Array, Holds(RECIPE)]
SETTINGS = record(
    transit="f8",
    price=("f8", OUTPUTS + 1),  # what a unit of error may be worth; the last is for limits
    tolerance="f8",  # the least worth for which a cut is made
    worth="f8",  # of all the errors found
    rows="i8",
)
SettingsTable = Annotated[Array, Holds(SETTINGS)]
# A piece's share of a cut: f and the loss as affine functions, and allowances for slacks whose
# coefficient ρ cannot mend.
SHARE_ROWS = 3

_ACTIVE = 1e-7
_LP_TOLERANCE = 2e-7
_LARGEST_COEFFICIENT = 1e7


class Separator(Struct):
    """The data, working memory and output (rows ≥ 0, in CSR form) of one thread's separation."""

    segments: SegmentTable
    pieces: PieceTable
    groups: GroupTable
    settings: SettingsTable
    work: WorkTable
    shares: Annotated[Array, Holds(AFFINE, 2)]
    recipes: RecipeTable  # of the rows written
    exact: Floats
    starts: ShortIntegers
    columns: ShortIntegers
    values: Floats


@kernel
def separate(data: Separator, x: Floats) -> int:
    """Write the cuts that x violates by more than the tolerance, and count them."""
    settings = data.settings[0]
    settings.rows, settings.worth = 0, 0.0
    for index in range(len(data.groups)):
        group = data.groups[index]
        excess, piece, limit, segment = _measure(data, group, x)
        heaviest = as_int(group.first)
        for other in range(group.first, group.end):
            if x[data.pieces[other].y] > x[data.pieces[heaviest].y]:
                heaviest = other
        for what in range(OUTPUTS + 1):
            if what == OUTPUTS:
                error = excess
            elif group.column[what] >= 0:
                error = data.exact[what] - x[group.column[what]]
            else:
                continue
            if error < 0 and (what == LOSS or AMP_KM <= what < OUTPUTS):
                continue
            if abs(error) * settings.price[what] > settings.tolerance:
                recipe = data.recipes[settings.rows]
                recipe.group, recipe.sign, recipe.piece = index, np.sign(error), heaviest
                recipe.what, recipe.segment = what, 0
                if what == OUTPUTS:
                    recipe.what, recipe.piece, recipe.segment = limit, piece, segment
                recipe.drop, recipe.flow = _share_of(data.pieces[recipe.piece], x)
                _keep_if_violated(data, x, _cut(data, recipe), settings.price[what])
    return settings.rows


@kernel
def recut(data: Separator, recipes: RecipeTable) -> int:
    """Write cuts from their recipes, as many as fit. Returns how many recipes were used."""
    settings = data.settings[0]
    settings.rows = 0
    for index in range(len(recipes)):
        room = len(data.values) - data.starts[settings.rows]
        if settings.rows == len(data.recipes) - 1 or room < 4 * len(data.shares) + 2:
            return index
        end = _cut(data, recipes[index])
        if end > data.starts[settings.rows]:
            data.recipes[settings.rows] = recipes[index]
            settings.rows += 1
            data.starts[settings.rows] = end
    return len(recipes)


@inner
def _share_of(piece: Any, x: Array) -> tuple[float, complex]:
    """A piece's drop and flow in x, for each unit of its state's weight."""
    y = x[piece.y]
    if y <= _ACTIVE:
        flow = complex(max(piece.least_flow.real, 0.0), max(piece.least_flow.imag, 0.0))
        return (x[piece.junction_drop] if piece.junction_drop >= 0 else 0.0), flow
    flow = piece.least_flow + complex(x[piece.p] / y, x[piece.q] / y) if piece.p >= 0 else 0j
    return (x[piece.drop] / y if piece.drop >= 0 else 0.0), flow


@inner
def _settle_at(data: Separator, piece: Any, drop: float, flow: complex) -> None:
    v = min(max(piece.top - drop, piece.bottom), piece.top)
    settle(data.segments, piece, data.work, v, flow)


@inner
def _measure(data: Separator, group: Any, x: Array) -> tuple[float, int, int, int]:
    """Fill `exact` with the group's true outputs at x. Returns its worst excess over a limit."""
    settings, work = data.settings[0], data.work
    worst = (0.0, 0, 0, 0)
    for what in range(OUTPUTS):
        data.exact[what] = 0.0
    for index in range(group.first, group.end):
        piece = data.pieces[index]
        y = x[piece.y]
        if y <= _ACTIVE:
            continue
        drop, flow = _share_of(piece, x)
        _settle_at(data, piece, drop, flow)
        for what in range(OUTPUTS):
            if group.column[what] >= 0:
                constant = weigh(data.segments, piece, work, what, as_int(0), 1.0)
                data.exact[what] += y * (constant + value_of(piece, work))
        idle_excess = y * (work[piece.last].v - piece.open_v_high)
        if idle_excess > worst[0]:
            worst = (idle_excess, index, as_int(TOO_HIGH), as_int(piece.last))
        for i in range(1, piece.count):
            segment, row = data.segments[piece.first + i], work[i]
            for excess, limit in (
                (segment.v_low - row.v, as_int(TOO_LOW)),
                (row.v - segment.v_high, as_int(TOO_HIGH)),
                (row.current / segment.most_current**2 - 1, as_int(CURRENT)),
                (row.p / settings.transit - 1, as_int(TRANSIT)),
                ((-row.p - segment.z.real * row.current) / settings.transit - 1, as_int(BACKFLOW)),
            ):
                if y * excess > worst[0]:
                    worst = (y * excess, index, limit, i)
    return worst


@inner
def _share(data: Separator, piece: Any, what: int, sign: float, where: int, slot: int) -> float:
    """Linearise the loss and sign · f of a settled piece. Returns its largest ρ, or NaN."""
    segments, work, settings = data.segments, data.work, data.settings[0]
    own, loss, spare = data.shares[slot, 0], data.shares[slot, 1], data.shares[slot, 2]
    for _ in range(8):
        weigh(segments, piece, work, as_int(LOSS), as_int(0), 1.0)
        converged = sensitivities(segments, piece, work, loss)
        spare.p = spare.q = 0.0
        for i in range(1, piece.count):
            work[i].loss_per_slack = work[i].per_slack
            rise = per_unsure_load(segments[piece.first + i], work[i], as_int(LOSS))
            spare.p, spare.q = spare.p + max(rise, 0.0), spare.q + min(rise, 0.0)
        constant = weigh(segments, piece, work, what, where, settings.transit)
        if converged and sensitivities(segments, piece, work, own):
            break
        for i in range(1, piece.count):  # Too near collapse: take gentler tangents.
            work[i].slope_p, work[i].slope_q = work[i].slope_p / 2, work[i].slope_q / 2
    else:
        return np.nan
    own.y, own.w = sign * (own.y + constant), sign * own.w
    own.p, own.q = sign * own.p, sign * own.q
    for i in range(piece.count):
        own.y += min(sign * per_unsure_load(segments[piece.first + i], work[i], what), 0.0)
    rho = np.inf
    for i in range(1, piece.count):
        segment, row = segments[piece.first + i], work[i]
        coefficient = sign * row.per_slack
        if row.loss_per_slack > 1e-4 * (segment.z.real + abs(segment.z.imag)):
            rho = min(rho, coefficient / row.loss_per_slack)
        else:
            slack = most_slack(segment, row)
            own.y += min(coefficient, 0.0) * slack
            spare.p += max(row.loss_per_slack, 0.0) * slack
            spare.q += min(row.loss_per_slack, 0.0) * slack
    return rho


@inner
def _cut(data: Separator, recipe: Any) -> int:
    """Write a cut after the last one kept, and return its end. It is empty if it is unsound."""
    group, rho = data.groups[recipe.group], np.inf
    start = end = as_int(data.starts[data.settings[0].rows])
    for index in range(group.first, group.end):
        piece = data.pieces[index]
        if not piece.retired:
            _settle_at(data, piece, recipe.drop, recipe.flow)
            applies = recipe.what < OUTPUTS or index == recipe.piece  # A limit is one piece's.
            what, segment = (recipe.what, recipe.segment) if applies else (NOTHING, 0)
            largest = _share(data, piece, what, recipe.sign, segment, index - group.first)
            if np.isnan(largest):
                return start
            rho = min(rho, largest)
    if recipe.what == LOSS or rho == np.inf:
        rho = 0.0
    if recipe.what < OUTPUTS:
        end = _put(data, end, group.column[recipe.what], recipe.sign)
    end = _put(data, end, group.column[LOSS], -rho)
    for index in range(group.first, group.end):
        if not data.pieces[index].retired:
            end = _put_share(data, end, data.pieces[index], index - group.first, rho)
    for entry in range(start, end):
        if not abs(data.values[entry]) < _LARGEST_COEFFICIENT:
            return start
    return end


@inner
def _keep_if_violated(data: Separator, x: Array, end: int, price: float) -> None:
    settings, violation = data.settings[0], 0.0
    for entry in range(data.starts[settings.rows], end):
        violation -= data.values[entry] * x[data.columns[entry]]
    if violation * price > settings.tolerance and violation > _LP_TOLERANCE:
        settings.rows += 1
        settings.worth += violation * price
        data.starts[settings.rows] = end


@inner
def _put_share(data: Separator, end: int, piece: Any, slot: int, rho: float) -> int:
    own, loss, spare = data.shares[slot, 0], data.shares[slot, 1], data.shares[slot, 2]
    w, p, q = own.w - rho * loss.w, own.p - rho * loss.p, own.q - rho * loss.q
    y = own.y - rho * (loss.y + (spare.p if rho > 0 else spare.q))
    # The model's columns are w = top · y − drop, and flow = least_flow · y + (p, q).
    y += w * piece.top + p * piece.least_flow.real + q * piece.least_flow.imag
    end = _put(data, end, piece.y, -y)
    end = _put(data, end, piece.drop, w)
    end = _put(data, end, piece.p, -p)
    return _put(data, end, piece.q, -q)


@inner
def _put(data: Separator, end: int, column: int, value: float) -> int:
    if column < 0 or value == 0:
        return end
    data.columns[end], data.values[end] = column, value
    return end + 1
