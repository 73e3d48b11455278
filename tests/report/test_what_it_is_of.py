"""In a browser: a page says what each of its figures, tables and marks is of."""

import json
from dataclasses import replace

import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import hybrid_recon as hr
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    BusValues,
    Description,
    Scene,
    Story,
    plotted_grid,
)
from hybrid_recon.results.result import Result
from tests.report.pages import column, downloaded, labels, numbers, press, search, table

PHONE = {"width": 360, "height": 640}


def status(page):
    return page.inner_text("#status")


def is_on_screen(page, selector):
    box = page.locator(selector).bounding_box()
    return box["y"] >= 0 and box["y"] + box["height"] <= page.viewport_size["height"]


def test_tables_tiles_and_plots_follow_the_maps_load_case(opened):
    cases = pd.DataFrame(
        {"case": ["peak", "again", "sun"], "load": [1, 1, 0.1], "18:gen_kw": [0, 0, 2500]}
    )
    plan = hr.solve("baran33", profile=cases)
    assert plan.profile.heaviest_row == "peak"  # though the sun's row loses more
    page = opened(plan)
    load_cases = table(page, "Load cases")
    assert column(load_cases, "same as") == ["–", "peak", "–"]
    assert numbers(load_cases, "load kW") == [3715, 3715, 371.5]
    assert "in row peak" in page.locator(".figures div", has_text="lowest voltage").inner_text()

    moved_kw = {}
    for number, row in enumerate(cases["case"]):
        load_cases.locator("tbody tr").nth(number).click()
        assert status(page).startswith(f"Row {row}. After")
        moved_kw[row] = sum(numbers(page.locator("#transfers"), "load kW"))
        captions = page.locator("[data-load-case]:visible").locator("h2, summary").all_inner_texts()
        assert len(captions) == 5 and all(text.endswith(f"in row {row}") for text in captions)
        name, steps = downloaded(page, page.locator(".steps:visible .download.all"))
        assert row in name and {step["row"] for step in steps} == {row}
        loss_kw = numbers(load_cases, "loss kW")[number]
        assert float(steps[-1]["loss kW"]) == pytest.approx(loss_kw, abs=1e-3)
    assert moved_kw["peak"] == pytest.approx(10 * moved_kw["sun"]) and moved_kw["sun"] > 0


@pytest.fixture(scope="module")
def named_plan():
    """A plan for a network with two switches on each line, whose "Bus 7" has the id 6."""
    network = hr.read_network("baran33")
    buses = [replace(bus, name=f"Bus {int(bus.id) + 1}") for bus in network.buses]
    branches = [
        replace(line, from_switch=f"a{line.id}", to_switch=f"b{line.id}", open_end="to")
        for line in network.branches
    ]
    return hr.solve(replace(network, buses=buses, branches=branches))


def test_a_search_tells_names_from_ids_and_a_switch_from_its_line(opened, named_plan):
    page = opened(named_plan)
    assert search(page, "Bus 7")[0] == "Bus 7 (id 6)"
    press(page, "Bus 8 (id 7)")
    assert page.inner_text("#tooltip").startswith("Bus 8 (id 7)")
    assert "After. The loss is" in status(page)
    assert "Bus 22 (id 21) – Bus 9 (id 8)" in column(page.locator(".steps"), "between")

    press(page, "Before")
    assert search(page, "switch a33")[:2] == ["Switch a33", "closed"]
    assert search(page, "switch b33")[:2] == ["Switch b33", "open"]
    assert "open at bus Bus 9 (id 8)" in search(page, "branch 33")

    # A link goes by the id, whatever another bus is named.
    page.click("#buses summary")
    page.locator("#buses tbody tr").nth(6).click()
    assert page.inner_text("#tooltip").startswith("Bus 8 (id 7)")
    assert is_on_screen(page, "#status") and is_on_screen(page, "#map")


def test_on_a_phone_each_step_is_labelled_and_the_weakest_bus_is_the_states_own(opened, named_plan):
    page = opened(named_plan)
    page.set_viewport_size(PHONE)
    for number, step in enumerate(named_plan.steps):
        page.locator(".steps tr.linked").nth(number).click()
        actions = [text for text in labels(page) if text.startswith(("open", "close"))]
        assert actions == [f"{step.action} {step.switch}"]
        assert is_on_screen(page, "#status") and is_on_screen(page, "#map")

    press(page, f"{named_plan.v_min_pu:.4f} pu")
    assert page.inner_text("#tooltip").startswith("Bus 33 (id 32)")
    press(page, "Before")
    assert page.inner_text("#tooltip").startswith("Bus 19 (id 18)\nvoltage 0.9131 pu")
    assert "lowest 0.9131 pu at Bus 19 (id 18)" in labels(page)


