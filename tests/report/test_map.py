"""The report in headless Chromium, used as a planner would."""

from dataclasses import replace

import pandapower.networks
import pandas as pd
import pytest

import hybrid_recon as hr
from tests.report.pages import column, downloaded, numbers, table

TRAP = "<img src=x onerror=alert(1)></script>"


def hover(page, place):
    page.locator("#map").scroll_into_view_if_needed()
    point = page.evaluate(f"map.latLngToContainerPoint({place})")
    page.locator("#map").hover(position=point)
    return page.inner_text("#tooltip")


def test_zoom_hover_search_and_step(opened):
    network = hr.read_network("baran33")
    network = replace(
        network,
        buses=[replace(b, name=TRAP) if b.id == "18" else b for b in network.buses],
        branches=[replace(b, name="=" + TRAP) if b.id == "7" else b for b in network.branches],
    )
    plan = hr.solve(network)
    page = opened(plan)
    assert f"{plan.flow.buses[17]['v_pu']:.4f} pu" in hover(page, "points[17]")
    assert TRAP in page.inner_text("#tooltip")
    page.get_by_role("button", name="Before").click()
    assert "0.9131 pu" in hover(page, "points[17]")
    assert "loss 12.240 kW" in hover(page, "L.latLngBounds(paths[0]).getCenter()")

    zoom = page.evaluate("map.getZoom()")
    page.keyboard.down("Control")
    page.mouse.wheel(0, -300)
    page.keyboard.up("Control")
    page.wait_for_function(f"map.getZoom() > {zoom}")

    for number, step in enumerate(plan.steps):
        page.locator(".steps tr.linked").nth(number).click()
        assert f"{step.loss_kw:.3f} kW" in page.inner_text("#status")
        assert ("A loop is closed" in page.inner_text("#status")) == step.meshed

    page.fill("#search", "=<IMG")
    page.press("#search", "Enter")
    assert page.inner_text("#tooltip").startswith(f"Branch: ={TRAP} (id 7)")
    page.fill("#search", "nowhere")
    page.press("#search", "Enter")
    assert "Nothing has" in page.inner_text("#matches")

    for mode, unit in (("voltage", " pu"), ("loading", " A")):
        page.select_option("#colour", mode)
        assert unit in page.inner_text("#legend")
    assert page.locator("img").count() == 0

    _, rows = downloaded(page, page.locator(".steps .download.all"))
    saved_kw = sum(float(row["pair saves kW"] or 0) for row in rows)
    assert saved_kw == pytest.approx(plan.initial_loss_kw - plan.loss_kw, abs=0.01)
    assert f"'={TRAP}" in [row["name"] for row in rows]


def test_a_restoration_shows_what_is_dark_before_and_after(opened):
    page = opened(hr.restore("baran33", "13"))
    assert "has failed" in page.locator(".steps tr.linked").first.inner_text()
    assert "without supply" not in page.inner_text("#status")
    assert "Buses restored: 5, with 390.0 kW" in page.inner_text("#status")
    assert "390 kW restored" in page.inner_text("#map")
    page.get_by_role("button", name="Before").click()
    assert "without supply: 5, with 390.0 kW" in page.inner_text("#status")
    assert "no supply" in hover(page, "points[17]")


def is_in_view(page, place):
    return page.evaluate(f"map.getBounds().contains({place})")


def test_figures_and_violations_lead_to_their_place_in_their_row(opened):
    cases = pd.DataFrame({"case": ["peak", "sun"], "load": [1, 0.2], "18:gen_kw": [0, 3000]})
    flow = hr.power_flow(hr.read_network("baran33", v_min=0.914), profile=cases)
    page = opened(flow)
    assert "2 rows and 2 h" in page.inner_text(".question")
    for name, row in (("v_min_pu", "peak"), ("v_max_pu", "sun")):
        page.get_by_role("button", name=f"{getattr(flow, name):.4f} pu").click()
        assert page.inner_text("#tooltip").startswith(f"Bus 18\nvoltage {getattr(flow, name):.4f}")
        assert page.inner_text("#status").startswith(f"Row {row}")
    table(page, "Violations").locator("tr", has_text="in row peak, bus 17").click()
    assert page.inner_text("#tooltip").startswith("Bus 17") and "breaks" in page.inner_text(
        "#tooltip"
    )
    assert "lowest 0.9131 pu" in page.inner_text("#map")


def test_a_switch_is_found_at_its_own_end_and_the_map_follows_the_steps(opened):
    network = hr.read_network(pandapower.networks.mv_oberrhein())
    plan, line = (
        hr.solve(network),
        next(b for b in network.branches if b.to_switch == "274" or b.from_switch == "274"),
    )
    page, number = opened(plan), {bus.id: n for n, bus in enumerate(network.buses)}
    page.fill("#search", "switch 274")
    page.press("#search", "Enter")
    assert page.inner_text("#tooltip").startswith("Switch 274 (id 274)\nclosed")
    to_from, to_to = (
        page.evaluate(f"distance(view.found.at(), points[{number[end]}])")
        for end in (line.from_bus, line.to_bus)
    )
    assert (to_from < to_to) == (line.from_switch == "274")
    page.evaluate("void map.setZoom(map.getZoom() + 2, {animate: false})")
    for _ in plan.steps:
        page.click("#previous")
        assert is_in_view(page, "pointAt(view.scene.step.at)")
    assert not is_in_view(page, "whole")

    page.emulate_media(media="print")
    page.wait_for_selector("#printed-map svg")
    frame = page.locator("#printed-map svg").bounding_box()
    for stroke in (own.bounding_box() for own in page.locator("#printed-map path").all()):
        assert (
            frame["x"]
            <= stroke["x"]
            <= stroke["x"] + stroke["width"]
            <= frame["x"] + frame["width"]
        )
        assert (
            frame["y"]
            <= stroke["y"]
            <= stroke["y"] + stroke["height"]
            <= frame["y"] + frame["height"]
        )


