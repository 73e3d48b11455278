"""A net's rows, and the options with which `runpp` would solve it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hybrid_recon.errors import InputError

Net = Any  # a pandapowerNet
Options = dict[str, Any]  # of `runpp`

NO_RATING_KA = 99999.0  # what pandapower's own cases give a line without a rating
NO_RATING_A = 1000 * NO_RATING_KA  # for one end of a branch whose other end has a rating

# The options that change a result and that we follow, with the defaults of `runpp`.
_FOLLOWED = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2.0,
    "consider_line_temperature": False,
    "voltage_depend_loads": True,
    "calculate_voltage_angles": True,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
}
_REFUSED_IF_SET = ("tdpf", "distributed_slack", "neglect_open_switch_branches")


@dataclass(frozen=True)
class Element:
    """One row of a table, without its empty cells."""

    table: str
    index: int
    cells: dict[str, Any]

    def get(self, column: str, default: Any = None) -> Any:
        return self.cells.get(column, default)

    def number(self, column: str) -> float:
        """Return a cell that must not be empty."""
        if column not in self.cells:
            raise self.error(column, "the value is missing or NaN")
        return float(self.cells[column])

    def failure_data(self) -> dict[str, Any]:
        """Return the fields of reliability, for which a user may add columns named as ours."""
        fields = {}
        for column in self.cells.keys() & {"failures_per_year", "repair_hours"}:
            try:
                fields[column] = self.number(column)
            except (TypeError, ValueError):
                raise self.error(column, f"{self.get(column)!r} is not a number") from None
        return fields

    def bus(self, column: str = "bus") -> str:
        """Return the id of the bus that a cell names."""
        return str(int(self.number(column)))

    def kilo(self, column: str) -> float:
        """Return a power in kW or kvar, with the element's `scaling`."""
        return 1000 * self.number(column) * self.get("scaling", 1.0)

    @property
    def id(self) -> str:
        return f"{self.table}:{self.index}"

    @property
    def name(self) -> str | None:
        return str(self.get("name", "")).strip() or None

    @property
    def in_service(self) -> bool:
        return bool(self.get("in_service", True))

    @property
    def share_allowed(self) -> float:
        """The share of its rating that a branch may carry."""
        return self.get("df", 1.0) * (self.get("max_loading_percent") or 100) / 100

    def error(self, column: str, cause: str) -> InputError:
        return InputError(f"{self.table} {self.index}, column {column}: {cause}")

    def refusal(self, what: str) -> InputError:
        return InputError(f"{self.table} {self.index} {what}, which is not modelled")


def elements(net: Net, table: str, *, all_of_them: bool = False) -> Iterator[Element]:
    """Yield a table's rows in service, or all of them."""
    frame = net.get(table)
    if frame is None or not len(frame):
        return
    if not frame.index.is_unique:
        repeated = frame.index[frame.index.duplicated()][0]
        raise InputError(f"the table {table} has the index {repeated} twice")
    rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    for index, row in zip(frame.index, rows, strict=True):
        if all_of_them or row.get("in_service", True):
            cells = {column: value for column, value in row.items() if value is not None}
            yield Element(table, int(index), cells)


def row_of(record_id: str, usual_table: str) -> tuple[str, int]:
    """Find the table and the index that an id such as "trafo:3" names, or a bare index."""
    if ":" not in record_id:
        return usual_table, int(record_id)
    table, index = record_id.split(":")[:2]
    return table, int(index)


def options_of(net: Net) -> Options:
    """Read those of a net's `user_pf_options` that change a result. The rest steer the solver."""
    given = dict(net.get("user_pf_options") or {})
    for name in _REFUSED_IF_SET:
        if given.get(name):
            raise InputError(f"user_pf_options sets {name}, which is not modelled")
    if given.get("enforce_q_lims") and any(not gen.get("slack") for gen in elements(net, "gen")):
        raise InputError("user_pf_options sets enforce_q_lims, which is not modelled for gen")
    return {name: given.get(name, default) for name, default in _FOLLOWED.items()}
