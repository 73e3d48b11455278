"""The best sizes for one tree and one set of sites, under the AC power flow and the limits."""

import numpy as np

from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, spent
from hybrid_recon.engine.evaluation.siting import copy_units
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.jit import as_bool, as_int, inner
from hybrid_recon.engine.native.layout import LIMIT_SLACK
from hybrid_recon.models.placement.quadratic import solve
from hybrid_recon.models.placement.safe_bound import (
    add_limit,
    is_convex,
    least_over_sizes,
    linearise,
    most_shortfall,
    run_flow,
    weigh_loss,
)
from hybrid_recon.models.placement.sizer import Sizer
from hybrid_recon.models.placement.steps import advance, keep_total, pose
from hybrid_recon.models.placement.tree import LIMIT_MARGIN

_MOST_STEPS = 30
_SETTLED = 1e-10
_SOFT = 1e-9  # A limit gives way before a size's range does.
_HOPELESS_MULTIPLIER = 1e3
_MOST_HOPELESS_STEPS = 3
_NARROWEST = 1e-6


@inner
def size_units(sizer: Sizer, state: Array, most_boxes: int) -> float:
    """Search the sizes from those in hand. Returns the least bound that stays below the cutoff.

    One descent usually settles it. Steps, and limits that are not convex, need ranges split.
    """
    notes, sizes = sizer.notes[0], sizer.sizes
    notes.score, notes.watched = np.inf, 0
    depth, searched, unproven = _push(sizer, as_int(0), -np.inf), 0, np.inf
    while depth:
        depth, searched = depth - 1, searched + 1
        for i in range(len(sizes)):
            box = sizer.boxes[depth, i]
            sizes[i].low, sizes[i].high = box.low, box.high
            sizes[i].value = min(max(box.value, box.low), box.high)
        bound = sizer.boxes[depth, 0].bound
        if bound >= notes.cutoff or not keep_total(sizer):
            continue
        bound = max(bound, _descend(sizer))
        if bound >= notes.cutoff:
            continue
        split, is_fractional = _size_to_split(sizer)
        has_room = depth + 2 <= len(sizer.boxes) and not spent(sizer)
        # Rounding goes on past the allowance, until some sizes are on their steps.
        may_go_on = searched < most_boxes or (is_fractional and notes.score == np.inf)
        if split >= 0 and has_room and may_go_on:
            depth = _push_halves(sizer, depth, bound, split, is_fractional)
        else:
            unproven = min(unproven, bound)
    _keep_if_best(sizer, state)
    return unproven


@inner
def _push(sizer: Sizer, depth: int, bound: float) -> int:
    for i in range(len(sizer.sizes)):
        box, size = sizer.boxes[depth, i], sizer.sizes[i]
        box.low, box.high, box.value, box.bound = size.low, size.high, size.value, bound
    return depth + 1


@inner
def _is_fractional(sizer: Sizer, i: int) -> bool:
    size = sizer.sizes[i]
    return size.step > 0 and abs(size.value - round(size.value / size.step) * size.step) > 1e-12


@inner
def _size_to_split(sizer: Sizer) -> tuple[int, bool]:
    """One that is between two steps, or else the one with the widest range, or -1."""
    widest, width = -1, _NARROWEST
    for i in range(len(sizer.sizes)):
        if _is_fractional(sizer, i):
            return i, True
        if sizer.sizes[i].high - sizer.sizes[i].low > width:
            widest, width = i, sizer.sizes[i].high - sizer.sizes[i].low
    return widest, False


@inner
def _push_halves(sizer: Sizer, depth: int, bound: float, split: int, at_value: bool) -> int:
    """The half that is nearer to the value in hand comes on top."""
    size = sizer.sizes[split]
    below = above = size.value if at_value else (size.low + size.high) / 2
    if size.step:
        steps = np.floor(below / size.step)
        below, above = steps * size.step, (steps + 1) * size.step
    lower_first = size.value - below < above - size.value
    top = _push(sizer, _push(sizer, depth, bound), bound)
    sizer.boxes[depth + lower_first, split].high = below
    sizer.boxes[depth + 1 - lower_first, split].low = above
    return top


@inner
def _descend(sizer: Sizer) -> float:
    """Step towards the best sizes within their ranges, until a bound cuts them off."""
    notes, bound, hopeless = sizer.notes[0], -np.inf, 0
    for step in range(_MOST_STEPS):
        if spent(sizer):
            break
        _offer(sizer, run_flow(sizer))
        constant = weigh_loss(sizer, 1.0) + linearise(sizer)
        if np.isnan(constant):
            break
        bound = max(bound, _certify(sizer, constant))
        if bound < notes.cutoff and notes.is_solved and not is_convex(sizer):
            bound = max(bound, _certify_by_active_power(sizer))
        if bound >= notes.cutoff:
            break
        for size in sizer.sizes:
            size.loss_slope = size.slope
        if not step:
            _take_curvature(sizer)
        is_hopeless = _plan_step(sizer) > _HOPELESS_MULTIPLIER
        bound = max(bound, _certify_with_limits(sizer, is_hopeless))
        hopeless += is_hopeless
        if bound >= notes.cutoff or hopeless > _MOST_HOPELESS_STEPS or advance(sizer) < _SETTLED:
            break
    return bound


@inner
def _certify(sizer: Sizer, constant: float) -> float:
    bound = constant + least_over_sizes(sizer) - most_shortfall(sizer)
    return -np.inf if np.isnan(bound) else bound


