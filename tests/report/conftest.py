"""Opening a report in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

import hybrid_recon as hr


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
    page, faults, file = (
        browser.new_page(viewport={"width": 1100, "height": 800}),
        [],
        tmp_path / "report.html",
    )
    page.set_default_timeout(15_000)
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda request: request.url == file.as_uri() or faults.append(request.url))

    def open_report(result):
        hr.write_report(result, file)
        page.goto("about:blank")
        page.goto(file.as_uri())
        return page

    yield open_report
    page.close()
    assert not faults
