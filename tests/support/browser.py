"""Headless Chromium."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.shared import missing

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
PHONE = {"viewport": {"width": 390, "height": 760}, "has_touch": True, "is_mobile": True}

expect.set_options(timeout=30_000)


@contextmanager
def chromium(*flags):
    """It takes the thread's event loop, so nothing within it may call `asyncio.run`."""
    program = shutil.which("chromium") or missing("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*FLAGS, *flags])


@contextmanager
def page_of(browser, **options):
    """A page in a profile of its own. An uncaught error or a blocked resource fails the test."""
    faults = []
    with browser.new_context(locale="en-GB", **options) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        yield page
    assert faults == []


def wait_for_drawing(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def cells_measured(page, readings=2):
    """From the phone page's own notes, as a busy machine could miss a status that passes."""
    recording = page.evaluate("JSON.parse(localStorage['streamauction-1.recording'])")
    page.wait_for_timeout(100)
    return [cell for cell, visit in recording["visits"] if visit["count"] >= readings]
