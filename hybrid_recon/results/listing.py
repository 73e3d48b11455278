"""The result of the small commands: a title and a table."""

from dataclasses import dataclass

from hybrid_recon.results.describing.description import Description, Position, ResultTable
from hybrid_recon.results.result import Result, Row


@dataclass(frozen=True, repr=False)
class Listing(Result):
    """The result of a command that only lists something, such as the bundled networks."""

    title: str
    rows: list[Row]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self) -> str:
        """Give the title."""
        return self.title

    def to_table(self) -> list[Row]:
        """Give the rows."""
        return self.rows

    def _describe(self) -> Description:
        """Say what the report shows."""
        return Description(tables=[ResultTable("", self.rows, Position.ABOVE)], notes=self.notes)
