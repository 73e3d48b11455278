"""Where the sizing goes next: the quadratic programme of one Gauss–Newton step."""

from hybrid_recon.engine.native.jit import as_bool, inner
from hybrid_recon.models.placement.quadratic import solve
from hybrid_recon.models.placement.safe_bound import least_over_sizes
from hybrid_recon.models.placement.sizer import Sizer
from hybrid_recon.models.placement.tree import common_ancestor

_HARD = 1e-12
# Sites without resistance between them would make the Hessian singular.
_DAMPING = 1e-7


@inner
def take_sites(sizer: Sizer) -> None:
    """Give each size its row and its whole range. At a source a unit changes nothing."""
    for size in sizer.sizes:
        size.row = sizer.tree.row_of_node[sizer.site_nodes[sizer.sites[size.unit]]]
        size.low, size.high = (size.least, size.most) if size.row else (0.0, 0.0)
        size.value = 0.0


@inner
def _coupling(sizer: Sizer, one: int, other: int, for_pruning: bool) -> float:
    first, second = sizer.sizes[one], sizer.sizes[other]
    spot = sizer.tree.spots[common_ancestor(sizer.tree.rows, first.row, second.row)]
    alignment = (first.direction * second.direction.conjugate()).real
    return 2 * alignment * (spot.path_weight if for_pruning else spot.path_curvature)


@inner
def pose(sizer: Sizer, for_pruning: bool) -> int:
    """Set the objective from the sizes' loss slopes, and their ranges. Returns the rows used."""
    problem, sizes, count = sizer.quadratic, sizer.sizes, len(sizer.sizes)
    largest = 1e-9
    for i in range(count):
        for j in range(i + 1):
            problem.hessian[i, j] = _coupling(sizer, i, j, for_pruning)
        largest = max(largest, problem.hessian[i, i])
    total_room = min(sizer.notes[0].most_total, 1e9)
    for i in range(count):
        size = sizes[i]
        problem.hessian[i, i] += largest * (_DAMPING if size.high > size.low else 1.0)
        problem.gradient[i] = size.loss_slope
        for j in range(count):
            problem.normals[2 * i, j] = 1.0 * (i == j)
            problem.normals[2 * i + 1, j] = -1.0 * (i == j)
        problem.constraints[2 * i].room = size.high - size.value
        problem.constraints[2 * i + 1].room = size.value - size.low
        problem.normals[2 * count, i] = size.counts_to_total
        total_room -= size.value * size.counts_to_total
    problem.constraints[2 * count].room = total_room
    for row in range(2 * count + 1):
        problem.constraints[row].softness = _HARD
    return 2 * count + 1


@inner
def advance(sizer: Sizer) -> float:
    """Take the solved step, and return its largest change."""
    largest = 0.0
    for i in range(len(sizer.sizes)):
        size, step = sizer.sizes[i], sizer.quadratic.step[i]
        value = size.value + (step if abs(step) < 1e30 else 0.0)  # NaN fails the test too.
        nearest = round(value / size.step) * size.step if size.step else 0.0
        value = min(max(nearest if abs(value - nearest) < 1e-9 else value, size.low), size.high)
        largest, size.value = max(largest, abs(value - size.value)), value
    keep_total(sizer)
    return largest


@inner
def keep_total(sizer: Sizer) -> bool:
    """Shrink the generators to their cap in all. False if their ranges do not allow it."""
    room, used = sizer.notes[0].most_total, 0.0
    for size in sizer.sizes:
        if size.counts_to_total:
            room, used = room - size.low, used + size.value - size.low
    if used > room >= 0:
        for size in sizer.sizes:
            if size.counts_to_total:
                size.value = size.low + (size.value - size.low) * room / used
    return room >= 0


@inner
def pruning_gain(sizer: Sizer) -> float:
    """Move the sizes from 0 to the pruning bound's minimum. Returns the most that it can fall."""
    sizes, turn, for_pruning = sizer.sizes, sizer.reach[0].turn, as_bool(True)
    for size in sizes:
        potential = sizer.tree.spots[size.row].potential
        size.loss_slope = -2 * (potential * (size.direction * turn).conjugate()).real
    solve(sizer.quadratic, pose(sizer, for_pruning))
    advance(sizer)
    tangent_at_zero = 0.0
    for i in range(len(sizes)):
        size = sizes[i]
        size.slope = size.loss_slope
        for j in range(len(sizes)):
            size.slope += _coupling(sizer, i, j, for_pruning) * sizes[j].value
        tangent_at_zero += (size.loss_slope - size.slope) / 2 * size.value
    return -tangent_at_zero - least_over_sizes(sizer)