def test_all_checked_switches_are_marked_and_rerouted_load_changes_no_feeder(opened):
    page = opened(hr.verify("baran33", "7,9,14,28,32", gap=0))
    press(page, "Best")
    transfers = page.locator("#transfers")
    assert column(transfers, "change") == ["rerouted"]
    assert column(transfers, "which") == ["29, 30, 31, 32"]
    assert "No load changes feeder" in status(page)
    marked = {text for text in labels(page) if ": " in text}
    assert marked == {"checked: 28", "best: 37", "both: 7", "both: 9", "both: 14", "both: 32"}
    assert "of the true loss" in page.inner_text(".figures")


def test_a_filtered_table_saves_all_its_rows_or_says_that_it_does_not(opened):
    page = opened(hr.power_flow("baran33"))
    buses = page.locator("#buses")
    page.click("#buses summary")
    buses.get_by_text("The first 15 of 33 rows").wait_for()
    buses.locator("input").fill("0.91")
    count = buses.locator("tbody tr").count()
    assert f"{count} of 33 rows pass the filter" in buses.inner_text()
    assert len(downloaded(page, buses.locator(".download.all"))[1]) == 33
    name, rows = downloaded(page, buses.locator(".download.part"))
    assert len(rows) == count and f"filtered-{count}-of-33" in name


def test_a_restoration_marks_the_fault_and_sets_apart_what_it_switches_off(opened):
    # The limit at bus a is broken while b has supply, and c hangs on the line that fails.
    buses = [
        hr.Bus("s", "source", 10),
        hr.Bus("a", "load", 10, 100, v_min_pu=0.99, priority=100),
        hr.Bus("b", "load", 10, 2000),
        hr.Bus("c", "load", 10, 50),
    ]
    lines = [hr.Branch(ends, *ends, 1, 1) for ends in ("sa", "ab", "sc")]
    plan = hr.restore(hr.Network(buses, lines), "sc", shed_supplied=True)
    page = opened(replace(plan, proven=plan.proven | {"loss": False}))
    assert "failed: sc" in labels(page)
    assert "Unproven: loss" in status(page) and "Unproven: loss" in page.inner_text(".steps")
    transfers = page.locator("#transfers")
    assert column(transfers, "change") == ["switched off", "dark"]
    assert column(transfers, "which") == ["b", "c"]
    dark = table(page, "Buses without supply after the plan")
    assert column(dark, "bus") == ["b", "c"] and "switched off" in column(dark, "cause")[0]


def test_a_schedule_that_switches_twice_marks_each_periods_own_switching(opened):
    day = pd.DataFrame({"time": [0, 1, 2], "load": [1, 1, 0.3], "12:gen_kw": [0, 0, 15000]})
    schedule = hr.schedule("civanlar16", day)
    assert [bool(period.operations) for period in schedule.periods] == [True, False, True]
    page = opened(schedule)
    for number, period in enumerate(schedule.periods):
        table(page, "Periods").locator("tbody tr").nth(number).click()
        actions = {text for text in labels(page) if text.startswith(("open", "close"))}
        assert actions == {f"{step.action} {step.switch}" for step in period.steps}
        assert ("nothing to switch" in status(page)) == (not period.operations)


def test_a_capacitor_is_drawn_only_once_it_is_placed(opened):
    plan = hr.place("civanlar16", capacitors=1)
    (unit,) = plan.placed
    page = opened(plan)
    assert unit.size in labels(page)
    press(page, "Before")
    assert unit.size not in labels(page) and "placed unit" not in page.inner_text("#legend")
    alone_kw = hr.power_flow("civanlar16", place=plan.placed).loss_kw
    losses_kw = numbers(table(page, "What the units gain"), "loss kW")
    assert losses_kw == pytest.approx([plan.initial_loss_kw, alone_kw, plan.loss_kw], abs=1e-3)


def test_each_of_several_claims_has_its_own_marks(opened, write):
    claims = write("claims.csv", "label,open\nfirst,17 19 26\nsecond,15 21 26\n")
    page = opened(hr.verify_claims("civanlar16", claims))
    assert {"both: 17", "both: 19", "both: 26"} <= set(labels(page))
    table(page, "Claims").locator("tbody tr").last.click()
    assert status(page).startswith("second") and "511.436 kW" in status(page)
    assert {"checked: 15", "checked: 21", "both: 26"} <= set(labels(page))


