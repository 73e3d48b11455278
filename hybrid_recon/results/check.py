"""The result of `check`."""

from dataclasses import dataclass

from hybrid_recon import checker
from hybrid_recon.results.describing.description import Description
from hybrid_recon.results.result import Result, Row


@dataclass(frozen=True, repr=False, kw_only=True)
class Check(Result):
    """The result of `check`. Unless it is `valid`, it has a `reason` and no figures.

    A valid one without a `lower_bound_kw` proves that no configuration is feasible.
    """

    network: str
    valid: bool
    reason: str | None = None
    lower_bound_kw: float | None = None  # that the certificate proves
    max_operations: int | None = None  # the cap under which it does so
    load_cases: int = 0  # of its profile
    open: tuple[str, ...] | None = None  # in the certificate's configuration
    loss_kw: float | None = None  # of that configuration, by our power flow
    warnings: tuple[str, ...] = ()

    def to_table(self) -> list[Row]:
        """Give one row, with the bound and the loss."""
        return [
            {"valid": self.valid, "lower_bound_kw": self.lower_bound_kw, "loss_kw": self.loss_kw}
        ]

    def summary(self) -> str:
        """Say what the certificate proves, or why it is not valid."""
        if not self.valid:
            return f"{self.network}: the certificate is not valid: {self.reason}."
        proven = checker.statement(self.lower_bound_kw, self.max_operations, self.load_cases)
        summary = f"{self.network}: the certificate is valid: {proven}."
        if self.loss_kw is None:
            return summary
        return f"{summary} Its own switches lose {self.loss_kw:.3f} kW."

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return not self.valid

    def _describe(self) -> Description:
        """Say what the report shows."""
        return Description(network=self.network, open=self.open)
