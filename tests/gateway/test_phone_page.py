"""The phone page in Chromium at phone width, before the real commands and a real broker.

Its position is moved from cell to cell, and its microphone is a WAV file. Screenshots of each
step are left in the test's temporary folder.
"""

import asyncio
import csv
import json
import re
import subprocess
import wave
from contextlib import ExitStack, suppress
from decimal import Decimal
from types import SimpleNamespace
from urllib.request import urlopen
from xml.etree import ElementTree

import h3
import numpy as np
import pytest
from playwright.sync_api import expect

from streamauction import Arrival
from streamauction.brokers.embedded import free_port
from streamauction.client import Gateway
from tests.support.browser import PHONE, cells_measured, chromium, page_of, wait_for_drawing
from tests.support.mosquitto import ROOMY, Mosquitto
from tests.support.relay import Relay
from tests.support.service import COMMAND, Service, cli, wait_until

pytestmark = pytest.mark.xdist_group("phone-page")

HOME = h3.latlng_to_cell(41.15, -8.61, 10)
CELLS = sorted(h3.grid_disk(HOME, 4))
STREET = h3.grid_path_cells(HOME, min(h3.grid_ring(HOME, 4)))
CHEAP = STREET[1]
FAR = h3.latlng_to_cell(41.2, -8.61, 10)
NAME = "Ana <img src=x onerror=alert(1)>"
CONTACT = "the <b>town hall</b>"
# The WAV file's two levels, as the page should report them.
QUIET_DB, LOUD_DB = 60, 80
TERMS = {
    "edition": 2,
    "currency": "EUR",
    "deliver_within": "1h",
    "readings": {"quantity": "noise", "per_task": 2, "top_speed": 150},
}
VALUES = dict.fromkeys(CELLS, "2.00")
CAMPAIGNS = [
    {"campaign": "noise", "mechanism": "tariff", "refill": "6h", "min_share": 0.3}
    | {"tasks": VALUES | {CHEAP: "0.10", FAR: "2.00"}},
    {"campaign": "survey", "mechanism": "online-smart", "observe": 1, "tasks": VALUES},
]
SET_HIDDEN = """value => {
  Object.defineProperty(document, "hidden", { value, configurable: true });
  document.dispatchEvent(new Event("visibilitychange"));
}"""


def write_sound(path):
    """Noise that steps up and down by 20 dB, which sound processing would flatten."""
    hiss = np.random.default_rng(1).standard_normal(4 * 48_000)
    # A rumble, as resampling would cut the top off a hiss.
    noise = np.convolve(hiss, np.ones(16) / 4, "same").reshape(2, -1)
    gains = 32_768 * 10 ** ((np.array([[QUIET_DB], [LOUD_DB]]) - 100) / 20)
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 48_000, 0, "NONE", ""))
        file.writeframes((noise * gains).astype("<i2").tobytes())


async def be_observed(url):
    async with Gateway(url, "another") as gateway:
        await gateway.submit(Arrival(campaign="survey", user="early", bid=1, tasks=CELLS[-2:]))


def is_ready(port):
    with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/readyz"):
        return True


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    folder, flags, port = tmp_path_factory.mktemp("phone"), [], free_port()
    for campaign in CAMPAIGNS:
        (file := folder / f"{campaign['campaign']}.json").write_text(json.dumps(TERMS | campaign))
        flags += ["--campaign", file]
    (folder / "people.csv").write_text(f"name,iban\n{NAME},DE89370400440532013000\nBo,\n")
    write_sound(folder / "street.wav")
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder / "mosquitto", *ROOMY))
        data = stack.enter_context(Service(folder, "--broker", broker.url, *flags)).data
        asyncio.run(be_observed(broker.url))
        url = f"http://127.0.0.1:{port}"
        invite = ["people.csv", "--url", url, "--out", "links.json", "--data", data]
        cli("gateway", "invite", *invite, cwd=folder)
        serve = ["--broker", broker.url, "--name", "phones", "--http", f"127.0.0.1:{port}"]
        command = [*COMMAND, "gateway", "serve", *serve, "--data", data, "--contact", CONTACT]
        stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        wait_until(lambda: is_ready(port))
        sound = f"--use-file-for-fake-audio-capture={folder / 'street.wav'}"
        browser = stack.enter_context(chromium("--use-fake-device-for-media-stream", sound))
        ana, bo = json.loads((folder / "links.json").read_text())
        yield SimpleNamespace(folder=folder, data=data, port=port, browser=browser, ana=ana, bo=bo)


