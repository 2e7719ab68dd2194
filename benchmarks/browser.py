"""The app's server and a real Chromium, for its benchmark and its tests."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Browser, Page, sync_playwright

LAPTOP_WIDTH = 1280
LAPTOP_HEIGHT = 720
_PATIENCE_MS = 120_000
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def chromium_path() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextmanager
def running_app(*arguments: str, **environment: str) -> Iterator[str]:
    """Gives the address that it printed."""
    command = [sys.executable, "-m", "jaxalt", "app", "--no-browser", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment) as server:
        try:
            assert server.stdout is not None
            yield server.stdout.readline().strip()
        finally:
            server.send_signal(signal.SIGTERM)


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium_path(), args=_QUIET)


def new_page(browser: Browser, address: str) -> Page:
    page = browser.new_page(viewport={"width": LAPTOP_WIDTH, "height": LAPTOP_HEIGHT})
    page.set_default_timeout(_PATIENCE_MS)
    page.goto(address)
    return page


def settle(page: Page) -> None:
    """Wait until the page has no work in hand."""
    page.wait_for_selector("body:not(.busy)", state="attached")
