"""The status page, in headless Chromium."""

import shutil
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect, sync_playwright

from streamauction.printable import shown_name
from tests.support.service import Service, cli, wait_until
from tests.support.shared import missing
from tests.web.markets import CAMPAIGNS, MARKUP

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
COVERED_SHARE_OF_MAP = """() => {
  const map = document.getElementById("map");
  if (!map.width) return 0;
  const pen = map.getContext("2d");
  const pixels = new Uint32Array(pen.getImageData(0, 0, map.width, map.height).data.buffer);
  const area = (name) => {
    const sample = new OffscreenCanvas(1, 1).getContext("2d");
    sample.fillStyle = getComputedStyle(map).getPropertyValue(name);
    sample.fillRect(0, 0, 1, 1);
    const [colour] = new Uint32Array(sample.getImageData(0, 0, 1, 1).data.buffer);
    return pixels.filter((pixel) => pixel === colour).length;
  };
  return area("--shade-5") / (area("--shade-5") + area("--shade-0"));
}"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser(service):
    """It asks for `service` first, whose set-up needs the event loop that Playwright then takes."""
    chromium = shutil.which("chromium") or missing("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def page(browser):
    crashes = []
    with browser.new_page() as page:
        page.on("pageerror", lambda error: crashes.append(error))
        yield page
    assert crashes == []


def rows(page):
    return [row.locator("td").all_text_contents() for row in page.locator("#latest tr").all()]


def address(service, campaign):
    return f"{service.page}#{urlencode({'campaign': campaign})}"


def test_it_shows_a_campaigns_figures_decisions_and_map(service, page):
    page.goto(service.page)
    page.locator("nav a", has_text="cells").click()
    expect(page.locator("#name")).to_have_text("cells")
    expected = {
        "health": "Ready",
        "phase": "deciding",
        "spend": "10.00",
        "budget": "of 40.00",
        "utility": "10.00",
        "decided": "2",
        "winners": "(1 won)",
        "tasks": "10 of 19 tasks",
    }
    assert {name: page.inner_text(f"#{name}") for name in expected} == expected
    assert page.locator("#budget-bar").evaluate("bar => bar.value") == 0.25
    assert rows(page) == [["2", "bo", "7.00", "lost"], ["1", "ana", "1.50", "10.00"]]
    share = wait_until(lambda: page.evaluate(COVERED_SHARE_OF_MAP), 30)
    assert share == pytest.approx(10 / 19, abs=0.02)


def test_a_link_opens_its_campaign(service, page):
    page.goto(address(service, "watching"))
    expect(page.locator("#phase")).to_have_text("observing")
    assert rows(page) == [["1", "cy", "7", "observed"]]


def test_the_first_paint_needs_no_further_data(service, page):
    page.route("**/page/*", lambda route: route.abort())
    page.goto(service.page)
    assert page.inner_text("#spend") == "4,500,000,000,000.01"
    assert page.evaluate(COVERED_SHARE_OF_MAP) == pytest.approx(1 / 2, abs=0.02)


def test_markup_in_names_stays_text_and_nothing_is_fetched_from_elsewhere(service, page):
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(service.page)
    assert page.text_content("#name") == shown_name(MARKUP)
    page.locator("nav a", has_text="cells").click()
    expect(page.locator("#name")).to_have_text("cells")
    page.locator("nav a", has_text="script").click()
    expect(page.locator("#name")).to_contain_text("script")
    assert page.text_content("#name") == page.text_content("nav strong") == shown_name(MARKUP)
    assert rows(page)[0][1] == shown_name(MARKUP)
    assert page.locator("img").count() == 0 and page.evaluate("window.ran") is None
    assert complaints == []
    assert len(requests) > 4 and all(url.startswith(service.page) for url in requests)


def test_nothing_overflows_from_a_phones_width_up(service, page):
    for campaign in CAMPAIGNS:
        page.goto(address(service, campaign["campaign"]))
        expect(page.locator("#name")).to_have_text(shown_name(campaign["campaign"]))
        for width in (320, 375, 1000):
            page.set_viewport_size({"width": width, "height": 700})
            too_wide = page.locator("html, nav, section").evaluate_all(
                "all => all.filter(b => b.scrollWidth > b.clientWidth).map(b => b.id || b.tagName)"
            )
            assert too_wide == [], width


def test_it_follows_the_service_without_a_reload(mosquitto, tmp_path, page):
    terms = '{"campaign": "new", "currency": "EUR", "observe": 1, "tasks": {"a": 1}}'
    with Service(tmp_path, "--broker", mosquitto.url) as service:
        page.goto(service.page)
        expect(page.locator("#empty")).to_be_visible()
        cli("campaign", "open", "-", "--broker", mosquitto.url, input=terms)
        expect(page.locator("#name")).to_have_text("new")
        expect(page.locator("#empty")).to_be_hidden()
        mosquitto.stop()
        expect(page.locator("#health")).to_contain_text("The broker is away")
    expect(page.locator("#health")).to_have_text("The auctioneer does not answer")
    expect(page.locator("main")).to_have_class("stale")