class Phone:
    """A page whose only way to the gateway is a relay, so that its signal can really be lost."""

    def __init__(self, page, programme, folder):
        self.page, self._folder, self._shots = page, folder, 0
        self.relay = Relay(programme.port)
        self.address = f"http://127.0.0.1:{self.relay.port}/"
        self.requests = []
        page.on("request", lambda request: self.requests.append(request))
        self.go_to(HOME)

    def open(self, person):
        self.page.goto(self.address + "#" + person["link"].partition("#")[2])

    def go_to(self, cell):
        lat, lon = h3.cell_to_latlng(cell)
        self.page.context.set_geolocation({"latitude": lat, "longitude": lon, "accuracy": 8})

    def measure(self, cell):
        self.go_to(cell)
        wait_until(lambda: cell in cells_measured(self.page))

    def tap(self, name):
        self.page.get_by_role("button", name=name).tap()

    def tap_cell(self, cell):
        """By the scale and the coordinates that the map itself shows."""
        wait_for_drawing(self.page)
        box = self.page.locator("#map").bounding_box()
        lat, lon = map(float, re.findall(r"[\d.]+", self.page.inner_text(".map-place")))
        metres = float(self.page.inner_text(".map-scale").removesuffix(" m"))
        pixels = 111_320 * self.page.locator(".map-scale").bounding_box()["width"] / metres
        north, east = np.subtract(h3.cell_to_latlng(cell), (lat, -lon)) * pixels
        x, y = box["width"] / 2 + east * np.cos(np.radians(lat)), box["height"] / 2 - north
        self.page.touchscreen.tap(box["x"] + x, box["y"] + y)

    def type_in(self, label, text):
        self.page.get_by_label(label).fill(text)
        self.page.keyboard.press("Enter")

    def says(self, text, where="#status"):
        expect(self.page.locator(where)).to_contain_text(text)

    def look(self, name):
        self._shots += 1
        self.page.screenshot(path=self._folder / f"{self._shots:02}-{name}.png")
        assert self.page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    def kept(self):
        self.says("kept on this phone", "#signal")
        return int(re.search(r"\d+", self.page.inner_text("#signal"))[0])

    def sent(self):
        posts = [r.post_data_json for r in self.requests if r.url.endswith("/v1/readings")]
        return [reading for batch in posts for reading in batch["readings"]]


@pytest.fixture
def phone(programme, tmp_path):
    allowed = ["geolocation", "microphone", "screen-wake-lock"]
    with page_of(programme.browser, **PHONE, permissions=allowed) as page:
        phone = Phone(page, programme, tmp_path)
        yield phone
        phone.relay.close()


def ride_through_a_lost_signal(phone):
    page = phone.page
    phone.says("a cell")
    phone.type_in("Your ask", "0,20")
    expect(page.get_by_label("Your ask")).to_have_value("0.20")
    phone.look("ready")
    phone.tap("Start riding")
    phone.says(re.compile(r"Measuring for \d\.\d\d EUR"))
    phone.says("This cell is done")
    assert page.evaluate("locks.map(lock => lock.released)") == [False]
    phone.go_to(CHEAP)
    phone.says("Resting: under your ask")
    phone.look("resting")

    page.evaluate("navigator.serviceWorker.ready")
    phone.relay.close()
    phone.measure(STREET[2])
    wait_until(lambda: phone.kept() >= 2)  # The count follows once they are written.
    kept = phone.kept()
    page.reload()
    assert phone.kept() >= kept
    phone.says("This cell is done")
    phone.measure(STREET[3])
    phone.look("no-signal")
    phone.tap("Stop")
    phone.says("Selling what you measured")
    page.reload()
    phone.relay = Relay(phone.relay.target_port, port=phone.relay.port)
    expect(page.locator("#earned")).not_to_have_text("0.00 EUR")
    expect(page.locator("#signal")).to_be_hidden()
    phone.says("a cell")
    phone.look("paid")


def plan_a_trip(phone):
    phone.page.get_by_label("Campaign").select_option("survey")
    phone.tap("I agree")
    phone.says("Prices are secret")
    phone.says("You may bid only once", "#note")
    expect(phone.page.get_by_role("button", name="Just ride")).to_be_hidden()
    for cell in (STREET[4], STREET[2], STREET[1], STREET[3], STREET[1]):
        phone.tap_cell(cell)
    phone.says("3 cells picked")
    phone.look("planning")
    phone.tap("Bid 0.60 EUR")
    phone.says("you cannot bid again", "#question")
    phone.look("only-bid")
    lost = phone.relay.lose_answer(lambda message: b'"bid"' in message)
    phone.tap("Send my bid")
    phone.says("This cell is done")
    assert lost.sprung.is_set()
    phone.look("trip")
    phone.page.reload()
    phone.measure(STREET[4])
    phone.says("2 of 3 cells done", "#note")
    phone.go_to(STREET[2])
    phone.says("Earned 6.00 EUR for 3 cells")
    phone.look("trip-paid")


