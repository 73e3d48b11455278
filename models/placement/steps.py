"""Where the sizing goes next: the quadratic programme of one Gauss–Newton step.

A *size* is one number to choose, and its unit injects direction · value at a row of the tree. The
programme's variables are the changes of the sizes. The same programme serves two models of the
loss: the pruning bound's quadratic from pruning.py, and the AC loss near the last power flow.
"""

from hybrid_recon.engine.native.jit import as_bool, inner
from hybrid_recon.models.placement.quadratic import solve
from hybrid_recon.models.placement.safe_bound import least_over_sizes
from hybrid_recon.models.placement.sizer import Sizer, direction_in_case
from hybrid_recon.models.placement.tree import common_ancestor, row_in_case

_RANGE_SOFTNESS = 1e-12  # A size's range all but never gives way.
# Sites without resistance between them would make the Hessian singular.
_DAMPING = 1e-7
_LEAST_CURVATURE = 1e-9
_NO_CAP = 1e9  # pu; the programme cannot hold infinity
_ABSURD_CHANGE = 1e30
_SNAP_DISTANCE = 1e-9


@inner
def reset_sizes(sizer: Sizer) -> None:
    """Put each size at its unit's current site, with the value 0 and its whole range."""
    for size in sizer.sizes:
        node = sizer.site_nodes[sizer.sites[size.unit]]
        size.row = sizer.tree.row_of_node[node]
        size.value = 0.0
        if size.row == 0:  # At a source a unit changes nothing.
            size.low = size.high = 0.0
        else:
            size.low = size.least
            size.high = size.most


@inner
def _second_derivative(sizer: Sizer, one: int, other: int, for_pruning: bool) -> float:
    """Return the second derivative in two sizes of the pruning bound, or else of the AC loss.

    It comes from the branches that the paths to their sites share.
    """
    tree = sizer.tree
    first = sizer.sizes[one]
    second = sizer.sizes[other]
    last_shared = common_ancestor(tree.rows, first.row, second.row)
    derivative = 0.0
    for load_case in range(len(tree.shares)):
        shared = tree.row_bounds[row_in_case(tree, last_shared, load_case)]
        of_first = direction_in_case(tree, first, load_case)
        alignment = (of_first * direction_in_case(tree, second, load_case).conjugate()).real
        derivative += 2 * alignment * (shared.path_weight if for_pruning else shared.path_curvature)
    return derivative


@inner
def pose_step(sizer: Sizer, for_pruning: bool) -> int:
    """Set up the programme for the next step, and return the number of its constraints.

    Its gradient is the sizes' `loss_slope`. Its Hessian is that of the pruning bound, or else of
    the AC loss.
    """
    problem = sizer.quadratic
    sizes = sizer.sizes
    largest_curvature = _LEAST_CURVATURE
    for i in range(len(sizes)):
        for j in range(i + 1):
            problem.hessian[i, j] = _second_derivative(sizer, i, j, for_pruning)
        largest_curvature = max(largest_curvature, problem.hessian[i, i])
    for i in range(len(sizes)):
        can_move = sizes[i].high > sizes[i].low
        problem.hessian[i, i] += largest_curvature * (_DAMPING if can_move else 1.0)
        problem.gradient[i] = sizes[i].loss_slope
    return _constrain_to_ranges(sizer)


@inner
def _constrain_to_ranges(sizer: Sizer) -> int:
    """Write two constraints for each size's range and one for the total, and count them."""
    problem = sizer.quadratic
    size_count = len(sizer.sizes)
    total_row = 2 * size_count
    spare_total = min(sizer.notes[0].most_total, _NO_CAP)
    for row in range(total_row + 1):
        problem.constraints[row].softness = _RANGE_SOFTNESS
        for i in range(size_count):
            problem.normals[row, i] = 0.0
    for i in range(size_count):
        size = sizer.sizes[i]
        problem.normals[2 * i, i] = 1.0
        problem.constraints[2 * i].most = size.high - size.value
        problem.normals[2 * i + 1, i] = -1.0
        problem.constraints[2 * i + 1].most = size.value - size.low
        if size.counts_to_total:
            problem.normals[total_row, i] = 1.0
            spare_total -= size.value
    problem.constraints[total_row].most = spare_total
    return total_row + 1


@inner
def take_step(sizer: Sizer) -> float:
    """Move the sizes by the solved step, within their ranges, and return the largest change."""
    largest_change = 0.0
    for i in range(len(sizer.sizes)):
        size = sizer.sizes[i]
        change = sizer.quadratic.step[i]
        value = size.value
        if abs(change) < _ABSURD_CHANGE:  # NaN fails this test too.
            value += change
        # A value that misses 0, or a multiple of its step, only by rounding is put on it.
        nearest = round(value / size.step) * size.step if size.step else 0.0
        if abs(value - nearest) < _SNAP_DISTANCE:
            value = nearest
        value = min(max(value, size.low), size.high)
        largest_change = max(largest_change, abs(value - size.value))
        size.value = value
    shrink_to_total_cap(sizer)
    return largest_change


@inner
def shrink_to_total_cap(sizer: Sizer) -> bool:
    """Shrink the generators towards the low ends of their ranges, until their total keeps its cap.

    Return False if the low ends alone exceed it.
    """
    allowed_above_low = sizer.notes[0].most_total
    used_above_low = 0.0
    for size in sizer.sizes:
        if size.counts_to_total:
            allowed_above_low -= size.low
            used_above_low = used_above_low + size.value - size.low
    if used_above_low > allowed_above_low >= 0:
        for size in sizer.sizes:
            if size.counts_to_total:
                size.value = size.low + (size.value - size.low) * allowed_above_low / used_above_low
    return allowed_above_low >= 0


@inner
def pruning_gain(sizer: Sizer) -> float:
    """Return the most by which units at the current sites can lower the pruning bound's quadratic.

    The sizes must be 0, and are left at its minimum. That minimum may be inexact. So the result
    comes from the tangent there, which lies below the convex quadratic everywhere.
    """
    tree = sizer.tree
    sizes = sizer.sizes
    rotation = sizer.capability[0].rotation
    for_pruning = as_bool(True)
    for size in sizes:
        size.loss_slope = 0.0
        for load_case in range(len(tree.shares)):
            potential = tree.row_bounds[row_in_case(tree, size.row, load_case)].potential
            direction = direction_in_case(tree, size, load_case) * rotation
            size.loss_slope -= 2 * (potential * direction.conjugate()).real
    solve(sizer.quadratic, pose_step(sizer, for_pruning))
    take_step(sizer)

    # The tangent of gᵀx + ½xᵀHx at x has the slope g + Hx, and the value −½xᵀHx at 0.
    tangent_at_zero = 0.0
    for i in range(len(sizes)):
        size = sizes[i]
        size.slope = size.loss_slope
        for j in range(len(sizes)):
            size.slope += _second_derivative(sizer, i, j, for_pruning) * sizes[j].value
        tangent_at_zero += (size.loss_slope - size.slope) / 2 * size.value
    return -tangent_at_zero - least_over_sizes(sizer)
