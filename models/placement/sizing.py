"""The best sizes for one tree and one set of sites, under the AC power flow and the limits.

This is a branch and bound over *boxes*, each of which gives every size a range. Within a box,
Gauss–Newton steps descend to the best sizes. Each power flow on the way may improve the best units,
and gives a bound on the box. A box is done when that bound reaches the *cutoff*, just below the
best loss known. See step 3 of "How it is proven" in docs/placing.md.

The bounds come from safe_bound.py. Its *Lagrangian* is the loss plus multiples of the limits'
excesses, and `linearise` writes that as an affine function of the sizes plus Σ c·s, with s ≥ 0.
Only the few limits that some power flow has broken are *watched*: they alone constrain the steps.
"""

import numpy as np

from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, spent
from hybrid_recon.engine.evaluation.siting import copy_units
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED
from hybrid_recon.engine.native.arrays import SwitchStates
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
    start_lagrangian,
)
from hybrid_recon.models.placement.sizer import Sizer
from hybrid_recon.models.placement.steps import pose_step, shrink_to_total_cap, take_step
from hybrid_recon.models.placement.tree import LIMIT_MARGIN

_MOST_STEPS = 30
_SETTLED_CHANGE = 1e-10
_LIMIT_SOFTNESS = 1e-9  # A limit gives way before a size's range does.
# A multiplier above this suggests that no sizes in the box keep the limits.
_HOPELESS_MULTIPLIER = 1e3
_MOST_HOPELESS_STEPS = 3
_NARROWEST_RANGE = 1e-6  # that is still split
_STEP_ROUNDING = 1e-12
_LOSS_ROUNDING = 1e-13
_TOLERATED_EXCESS = LIMIT_SLACK / 4  # well within what the evaluator accepts


@inner
def size_units(sizer: Sizer, state: SwitchStates, most_boxes: int) -> float:
    """Find the best sizes at the current sites, on the tree that is laid out for `state`.

    Return the least bound of the boxes that are left open after about `most_boxes`, or infinity if
    all were cut off. One box is usually enough. More are needed for sizes that come in steps, and
    for limits that are not convex.
    """
    notes = sizer.notes[0]
    notes.score = np.inf
    notes.watched_count = 0
    searched = 0
    unproven = np.inf
    depth = _push_box(sizer, as_int(0), -np.inf)
    while depth > 0:
        depth -= 1
        searched += 1
        bound = _load_box(sizer, depth)
        if bound >= notes.cutoff or not shrink_to_total_cap(sizer):
            continue
        bound = max(bound, _descend(sizer))
        if bound >= notes.cutoff:
            continue
        split, is_between_steps = _size_to_split(sizer)
        can_split = split >= 0 and depth + 2 <= len(sizer.boxes) and not spent(sizer)
        # Splitting goes on past `most_boxes` until some sizes that are on their steps are found.
        should_split = searched < most_boxes or (is_between_steps and notes.score == np.inf)
        if can_split and should_split:
            depth = _push_halves(sizer, depth, bound, split, is_between_steps)
        else:
            unproven = min(unproven, bound)
    _keep_if_best(sizer, state)
    return unproven


@inner
def _push_box(sizer: Sizer, depth: int, bound: float) -> int:
    """Put the current ranges and values on the stack, with their bound. Return the new depth."""
    for i in range(len(sizer.sizes)):
        box = sizer.boxes[depth, i]
        size = sizer.sizes[i]
        box.low = size.low
        box.high = size.high
        box.value = size.value
        box.bound = bound
    return depth + 1


@inner
def _load_box(sizer: Sizer, depth: int) -> float:
    """Give the sizes the ranges and values of a box on the stack, and return its bound."""
    for i in range(len(sizer.sizes)):
        box = sizer.boxes[depth, i]
        size = sizer.sizes[i]
        size.low = box.low
        size.high = box.high
        size.value = min(max(box.value, box.low), box.high)
    return sizer.boxes[depth, 0].bound


@inner
def _is_between_steps(sizer: Sizer, size_index: int) -> bool:
    """Tell whether a size must be a multiple of a step, and its value is none."""
    size = sizer.sizes[size_index]
    if size.step <= 0:
        return False
    return abs(size.value - round(size.value / size.step) * size.step) > _STEP_ROUNDING


@inner
def _size_to_split(sizer: Sizer) -> tuple[int, bool]:
    """Choose the size whose range to split, and tell whether its value is between two steps.

    Such a size comes first, and otherwise the widest range. It is -1 if all are too narrow.
    """
    widest = -1
    largest_width = _NARROWEST_RANGE
    for i in range(len(sizer.sizes)):
        if _is_between_steps(sizer, i):
            return i, True
        width = sizer.sizes[i].high - sizer.sizes[i].low
        if width > largest_width:
            widest = i
            largest_width = width
    return widest, False


