"""A net's rows, and the options with which `runpp` would solve it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hybrid_recon.errors import InputError

NO_RATING_KA = 99999.0  # what pandapower's own cases give a line without a rating

# The options that change a result and that we follow, with the defaults of `runpp`.
_FOLLOWED = {
    "trafo_model": "t",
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
        if column not in self.cells:
            raise self.error(column, "the value is missing or NaN")
        return float(self.cells[column])

    def bus(self, column: str = "bus") -> str:
        return str(int(self.number(column)))

    @property
    def id(self) -> str:
        return f"{self.table}:{self.index}"

    @property
    def name(self) -> str | None:
        return str(self.get("name", "")).strip() or None

    @property
    def share_allowed(self) -> float:
        """Of its rating."""
        return self.get("df", 1.0) * (self.get("max_loading_percent") or 100) / 100

    def error(self, column: str, cause: str) -> InputError:
        return InputError(f"{self.table} {self.index}, column {column}: {cause}")

    def refusal(self, what: str) -> InputError:
        return InputError(f"{self.table} {self.index} {what}, which is not modelled")


def elements(net: Any, table: str, *, all_of_them: bool = False) -> Iterator[Element]:
    """The rows in service, unless all are asked for."""
    frame = net.get(table)
    if frame is None or not len(frame):
        return
    rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    for index, row in zip(frame.index, rows, strict=True):
        if all_of_them or row.get("in_service", True):
            cells = {key: value for key, value in row.items() if value is not None}
            yield Element(table, int(index), cells)


def options_of(net: Any) -> dict[str, Any]:
    """The net's `user_pf_options`. The rest of them only steer the solver."""
    given = dict(net.get("user_pf_options") or {})
    for name in _REFUSED_IF_SET:
        if given.get(name):
            raise InputError(f"user_pf_options sets {name}, which is not modelled")
    if given.get("enforce_q_lims") and any(not gen.get("slack") for gen in elements(net, "gen")):
        raise InputError("user_pf_options sets enforce_q_lims, which is not modelled for gen")
    return {name: given.get(name, default) for name, default in _FOLLOWED.items()}
