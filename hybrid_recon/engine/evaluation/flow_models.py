"""All that an evaluation does differently on a balanced network and on a three-phase one.

`flow_model_of` makes that choice, and nothing else in this folder asks. An engine reaches each of
its compiled steps by address. A step takes the engine and the index of a feeder.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import circuit_in
from hybrid_recon.engine.circuit.topology import Topology
from hybrid_recon.engine.evaluation import scoring
from hybrid_recon.engine.evaluation.case_loop import (
    solve_in_each_case,
    take_balanced_case,
    take_three_phase_case,
)
from hybrid_recon.engine.evaluation.case_tables import (
    CaseTables,
    balanced_tables,
    case_tables,
    three_phase_tables,
)
from hybrid_recon.engine.evaluation.engines import (
    MeasuringEngine,
    ThreePhaseEngine,
    finish_outcome,
    working_memory,
)
from hybrid_recon.engine.evaluation.phase_tapping import (
    UNSOLVED,
    PhaseTapEngine,
    chosen_phase_settings,
    phase_tap_fields,
    settings_by_regulators,
    solve_with_phase_taps,
)
from hybrid_recon.engine.evaluation.tapping import (
    TapEngine,
    chosen_settings,
    solve_with_taps,
    tap_tables,
)
from hybrid_recon.engine.flow.balanced import sweep
from hybrid_recon.engine.flow.balanced.measure import Phasors, measure
from hybrid_recon.engine.flow.balanced.newton import newton
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.flow.unbalanced.judge import solve_phases
from hybrid_recon.engine.flow.unbalanced.measure import read_phases
from hybrid_recon.engine.flow.unbalanced.wiring import wiring_of
from hybrid_recon.engine.native.arrays import Flags, IntegerRows, Integers, SwitchStates
from hybrid_recon.engine.native.jit import address_of, by_address
from hybrid_recon.engine.native.layout import LOSS_SLOT, Engine
from hybrid_recon.engine.study.measures import PLAIN, total_feeder, total_phases
from hybrid_recon.engine.study.study import Study
from hybrid_recon.engine.study.tap_aims import measures_of_aim
from hybrid_recon.errors import listed

FeederStep = Callable[[Any, int], None]


class FlowModel(ABC):
    """One kind of power flow: how its engine is made, and how it reads a state for reports."""

    # Whether a load case in which the engine diverges has no solution in `read` either.
    is_divergence_final: ClassVar[bool]

    @abstractmethod
    def new_engine(self, study: Study, stop: Flags, cache_size: int) -> Engine:
        """Make one thread's working memory, of the simplest kind that the study allows."""

    @abstractmethod
    def read(
        self, circuit: Circuit, engine: Engine, state: SwitchStates, topology: Topology
    ) -> Reading | None:
        """Solve any state, even a meshed one, for its whole reading. Return None if it diverges."""

    @abstractmethod
    def tap_settings(self, circuit: Circuit, engine: Engine, state: SwitchStates) -> IntegerRows:
        """Give the settings that the circuit's changers take in any state, [load case, changer]."""

    def warnings_of_taps(self, circuit: Circuit, engine: Engine) -> list[str]:
        """Say what is wrong with the settings of one load case that were given last."""
        return []


class BalancedFlow(FlowModel):
    """A sweep of each feeder on its own, and Newton's method for what a sweep cannot solve."""

    is_divergence_final = True

    def new_engine(self, study: Study, stop: Flags, cache_size: int) -> Engine:
        """Make an engine with a feeder for each link of a source."""
        circuit = study.circuit
        memory = working_memory(study, _links_of_sources(circuit), stop, cache_size)
        if study.objective.is_plain and not (
            circuit.cases or study.constraints or circuit.changers
        ):
            return Engine(**memory, solve_feeder=address_of(_sweep), finish_outcome=0)
        tables = case_tables(circuit, balanced_tables)
        solve = solve_with_taps if circuit.changers else _sweep
        steps = _measuring_fields(study, tables, take_balanced_case, solve, _total_feeder)
        if circuit.changers:
            return TapEngine(**memory, **steps, taps=tap_tables(circuit), sweep=address_of(_sweep))
        return MeasuringEngine(**memory, **steps)

    def read(
        self, circuit: Circuit, engine: Engine, state: SwitchStates, topology: Topology
    ) -> Reading | None:
        """Read a state by the sweep, unless it has a loop or a generator that holds its voltage."""
        if len(topology.extra) or circuit.nodes["holds_voltage"][topology.fed].any():
            phasors = newton(circuit, state)
        else:
            phasors = swept_phasors(engine, state)
        return measure(circuit, phasors, topology.angle) if phasors else None

    def tap_settings(self, circuit: Circuit, engine: Engine, state: SwitchStates) -> IntegerRows:
        """Give the settings, which in a meshed state are the present ones."""
        return chosen_settings(cast(TapEngine, engine), state)


