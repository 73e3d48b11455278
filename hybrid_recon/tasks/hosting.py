"""`hosting`: how much more generation or load a network can take."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.growth import SCALES, Addition, growing, with_one_case_at_least
from hybrid_recon.engine.circuit.taps import as_today
from hybrid_recon.engine.circuit.topology import has_choice
from hybrid_recon.engine.circuit.units import generation_factors, with_generation_column
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.network.network import require_balanced, with_switches_kept
from hybrid_recon.network.placing import is_site
from hybrid_recon.request import HOSTING, Request, taking
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.hosting import FACTOR, KW, Capacity, Hosting, HostingByBus, HostingDetail
from hybrid_recon.results.question import profile_read
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.hosting.answering import Host
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.preparing.taps import study_with_taps
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.tasks.flow import rebuilt
from hybrid_recon.tasks.read import Source, circuit_for

OnProgress = Callable[[int, int], None]  # It gets the number of answers so far, and of all.
_LEAST_GROWTH_OF_A_SHARE = 2  # for the buses that are not proven to get another turn


@taking(HOSTING)
def hosting(
    network: Source,
    at: str | int | None = None,
    *,
    each_bus: bool = False,
    scale: str | None = None,
    gap: float = 0.1,
    on_progress: OnProgress | None = None,
    request: Request,
) -> Hosting | HostingByBus:
    """Find the most that one configuration can host, keeping the limits without it and with it.

    That is a new generator `at` a bus or at `each_bus` in turn, or a factor that will `scale` all
    "load" or all "generation". The generator follows a profile's factor on generation. `gap` is in
    percent, and the time limit is for all buses together.
    """
    if (at is not None) + each_bus + (scale is not None) != 1:
        raise InputError("give one of --at BUS, --each-bus and --scale load|generation")
    settings = Settings(gap=gap, time_limit=request.time_limit)
    circuit = circuit_for(network, request, moves_taps=True)
    require_balanced(circuit.network, "hosting")
    if scale is None:
        circuit = with_generation_column(circuit)
    additions = _additions(circuit, at, scale)
    study = study_with_taps(circuit, objective_of(circuit, request), request.free_taps)
    choose(_with_switches_kept(study) if request.keep_switches else study, settings)

    clock = settings.start_clock()
    answers = _Answers(additions, clock, on_progress)
    host = answers.find(study, gap, keep_switches=request.keep_switches)
    doubts = [f"nothing is proven: {reason}" for reason in host.reasons_to_withhold]
    today = cache(partial(flow_of, as_today(study.circuit), study.circuit.present))
    common: dict[str, Any] = {
        "network": circuit.network.name,
        "unit": KW if scale is None else FACTOR,
        "profile": profile_read(circuit),
        "keep_switches": request.keep_switches,
        "held": held_ids(circuit.network),
        "seconds": clock.seconds,
        "interrupted": clock.interrupted,
        "warnings": (*circuit.network.warnings, *doubts, *held_warnings(circuit.network)),
    }
    if each_bus:
        return HostingByBus(
            **common, buses=tuple(answers.found), _detail=HostingDetail(study, today)
        )
    (found,) = answers.found
    detail = HostingDetail(study, today, host.flow_at(additions[0], found))
    return Hosting(**common, **vars(found), scale=scale, _detail=detail)


def _additions(circuit: Circuit, at: str | int | None, scale: str | None) -> list[Addition]:
    """List what is to grow, and refuse what cannot."""
    name = circuit.network.name
    if scale is not None:
        require_choice("--scale", scale, SCALES)
        addition = Addition(scale=scale)
        if not growing(with_one_case_at_least(circuit), addition).has_addition.any():
            raise InputError(f"--scale {scale}: {name} has no {scale} to scale")
        return [addition]
    if not generation_factors(circuit).any():
        raise InputError(
            "the profile's generation is 0 in every row, so a new generator never runs"
        )
    if at is None:
        if sites := [Addition(bus.id) for bus in circuit.network.buses if is_site(bus)]:
            return sites
        raise InputError(f"--each-bus: {name} has no bus in service but its sources")
    number = circuit.index.bus.get(str(at))
    if number is None or not circuit.network.buses[number].in_service:
        raise InputError(f"--at: {name} has no bus {str(at)!r} in service")
    return [Addition(str(at))]


def _with_switches_kept(study: Study) -> Study:
    """Give the study in which no switch may move."""
    network = with_switches_kept(study.circuit.network)
    return replace(study, circuit=rebuilt(study.circuit, network))


class _Answers:
    """The capacity for each addition so far: first with the present switches, then with any."""

    def __init__(
        self, additions: list[Addition], clock: Clock, on_progress: OnProgress | None
    ) -> None:
        self._additions = additions
        self._clock = clock
        self._on_progress = on_progress
        self._done = 0
        self._total = len(additions)
        self.found = [Capacity(bus=addition.bus) for addition in additions]

    def find(self, study: Study, gap: float, *, keep_switches: bool) -> Host:
        """Work the answers out until the clock stops, and return the host of the last of them."""
        may_switch = not keep_switches and has_choice(study.circuit)
        is_radial = flow_of(study.circuit, study.circuit.present).radial
        self._total *= is_radial + may_switch or 1
        host = None
        if is_radial or not may_switch:
            host = Host(_with_switches_kept(study), gap, self._clock)
            self._find_with_present_switches(host)
        if may_switch or host is None:
            host = Host(study, gap, self._clock)
            self._find_with_any_switches(host)
        return host

    def _find_with_present_switches(self, host: Host) -> None:
        for number in range(len(self._additions)):
            if found := self._answer(host, number, self._clock.share(0.5)):
                self.found[number] = replace(found, initial_capacity=found.capacity)

    def _find_with_any_switches(self, host: Host) -> None:
        """Give each addition an equal share of the time, and the unproven ones what is left."""
        self.found = [_as_a_start(each) for each in self.found]
        waiting = list(range(len(self._additions)))
        last_share_s = 0.0
        while waiting:
            share_s = self._clock.seconds_left / len(waiting)
            if share_s <= _LEAST_GROWTH_OF_A_SHARE * last_share_s:
                return
            last_share_s = share_s
            unfinished = []
            for turn, number in enumerate(waiting):
                clock = self._clock.share(1 / (len(waiting) - turn))
                if found := self._answer(host, number, clock):
                    initial_capacity = self.found[number].initial_capacity
                    self.found[number] = replace(found, initial_capacity=initial_capacity)
                if clock.stopped and self.found[number].status == "feasible":
                    unfinished.append(number)
            waiting = unfinished

    def _answer(self, host: Host, number: int, clock: Clock) -> Capacity | None:
        """Find one capacity, unless the whole time is up. The first is always sought."""
        if self._clock.stopped and self._done:
            return None
        found = None
        try:
            found = host.capacity(self._additions[number], clock, self.found[number])
        except KeyboardInterrupt:
            self._clock.interrupt()
        self._done += 1
        if self._on_progress:
            self._on_progress(min(self._done, self._total), self._total)
        return found


def _as_a_start(today: Capacity) -> Capacity:
    """Keep of an answer for the present switches only what holds if they may move too."""
    if today.status == "unbounded":
        return today
    if today.status in ("optimal", "feasible"):
        return replace(today, status="feasible", capacity_bound=None)
    return Capacity(bus=today.bus, initial_capacity=today.initial_capacity)
