"""The report in headless Chromium, used as a planner would."""

import csv
import shutil
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

import hybrid_recon as hr

TRAP = "<img src=x onerror=alert(1)></script>"


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if not path:
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's report. The test fails on any error, dialog or request."""
    page, faults, file = browser.new_page(), [], tmp_path / "report.html"
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda request: request.url == file.as_uri() or faults.append(request.url))

    def open_report(result):
        hr.write_report(result, file)
        page.goto(file.as_uri())
        page.locator("#map").scroll_into_view_if_needed()
        return page

    yield open_report
    page.close()
    assert not faults


def hover(page, place):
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
    page.mouse.wheel(0, -300)
    page.wait_for_function(f"map.getZoom() > {zoom}")

    for number, step in enumerate(plan.steps):
        page.locator(".steps tr[data-state]").nth(number).click()
        assert f"{step.loss_kw:.3f} kW" in page.inner_text("#status")
        assert ("A loop is closed" in page.inner_text("#status")) == step.meshed

    page.fill("#search", "=<IMG")
    page.press("#search", "Enter")
    assert page.inner_text("#tooltip").startswith(f"Branch 7\n={TRAP}")
    page.fill("#search", "nowhere")
    page.press("#search", "Enter")
    assert "Nothing has" in page.inner_text("#status")

    for mode, unit in (("voltage", " pu"), ("loading", " A")):
        page.select_option("#colour", mode)
        assert unit in page.inner_text("#legend")
    assert page.locator("img").count() == 0

    with page.expect_download() as download:
        page.get_by_text("Download CSV").click()
    with download.value.path().open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    saved_kw = sum(float(row["pair saves kW"] or 0) for row in rows)
    assert saved_kw == pytest.approx(plan.initial_loss_kw - plan.loss_kw, abs=0.01)
    assert f"'={TRAP}" in [row["name"] for row in rows]


def test_a_restoration_shows_what_is_dark_before_and_after(opened):
    page = opened(hr.restore("baran33", "13"))
    assert "failed branch" in page.locator(".steps tr[data-state]").first.inner_text()
    assert "without supply" not in page.inner_text("#status")
    page.get_by_role("button", name="Before").click()
    assert "without supply: 5, with 390.0 kW" in page.inner_text("#status")
    assert "no supply" in hover(page, "points[17]")


def test_a_schedule_shows_the_change_from_the_present_state(opened, write):
    schedule = hr.schedule("baran33", write("day.csv", "time,load\n0,0.5\n1,1\n"))
    page = opened(schedule)
    assert "33, 34, 35, 36" in page.locator(".steps tr[data-state]").first.inner_text()
    assert "The present state" in page.inner_text("#status")
    page.click("#next")
    assert f"{schedule.periods[0].loss_kw:.3f} kW" in page.inner_text("#status")


@pytest.mark.parametrize(
    "make",
    [
        lambda: hr.solve("village"),
        lambda: hr.place("baran33", generators=1, keep_switches=True),
        lambda: hr.power_flow(hr.read_network("baran33", load_scale=50)),
    ],
)
def test_other_results_have_a_map(opened, make):
    assert opened(make()).locator("#map canvas").count() == 1
