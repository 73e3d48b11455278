"""Loads, generators, PV and storage, phase by phase."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.nodes import Nodes, admittances
from hybrid_recon.formats.opendss.state import complexes, quoted
from hybrid_recon.network.phases import GROUND, LOAD, Shunt

GENERATION = ("generator", "pvsystem", "storage")
_AS_ADMITTANCES = 2  # the engine's solution mode in which every load is one
_VOLTAGE_CONTROLLED, _CURRENT_LIMITED = 3, 7
_BOTH = 1 + 1j


@dataclass
class LoadReader:
    circuit: Any
    nodes: Nodes
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    shunts: list[Shunt] = field(default_factory=list)
    elements: list[str] = field(default_factory=list)  # by row
    held: list[str] = field(default_factory=list)
    generators: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # by bus

    def read_load(self, load: Any) -> None:
        """The active one."""
        element = self.circuit.ActiveCktElement
        _refuse_if_open(element)
        nodes, y, phases = self.nodes.of(element), admittances(element), element.NumPhases
        is_linear = self.circuit.Solution.LoadModel == _AS_ADMITTANCES
        law = _law(load, 2 if is_linear else int(load.Model))
        law |= {
            "v_min": load.Vminpu,
            "v_max": load.Vmaxpu,
            "v_low": float(element.Properties("vlowpu").Val),
            "base_v": _base_v(load.kV, phases, load.IsDelta),
        }
        for one, other in _pairs(phases, len(nodes), load.IsDelta):
            self._add(law, admittance=-y[one, other], one=nodes[one], other=nodes[other])
        if not load.IsDelta and nodes[-1] != GROUND:  # what grounds its neutral
            self.shunts.append(Shunt(nodes[-1:], y[-1].sum().reshape(1, 1)))

    def read_generation(self, name: str) -> None:
        """The active element, at the output that it has now."""
        element, nodes = self.circuit.ActiveCktElement, self.nodes.of(self.circuit.ActiveCktElement)

        _refuse_if_open(element)
        self.generators[element.BusNames[0].partition(".")[0].lower()].append(name)

        def setting(key: str) -> str:
            return str(element.Properties(key).Val).lower()

        model, is_delta = int(setting("model")), setting("conn") in ("delta", "ll")
        is_generator = name.startswith("generator.")
        if model not in ((1, 2, _VOLTAGE_CONTROLLED, _CURRENT_LIMITED) if is_generator else (1, 2)):
            raise InputError(f"{name} has model {model}, which is not modelled")
        law: dict[str, Any] = {
            "base_v": _base_v(float(setting("kv")), element.NumPhases, is_delta),
            "generates": True,
        }
        law |= {
            "v_min": float(setting("vminpu")),
            "v_max": float(setting("vmaxpu")),
            "is_plain": True,
            "power_share": _BOTH,
        }
        if model == 2:
            law |= {"v_min": 1.0, "v_max": 1.0}
        elif model == _CURRENT_LIMITED or (not is_generator and setting("limitcurrent") == "yes"):
            law["v_max"] = 2.0
        voltage, current = complexes(element.Voltages), complexes(element.Currents)
        total_va, pairs = voltage @ current.conj(), _pairs(element.NumPhases, len(nodes), is_delta)
        across = np.array([voltage[one] - voltage[other] for one, other in pairs])
        squared_pu = (abs(across) / law["base_v"]) ** 2
        drawn = squared_pu / np.clip(squared_pu, max(law["v_min"], 1e-3) ** 2, law["v_max"] ** 2)
        by_phase = (
            total_va * drawn / (drawn.sum() or 1)
            if is_delta
            else across * current[: len(pairs)].conj()
        )
        for (one, other), power_va, share in zip(pairs, by_phase, drawn, strict=True):
            admittance = power_va.conjugate() / share / law["base_v"] ** 2 if share else 0j
            self._add(law, admittance=admittance, one=nodes[one], other=nodes[other])
        if model == _VOLTAGE_CONTROLLED:
            kw, kvar = -total_va.real / 1000, -total_va.imag / 1000
            self.held.append(f"edit {quoted(name)} model=1 kw={kw} kvar={kvar}")

    def _add(self, law: dict[str, Any], **own: Any) -> None:
        if own["one"] != own["other"]:
            values = law | own
            self.elements.append(self.circuit.ActiveCktElement.Name.lower())
            self.rows.append(tuple(values.get(name, 0) for name in LOAD.names or ()))

    def table(self) -> NDArray[np.void]:
        return np.array(self.rows, dtype=LOAD)


def _refuse_if_open(element: Any) -> None:
    if element.IsOpen(1, 0):
        raise InputError(
            f"{element.Name.lower()} has an open conductor, which the OpenDSS engine goes on "
            "passing current through. Use `Disable`, on one-phase elements if need be"
        )


def _pairs(phases: int, conductors: int, is_delta: bool) -> list[tuple[int, int]]:
    return [
        (phase, (phase + 1) % conductors if is_delta else conductors - 1) for phase in range(phases)
    ]


def _base_v(kv: float, phases: int, is_delta: bool) -> float:
    return 1000 * kv / (math.sqrt(3) if phases in (2, 3) and not is_delta else 1)


def _law(load: Any, model: int) -> dict[str, Any]:
    match model:
        case 1:
            return {"power_share": _BOTH, "is_plain": True}
        case 2:
            return {"impedance_share": _BOTH}
        case 3:
            return {"power_share": _BOTH, "exponent": 2j}
        case 4:
            return {"power_share": _BOTH, "exponent": complex(load.CVRwatts, load.CVRvars)}
        case 5:
            return {"current_share": _BOTH}
        case 8:
            *shares, dropout_v = load.ZIPV
            by_law = (complex(p, q) for p, q in zip(shares[:3], shares[3:], strict=True))
            names = ("impedance_share", "current_share", "power_share")
            return dict(zip(names, by_law, strict=True)) | {"dropout_v": dropout_v}
    raise InputError(f"load.{load.Name} has model {model}, which is not modelled; 1 to 5 and 8 are")
