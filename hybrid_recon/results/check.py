"""The result of `check`."""

from dataclasses import dataclass

from hybrid_recon import checker
from hybrid_recon.results.result import Result, Row


@dataclass(frozen=True, repr=False, kw_only=True)
class Check(Result):
    """The result of `check`. Unless it is `valid`, it has a `reason` and no figures."""

    network: str
    valid: bool
    reason: str | None = None
    lower_bound_kw: float | None = None
    loss_kw: float | None = None  # of the certificate's own switches, by our power flow
    open: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def _answer_is_no(self) -> bool:
        return not self.valid

    def to_table(self) -> list[Row]:
        return [{name: getattr(self, name) for name in ("valid", "lower_bound_kw", "loss_kw")}]

    def summary(self) -> str:
        if self.lower_bound_kw is None:
            return f"{self.network}: the certificate is not valid: {self.reason}."
        return (
            f"{self.network}: the certificate is valid: {checker.statement(self.lower_bound_kw)}. "
            f"Its own switches lose {self.loss_kw:.3f} kW."
        )
