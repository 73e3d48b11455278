"""Plots of a schedule, over the hours of its profile."""

import numpy as np
from matplotlib.axes import Axes

from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.report.colours import BLUE, GREY, LIGHT_GREY
from hybrid_recon.report.plotting.canvas import SavePath, canvas, finish, literal, name_ticks
from hybrid_recon.results.result import detail_of
from hybrid_recon.results.schedule import Schedule, moved_switches


def _time_axis(ax: Axes, schedule: Schedule) -> Floats:
    """Make the x axis count hours, labelled with some periods' times.

    Returns the hour at which each period starts, and then that at which the last one ends.
    """
    boundaries = np.cumsum([0, *(period.hours for period in schedule.periods)])
    name_ticks(ax, [period.time for period in schedule.periods], most_ticks=16)
    # Those ticks stand at the periods' numbers, and are now moved to their hours.
    labelled_periods = ax.get_xticks().astype(int)
    ax.set_xticks(boundaries[labelled_periods], _tick_labels(ax))
    ax.set_xlim(0, boundaries[-1])
    return boundaries


def _tick_labels(ax: Axes) -> list[str]:
    return [label.get_text() for label in ax.get_xticklabels()]


def timeline_height(schedule: Schedule) -> float:
    """Give the inches that a schedule's timeline needs, with a line for each switch that moves."""
    return 1.6 + 0.2 * len(moved_switches(schedule))


def timeline(schedule: Schedule, ax: Axes | None = None, path: SavePath = None) -> Axes:
    """Plot when each switch that moves is open, beside its present state."""
    switches = moved_switches(schedule)
    with canvas(ax, path, (8, timeline_height(schedule))) as ax:
        *starts, total_hours = _time_axis(ax, schedule)
        # A bar is its start and its length. The present state gets one to the left of hour 0.
        now_start = -0.09 * total_hours
        now_length = 0.06 * total_hours
        now_bar = (now_start, now_length)
        for line, switch in enumerate(switches):
            open_bars = [
                (start, period.hours)
                for start, period in zip(starts, schedule.periods, strict=True)
                if switch in period.open
            ]
            if switch in detail_of(schedule).initial_open:
                open_bars.append(now_bar)
            band = (line - 0.35, 0.7)
            all_time = [now_bar, (0, total_hours)]
            ax.broken_barh(all_time, band, color=LIGHT_GREY, label="closed" if line == 0 else "")
            ax.broken_barh(open_bars, band, color=BLUE, label="open" if line == 0 else "")
        ax.set_xticks([now_start + now_length / 2, *ax.get_xticks()], ["now", *_tick_labels(ax)])
        ax.set_xlim(now_start, total_hours)
        ax.set_yticks(range(len(switches)), [literal(switch) for switch in switches], fontsize=8)
        ax.invert_yaxis()
        finish(ax, "time", "switch")
    return ax


def period_losses(schedule: Schedule, ax: Axes | None = None, path: SavePath = None) -> Axes:
    """Plot the loss in each period, with and without the schedule."""
    unswitched_kw = np.array(detail_of(schedule).initial_kw, dtype=float)
    scheduled_kw = np.array([period.loss_kw for period in schedule.periods], dtype=float)
    with canvas(ax, path) as ax:
        boundaries = _time_axis(ax, schedule)
        style = {"baseline": None, "linewidth": 2}
        ax.stairs(unswitched_kw, boundaries, color=GREY, label="without switching", **style)
        ax.stairs(scheduled_kw, boundaries, color=BLUE, label="scheduled", **style)
        finish(ax, "time", "loss, kW")
    return ax
