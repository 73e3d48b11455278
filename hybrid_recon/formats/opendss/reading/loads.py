"""Loads, generators, PV and storage, phase by phase."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.reading.nodes import Nodes, admittances
from hybrid_recon.formats.opendss.running.engine import DssCircuit, DssElement, complexes
from hybrid_recon.formats.opendss.script import class_of
from hybrid_recon.network.phases import GROUND, LOAD, LoadTable, Shunt

GENERATING_CLASSES = ("generator", "pvsystem", "storage")
# A load's status: a fixed one follows no shape and no `LoadMult`, and an exempt one its shapes.
FIXED_STATUS = 1
EXEMPT_STATUS = 2

# The engine's numbers for the models of loads and generators.
_CONSTANT_POWER = 1
_CONSTANT_IMPEDANCE = 2
_VOLTAGE_CONTROLLED = 3
_CURRENT_LIMITED = 7
_LOADS_AS_ADMITTANCES = 2  # the solution's load model in which every load is an impedance
_P_AND_Q = 1 + 1j  # as a share: all of both

Fields = dict[str, Any]  # some of those of `LOAD`
ConductorPair = tuple[int, int]  # two places among an element's conductors


@dataclass
class LoadReader:
    """Reads the engine's active element into one row of a `LoadTable` for each of its phases."""

    circuit: DssCircuit
    nodes: Nodes
    elements: list[str] = field(default_factory=list)  # by row
    neutral_groundings: list[Shunt] = field(default_factory=list)
    _rows: list[tuple[Any, ...]] = field(default_factory=list)

    def table(self) -> LoadTable:
        return np.array(self._rows, dtype=LOAD)

    def read_load(self, load: DssElement) -> None:
        element = self.circuit.ActiveCktElement
        _refuse_if_open(element)
        nodes = self.nodes.of(element)
        y = admittances(element)
        is_linear = self.circuit.Solution.LoadModel == _LOADS_AS_ADMITTANCES
        law = _law_of_load(load, _CONSTANT_IMPEDANCE if is_linear else int(load.Model))
        law["v_min"] = load.Vminpu
        law["v_max"] = load.Vmaxpu
        law["v_low"] = float(element.Properties("vlowpu").Val)
        law["base_v"] = _base_v(load.kV, element.NumPhases, load.IsDelta)
        for one, other in _pairs(element.NumPhases, len(nodes), load.IsDelta):
            self._add(f"load.{load.Name}", law, -y[one, other], nodes[one], nodes[other])
        if not load.IsDelta and nodes[-1] != GROUND:
            to_ground = y[-1].sum().reshape(1, 1)
            self.neutral_groundings.append(Shunt(nodes[-1:], to_ground))

    def read_generation(self, name: str) -> None:
        """Read a generator, a PV system or storage, at the output that it has now."""
        element = self.circuit.ActiveCktElement
        _refuse_if_open(element)
        nodes = self.nodes.of(element)
        is_delta = _setting(element, "conn") in ("delta", "ll")
        law = _law_of_generation(name, element, is_delta)
        pairs = _pairs(element.NumPhases, len(nodes), is_delta)
        for (one, other), admittance in zip(
            pairs, _present_admittances(element, pairs, law, is_delta), strict=True
        ):
            self._add(name, law, admittance, nodes[one], nodes[other])

    def _add(self, element: str, law: Fields, admittance: complex, one: int, other: int) -> None:
        if one == other:
            return
        fields = law | {"admittance": admittance, "one": one, "other": other}
        self._rows.append(tuple(fields.get(name, 0) for name in LOAD.names or ()))
        self.elements.append(element)


def controls_its_voltage(name: str, element: DssElement) -> bool:
    return class_of(name) == "generator" and int(_setting(element, "model")) == _VOLTAGE_CONTROLLED


def drawn_va(element: DssElement) -> complex:
    """Give the power that flows into an element, over all its conductors."""
    return complex(complexes(element.Voltages) @ complexes(element.Currents).conj())


def _setting(element: DssElement, name: str) -> str:
    return str(element.Properties(name).Val).lower()


