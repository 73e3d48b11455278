"""The transformers' tap changers, and the `RegControl` elements that move them.

OpenDSS gives every winding 32 taps by default. So a transformer counts as having a tap changer only
if it has a `RegControl`, or if the script states its taps' range or number.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.formats.opendss.reading.nodes import Nodes
from hybrid_recon.formats.opendss.reading.parts import PartReader, Stated, stated_properties
from hybrid_recon.formats.opendss.running.engine import DssElement
from hybrid_recon.formats.opendss.solving import CONTROLS_WITHOUT_DELAYS
from hybrid_recon.network.phases import GROUND, Part
from hybrid_recon.network.regulators import MOST_STEPS_OFF, Regulator, Sensor, Tap
from hybrid_recon.network.taps import tap_faults

_DEFAULT_RANGE = {"MinTap": 0.9, "MaxTap": 1.1, "NumTaps": 32}
_WHOLE = 1e-3  # of a step, since scripts give a tap to five decimals
_SHARE_OF_THE_WAY = "0.7"  # that a regulator goes in one move
_UNMODELLED_MODES = ("Reversible", "Cogen", "InverseTime")

Settings = dict[str, str]  # of a `RegControl`, by property


def read_taps(parts: PartReader, acting_controls: list[str]) -> dict[int, Tap]:
    """Put the tap data into the transformers' records, and return their taps by branch.

    `acting_controls` are all that move taps, capacitors or generation. They act on each other, so
    either all of them are followed or none is.
    """
    reader = _TapReader(parts, acting_controls)
    taps = reader.taps()
    followed = {tap.control for tap in taps.values() if tap.regulator}
    is_static = reader.circuit.Solution.ControlMode == CONTROLS_WITHOUT_DELAYS
    if is_static and followed == set(acting_controls):
        return taps
    return {branch: replace(tap, regulator=None) for branch, tap in taps.items()}


class _TapReader:
    def __init__(self, parts: PartReader, acting_controls: list[str]) -> None:
        self.parts = parts
        self.circuit = parts.engine.ActiveCircuit
        self.nodes: Nodes = parts.nodes
        self.acting_controls = acting_controls
        self.settings: dict[str, Settings] = {}  # by control
        self.control_of: dict[str, str] = {}  # by transformer
        self.watched_nodes: dict[str, list[int]] = {}  # by control that watches another bus
        for control in self.circuit.RegControls:
            self._read_control(f"regcontrol.{control.Name}", self.circuit.ActiveCktElement)

    def _read_control(self, name: str, element: DssElement) -> None:
        settings = {key: element.Properties(key).Val for key in element.AllPropertyNames}
        self.settings[name] = settings
        if settings["Bus"]:
            self.watched_nodes[name] = self.nodes.of(element)
        transformer = settings["Transformer"].lower()
        if name in self.acting_controls or transformer not in self.control_of:
            self.control_of[transformer] = name

    def taps(self) -> dict[int, Tap]:
        """Read each tap changer that has whole positions, on a transformer that is closed."""
        stated = self.parts.stated_transformers
        codes = stated_properties(self.parts.engine, "XfmrCode")
        taps = {}
        for part in self.parts.parts:
            kind, _, name = self.parts.branches[part.branch].id.partition(".")
            if not part.windings or f"{kind}.{name}" in self.parts.openings:
                continue
            code = codes.get(str(stated[name].get("XfmrCode")).lower(), {})
            winding = self._tapped_winding(name, code | stated[name])
            if winding in (0, 1) and (tap := self._read_tap(name, part, winding)):
                taps[part.branch] = tap
        return taps

    def _tapped_winding(self, transformer: str, stated: Stated) -> int | None:
        """Find the winding that a control moves, or else the one whose taps the script states."""
        if control := self.control_of.get(transformer):
            return int(self.settings[control]["TapWinding"]) - 1
        if not _DEFAULT_RANGE.keys() & stated.keys():
            return None
        for key, default in (_DEFAULT_RANGE | {"Tap": 1.0}).items():
            for winding, value in enumerate(stated.get(key, ())):
                if value != default:
                    return winding
        return 1

    def _read_tap(self, name: str, part: Part, winding: int) -> Tap | None:
        """Give a transformer's record its tap data. Return None if they do not fit our model."""
        transformer = self.circuit.Transformers
        transformer.Name = name
        transformer.Wdg = winding + 1
        # An earthing impedance is among the winding's admittances, but does not go with its turns.
        has_earthing = transformer.Rneut >= 0 and _terminal_nodes(part, winding)[-1] != GROUND
        fields = _tap_fields(transformer)
        if fields is None or has_earthing:
            return None
        end = "to" if winding else None
        record = replace(self.parts.branches[part.branch], tap_end=end, **fields)
        if any(tap_faults(record)):
            return None
        self.parts.branches[part.branch] = record
        position = int(fields["tap_pos"])
        control = self.control_of.get(name)
        if control is None or control not in self.acting_controls:
            return Tap(winding, position)
        return Tap(
            winding, position, control, self._regulator(control, part, _step_pu(transformer))
        )

    def _regulator(self, control: str, part: Part, step_pu: float) -> Regulator | None:
        """Read a control of the active transformer. Return None if it has a mode that we lack."""
        settings = self.settings[control]
        if any(settings[mode].lower().startswith(("y", "t")) for mode in _UNMODELLED_MODES):
            return None
        transformer = self.circuit.Transformers
        winding = int(settings["Winding"]) - 1
        sensors = _winding_sensors(transformer, part, winding)
        if sensors is None:
            return None
        pt_ratio = float(settings["PTRatio"])
        step_v = step_pu * _winding_v(transformer, part, winding) / pt_ratio
        magnitude_ohm = float(settings["LDC_Z"]) / float(settings["CTPrim"])
        ohm = complex(float(settings["R"]), float(settings["X"])) / float(settings["CTPrim"])
        regulator = Regulator(
            sensors=_chosen(sensors, settings["PTPhase"]),
            takes_highest=settings["PTPhase"].lower() == "max",
            pt_ratio=pt_ratio,
            set_v=float(settings["VReg"]),
            band_v=float(settings["Band"]),
            step_v=step_v if settings["TapWinding"] == settings["Winding"] else -step_v,
            compensation_ohm=0j if magnitude_ohm else ohm,
            magnitude_compensation_ohm=magnitude_ohm,
            limit_v=float(settings["VLimit"]) or math.inf,
            local_sensor=None,
            local_pt_ratio=pt_ratio,
            delay_s=float(settings["Delay"]),
            steps_taken=_steps_taken(step_pu, int(settings["MaxTapChange"])),
        )
        if control not in self.watched_nodes:
            return regulator
        node, other_node, *_ = self.watched_nodes[control]
        return replace(
            regulator,
            sensors=(Sensor(node, other_node if transformer.IsDelta else GROUND, conductor=0),),
            pt_ratio=float(settings["RemotePTRatio"]),
            compensation_ohm=0j,
            magnitude_compensation_ohm=0.0,
            local_sensor=sensors[0],
        )


