"""A profile: a network's loads, generation and source voltages, row by row.

It is kept as a few columns of values, and what one unit of each adds at each bus. So a year of
a grid takes little more room than its file.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.network import Network, phases_of

CONSTANT = 0  # the column that is 1 in every row
# The quantities that a profile gives.
LOAD = "load_kva"
GENERATION = "generation_kva"
STORAGE = "storage_kva"  # the part of the load that is storage
V_SET = "v_set_pu"
PHASE_LOADS = "phase_loads"  # the admittances of a three-phase feeder's loads


@dataclass(frozen=True, eq=False)
class Profile:
    """In each row, a quantity is `values[row] @ per_unit_value[quantity]`."""

    labels: tuple[str, ...]  # each row's time, or the name of its case
    hours: NDArray[np.float64]
    values: NDArray[np.float64]  # [row, column]
    # By quantity: [column, bus]. Those of a three-phase feeder's loads are [column, load].
    per_unit_value: dict[str, sparse.csr_array]
    reading: str  # how it was read, for its user
    _: KW_ONLY
    storage: sparse.csr_array | None = None  # [column, bus]: that part of the load
    # By row: the factor on all generation, if the profile has one. Placed generators follow it.
    generation_factors: NDArray[np.float64] | None = None
    generation_column: int = CONSTANT  # of `values`, once one has been added for those factors
    idle_factor_warning: str | None = None  # the reader's, if those factors scale nothing

    @cached_property
    def largest_values(self) -> NDArray[np.float64]:
        """By column: the largest size of its values."""
        return abs(self.values).max(axis=0)


class ProfileBuilder:
    """Collects a profile's columns, and what one unit of each adds at each bus.

    Nothing is drawn or generated, and no source has a voltage, until it is added.
    """

    def __init__(self, network: Network, labels: Sequence[str], hours: ArrayLike) -> None:
        self.network = network
        self.labels = tuple(labels)
        self.hours = np.array(hours, float)
        self._columns: list[NDArray[np.float64]] = [np.ones(len(labels))]
        # By quantity: a column, a bus or load, and the amount.
        self._entries: dict[str, list[tuple[int, int, complex]]] = defaultdict(list)

    def column(self, values: ArrayLike) -> int:
        """Add a column with a value for each row, and return its number."""
        self._columns.append(np.asarray(values, dtype=float))
        return len(self._columns) - 1

    def values_of(self, column: int) -> NDArray[np.float64]:
        """Give a column's value in each row."""
        return self._columns[column]

    def add(self, quantity: str, place: int, column: int, amount: complex) -> None:
        """Add an amount of a quantity at a bus, or a load, for each unit of a column's value."""
        if amount:
            self._entries[quantity].append((column, place, amount))

    def finish(self, reading: str) -> Profile:
        """Make the profile, without the columns that change nothing."""
        with_entries = {column for entries in self._entries.values() for column, _, _ in entries}
        used = sorted({CONSTANT, *with_entries})
        size = len(self.network.buses)
        model = phases_of(self.network)
        matrices = {name: self._matrix(name, size)[used] for name in (LOAD, GENERATION, V_SET)}
        storage = self._matrix(STORAGE, size)[used]
        if model and PHASE_LOADS in self._entries:
            matrices[PHASE_LOADS] = self._matrix(PHASE_LOADS, len(model.loads))[used]
        elif model:
            load = matrices[LOAD]
            generation = matrices[GENERATION]
            has_power = np.column_stack([abs(load).sum(axis=0), abs(generation).sum(axis=0)])
            require_phases(self.network, has_power)
            matrices[PHASE_LOADS] = model.admittances_for(load, generation, storage)
        values = np.column_stack([self._columns[column] for column in used])
        return Profile(self.labels, self.hours, values, matrices, reading, storage=storage)

    def _matrix(self, quantity: str, size: int) -> sparse.csr_array:
        """Add up a quantity's entries as a matrix [column, place], with `size` places."""
        entries = np.array(self._entries.get(quantity, []), dtype=complex).reshape(-1, 3)
        where = entries[:, :2].real.astype(int).T
        matrix = sparse.csr_array((entries[:, 2], where), shape=(len(self._columns), size))
        matrix.eliminate_zeros()
        return matrix


def require_phases(network: Network, kva: NDArray[np.number]) -> None:
    """Refuse power at a bus of a three-phase feeder that has no load, or generator, to take it."""
    if model := phases_of(network):
        buses = np.flatnonzero(((kva != 0) & (model.bus_kva == 0)).any(axis=1))
        if len(buses):
            raise InputError(
                f"bus {listed(network.buses[bus].id for bus in buses)} has no such load or "
                f"generator in {network.name}, so its phases are not known; add one to the script"
            )