def _refuse_if_open(element: DssElement) -> None:
    if element.IsOpen(1, 0):
        raise InputError(
            f"{element.Name.lower()} has an open conductor, which the OpenDSS engine goes on "
            "passing current through. Use `Disable`, on one-phase elements if need be"
        )


def _pairs(phases: int, conductors: int, is_delta: bool) -> list[ConductorPair]:
    """Give the two conductors that each phase of an element lies between."""
    if is_delta:
        return [(phase, (phase + 1) % conductors) for phase in range(phases)]
    neutral = conductors - 1
    return [(phase, neutral) for phase in range(phases)]


def _base_v(kv: float, phases: int, is_delta: bool) -> float:
    """Give the nominal voltage across one phase. A wye states it between two phases."""
    is_between_phases = phases in (2, 3) and not is_delta
    return 1000 * kv / (math.sqrt(3) if is_between_phases else 1)


def _law_of_load(load: DssElement, model: int) -> Fields:
    """Say how a load of one of the engine's models follows its voltage."""
    match model:
        case 1:
            return {"power_share": _P_AND_Q, "is_plain": True}
        case 2:
            return {"impedance_share": _P_AND_Q}
        case 3:  # constant P, and Q as an impedance
            return {"power_share": _P_AND_Q, "exponent": 2j}
        case 4:
            return {"power_share": _P_AND_Q, "exponent": complex(load.CVRwatts, load.CVRvars)}
        case 5:
            return {"current_share": _P_AND_Q}
        case 8:
            zipv = load.ZIPV  # three shares of P, three of Q, and the voltage at which it drops out
            return {
                "impedance_share": complex(zipv[0], zipv[3]),
                "current_share": complex(zipv[1], zipv[4]),
                "power_share": complex(zipv[2], zipv[5]),
                "dropout_v": zipv[6],
            }
    raise InputError(f"load.{load.Name} has model {model}, which is not modelled; 1 to 5 and 8 are")


def _law_of_generation(name: str, element: DssElement, is_delta: bool) -> Fields:
    """Describe generation as constant power between two voltages, and an impedance beyond."""
    model = int(_setting(element, "model"))
    is_generator = class_of(name) == "generator"
    modelled = [_CONSTANT_POWER, _CONSTANT_IMPEDANCE]
    if is_generator:
        modelled += [_VOLTAGE_CONTROLLED, _CURRENT_LIMITED]
    if model not in modelled:
        raise InputError(f"{name} has model {model}, which is not modelled")

    v_min = float(_setting(element, "vminpu"))
    v_max = float(_setting(element, "vmaxpu"))
    limits_current = not is_generator and _setting(element, "limitcurrent") == "yes"
    if model == _CONSTANT_IMPEDANCE:
        v_min = v_max = 1.0
    elif model == _CURRENT_LIMITED or limits_current:
        v_max = 2.0  # It keeps its power at any high voltage.
    return {
        "base_v": _base_v(float(_setting(element, "kv")), element.NumPhases, is_delta),
        "v_min": v_min,
        "v_max": v_max,
        "power_share": _P_AND_Q,
        "is_plain": True,
        "generates": True,
        "stores": class_of(name) == "storage",
    }


def _present_admittances(
    element: DssElement, pairs: list[ConductorPair], law: Fields, is_delta: bool
) -> NDArray[np.complex128]:
    """Find the nominal admittance of each phase with which the law gives the present output."""
    voltage = complexes(element.Voltages)
    across_v = np.array([voltage[one] - voltage[other] for one, other in pairs])
    squared_pu = (abs(across_v) / law["base_v"]) ** 2
    within_range = np.clip(squared_pu, max(law["v_min"], 1e-3) ** 2, law["v_max"] ** 2)
    share_of_nominal = squared_pu / within_range
    if is_delta:  # The currents at its terminals do not tell those inside the delta.
        power_va = drawn_va(element) * share_of_nominal / (share_of_nominal.sum() or 1)
    else:
        power_va = across_v * complexes(element.Currents)[: len(pairs)].conj()
    nominal_va = power_va / np.where(share_of_nominal > 0, share_of_nominal, np.inf)
    return nominal_va.conj() / law["base_v"] ** 2
