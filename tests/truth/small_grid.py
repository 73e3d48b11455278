"""One small grid in every kind of study, with each of its radial states solved separately."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from hybrid_recon import Branch, Bus, Network
from tests.truth import outages, sizes
from tests.truth.feeders import engine_on
from tests.truth.oracle import brute_force
from tests.truth.tapped_grids import at_positions

LOADS_KW = {"a": 500.0, "b": 300.0, "c": 900.0, "d": 200.0, "e": 700.0}
# Each line's ends and ohms. The last two are open.
LINES = {"1": "sa", "2": "ab", "3": "bc", "4": "sd", "5": "de", "6": "ce", "7": "bd"}
OHMS = dict(zip(LINES, (0.5, 1.4, 0.9, 0.6, 0.8, 0.4, 0.7), strict=True))
OPEN_NOW = frozenset({"6", "7"})
FAILED = "2"  # Its outage darkens b and c, and one closing can restore both.
ROWS = [
    {"case": "night", "hours": 8.0, "load": 0.4, "generation": 0.1},
    {"case": "day", "hours": 16.0, "load": 1.2, "generation": 1.0},
]


def grid(current_percent=0.0, has_tap=False):
    buses = [Bus("s", "source", 10.0)]
    buses += [
        Bus(name, "load", 10.0, kw, 0.4 * kw, const_i_p_percent=current_percent, customers=kw / 10)
        for name, kw in LOADS_KW.items()
    ]
    buses[3] = replace(buses[3], gen_kw=100.0, gen_min_kw=0.0, gen_max_kw=2000.0)
    branches = [
        Branch(
            *(name, *ends, OHMS[name], 0.8 * OHMS[name]),
            closed=name not in OPEN_NOW,
            max_a=110.0 if name == "7" else 400.0,
            switchable=name != "5",
            failures_per_year=0.2 * OHMS[name],
            repair_hours=4.0,
        )
        for name, ends in LINES.items()
    ]
    if has_tap:
        buses[0] = replace(buses[0], kind="load", v_max_pu=1.03)
        buses.append(Bus("hv", "source", 10.0))
        tap = {"tap_pos": 0.0, "tap_min": -2.0, "tap_max": 2.0, "tap_step_percent": 2.0}
        branches.append(Branch("t0", "hv", "s", 0.05, 0.6, switchable=False, **tap))
    return Network(buses, branches, "grid")


def script():
    """The same lines, with loads that differ between the phases."""
    lines = ["clear", "new circuit.grid bus1=s basekv=10 pu=1.0 mvasc3=900 mvasc1=900"]
    for name, (one, other) in LINES.items():
        ohms = f"r1={OHMS[name]} x1=0.5 r0={2 * OHMS[name]} x0=1.5 c1=0 c0=0 length=1"
        lines.append(
            f"new line.{name} bus1={one} bus2={other} {'switch=yes' * (name != '5')} {ohms}"
        )
    for (bus, kw), (phase, share) in itertools.product(
        LOADS_KW.items(), {1: 0.4, 2: 0.35, 3: 0.25}.items()
    ):
        place = f"phases=1 bus1={bus}.{phase} kv=5.7735 vminpu=0.7"
        lines.append(f"new load.{bus}{phase} {place} kw={share * kw} pf=0.93")
    lines += [f"open line.{name} 1" for name in sorted(OPEN_NOW)]
    return "\n".join([*lines, "set voltagebases=[10]", "calcvoltagebases", ""])


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of study: a row of the table in docs/combinations.md."""

    current_percent: float = 0.0
    has_three_phases: bool = False
    has_profile: bool = False
    objective: str = "loss"
    has_given_unit: bool = False
    choice: dict = field(default_factory=dict)  # the options of `place`
    has_outage: bool = False
    has_tap: bool = False

    @property
    def network(self):
        return grid(self.current_percent, self.has_tap)

    @property
    def rows(self):
        return ROWS if self.has_profile else sizes.ONE_ROW

    @property
    def given_units(self):
        return [("e", 400 + 0j, True)] if self.has_given_unit else []


@cache
def trees():
    return [tree.open for tree in brute_force(grid())]


def name_in(kind, switch):
    return f"line.{switch}" if kind.has_three_phases else switch


def losses_kw(kind, opened, rows):
    """A state's loss in each row, which is infinite where it breaks a limit."""
    if kind.has_three_phases:
        return np.array([_three_phase_loss_kw(opened, row["load"]) for row in rows])
    return np.min(
        [_losses_at_one_tap(kind, each, opened, rows) for each in _at_each_tap(kind)], axis=0
    )


def _at_each_tap(kind):
    positions = range(-2, 3) if kind.has_tap else [None]
    return [at_positions(kind.network, {"t0": position}) for position in positions]


def _losses_at_one_tap(kind, network, opened, rows, more_units=()):
    _, flows = sizes.in_every_row(network, rows, opened, [*kind.given_units, *more_units])
    return np.array([flow.loss_kw if flow and flow.feasible else np.inf for flow in flows])


def hosts(kind, opened, bus, kw):
    """Whether a state keeps the limits in each row, with a generator of this size."""
    units = [(bus, complex(kw), True)]
    losses = [
        _losses_at_one_tap(kind, each, opened, kind.rows, units) for each in _at_each_tap(kind)
    ]
    return np.isfinite(np.min(losses, axis=0)).all()


@cache
def _three_phase_loss_kw(opened, load):
    commands = [f"close line.{name} 1" for name in OPEN_NOW - opened]
    commands += [f"open line.{name} 1" for name in opened]
    loss_kw, v_pu = engine_on("grid.dss", [*commands, f"set loadmult={load}"])
    return loss_kw if min(v_pu.values()) >= 0.9 else np.inf


def mean_loss_kw(kind, opened):
    hours = [row["hours"] for row in kind.rows]
    return np.average(losses_kw(kind, opened, kind.rows), weights=hours)


@cache
def values(kind):
    """The objective's value, for each radial state within the limits."""
    found = {opened: mean_loss_kw(kind, opened) for opened in trees()}
    found = {opened: loss_kw for opened, loss_kw in found.items() if loss_kw < np.inf}
    if kind.objective == "ens":
        return {opened: outages.indices(kind.network, opened)["ens"] for opened in found}
    if kind.objective == "n1_unserved":
        return {opened: outages.n1_unserved(kind.network, opened) for opened in found}
    return found


@cache
def least_value(kind):
    """The objective's least value, with the best units if the study has a choice of them."""
    if not kind.choice:
        return min(values(kind).values())
    return min(
        sizes.least_loss(kind.network, kind.rows, opened, chosen)
        for opened in trees()
        for chosen in sizes.sets_of_sizes(kind.network, kind.choice)
    )


def best_schedule(kind, switch_cost_kwh):
    """The least total over `ROWS`, and the state in each that gives it."""
    energies = {
        opened: losses_kw(kind, opened, ROWS) * [row["hours"] for row in ROWS] for opened in trees()
    }

    def total_kwh(states):
        operations = sum(len(one ^ other) for one, other in itertools.pairwise((OPEN_NOW, *states)))
        energy_kwh = sum(energies[opened][row] for row, opened in enumerate(states))
        return energy_kwh + switch_cost_kwh * operations

    best = min(itertools.product(trees(), repeat=len(ROWS)), key=total_kwh)
    return total_kwh(best), best