def test_each_outage_opens_its_steps_and_its_map(opened):
    result = hr.restore_each("civanlar16", jobs=1)
    page = opened(result)
    outages = table(page, "Outages")
    harm = numbers(outages, "unserved kW")
    assert harm == sorted(harm, reverse=True) and harm[0] > 0
    plan = next(plan for plan in result.outages if plan.outage == ("16",))
    outages.locator("tbody tr").nth(column(outages, "outage").index("16")).click()
    steps = page.locator(".steps:visible")
    assert column(steps, "switch") == [step.switch for step in plan.steps]
    assert f"Outage of 16. After. The loss is {plan.loss_kw:.3f} kW" in page.inner_text("#status")
    steps.locator("tbody tr").first.click()
    assert "without supply: 5, with 15,100.0 kW" in page.inner_text("#status")

    outages.locator("tbody tr").nth(column(outages, "outage").index("bus:1")).click()
    page.get_by_role("button", name="Before").click()
    assert column(page.locator("#transfers"), "which") == ["4, 5, 6, 7"]


def test_a_period_and_a_point_stand_beside_the_present_state(opened, write):
    schedule = hr.schedule("baran33", write("day.csv", "time,load\n0,0.5\n1,1\n"))
    page = opened(schedule)
    assert "33, 34, 35, 36" in table(page, "Changes from the present state").inner_text()
    table(page, "Periods").locator("tbody tr").first.click()
    assert f"{schedule.periods[0].loss_kw:.3f} kW" in page.inner_text("#status")
    page.get_by_role("button", name="Now", exact=True).click()
    assert "From 0. Without any switching. The loss is 47.071 kW" in page.inner_text("#status")

    front = hr.pareto("civanlar16", "exact")
    page = opened(front)
    assert "511.436" in table(page, "The present state").inner_text()
    table(page, "The front").locator("tbody tr").last.click()
    assert f"{front.front[-1].loss_kw:.3f} kW" in page.inner_text("#status")


def test_a_claim_stands_beside_the_best(opened):
    page = opened(hr.verify("baran33", "33,14,8,32,28"))
    rows = table(page, "The switches that were checked").locator("tbody tr").all_inner_texts()
    assert rows[0].split() == ["8", "8", "–", "9", "open", "closed"] and len(rows) == 8
    page.get_by_role("button", name="Best", exact=True).click()
    assert "139.551 kW" in page.inner_text("#status")


def test_units_are_added_before_any_switch_moves(opened):
    plan = hr.place("baran33", generators=1)
    page = opened(plan)
    page.get_by_role("button", name="With units").click()
    assert f"{hr.power_flow('baran33', place=plan.placed).loss_kw:.3f} kW" in page.inner_text(
        "#status"
    )


def test_a_campaign_opens_with_who_is_better(opened):
    page = opened(hr.compare("baran33", "random,branch-exchange", runs=8, evaluations=150, jobs=1))
    assert "branch-exchange is significantly better than random" in page.inner_text("h1")


def test_a_long_table_sorts_and_the_page_keeps_its_state_and_fits_a_phone(opened, tmp_path):
    flow = hr.power_flow("kraftringen533")
    page = opened(flow)
    buses = page.locator("#buses")
    buses.locator("summary").click()
    buses.get_by_role("button", name="voltage pu").click()
    buses.get_by_role("button", name="Show all").click()
    voltages = column(buses, "voltage pu")
    assert len(voltages) == len(flow.buses) and len({*map(len, voltages)}) == 1
    assert voltages == sorted(voltages)

    page.select_option("#colour", "voltage")
    page.fill("#search", "bus 295")
    page.press("#search", "Enter")
    page.locator("#map").hover()
    zoom, top = page.evaluate("[map.getZoom(), scrollY]")
    page.mouse.wheel(0, 200)
    page.wait_for_function(f"scrollY > {top}")
    page.goto("about:blank")
    page.go_back()
    assert (page.evaluate("map.getZoom()"), page.input_value("#colour")) == (zoom, "voltage")
    buses.locator("td").first.wait_for()
    assert column(buses, "voltage pu") == voltages

    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 340


@pytest.mark.parametrize(
    "make",
    [
        lambda: hr.solve("village"),
        lambda: hr.operations_curve("civanlar16"),
        lambda: hr.power_flow(hr.read_network("baran33", load_scale=50)),
    ],
)
def test_other_results_have_a_map(opened, make):
    assert opened(make()).locator("#map canvas").count() == 1