@inner
def _push_halves(sizer: Sizer, depth: int, bound: float, split: int, at_value: bool) -> int:
    """Push the two halves of the current box, which inherit its bound. Return the new depth.

    The range of the size `split` is divided at its value, or else in the middle. The half that is
    nearer to that value comes on top.
    """
    size = sizer.sizes[split]
    split_point = size.value if at_value else (size.low + size.high) / 2
    lower_half_end = upper_half_start = split_point
    if size.step:
        whole_steps = np.floor(split_point / size.step)
        lower_half_end = whole_steps * size.step
        upper_half_start = (whole_steps + 1) * size.step
    top = _push_box(sizer, depth, bound)
    new_depth = _push_box(sizer, top, bound)
    if size.value - lower_half_end < upper_half_start - size.value:
        sizer.boxes[top, split].high = lower_half_end
        sizer.boxes[depth, split].low = upper_half_start
    else:
        sizer.boxes[depth, split].high = lower_half_end
        sizer.boxes[top, split].low = upper_half_start
    return new_depth


@inner
def _descend(sizer: Sizer) -> float:
    """Step towards the best sizes in the current box, and return the best bound found on it.

    It stops once that bound reaches the cutoff, the sizes settle, or the limits seem out of reach.
    """
    notes = sizer.notes[0]
    bound = -np.inf
    hopeless_steps = 0
    for step in range(_MOST_STEPS):
        if spent(sizer):
            break
        _score_sizes(sizer, run_flow(sizer))

        # Try the loss alone first, which needs no multipliers.
        constant = start_lagrangian(sizer, 1.0) + linearise(sizer)
        if np.isnan(constant):
            break
        bound = max(bound, _bound_on_lagrangian(sizer, constant))
        if bound < notes.cutoff and notes.is_solved and not is_convex(sizer):
            bound = max(bound, _bound_without_reactive_flow(sizer))
        if bound >= notes.cutoff:
            break

        # Planning the step gives multipliers for the limits, and with them a better bound.
        for size in sizer.sizes:
            size.loss_slope = size.slope
        if step == 0:
            _estimate_curvature(sizer)
        is_hopeless = _plan_step(sizer) > _HOPELESS_MULTIPLIER
        if is_hopeless:
            hopeless_steps += 1
        bound = max(bound, _bound_with_limits(sizer, is_hopeless))
        if bound >= notes.cutoff or hopeless_steps > _MOST_HOPELESS_STEPS:
            break
        if take_step(sizer) < _SETTLED_CHANGE:
            break
    return bound


@inner
def _bound_on_lagrangian(sizer: Sizer, constant: float) -> float:
    """Bound the Lagrangian over the current box, given its affine function's value at 0."""
    bound = constant + least_over_sizes(sizer) - most_shortfall(sizer)
    return -np.inf if np.isnan(bound) else bound


@inner
def _bound_without_reactive_flow(sizer: Sizer) -> float:
    """Bound the loss by tangents at Q = 0, and then put the tangents back as they were.

    Reverse reactive flow is what makes some c negative, and these tangents leave it out.
    """
    row_count = sizer.tree.summary[0].row_count
    for i in range(1, row_count):
        sizer.work[i].slope_q = 0.0
    constant = start_lagrangian(sizer, 1.0) + linearise(sizer)
    bound = _bound_on_lagrangian(sizer, constant) if is_convex(sizer) else -np.inf
    for i in range(1, row_count):
        sizer.work[i].slope_q = sizer.work[i].q / sizer.work[i].v
    linearise(sizer)
    return bound


@inner
def _estimate_curvature(sizer: Sizer) -> None:
    """Set each row's `path_curvature`, from which the next step takes its Hessian.

    The Lagrangian bends as Σ c·s does, and s is about the square of a flow's change, over v. Each c
    counts as at least half the row's resistance, which keeps the Hessian positive.
    """
    rows = sizer.tree.rows
    row_bounds = sizer.tree.row_bounds
    for i in range(1, sizer.tree.summary[0].row_count):
        per_slack = max(sizer.work[i].per_slack, row_bounds[i].share * abs(rows[i].z.real) / 2)
        v = sizer.work[i].v if sizer.notes[0].is_solved else 1.0
        row_bounds[i].path_curvature = row_bounds[rows[i].up].path_curvature + per_slack / v


@inner
def _plan_step(sizer: Sizer) -> float:
    """Solve for the next step under the watched limits, and store their multipliers.

    Return the largest multiplier of any constraint, which is huge if they cannot all be kept.
    """
    problem = sizer.quadratic
    watched_count = sizer.notes[0].watched_count
    for_pruning = as_bool(False)
    first_row = pose_step(sizer, for_pruning)
    for k in range(watched_count):
        # With the limit as the whole Lagrangian, `linearise` gives its slopes in the sizes.
        start_lagrangian(sizer, 0.0)
        excess = add_limit(sizer, sizer.watched[k].limit, 1.0) + linearise(sizer)
        for i in range(len(sizer.sizes)):
            size = sizer.sizes[i]
            problem.normals[first_row + k, i] = size.slope
            excess += size.slope * size.value
        constraint = problem.constraints[first_row + k]
        constraint.most = 1.0 if np.isnan(excess) else -excess  # An unknown one is left slack.
        constraint.softness = _LIMIT_SOFTNESS
    largest_multiplier = solve(problem, first_row + watched_count)
    for k in range(watched_count):
        sizer.watched[k].multiplier = problem.constraints[first_row + k].multiplier
    return largest_multiplier


