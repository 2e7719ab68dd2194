import os

import pytest

from benchmarks.browser import chromium, chromium_path, new_page, running_app


@pytest.fixture(scope="module")
def address(own_cache):
    with running_app() as printed:
        yield printed


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        message = "The tests of the page need Chromium on the PATH."
        (pytest.fail if os.environ.get("NEEDS_CHROMIUM") else pytest.skip)(message)
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser, address):
    """A fault in its script, or a request to anywhere else, fails the test."""
    opened = new_page(browser, address)
    faults = []
    opened.on("pageerror", faults.append)
    opened.on("dialog", faults.append)
    home = (address.partition("?")[0], "data:", "blob:")
    opened.on("request", lambda request: request.url.startswith(home) or faults.append(request.url))
    yield opened
    opened.close()
    assert not faults
