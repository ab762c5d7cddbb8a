"""The status page, in headless Chromium."""

import json
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from itertools import pairwise, permutations
from urllib.parse import urlencode

import h3
import pytest
from playwright.sync_api import expect

from streamauction.printable import shown_name
from tests.kafka.site import Site, bid, name_on, terms
from tests.support.browser import PHONE, chromium, page_of
from tests.support.mosquitto import program
from tests.support.service import Service, cli, wait_until
from tests.web.markets import CAMPAIGNS, CELLS, LONG_NAME, MARKUP

COVERED_SHARE_OF_MAP = """() => {
  const map = document.querySelector("#map canvas");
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


@pytest.fixture(scope="module")
def browser(service):
    """It asks for `service` first, whose set-up needs the event loop that Playwright then takes."""
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with page_of(browser, timezone_id="Asia/Tokyo") as page:
        yield page


@pytest.fixture
def standing(service, page):
    page.goto(address(service, "standing"))
    expect(page.locator("#name")).to_have_text("standing")
    return page


def rows(page):
    """Without the notes beneath the cells."""
    return page.locator("#latest tr").evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.firstChild.textContent))"
    )


def publish(broker, topic, *messages):
    sending = [program("mosquitto_pub"), "-p", str(broker.port), "-q", "1", "-l"]
    lines = "\n".join(map(json.dumps, messages))
    subprocess.run([*sending, "-t", f"streamauction/{topic}"], input=lines, text=True, check=True)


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
    terms = ["Owed on promises", "Left", "Promised utility", "Promised coverage", "Decisions"]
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
        "mean freshness of 19 tasks",
    )
    assert standing.inner_text("#award-count") == "for 1 open award"
    assert standing.locator("#open-awards :is(a, td:nth-child(2))").all_inner_texts() == [
        "liar",
        status["reserved"],
    ]
    assert [row[3] for row in rows(standing)[:2]] == ["lapsed", "lapsed"]
    reasons = standing.locator("#latest td:last-child small").all_inner_texts()
    assert reasons == ["given up", "given up", "delivered in part", "delivered"]
    notes = standing.locator("#latest td:nth-child(2) small").all_inner_texts()
    assert all(re.fullmatch(r"offer 1 · gateway · .*\d:\d\d.* GMT\+9", note) for note in notes)
    expect(standing.locator("#caution")).to_be_hidden()


def test_the_map_is_coloured_by_freshness_or_by_price(standing):
    # No reading is old, and a cell that was never read has no colour.
    assert wait_until(lambda: standing.evaluate(COVERED_SHARE_OF_MAP), 30) == 1
    expect(standing.locator(".never")).to_have_text(re.compile("Never read"))
    assert standing.inner_text("#least") == "none for 3000d"
    standing.get_by_label("Price", exact=True).check()
    expect(standing.locator("#most")).to_contain_text("EUR")
    assert standing.locator("#map").get_attribute("aria-label") == "The tasks, by price"
    wait_until(lambda: standing.evaluate(COVERED_SHARE_OF_MAP) != 1, 30)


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
    assert names.locator("a").all_inner_texts() == [LONG_NAME, '"a\\u200bnn"', '"ann "', "ann"]
    boxes = names.evaluate_all("all => all.map(cell => [cell.scrollWidth, cell.clientWidth])")
    assert all(90 < needed <= width for needed, width in boxes)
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
    share = wait_until(lambda: page.evaluate(COVERED_SHARE_OF_MAP), 30)
    assert share == pytest.approx(1 / 2, abs=0.02)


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


def test_a_users_bids_are_told_as_explain_tells_them(service, standing):
    standing.locator("#latest a", has_text='"ann "').click()
    expect(standing.locator("#lookup-title")).to_have_text('Bids of "ann "')
    told = json.loads(cli("explain", "standing", "ann ", "--json", "--data", service.data).stdout)
    assert standing.locator("#stories p").all_inner_texts() == [told["why"]]
    steps = standing.locator("#stories li li").all_inner_texts()
    assert [step.partition("GMT+9 ")[2] for step in steps] == [s["event"] for s in told["story"]]
    standing.get_by_label("A user's name").fill("<b>nobody")
    standing.keyboard.press("Enter")
    expect(standing.locator("#lookup-note")).to_contain_text("<b>nobody has made no bid")
    assert standing.locator("#stories li").count() == 0


def test_a_cell_or_a_named_task_can_be_asked(service, standing):
    wait_until(lambda: standing.evaluate(COVERED_SHARE_OF_MAP), 30)
    standing.locator("#map canvas").click()
    middle = h3.latlng_to_cell(41.15, -8.61, 9)
    expect(standing.locator("#task")).to_contain_text(
        re.compile(rf"{middle} · 41\.1.*worth 2.00 EUR")
    )
    for name, answer in (
        (CELLS[0], r"last read .*GMT\+9, 99% fresh"),
        (CELLS[-1], "never read · reserved"),
        ("elsewhere", "no such task"),
    ):
        standing.get_by_label("A task's name").fill(name)
        standing.keyboard.press("Enter")
        expect(standing.locator("#task")).to_contain_text(re.compile(answer))
    standing.goto(address(service, "watching"))
    expect(standing.locator("#description")).to_have_text("<i>Only</i> a trial")
    standing.locator("#map canvas").click()
    expect(standing.locator("#task")).to_have_text("a · worth 100 JPY · never promised")


def test_no_other_campaigns_money_is_shown_under_a_link_a_click_or_back(service, page):
    page.goto(address(service, "unheard-of"))
    expect(page.locator("#missing")).to_have_text("There is no campaign unheard-of.")
    expect(page.locator("#spend")).to_be_hidden()
    page.goto(service.page)
    expect(page.locator("#name")).to_contain_text("script")
    page.locator("nav a", has_text="cells").click()
    expect(page.locator("#name")).to_have_text("cells")
    page.go_back()
    expect(page.locator("#name")).to_contain_text("script")
    page.route("**/page/*", lambda route: route.abort())
    page.locator("nav a", has_text="watching").click()
    expect(page.locator("#missing")).to_contain_text("until the auctioneer answers")
    expect(page.locator("#spend")).to_be_hidden()


def test_on_a_phone_the_chosen_campaign_the_health_and_a_large_amount_are_whole(service, browser):
    with page_of(browser, **PHONE) as page:
        page.goto(address(service, "watching"))
        expect(page.locator("nav [aria-current=true]")).to_be_in_viewport(ratio=0.9)
        page.locator("#gateways").scroll_into_view_if_needed()
        expect(page.locator("#health")).to_be_in_viewport(ratio=1)
        page.goto(address(service, MARKUP))
        expect(page.locator("#spend")).to_have_text("4,500,000,000,000.01")
        assert page.locator("#spend").evaluate("figure => figure.getClientRects().length") == 1


def test_it_follows_a_campaign_from_before_its_opening_until_after_a_restart(
    mosquitto, tmp_path, page
):
    def offer(user, cell, **more):
        return {"campaign": "new", "user": user, "offer": "1", "bid": 1, "tasks": [cell]} | more

    def delivery(user, *cells):
        return offer(user, None, type="delivery", tasks=cells)

    def cells_shown():
        return json.loads(service.get("page/shapes?campaign=new")[1])["keys"]

    opening = CAMPAIGNS[1] | {
        "campaign": "new",
        "budget": 8,
        "refill": "3000d",
        "deliver_within": "1h",
    }
    with Service(tmp_path, "--broker", mosquitto.url) as service:
        page.goto(service.page)
        expect(page.locator("#empty")).to_be_visible()
        publish(mosquitto, "control/operator", {"action": "open", "terms": opening})
        expect(page.locator("#name")).to_have_text("new")
        expect(page.locator("#empty")).to_be_hidden()

        page.locator("nav a").focus()
        sealed = {
            "campaign": "a sealed one",
            "currency": "EUR",
            "mechanism": "smart",
            "tasks": {"a": 1},
        }
        publish(mosquitto, "control/operator", {"action": "open", "terms": sealed})
        expect(page.locator("nav a")).to_have_count(2)
        assert page.locator("nav a:focus strong").inner_text() == "new"

        lapses = [m for n in range(10) for m in (offer(f"u{n}", CELLS[0]), delivery(f"u{n}"))]
        publish(mosquitto, "arrivals/broken", *lapses, *[offer("x", CELLS[0], bid=-1)] * 30)
        expect(page.locator("#warnings")).to_have_text(
            "The gateway broken lately let 10 of 10 awards lapse and had 30 messages refused."
        )
        expect(page.locator("#health")).to_have_class("alarm")
        broken = page.locator("#gateway-rows tr.failing :is(span, td:not(:first-child))")
        expect(broken).to_have_text(["broken", "10", "10", "10", "30"])

        added = h3.latlng_to_cell(41.17, -8.61, 9)
        changes = {"tasks": {added: "2", CELLS[-1]: None, CELLS[-2]: None}}
        with page.expect_response("**/page/shapes*"):
            publish(
                mosquitto, "control/op", {"action": "amend", "campaign": "new", "changes": changes}
            )
        assert cells_shown() == sorted([added, *CELLS[:-2]])

        trips = [
            m
            for c in [added, *CELLS[:7]]
            for m in (offer("ann", c, offer=c, bid=0), delivery("ann", c) | {"offer": c})
        ]
        publish(mosquitto, "arrivals/good", *trips)
        expect(page.locator("#no-money")).to_contain_text("The budget is gone")
        assert (service.metric("budget_left"), service.metric("out_of_money")) == (0, 1)
        publish(mosquitto, "control/operator", {"action": "close", "campaign": "new"})
        expect(page.locator("#phase")).to_have_text("closed")
        before = page.inner_text("#covered"), rows(page), cells_shown()
        assert before[0] == "44%"

        mosquitto.stop()
        expect(page.locator("#health")).to_contain_text("The broker is away")
        service.stop()
        expect(page.locator("#health")).to_have_text("The auctioneer does not answer")
        expect(page.locator("main")).to_have_class("stale")
        mosquitto.start()
        page.goto(address(service.start(), "new"))
        expect(page.locator("#history")).to_be_visible()
        assert (page.inner_text("#covered"), rows(page), cells_shown()) == before
        assert wait_until(lambda: page.evaluate(COVERED_SHARE_OF_MAP), 30) == 1
        page.locator("nav a", has_text="sealed").click()
        expect(page.locator("#caution")).to_be_visible()
        expect(page.locator("#remedy")).to_be_hidden()


def test_on_kafka_each_instance_shows_its_own_campaigns_and_names_the_other(kafka, tmp_path, page):
    names = [name_on(partition, 2) for partition in range(2)]

    def served_by(instance):
        listed = json.loads(instance.get("page/overview")[1])["campaigns"]
        return [campaign["name"] for campaign in listed]

    with Site(kafka, tmp_path) as site, ThreadPoolExecutor(1) as elsewhere:
        # Playwright has this thread's event loop.
        elsewhere.submit(site.create, "arrivals", 2).result()
        instances = [site.service(*map(terms, names), wait=False) for _ in names]
        wait_until(lambda: sorted(map(served_by, instances)) == [[name] for name in sorted(names)])
        elsewhere.submit(site.send, [bid(name, f"user of {name}") for name in names]).result()
        for instance, other in permutations(instances):
            (own,), (others,) = served_by(instance), served_by(other)
            page.goto(address(instance, others))
            expect(page.locator("#missing")).to_contain_text("another instance serves it")
            expect(page.locator("#spend")).to_be_hidden()
            page.locator("nav a").click()
            expect(page.locator("#spend")).to_have_text("2.50")
            expect(page.locator("#gateway-rows span")).to_have_text("north")
        page.locator("#latest a").click()
        story = f"user of {own} won with a bid of 0.10 EUR, and is paid 2.50 EUR."
        expect(page.locator("#stories p")).to_have_text(story, timeout=90_000)
        page.goto(address(other, own))
        instance.stop()
        expect(page.locator("#spend")).to_be_visible()
        assert (page.inner_text("#name"), rows(page)) == (
            own,
            [["1", f"user of {own}", "0.10", "2.50"]],
        )
