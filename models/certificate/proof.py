"""A certificate's proof while it is written. A step enters it only once the checker accepts it."""

import json
from typing import Any

from hybrid_recon import checker
from hybrid_recon.checker import Claim, NotProven, Subproblem

Record = dict[str, Any]

_SWEEP_COUNTS = (4, 12, 40)  # that are tried in turn
_UNSETTLED = "it could not rule out a configuration, which may be better or all but keep the limits"


class Proof:
    """The steps so far. Each is about the last subproblem that the earlier ones have left."""

    def __init__(self, certificate: Record, layout_record: Record) -> None:
        """Start to prove what a certificate claims, on these couplers, junctions and chains."""
        self.record: Record = layout_record | {"steps": []}
        self.claim = Claim(certificate | {"proof": self.record})
        self.loss_kw = certificate["loss_kw"]  # of the best plan, or None
        self.root = [frozenset(chain.states) for chain in self.claim.layout.chains]
        self._bytes = 0

    def is_empty(self, subproblem: Subproblem) -> bool:
        """Say whether the checker drops a subproblem without a step."""
        return self.claim.layout.is_empty(subproblem)

    def rule_out(self, subproblem: Subproblem, step: Record, least_share: float = 0) -> Subproblem:
        """Write a step of prices if it rules out over a share of the states. Return the rest."""
        try:
            left = self.claim.left_by_prices(subproblem, step)
        except NotProven:  # Smaller subproblems may do better.
            return subproblem
        is_worth_it = sum(map(len, left)) < (1 - least_share) * sum(map(len, subproblem))
        if not is_worth_it and not self.is_empty(left):
            return subproblem
        self._write(step)
        return left

    def split(self, subproblem: Subproblem, chain: int, last_state: int) -> list[Subproblem]:
        """Write a split, and return its two halves in the order of the checker's stack."""
        self._write({"split": [chain, last_state]})
        return checker.split(subproblem, chain, last_state)

    def sweep(self, subproblem: Subproblem) -> None:
        """Rule out a single configuration by sweeps, or raise NotProven."""
        for sweeps in _SWEEP_COUNTS:
            if self.claim.is_ruled_out_by_sweeps(subproblem, sweeps):
                self._write({"sweeps": sweeps})
                return
        raise NotProven(_UNSETTLED)

    def _write(self, step: Record) -> None:
        """Add a step, and count its size in the file."""
        self.record["steps"].append(step)
        self._bytes += len(json.dumps(step, separators=(",", ":")))
        checker.require(self._bytes <= checker.MOST_BYTES, "it is too large")
