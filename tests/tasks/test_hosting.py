"""`hosting`, as a planner uses it."""

import json
from dataclasses import replace

import pytest
from pytest import approx
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app

PROFILE = "case,hours,load,generation\npeak,1,1,0\nsun,1,0.3,1\n"


@pytest.mark.parametrize(
    ("what", "today", "best", "opened"),
    [
        ({"at": 18}, 1150.9, 2193.0, "5,8,14,33,34"),
        ({"scale": "load"}, 1.13687, 1.64090, "7,9,14,28,32"),
    ],
)
def test_baran33_has_the_capacity_of_its_best_tree(what, today, best, opened, write):
    found = hr.hosting("baran33", **what, profile=write("rows.csv", PROFILE), v_max=1.05)
    assert (found.status, ",".join(found.open)) == ("optimal", opened)
    assert (found.initial_capacity, found.capacity) == approx((today, best), rel=5e-5)
    assert found.capacity < found.capacity_bound < 1.001 * found.capacity
    assert found.limited_by.row == ("sun" if "at" in what else "peak")


def test_a_grid_that_breaks_a_limit_already_hosts_nothing():
    found = hr.hosting("baran33", 18, v_min=0.95)
    assert (found.status, found.capacity, found.initial_capacity) == ("infeasible", 0, 0)
    assert "with nothing added: bus" in found.summary()
    cured = hr.hosting("civanlar16", 9, v_min=0.971)
    assert cured.initial_capacity == 0 < cured.capacity


@pytest.mark.parametrize(("bus", "limits"), [("1", "stated"), ("9", "none")])
def test_it_says_so_if_no_limit_bounds_the_capacity(bus, limits):
    found = hr.hosting("civanlar16", bus, limits=limits, keep_switches=True)
    assert (found.status, found.capacity) == ("unbounded", None)
    assert "no limit bounds" in found.summary()


def test_a_factor_on_the_load_leaves_storage_alone():
    network = hr.read_network("civanlar16")
    buses = [replace(bus, storage_kw=bus.p_kw / 2) for bus in network.buses]
    network = replace(network, buses=buses)
    factor = hr.hosting(network, scale="load", keep_switches=True).capacity
    assert hr.power_flow(network, load_scale=factor).v_min_pu == approx(0.9, abs=1e-5)


def test_a_long_profile_is_limited_by_its_worst_row(write):
    rows = [f"{hour},{0.3 + (hour * 7 % 50) / 100},{(hour * 11 % 60) / 59}" for hour in range(60)]
    profile = write("long.csv", "\n".join(["time,load,generation", *rows]))
    found = hr.hosting("civanlar16", 12, profile=profile, v_max=1.03)
    assert found.status == "optimal"
    flow = hr.power_flow("civanlar16", found.open, profile=profile, place=f"12:{found.capacity}")
    assert flow.v_max_pu == approx(1.03, abs=1e-5)


def test_a_cap_on_a_maximum_is_a_limit():
    capped = hr.hosting("civanlar16", 12, cap="max_deviation<=0.04", time_limit=5)
    limited = hr.hosting("civanlar16", 12, v_min=0.96, v_max=1.04)
    assert (capped.status, capped.capacity) == ("optimal", approx(limited.capacity, rel=1e-3))


def test_each_bus_shows_progress_and_colours_its_page(tmp_path):
    page = tmp_path / "map.html"
    arguments = ["hosting", "baran33", "--each-bus", "--keep-switches", "--json"]
    result = CliRunner().invoke(app, [*arguments, "--report", str(page)])
    found = json.loads(result.stdout)
    assert (found["status"], found["unit"], len(found["buses"])) == ("optimal", "kW", 32)
    alone = hr.hosting("baran33", found["buses"][3]["bus"], keep_switches=True)
    assert found["buses"][3]["capacity"] == alone.capacity
    assert "hosting capacity" in page.read_text("utf-8")
    assert "32/32" in result.stderr
    for suffix in ("html", "xlsx"):
        hr.write_report(alone, tmp_path / f"one.{suffix}")
    assert "At the capacity" in (tmp_path / "one.html").read_text("utf-8")


def test_each_bus_keeps_its_time_limit_and_marks_what_is_unproven():
    found = hr.hosting("zhang118", each_bus=True, limits="no-worse", time_limit=1)
    assert found.seconds < 2.5
    assert found.status != "optimal"
    assert "buses are not proven" in found.summary()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "give one of"),
        ({"at": 5, "each_bus": True}, "give one of"),
        ({"at": "x"}, "no bus 'x'"),
        ({"scale": "sun"}, "--scale"),
        ({"scale": "generation"}, "no generation to scale"),
    ],
)
def test_what_cannot_grow_is_refused(options, cause):
    with pytest.raises(hr.InputError, match=cause):
        hr.hosting("baran33", **options)


def test_a_generator_that_never_runs_is_refused(write):
    profile = write("night.csv", "case,hours,load,generation\nnight,1,1,0\n")
    with pytest.raises(hr.InputError, match="generation is 0 in every row"):
        hr.hosting("baran33", 18, profile=profile)
