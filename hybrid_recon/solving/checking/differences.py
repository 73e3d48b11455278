"""How far two power flows of one state may differ, and the words for a difference."""

from collections.abc import Iterator, Sequence

import numpy as np

from hybrid_recon.engine.native.arrays import Array

# These are far beyond either program's tolerance, and far below what could change a decision.
VOLTAGE_PU = 2e-4
_POWER_SHARE = 1e-3
_POWER_KW = 2e-3


def in_total(what: str, ours_kw: float, theirs_kw: float) -> Iterator[str]:
    """Describe the difference between two total powers, if it is too large."""
    allowed_kw = _POWER_KW + _POWER_SHARE * abs(theirs_kw)
    agrees = abs(ours_kw - theirs_kw) <= allowed_kw
    if not agrees:
        yield f"{what} is {ours_kw:.3f} kW against its {theirs_kw:.3f}"


def largest(
    kind: str, ids: Sequence[str], ours: Array, theirs: Array, allowed: Array | float, unit: str
) -> Iterator[str]:
    """Describe the largest difference between two arrays, if any is more than is allowed.

    Each array has a row for each id, which names a bus or a branch. NaN is not compared.
    """
    excess = np.nan_to_num(abs(ours - theirs) / allowed)
    if excess.max(initial=0) > 1:
        worst = np.unravel_index(excess.argmax(), excess.shape)
        yield (
            f"the largest difference is at {kind} {ids[int(worst[0])]}, "
            f"{ours[worst]:.4f} {unit} against its {theirs[worst]:.4f}"
        )
