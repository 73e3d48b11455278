"""The result of the small commands: a title and a table."""

from dataclasses import dataclass

from hybrid_recon.results.result import Result, Row


@dataclass(frozen=True, repr=False)
class Listing(Result):
    title: str
    rows: list[Row]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self) -> str:
        return self.title

    def to_table(self) -> list[Row]:
        return self.rows
