"""Reading a report's page as its user sees it."""

import csv


def table(page, title):
    return page.locator("section, details", has=page.get_by_text(title, exact=True))


def column(box, heading):
    number = box.locator("th").all_text_contents().index(heading) + 1
    return box.locator(f"td:nth-child({number})").all_text_contents()


def numbers(box, heading):
    return [float(text) for text in column(box, heading)]


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def search(page, query):
    page.fill("#search", query)
    page.press("#search", "Enter")
    return page.inner_text("#tooltip").splitlines()


def labels(page):
    """List the bold labels on the map."""
    return page.evaluate(
        """() => dotLayer.getLayers().map((dot) => dot.getTooltip()?.getContent())
        .filter((text) => text?.isConnected && text.style.color).map((text) => text.textContent)"""
    )


def downloaded(page, button):
    """Give the name and the rows of the CSV file that a button saves."""
    with page.expect_download() as download:
        button.click()
    with download.value.path().open(encoding="utf-8-sig") as file:
        return download.value.suggested_filename, list(csv.DictReader(file))
