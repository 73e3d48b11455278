"""The numbers by which buses can be coloured, and their scales of colour."""

from collections.abc import Sequence

import numpy as np

from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.network.network import Network
from hybrid_recon.report.colours import ColourScale, even_scale
from hybrid_recon.results.describing.description import BusValues
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

_DECIMALS_OF_VOLTAGE = 4


def with_voltages(bus_values: Sequence[BusValues], flow: Flow) -> list[BusValues]:
    """List a result's own values by bus, and then a flow's voltages, of the lowest phase."""
    reading = detail_of(flow).reading
    by_bus = {}
    if reading is not None:
        bus_ids = circuit_of(flow).index.bus
        by_bus = dict(zip(bus_ids, reading.v_low.tolist(), strict=True))
    return [*bus_values, BusValues("voltage", "pu", by_bus, _DECIMALS_OF_VOLTAGE)]


def numbers_of(values: BusValues, network: Network) -> Floats:
    """Give the values in the order of a network's buses, with NaN where one is not finite."""
    numbers = np.array([values.by_bus.get(bus.id) for bus in network.buses], dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def scale_of(values: BusValues, numbers: Floats) -> ColourScale:
    """Give the scale of colours that spans some numbers of this kind."""
    return even_scale(numbers, values.unit, values.decimals, low_is_bad=values.low_is_bad)


def column_of(values: BusValues) -> str:
    """Name the column that holds the values, as in "hosting_capacity_kw"."""
    unit = values.unit.lower().replace("%", "percent")
    return "_".join(f"{values.name} {unit}".split())