@inner
def _certify_by_active_power(sizer: Sizer) -> float:
    """Reverse reactive flow is what makes the loss concave. Tangents at Q = 0 leave it out."""
    for i in range(1, sizer.tree.facts[0].count):
        sizer.work[i].slope_q = 0.0
    constant = weigh_loss(sizer, 1.0) + linearise(sizer)
    bound = _certify(sizer, constant) if is_convex(sizer) else -np.inf
    for i in range(1, sizer.tree.facts[0].count):
        sizer.work[i].slope_q = sizer.work[i].q / sizer.work[i].v
    linearise(sizer)
    return bound


@inner
def _take_curvature(sizer: Sizer) -> None:
    """The function in hand bends as Σ c·s does, and s is about a flow's change squared over v."""
    rows, spots = sizer.tree.rows, sizer.tree.spots
    for i in range(1, sizer.tree.facts[0].count):
        per_slack = max(sizer.work[i].per_slack, abs(rows[i].z.real) / 2)
        v = sizer.work[i].v if sizer.notes[0].is_solved else 1.0
        spots[i].path_curvature = spots[rows[i].up].path_curvature + per_slack / v


@inner
def _plan_step(sizer: Sizer) -> float:
    """Solve for the step under the watched limits, and keep their multipliers."""
    problem, watched = sizer.quadratic, sizer.notes[0].watched
    first = pose(sizer, as_bool(False))
    for k in range(watched):
        weigh_loss(sizer, 0.0)
        excess = add_limit(sizer, sizer.watched[k].limit, 1.0) + linearise(sizer)
        for i in range(len(sizer.sizes)):
            problem.normals[first + k, i] = sizer.sizes[i].slope
            excess += sizer.sizes[i].slope * sizer.sizes[i].value
        constraint = problem.constraints[first + k]
        constraint.room, constraint.softness = 1.0 if np.isnan(excess) else -excess, _SOFT
    largest = solve(problem, first + watched)
    for k in range(watched):
        sizer.watched[k].multiplier = problem.constraints[first + k].multiplier
    return largest


@inner
def _certify_with_limits(sizer: Sizer, is_hopeless: bool) -> float:
    """If the limits' excesses alone add up to more than 0, no sizes keep them all."""
    notes, constant, binds = sizer.notes[0], weigh_loss(sizer, 1.0 - is_hopeless), False
    for k in range(notes.watched):
        multiplier = sizer.watched[k].multiplier
        if multiplier > 0:
            constant += add_limit(sizer, sizer.watched[k].limit, multiplier)
            constant, binds = constant - multiplier * LIMIT_MARGIN, True
    constant += linearise(sizer) if binds else np.nan
    if np.isnan(constant):
        return -np.inf
    if not is_hopeless:
        _take_curvature(sizer)
    if is_convex(sizer):  # Then it holds for other sites too.
        notes.cut, notes.cut_has_loss = constant, not is_hopeless
        for i in range(1, sizer.tree.facts[0].count):
            sizer.tree.spots[i].price = complex(sizer.work[i].per_p, sizer.work[i].per_q)
    bound = _certify(sizer, constant)
    if is_hopeless:
        return np.inf if bound > 0 else -np.inf
    return bound


@inner
def _offer(sizer: Sizer, loss: float) -> None:
    """Score the power flow in hand, and keep its units if they are the best of this sizing."""
    notes, violation = sizer.notes[0], _check_limits(sizer)
    violation = violation if notes.is_solved else DIVERGED
    score = INFEASIBLE * (1 + violation) if violation else loss
    for i in range(len(sizer.sizes)):
        if _is_fractional(sizer, i):
            return
    if score < notes.score:
        notes.score = score
        for unit in range(len(sizer.found)):
            sizer.found[unit].site, sizer.found[unit].power = sizer.sites[unit], 0j
        for size in sizer.sizes:
            sizer.found[size.unit].power += size.direction * size.value
    if not violation:
        notes.cutoff = min(notes.cutoff, loss - abs(loss) * notes.tolerance - 1e-13)


@inner
def _check_limits(sizer: Sizer) -> float:
    """The sum of the excesses. The worst limit is watched from now on."""
    violation, worst, worst_excess = 0.0, -1, 0.0
    for number in range(sizer.tree.facts[0].limits):
        limit = sizer.tree.limits[number]
        work = sizer.work[limit.row]
        excess = limit.on_p * work.p + limit.on_q * work.q + limit.on_v * work.v - limit.most
        excess += limit.on_current * work.current
        if excess > LIMIT_SLACK / 4:
            violation += excess
            if excess > worst_excess and not _is_watched(sizer, number):
                worst, worst_excess = number, excess
    if worst >= 0:
        _watch(sizer, worst)
    return violation


@inner
def _is_watched(sizer: Sizer, limit: int) -> bool:
    found = False
    for k in range(sizer.notes[0].watched):
        found |= sizer.watched[k].limit == limit
    return found


@inner
def _watch(sizer: Sizer, limit: int) -> None:
    """It takes the place of a limit that did not bind, if there is no other room."""
    notes, slot = sizer.notes[0], 0
    if notes.watched < len(sizer.watched):
        slot, notes.watched = notes.watched, notes.watched + 1
    else:
        for k in range(notes.watched):
            if sizer.watched[k].multiplier < sizer.watched[slot].multiplier:
                slot = k
    sizer.watched[slot].limit, sizer.watched[slot].multiplier = limit, 0.0


@inner
def _keep_if_best(sizer: Sizer, state: Array) -> None:
    notes = sizer.notes[0]
    if notes.score < notes.best_score:
        notes.best_score = notes.score
        copy_units(sizer.found, sizer.best)
        for edge in range(len(state)):
            sizer.best_state[edge] = state[edge]