class ThreePhaseFlow(FlowModel):
    """One nodal power flow of all conductors."""

    is_divergence_final = False

    def new_engine(self, study: Study, stop: Flags, cache_size: int) -> Engine:
        """Make an engine in which the whole network is one feeder."""
        circuit = study.circuit
        memory = working_memory(study, _links_of_sources(circuit)[:1], stop, cache_size)
        tables = case_tables(circuit, three_phase_tables)
        solve = solve_with_phase_taps if circuit.changers else _solve_phases
        steps = _measuring_fields(study, tables, take_three_phase_case, solve, _total_phases)
        if circuit.changers:
            taps = phase_tap_fields(circuit)
            return PhaseTapEngine(**memory, **steps, **taps, solve_held=address_of(_solve_phases))
        return ThreePhaseEngine(**memory, **steps, phases=wiring_of(circuit).fresh())

    def read(
        self, circuit: Circuit, engine: Engine, state: SwitchStates, topology: Topology
    ) -> Reading | None:
        """Read a state by the nodal power flow, which takes loops too."""
        return read_phases(circuit, cast(ThreePhaseEngine, engine).phases, state, topology.fed)

    def tap_settings(self, circuit: Circuit, engine: Engine, state: SwitchStates) -> IntegerRows:
        """Give the settings. With a loop or a dead phase, only the regulators move the taps."""
        engine = cast(PhaseTapEngine, engine)
        settings = chosen_phase_settings(engine, state)
        for case in np.flatnonzero(settings[:, 0] == UNSOLVED).tolist():
            in_case = engine
            if circuit.cases:
                study = Study(circuit_in(circuit, case))
                in_case = cast(PhaseTapEngine, self.new_engine(study, engine.stop, cache_size=1))
            settings[case] = settings_by_regulators(in_case, state)
        return settings

    def warnings_of_taps(self, circuit: Circuit, engine: Engine) -> list[str]:
        """Name the regulators that hunt."""
        taps = cast(PhaseTapEngine, engine).taps.taps
        hunting = [circuit.network.branches[n].id for n in taps["branch"][taps["move"] != 0]]
        if not hunting:
            return []
        return [
            f"the regulator of {listed(hunting)} does not settle in this configuration; "
            "the figures are those of one position that it passes"
        ]


def flow_model_of(circuit: Circuit) -> FlowModel:
    """Choose the power flow for a circuit."""
    return ThreePhaseFlow() if circuit.is_three_phase else BalancedFlow()


def _links_of_sources(circuit: Circuit) -> Integers:
    """List the links at which a feeder starts."""
    return np.flatnonzero(circuit.links["feeder"] >= 0)


def _measuring_fields(
    study: Study, tables: CaseTables, take_case: FeederStep, solve: FeederStep, total_up: FeederStep
) -> dict[str, Any]:
    """Give the fields of a `MeasuringEngine` beyond its working memory, from one flow's steps.

    A step is compiled when its address is taken, so those that the study does not need get 0.
    """
    is_plain = study.objective.is_plain and measures_of_aim(study.circuit) <= PLAIN
    return {
        "solve_feeder": address_of(solve_in_each_case),
        "finish_outcome": address_of(finish_outcome),
        "program": study.objective.program(),
        "cases": tables,
        "take_case": address_of(take_case) if study.circuit.cases else 0,
        "solve_case": address_of(solve),
        "total_up": 0 if is_plain else address_of(total_up),
    }


def swept_phasors(engine: Engine, state: SwitchStates) -> Phasors | None:
    """Sweep a balanced state for its voltages and currents. None if it has a loop or diverges."""
    scoring.set_state(engine, state)
    scoring.refresh(engine)
    if engine.feeders["diverged"].any() or engine.feeders["meshed"].any():
        return None
    places = engine.places
    # A node belongs to a feeder while it carries that feeder's stamp. Sources belong to none.
    fed_nodes = np.flatnonzero(places["stamp"] == engine.feeders["stamp"][places["feeder"]])
    voltage = np.where(engine.nodes["is_source"], engine.nodes["v_set"], 0j)
    voltage[fed_nodes] = places["voltage"][fed_nodes]

    # The sweep's currents flow away from the source, and those of `Phasors` from tail to head.
    feeding = engine.up[fed_nodes]
    sign = np.where(engine.edges["head"][feeding] == fed_nodes, 1, -1)
    current = np.zeros(len(state), dtype=complex)
    current[feeding] = sign * places["current"][fed_nodes]
    return Phasors(state.copy(), voltage, current, shifted=False)


@by_address
def _sweep(engine: Engine, index: int) -> None:
    """Solve one balanced feeder, and enter its loss among its measures."""
    sweep.solve_feeder(engine, index)
    engine.feeder_measures[index, LOSS_SLOT] = engine.feeders[index].loss_kw


@by_address
def _solve_phases(engine: ThreePhaseEngine, index: int) -> None:
    """Solve a three-phase network, and enter its loss among its one feeder's measures."""
    solve_phases(engine, index)
    engine.feeder_measures[index, LOSS_SLOT] = engine.feeders[index].loss_kw


@by_address
def _total_feeder(engine: MeasuringEngine, index: int) -> None:
    """Work out the further measures of the balanced feeder that was just solved."""
    total_feeder(engine, index)


@by_address
def _total_phases(engine: ThreePhaseEngine, index: int) -> None:
    """Work out the further measures of the three-phase network that was just solved."""
    total_phases(engine, index)