def test_what_a_ride_and_a_trip_earn_is_in_the_ledger_and_the_bank_file(programme, phone):
    page, folder, data = phone.page, programme.folder, ["--data", programme.data]
    page.add_init_script(
        """const now = Date.now;
        Date.now = () => now() - 3_600_000; // The phone's clock is wrong.
        window.locks = [];
        const request = WakeLock.prototype.request;
        WakeLock.prototype.request = async function (kind) {
          locks.push(await request.call(this, kind));
          return locks.at(-1);
        };"""
    )
    phone.open(programme.ana)
    for told in (f"Hello, {NAME}", "No audio is recorded or sent", "assumed 100 dB", CONTACT):
        phone.says(told, "#consent")
    assert page.url == phone.address
    phone.look("consent")
    phone.tap("I agree")
    ride_through_a_lost_signal(phone)
    plan_a_trip(phone)
    phone.tap("Earnings")
    phone.says(f"ask {CONTACT}, and give your number: {programme.ana['user']}", "#account")
    phone.says(re.compile(r"^Trip, 3 cells\+6.00 EUR.*Ride, "), "#trips")
    phone.look("earnings")

    earned = Decimal(page.inner_text("#total").removesuffix(" EUR"))
    decisions = json.loads(cli("ledger", "--format", "json", *data).stdout)
    paid = [Decimal(row["payment"]) for row in decisions if row["user"] == programme.ana["user"]]
    assert earned == sum(paid) > 6
    cli("gateway", "payees", "--out", "payees.csv", *data, cwd=folder)
    debtor = ["--debtor-name", "Town", "--debtor-iban", "FR1420041010050500013M02606"]
    payout = ["--store", "runs.db", "--payees", "payees.csv", "--out", "bank.xml", *debtor]
    cli("payout", *payout, *data, cwd=folder)
    (transfer,) = ElementTree.parse(folder / "bank.xml").iterfind(".//{*}CdtTrfTxInf")
    assert transfer.findtext(".//{*}IBAN") == "DE89370400440532013000"
    assert Decimal(transfer.findtext(".//{*}InstdAmt")) == earned

    sent = phone.sent()
    assert all(request.url.startswith(phone.address) for request in phone.requests)
    assert {key for each in sent for key in each} == {"time", "lat", "lon", "value", "accuracy"}
    assert CHEAP not in {h3.latlng_to_cell(each["lat"], each["lon"], 10) for each in sent}
    assert {QUIET_DB, LOUD_DB} <= {round(each["value"]) for each in sent}
    cli("gateway", "export", "noise", "--out", "bought.csv", *data, cwd=folder)
    with (folder / "bought.csv").open() as file:
        assert {row["cell"] for row in csv.DictReader(file)} == {HOME, *STREET[2:4]}


def test_it_says_why_it_is_not_earning(programme, phone):
    page = phone.page
    page.goto(phone.address)
    phone.says("Open your invitation", "#door")
    phone.open({"link": "#not-a-token"})
    phone.says("This invitation does not work", "#door")
    phone.look("bad-invitation")
    page.get_by_label("paste the link").fill(programme.bo["link"])
    phone.tap("Open it")
    phone.tap("Just look")
    phone.says("a cell")
    phone.type_in("Your ask", "lots")
    phone.says("That is not an amount")

    page.context.clear_permissions()
    page.context.grant_permissions(["geolocation"])
    phone.go_to(min(h3.grid_ring(HOME, 6)))
    phone.tap("Start riding")
    phone.tap("I agree")
    phone.says("The microphone is blocked")
    phone.look("blocked")
    page.context.grant_permissions(["microphone"])
    phone.tap("Try again")
    phone.says(re.compile(r"outside the area.*Next: \d\.\d\d EUR, \d+ m "))
    page.context.set_geolocation({"latitude": 41.15, "longitude": -8.61, "accuracy": 900})
    phone.says("too vague")
    phone.tap_cell(HOME)  # Only in the demo is that a step.
    assert phone.sent() == [] and not any("desk" in request.url for request in phone.requests)

    phone.measure(CELLS[0])
    phone.go_to(FAR)
    phone.says("Not earningYour position jumped")
    for is_hidden in (True, False):
        page.evaluate(SET_HIDDEN, is_hidden)
    phone.says("Nothing was measured while the page was off the screen", "#note")
    phone.look("jumped")

    phone.tap("Earnings")
    phone.tap("Sign out")
    page.locator("#question-yes").tap()
    phone.says("Open your invitation", "#door")
    assert page.evaluate("localStorage.length") == 0
