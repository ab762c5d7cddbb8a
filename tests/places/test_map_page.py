"""The map that every page shares, in Chromium, as a page that stands alone shows it."""

import re
from math import cos, radians

import h3
import pytest
from playwright.sync_api import expect

from streamauction.errors import StreamAuctionError
from streamauction.places.map_page import MapLayer, Tiles, content_policy, map_figure
from tests.support.browser import chromium, page_of, wait_for_drawing

PORTO = h3.latlng_to_cell(41.15, -8.61, 9)
LEVEL = MapLayer("Level", "dB")
MARKUP = "</script><img src=x onerror=alert(1)>"
RED_TILE = '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"><path d="M0 0h256v256H0" fill="red"/></svg>'  # noqa: E501


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with page_of(browser, viewport={"width": 700, "height": 700}, has_touch=True) as page:
        yield page


@pytest.fixture
def show(page, tmp_path):
    def show(tasks, layers=(LEVEL,), tiles=None):
        policy = f'<meta http-equiv="Content-Security-Policy" content="{content_policy(tiles)}">'
        figure = "".join(map_figure(layers, tasks, tiles))
        (tmp_path / "map.html").write_text(f'<meta charset="utf-8">{policy}{figure}', "utf-8")
        page.goto((tmp_path / "map.html").as_uri())
        box = page.locator("canvas").bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    return show


def disk(middle, rings=3):
    return [
        (cell, [50 + 5 * h3.grid_distance(middle, cell)]) for cell in h3.grid_disk(middle, rings)
    ]


def view(page):
    """The place that the map names, and its metres to a pixel, once it has been drawn."""
    wait_for_drawing(page)
    lat, lon = re.findall(r"([\d.]+)°(\w)", page.inner_text(".map-place"))
    length, unit = page.inner_text(".map-scale").split()
    metres = float(length) * (1000 if unit == "km" else 1)
    place = [float(degrees) * (-1 if side in "SW" else 1) for degrees, side in (lat, lon)]
    return place, metres / page.locator(".map-scale").bounding_box()["width"]


@pytest.mark.parametrize("place", [(41.15, -8.61), (-16.8, 179.9995), (69.65, 18.96)])
def test_it_says_where_a_cell_is_and_its_scale_is_true(page, show, place):
    middle = h3.latlng_to_cell(*place, 9)
    x, y = show(disk(middle))
    named, metres_a_pixel = view(page)
    assert h3.latlng_to_cell(*named, 9) == middle
    for neighbour in h3.grid_ring(middle, 2)[:3]:
        lat, lon = h3.cell_to_latlng(neighbour)
        east = ((lon - named[1] + 180) % 360 - 180) * cos(radians(lat)) * 111_320
        page.mouse.click(x + east / metres_a_pixel, y - (lat - named[0]) * 111_320 / metres_a_pixel)
        expect(page.locator(".map-tip")).to_contain_text(
            re.compile(f"Level: 60 dB.*{neighbour}", re.S)
        )


def test_it_moves_by_wheel_buttons_keys_drag_and_pinch(page, show):
    x, y = show(disk(PORTO))
    home, scale = view(page)
    page.get_by_label("Zoom in").click()
    assert view(page)[1] == pytest.approx(scale / 2, rel=0.02)
    page.locator("canvas").press("-")
    page.locator("canvas").press("ArrowUp")
    assert view(page)[0][0] == pytest.approx(home[0] + 60 * scale / 111_320, abs=2e-4)

    page.mouse.move(x + 100, y + 50)
    pointed = view(page)[0]
    page.mouse.wheel(0, -250)
    page.mouse.move(x + 100, y + 50.1)
    assert view(page) == (pytest.approx(pointed, abs=2e-4), pytest.approx(scale / 2, rel=0.02))
    page.mouse.down()
    page.mouse.move(x - 100, y, steps=4)
    page.mouse.up()
    page.mouse.move(x - 100, y + 0.1)
    assert view(page)[0] == pytest.approx(pointed, abs=2e-4)

    page.get_by_label("Show everything").click()
    assert view(page) == (home, scale)
    expect(page.locator(".map-tip")).to_be_hidden()  # A drag is not a question.
    screen = page.context.new_cdp_session(page)
    for kind, gap in (("touchStart", 40), ("touchMove", 80), ("touchMove", 160)):
        fingers = [{"x": x + side * gap, "y": y} for side in (-1, 1)]
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    assert view(page) == (pytest.approx(home, abs=2e-4), pytest.approx(scale / 4, rel=0.02))
    page.locator("canvas").press("Enter")
    expect(page.locator(".map-tip")).to_contain_text(PORTO)


def test_streets_come_only_from_a_named_source_and_with_its_credit(page, show):
    asked = []

    def send_tile(route):
        asked.append(route.request.url)
        route.fulfill(body=RED_TILE, content_type="image/svg+xml")

    page.route(re.compile("^http"), send_tile)
    show(disk(PORTO))
    view(page)
    assert asked == []
    with page.expect_response(re.compile("^http")):
        show(disk(PORTO), tiles=Tiles.named("https://tiles.invalid/{z}/{x}/{y}.png", MARKUP))
    expect(page.locator(".map-credit")).to_have_text(MARKUP)
    view(page)
    assert "https://tiles.invalid/14/7800/6133.png" in asked and len(asked) <= 16


def test_named_tasks_are_squares_and_the_legend_follows_the_layer(page, show):
    layers = [MapLayer("Level", "dB", breaks=[55, 65]), MapLayer(MARKUP, missing="never read")]
    x, y = show([(MARKUP, [70, None]), ("park", [50, 3])], layers)
    legend = page.locator(".map-legend li")
    expect(legend).to_have_text(["Level, dB", "under 55", "55 to 65", "65 or more"])
    page.get_by_label(MARKUP).check()
    expect(legend).to_have_text([MARKUP, "about 3", "never read"])
    page.mouse.click(x - 50, y)
    expect(page.locator(".map-tip")).to_have_text(f"Level: 70 dB {MARKUP}: never read {MARKUP}")
    expect(page.locator(".map-where")).to_be_hidden()


@pytest.mark.parametrize(
    ("url", "credit", "cause"),
    [
        ("https://tiles.invalid/{z}/{x}/{y}.png", None, "needs --tiles-credit"),
        (None, "Somebody", "--tiles must be"),
        ("https://tiles.invalid/{z}/{x}.png", "Somebody", "--tiles must be"),
        ("https://{s}.tiles.invalid/{z}/{x}/{y}.png", "Somebody", "one host's URL"),
        ("https://a; script-src */{z}/{x}/{y}", "Somebody", "--tiles must be"),
    ],
)
def test_a_source_of_tiles_is_checked(url, credit, cause):
    with pytest.raises(StreamAuctionError, match=cause):
        Tiles.named(url, credit)