def _step_pu(transformer: DssElement) -> float:
    return float(transformer.MaxTap - transformer.MinTap) / max(int(transformer.NumTaps), 1)


def _tap_fields(transformer: DssElement) -> dict[str, Any] | None:
    """Give the active winding's taps as fields of a `Branch`, if they are whole steps from 1 pu."""
    step_pu = _step_pu(transformer)
    if step_pu <= 0 or transformer.NumTaps < 1:
        return None
    turns = {
        "tap_pos": transformer.Tap,
        "tap_min": transformer.MinTap,
        "tap_max": transformer.MaxTap,
    }
    fields = {"tap_step_percent": round(100 * step_pu, 12)}
    for name, turns_pu in turns.items():
        position = (turns_pu - 1) / step_pu
        if abs(position - round(position)) > _WHOLE:
            return None
        fields[name] = float(round(position))
    return fields


def _terminal_nodes(part: Part, winding: int) -> list[int]:
    per_terminal = len(part.nodes) // part.terminals
    return part.nodes[winding * per_terminal : (winding + 1) * per_terminal]


def _winding_sensors(transformer: DssElement, part: Part, winding: int) -> list[Sensor] | None:
    """List a sensor across each phase of a winding, or None for the delta of a delta-wye bank."""
    is_delta = []
    for number in range(part.terminals):
        transformer.Wdg = number + 1
        is_delta.append(transformer.IsDelta and part.phases > 1)
    if is_delta[winding] and not (all(is_delta) and part.phases == 3):
        return None
    nodes = _terminal_nodes(part, winding)
    sensors = []
    for phase in range(part.phases):
        reference = nodes[(phase + 1) % part.phases] if is_delta[winding] else nodes[-1]
        sensors.append(Sensor(nodes[phase], reference, winding * len(nodes) + phase))
    return sensors


def _winding_v(transformer: DssElement, part: Part, winding: int) -> float:
    """Make a winding the active one, and give the rated voltage across one of its phases."""
    transformer.Wdg = winding + 1
    is_star = part.phases > 1 and not transformer.IsDelta
    return 1000 * float(transformer.kV) / (math.sqrt(3) if is_star else 1)


def _chosen(sensors: list[Sensor], pt_phase: str) -> tuple[Sensor, ...]:
    """Keep the sensor of the phase with this number, or all of them for "max" and "min"."""
    if not pt_phase.isdigit():
        return tuple(sensors)
    phase = int(pt_phase) - 1
    return (sensors[phase if phase < len(sensors) else 0],)


def _steps_taken(step_pu: float, most_steps: int) -> tuple[int, ...]:
    """Tabulate a regulator's move by the steps that it is off: most of the way, but at least one.

    The engine cuts off the fraction in extended precision. That decides where it is 10 steps off.
    """
    off_pu = np.arange(1, MOST_STEPS_OFF + 1) * step_pu
    steps = np.longdouble(_SHARE_OF_THE_WAY) * off_pu.astype(np.longdouble) / step_pu
    return (0, *np.clip(steps.astype(int), 1, most_steps).tolist())