def test_an_infeasible_result_does_not_read_like_a_plan(opened):
    page = opened(hr.solve(hr.read_network("civanlar16", v_min=0.999)))
    tiles = page.locator(".figures div").all_inner_texts()
    of_a_state = [text for text in tiles if text.startswith(("loss,", "lowest", "operations"))]
    assert len(of_a_state) == 3 and all("least violating" in text for text in of_a_state)
    assert "to open" not in page.inner_text("#legend") and "no plan" in status(page)


def test_a_campaign_ranks_each_network_near_the_top_and_counts_its_failed_runs(opened):
    def broken(problem):
        raise ValueError("my own mistake")

    networks = ["civanlar16", "baran33"]
    page = opened(hr.compare(networks, [broken, "branch-exchange"], runs=5, evaluations=99, jobs=1))
    headings = page.locator("h2").all_inner_texts()
    assert headings[2:6] == [
        f"{network}: {part}" for network in networks for part in ("ranking", "Mann–Whitney tests")
    ]
    ranking = table(page, "baran33: ranking")
    assert column(ranking, "method") == ["branch-exchange", "broken"]
    assert column(ranking, "failed") == ["–", "5"]
    assert column(ranking, "significantly better than") == ["broken", "–"]
    assert column(table(page, "Failed runs"), "error") == ["ValueError: my own mistake"] * 10
    assert page.evaluate("tables.every(({ frame }) => frame.scrollHeight <= frame.clientHeight)")


class Hosting(Result):
    """A result with a number for some of its buses."""

    warnings = ()
    values = BusValues("hosting capacity", "kW", {"4": 100.0, "5": 700.0, "6": None}, decimals=0)

    def __init__(self):
        self.flow = hr.power_flow("civanlar16")

    def summary(self):
        return "Bus 5 can host 700 kW."

    def to_table(self):
        return []

    def _describe(self):
        scene = Scene("Now", lambda: self.flow, button="Now", bus_values=[self.values])
        return Description(stories=lambda: [Story(MAIN_STORY, "", [scene])])

    def _plotted_grid(self):
        return plotted_grid(self.flow)._replace(bus_values=[self.values])


def test_a_result_colours_its_buses_alike_on_the_page_in_a_plot_and_in_geojson(opened, tmp_path):
    result = Hosting()
    hr.write_report(result, tmp_path / "layer.geojson")
    layer = json.loads((tmp_path / "layer.geojson").read_text())
    legend = layer["legend"]["colours"]
    buses = [own["properties"] for own in layer["features"] if "bus" in own["properties"]]
    by_id = {bus["bus"]: bus for bus in buses}
    assert by_id["5"]["hosting_capacity_kw"] == 700 and "hosting_capacity_kw" not in by_id["6"]
    assert by_id["4"]["colour"] == legend["up to 200 kW"]
    assert by_id["5"]["colour"] == legend["above 600 kW"]
    colours = [bus["colour"] for bus in buses]

    ax = hr.plots.network(result, Figure().add_subplot(), colour_by="hosting capacity")
    assert colours in [list(map(to_hex, dots.get_facecolors())) for dots in ax.collections]

    page = opened(result)
    assert (
        page.evaluate("points.map((_, bus) => busColour(view.values, view.mode, bus))") == colours
    )
    assert "hosting capacity up to 200 kW" in page.inner_text("#legend")
    assert "hosting capacity 700 kW" in search(page, "bus 5")


def _geojson_buses(result, path):
    hr.write_report(result, path)
    features = json.loads(path.read_text())["features"]
    return [each["properties"] for each in features if "bus" in each["properties"]]


def test_one_huge_capacity_does_not_give_all_other_buses_one_colour(tmp_path):
    result = hr.hosting("baran33", each_bus=True, keep_switches=True, v_max=1.05)
    buses = _geojson_buses(result, tmp_path / "layer.geojson")
    colours = [bus["colour"] for bus in buses]
    assert max(map(colours.count, colours)) < 0.6 * len(buses)


def test_the_hosted_generator_is_marked_on_the_map(tmp_path):
    result = hr.hosting("baran33", at=18, keep_switches=True, v_max=1.05)
    hr.write_report(result, tmp_path / "page.html")
    assert "placed unit" in (tmp_path / "page.html").read_text()