@inner
def _bound_with_limits(sizer: Sizer, is_hopeless: bool) -> float:
    """Bound the current box by the loss plus the watched limits' excesses times their multipliers.

    If the limits seem hopeless, the loss is left out. Should the excesses alone add up to more
    than 0 all over the box, no sizes keep the limits, and the bound is infinite.
    """
    constant = start_lagrangian(sizer, 0.0 if is_hopeless else 1.0)
    some_limit_binds = False
    for k in range(sizer.notes[0].watched_count):
        multiplier = sizer.watched[k].multiplier
        if multiplier > 0:
            constant += add_limit(sizer, sizer.watched[k].limit, multiplier)
            constant -= multiplier * LIMIT_MARGIN
            some_limit_binds = True
    if not some_limit_binds:
        return -np.inf
    constant += linearise(sizer)
    if np.isnan(constant):
        return -np.inf

    if not is_hopeless:
        _estimate_curvature(sizer)
    if is_convex(sizer):
        _store_cut(sizer, constant, not is_hopeless)
    bound = _bound_on_lagrangian(sizer, constant)
    if is_hopeless:
        return np.inf if bound > 0 else -np.inf
    return bound


@inner
def _store_cut(sizer: Sizer, constant: float, has_loss: bool) -> None:
    """Keep the affine function of a convex Lagrangian, since it bounds other sites on this tree."""
    sizer.notes[0].cut = constant
    sizer.notes[0].cut_has_loss = has_loss
    for i in range(1, sizer.tree.summary[0].row_count):
        sizer.tree.row_bounds[i].price = complex(sizer.work[i].per_p, sizer.work[i].per_q)


@inner
def _score_sizes(sizer: Sizer, loss: float) -> None:
    """Score the last power flow, and keep its units if they are the best of this sizing.

    If they keep the limits, the cutoff falls to just below their loss. Sizes that lie between
    their steps do not count.
    """
    notes = sizer.notes[0]
    violation = _check_limits(sizer)
    if not notes.is_solved:
        violation = DIVERGED
    for i in range(len(sizer.sizes)):
        if _is_between_steps(sizer, i):
            return
    score = INFEASIBLE * (1 + violation) if violation else loss
    if score < notes.score:
        notes.score = score
        units = sizer.sized_units
        for unit in range(len(units)):
            units[unit].site = sizer.sites[unit]
            units[unit].power = sizer.kinds[unit].least
            units[unit].follows_profile = sizer.kinds[unit].follows_profile
        for size in sizer.sizes:
            units[size.unit].power += size.direction * size.value
    if not violation:
        notes.cutoff = min(notes.cutoff, loss - abs(loss) * notes.tolerance - _LOSS_ROUNDING)


@inner
def _check_limits(sizer: Sizer) -> float:
    """Return the sum of the last power flow's excesses, and watch the worst unwatched limit."""
    violation = 0.0
    worst = -1
    worst_excess = 0.0
    for limit_index in range(sizer.tree.summary[0].limit_count):
        limit = sizer.tree.limits[limit_index]
        work = sizer.work[limit.row]
        excess = limit.on_p * work.p + limit.on_q * work.q + limit.on_v * work.v - limit.most
        excess += limit.on_current * work.current
        if excess > _TOLERATED_EXCESS:
            violation += excess
            if excess > worst_excess and not _is_watched(sizer, limit_index):
                worst = limit_index
                worst_excess = excess
    if worst >= 0:
        _watch(sizer, worst)
    return violation


@inner
def _is_watched(sizer: Sizer, limit_index: int) -> bool:
    """Tell whether one of the tree's limits is among the watched ones."""
    is_watched = False
    for k in range(sizer.notes[0].watched_count):
        is_watched |= sizer.watched[k].limit == limit_index
    return is_watched


@inner
def _watch(sizer: Sizer, limit_index: int) -> None:
    """Add a limit to the watched ones. In a full list it replaces the one of least multiplier."""
    notes = sizer.notes[0]
    if notes.watched_count < len(sizer.watched):
        slot = notes.watched_count
        notes.watched_count += 1
    else:
        slot = 0
        for k in range(notes.watched_count):
            if sizer.watched[k].multiplier < sizer.watched[slot].multiplier:
                slot = k
    sizer.watched[slot].limit = limit_index
    sizer.watched[slot].multiplier = 0.0


@inner
def _keep_if_best(sizer: Sizer, state: SwitchStates) -> None:
    """Keep the units of this sizing and their configuration, if they beat all earlier ones."""
    notes = sizer.notes[0]
    if notes.score < notes.best_score:
        notes.best_score = notes.score
        copy_units(sizer.sized_units, sizer.best)
        for edge in range(len(state)):
            sizer.best_state[edge] = state[edge]
