"""The status page, in headless Chromium."""

import json
import re
import shutil
from decimal import Decimal
from itertools import pairwise
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect, sync_playwright

from streamauction.printable import shown_name
from tests.support.service import Service, cli, wait_until
from tests.support.shared import missing
from tests.web.markets import CAMPAIGNS, LONG_NAME, MARKUP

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
    with browser.new_page(locale="en-GB", timezone_id="Asia/Tokyo") as page:
        page.on("pageerror", lambda error: crashes.append(error))
        yield page
    assert crashes == []


@pytest.fixture
def standing(service, page):
    page.goto(address(service, "standing"))
    expect(page.locator("#name")).to_have_text("standing")
    return page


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


def test_a_promise_is_called_one_and_has_no_price_map(service, page):
    page.goto(address(service, "cells"))
    expect(page.locator("#name")).to_have_text("cells")
    terms = ["Owed on promises", "Promised utility", "Promised coverage", "Decisions"]
    assert page.locator("dt:visible").all_inner_texts() == terms
    expect(page.locator("#caution")).to_be_visible()
    expect(page.locator("#layers")).to_be_hidden()
    expect(page.locator("#awards")).to_be_hidden()


def test_an_open_award_is_reserved_and_adds_no_utility_or_coverage(service, standing):
    status = json.loads(service.get("page/overview?campaign=standing")[1])["chosen"]["status"]
    shown = {name: standing.inner_text(f"#{name}") for name in ("spend", "reserved", "lapsed")}
    assert shown == {name: status[name] for name in shown} and len(set(shown.values())) == 3
    assert Decimal(standing.inner_text("#utility")) == 7 * 2 - Decimal(status["spend"])
    assert (standing.inner_text("#covered"), standing.inner_text("#tasks")) == (
        "36%",
        "7 of 19 so far",
    )
    assert standing.inner_text("#award-count") == "for 1 open award"
    assert standing.locator("#open-awards td").all_inner_texts()[:2] == ["liar", status["reserved"]]
    outcomes = [row[3].lstrip("0123456789. ") for row in rows(standing)]
    assert outcomes == ["lapsed", "lapsed", "in part", ""]
    expect(standing.locator("#caution")).to_be_hidden()


def test_the_map_is_coloured_by_freshness_or_by_price(standing):
    assert wait_until(lambda: standing.evaluate(COVERED_SHARE_OF_MAP), 30) == pytest.approx(
        7 / 19, abs=0.03
    )
    assert standing.inner_text("#least") == "none for 3000d"
    standing.get_by_label("Price", exact=True).check()
    expect(standing.locator("#most")).to_contain_text("EUR")
    assert standing.locator("#map").get_attribute("aria-label") == "The tasks, by price"
    assert standing.evaluate(COVERED_SHARE_OF_MAP) != pytest.approx(7 / 19, abs=0.03)


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize("layer", ["freshness", "price"])
def test_a_legend_can_be_read_by_lightness_alone(standing, layer, scheme):
    standing.emulate_media(color_scheme=scheme)
    standing.check(f"[value={layer}]")
    expect(standing.locator("#coverage")).to_have_attribute("data-layer", layer)
    colours = standing.locator(".shades i").evaluate_all(
        "all => all.map(i => getComputedStyle(i).backgroundColor.match(/\\d+/g).map(Number))"
    )
    greys = [0.3 * red + 0.59 * green + 0.11 * blue for red, green, blue in colours]
    towards_ink = 1 if scheme == "dark" else -1
    assert len(greys) == 6 and all((b - a) * towards_ink > 20 for a, b in pairwise(greys))


def test_the_plots_end_at_the_present_figures(standing):
    expect(standing.locator("#history")).to_be_visible()
    for plot, line, figure in (("money", "paid", "spend"), ("coverage", "coverage", "covered")):
        path = standing.locator(f"#{plot}-plot path[data-line={line}]").get_attribute("d")
        top = float(re.match(r"[\d.]+", standing.inner_text(f"#{plot}-plot .top"))[0])
        height = 1 - float(path.rpartition(",")[2].removesuffix("h0")) / 100
        assert top * height == pytest.approx(
            float(standing.inner_text(f"#{figure}").rstrip("%")), rel=0.03
        )


def test_time_that_was_not_recorded_is_a_gap_and_is_mentioned(standing):
    def with_a_gap(route):
        view = route.fetch().json()
        lines = {name: [1, 2, 3, 4] for name in ("paid", "reserved", "lapsed", "coverage")}
        times = {"opened_ms": 0, "step_ms": 10, "time_ms": [0, 10, 90, 100]}
        view["chosen"]["history"] = lines | times
        route.fulfill(json=view)

    standing.route("**/page/overview*", with_a_gap)
    paid = standing.locator("path[data-line=paid]")
    expect(paid).to_have_attribute("d", "M0.00,75.00h0L10.00,50.00M90.00,25.00h0L100.00,0.00")
    expect(standing.locator("#gaps")).to_be_visible()
    standing.unroute_all(behavior="ignoreErrors")


def test_on_a_phone_names_are_whole_and_unlike_and_times_have_their_zone(standing):
    standing.set_viewport_size({"width": 320, "height": 700})
    names = standing.locator("#latest td:nth-child(2)")
    assert names.all_inner_texts() == [LONG_NAME, '"a\\u200bnn"', '"ann "', "ann"]
    boxes = names.evaluate_all("all => all.map(cell => [cell.scrollWidth, cell.clientWidth])")
    assert all(100 < needed <= width for needed, width in boxes)
    assert "closes 1 Jan 2999, 09:00 GMT+9" in standing.inner_text("#terms")
    for time in ("#open-awards td:last-child", "#money-plot .from"):
        expect(standing.locator(time)).to_contain_text("GMT+9")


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
